// Shows the beginning or the study, and keeps up with what the command line does to it.

import { setUpBeginning, takeFirstLog } from "./beginning.js";
import { busy, call, clearMessages, onStudy, setStudyKey, studyKey, work } from "./calls.js";
import { byId } from "./elements.js";
import { setUpStudy, showStudy, takeTrialLog } from "./study.js";

const LOOK_EVERY = 2000; // milliseconds
let revision = null;
let assumed = null;

async function refresh() {
  const latest = await call("latest");
  if (!studyKey() && latest.study) setStudyKey(latest.study);
  const study = studyKey() ? await onStudy("overview") : null;
  revision = study?.revision ?? null;
  showPart(study, latest.may_begin);
  if (study) await showStudy(study, assumed);
}

// A study that another tab begins is not this tab's, unless the server has one folder for all.
async function hasChanged() {
  if (studyKey()) return !byId("study").hidden && (await onStudy("revision")) !== revision;
  const latest = await call("latest");
  return latest.study && !latest.may_begin;
}

function showPart(study, mayBegin) {
  byId("beginning").hidden = Boolean(study);
  byId("study").hidden = !study;
  byId("another").hidden = !(study && mayBegin);
  byId("title").textContent = study?.title ?? "";
}

setUpStudy(refresh);
setUpBeginning(async (found) => {
  assumed = found.assumed;
  setStudyKey(found.study);
  await refresh();
  byId("next-title").focus();
});
byId("another").onclick = () => showPart(null);
byId("dismiss").onclick = clearMessages;

// A file may be dropped anywhere. The browser would otherwise leave the page to show it.
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  const [file] = event.dataTransfer.files;
  if (file) (byId("study").hidden ? takeFirstLog : takeTrialLog)(file, file.name);
});

await work("Opening the study", refresh);
setInterval(async () => {
  if (busy() || document.hidden) return;
  if ((await hasChanged().catch(() => false)) && !busy()) work("The study has changed", refresh, { keepsMessages: true });
}, LOOK_EVERY);
