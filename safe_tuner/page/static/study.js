// A study on the page, and what the user can do to it.

import { EXAMPLE, exampleLog } from "./beginning.js";
import { onStudy, withdrawWarnings, work } from "./calls.js";
import { asWords, byId, element, fill, heading, offerLog, reading, row, scaleOf, sentence, windowIn } from "./elements.js";
import { plotFit, plotSafeSet, plotTrials } from "./pictures.js";
import { showSliders, slidersGains } from "./trying.js";

const form = byId("result");
let study, refresh;
let offered = []; // the trials that a result may be for

export function setUpStudy(whenChanged) {
  refresh = whenChanged;
  offerLog(byId("trial-file"), byId("trial-paste"), takeTrialLog);
  byId("simulate").onclick = () => takeTrialLog(exampleLog({ gains: whatRan()?.params, seed: study.trials.length }), EXAMPLE);
  for (const [flag, words] of [["failed", "fail"], ["aborted", "get cut short"]]) {
    const isMeant = () => !whatRan() || confirm(`Did the trial at ${asWords(whatRan().params)} ${words}?`);
    byId(flag).onclick = () => isMeant() && record({ [flag]: true });
  }
  byId("own").onclick = () => {
    offerWhatRan({ params: slidersGains() });
    byId("ran").focus();
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (!study.reads_logs) record({});
  });
  byId("ask").onclick = () => change("Searching for better gains", async () => {});
  byId("copy").onclick = async () => {
    await navigator.clipboard.writeText(byId("next-gains").textContent);
    byId("copy").textContent = "Copied";
  };
  byId("report").onclick = () => download("Drawing the report", "report", "report.html", "text/html");
  byId("gains").onclick = () => download("Finding the best gains", "gains", "gains.txt", "text/plain");
}

export const takeTrialLog = (log, name) => record({ name, window: windowIn(form) }, log);

export async function showStudy(current, assumed) {
  study = current;
  const caveats = [...(study.stopped ? [`the study has stopped: ${study.stopped}`] : []), ...study.caveats];
  byId("caveats").hidden = !caveats.length;
  fill(byId("caveats"), ...caveats.map((words) => element("li", {}, sentence(words))));
  withdrawWarnings(caveats);
  showNextTrial();
  showPlant(assumed);
  showTrials();
  fill(byId("limits"), ...Object.entries(study.limits).map(limitForm));
  byId("best").textContent = study.best ? `The best gains so far are those of trial ${study.best.trial}: ${asWords(study.best.params)}` : "No gains are recommended.";
  byId("folder").textContent = `The study is in ${study.directory}. The command line can go on with it at any time.`;
  await Promise.all([plotFit(study), plotTrials(study), showSliders(study)]);
  await plotSafeSet(study, await onStudy("safe-set"));
}

// After any change the next trial may be another, so it is asked for again.
function change(words, task) {
  return work(words, async (say) => {
    try {
      await task();
      say("Searching for better gains");
      await onStudy("ask");
    } finally {
      await refresh();
      byId("next-title").focus();
    }
  });
}

const whatRan = () => offered[byId("ran").value];

// Which trial it is for is settled at once, so a second click cannot land on the trial after it.
function record(given, log = null) {
  const typed = [...byId("readings").elements].filter((field) => field.value);
  const metrics = Object.fromEntries(typed.map((field) => [field.dataset.metric, Number(field.value)]));
  const ran = whatRan();
  return change("Learning from the trial", async () => {
    if (!ran) throw new Error("choose the gains that ran, and then give the result again");
    const [name, which] = ran.trial ? ["tell", { trial: ran.trial }] : ["add", { params: ran.params }];
    await onStudy(name, { ...which, ...given, metrics }, await log);
    form.reset();
  });
}

function showNextTrial() {
  const { next } = study;
  byId("next-title").textContent = next ? `The next trial: number ${next.trial}` : "The next trial";
  byId("open-trial").hidden = !next;
  byId("no-trial").hidden = Boolean(next || study.stopped);
  byId("next-gains").textContent = next ? asWords(next.params) : "";
  byId("copy").textContent = "Copy";
  const done = study.converged ? "Nothing seems left to gain, so you can stop here. " : "";
  byId("next-why").textContent = next ? done + sentence(next.why) : "";
  byId("trial-drop").hidden = byId("trial-window").hidden = !study.reads_logs;
  byId("record").hidden = study.reads_logs;
  byId("simulate").hidden = study.title !== EXAMPLE;
  const field = (name) => {
    const box = element("input", { type: "number", step: "any" });
    box.dataset.metric = name;
    return element("label", {}, name, box);
  };
  fill(byId("readings"), ...study.typed_metrics.map(field));
  byId("how").textContent = study.reads_logs ? "record the step again, and give its log" : "run a trial, and type its readings";
  offerWhatRan();
}

// Where more than one trial may have run, nothing is chosen for the user.
function offerWhatRan(own) {
  offered = [study.next, ...study.replaced, own].filter(Boolean);
  const words = ({ trial, params }) => {
    const whose = !trial ? "your own" : trial === study.next?.trial ? `trial ${trial}` : `trial ${trial}, which was replaced`;
    return `${whose}: ${asWords(params)}`;
  };
  const options = offered.map((each, value) => element("option", { value }, words(each)));
  fill(byId("ran"), ...options, element("option", { value: "" }, "choose …"));
  byId("ran").value = own ? offered.length - 1 : study.next && !study.replaced.length ? 0 : "";
}

function showPlant(assumed) {
  byId("plant-words").textContent = study.plant?.words ?? "There is no model of the plant: that needs a learned twin, and logs that it can explain.";
  const sections = [...(assumed ? [["What was assumed", Object.entries(assumed)]] : []), ...(study.plant?.sections ?? [])];
  const table = (rows) => element("div", { className: "wide" }, element("table", {}, ...rows.map((cells) => row(cells))));
  fill(byId("plant-tables"), ...sections.flatMap(([heading, rows]) => [element("h3", {}, heading), table(rows)]));
  byId("law").textContent = study.law;
}

function showTrials() {
  const gains = Object.keys(study.gains);
  const withdraw = (trial) => {
    const onclick = () => confirm(`Withdraw trial ${trial}? It stays in the record, and no model uses it.`) && change("Withdrawing the trial", () => onStudy("withdraw", { trial }));
    return element("button", { onclick, ariaLabel: `Withdraw trial ${trial}` }, "Withdraw");
  };
  const cells = ({ trial, params, metrics, status, remarks }) => [
    `${trial}${trial === study.best?.trial ? " (best)" : ""}`,
    ...gains.map((name) => String(params[name])),
    ...study.metrics.map((name) => (name in metrics ? reading(study, name, metrics[name], 4) : "")),
    [status, ...remarks].join("; "),
    ["withdrawn", "declined"].includes(status) ? "" : withdraw(trial),
  ];
  const look = ({ status }) => ({ className: status === "safe" ? "" : status === "withdrawn" ? status : "doubt" });
  fill(byId("trials"), row(["trial", ...gains, ...study.metrics.map((name) => heading(study, name)), "status", ""], { header: true }), ...study.trials.map((trial) => row(cells(trial), look(trial))));
}

function limitForm([name, { words, value, aim }]) {
  if (value === null) return element("p", {}, `${name}: ${words}`);
  const scale = scaleOf(study, name);
  const shown = (number) => Number((scale * number).toPrecision(12));
  const unit = scale > 1 ? "% of the step" : study.units[name];
  const side = words.split(" ", 2).join(" ");
  const text = `${name}${unit ? ` (${unit})` : ""}: ${side} ${shown(value)}${aim === null ? "" : `, with the aim of ${shown(aim)}`}`;
  const box = element("input", { type: "number", step: "any", value: shown(value), required: true });
  const onsubmit = (event) => {
    event.preventDefault();
    const given = { name, value: Number((box.value / scale).toPrecision(12)), from_the_best: byId("from-the-best").checked };
    change("Judging the trials anew", () => onStudy("limit", given));
  };
  const button = element("button", { ariaLabel: `Change the limit on ${name}` }, "Change");
  return element("form", { className: "limit", onsubmit }, element("label", {}, text, box), button);
}

function download(words, name, fileName, type) {
  return work(words, async () => {
    const href = URL.createObjectURL(new Blob([await onStudy(name)], { type }));
    element("a", { href, download: fileName }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
