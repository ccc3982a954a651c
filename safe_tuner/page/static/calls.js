// Requests to the server, and what the user sees of them: progress, warnings and errors.

import { byId, element, fill, sentence } from "./elements.js";

const token = new URLSearchParams(location.search).get("token");
const headers = { "X-Safe-Tuner-Token": token };
const NO_SERVER = "The server does not answer. Is `safe-tuner serve` still running?";
let waiting = 0;
let queue = Promise.resolve();

export async function call(name, given = {}, log = null) {
  const query = new URLSearchParams({ arguments: JSON.stringify(given) });
  let answer;
  try {
    const response = await fetch(`api/${name}?${query}`, { method: "POST", headers, body: log });
    answer = await response.json();
  } catch {
    throw new Error(log ? `${NO_SERVER} The file may also be too large, or have changed.` : NO_SERVER);
  }
  (answer.warnings ?? []).forEach(warn);
  if (answer.error) throw new Error(answer.error);
  return answer.result;
}

// The study's key stands in the address, so that this tab keeps its study through a reload.
export const studyKey = () => location.hash.slice(1);
export const setStudyKey = (key) => history.replaceState(null, "", `#${key}`);
export const onStudy = (name, given = {}, log = null) => call(name, { study: studyKey(), ...given }, log);

export const busy = () => waiting > 0;

// Runs one thing that the user has asked for, after those before it. `words` name it until the
// server says more.
export function work(words, task, { keepsMessages = false } = {}) {
  if (!waiting++ && !keepsMessages) clearMessages();
  document.body.setAttribute("aria-busy", "true");
  byId("busy").hidden = false;
  return (queue = queue.then(() => withProgress(words, task)));
}

async function withProgress(words, task) {
  const say = (text) => (byId("busy-words").textContent = `${text} …`);
  say(words);
  const watch = setInterval(async () => {
    const response = await fetch("api/progress", { headers }).catch(() => null);
    const stage = response?.ok && (await response.json()).result;
    if (stage && busy()) say(stage);
  }, 300);
  try {
    await task(say);
  } catch (error) {
    showError(error);
  } finally {
    clearInterval(watch);
    byId("busy").hidden = !--waiting;
    document.body.setAttribute("aria-busy", busy());
  }
}

export function warn(words) {
  const list = byId("warnings");
  if (![...list.children].some((item) => item.textContent === sentence(words))) {
    list.append(element("li", {}, sentence(words)));
  }
  byId("messages").hidden = false;
}

// What the page shows for good need not be said below it too.
export function withdrawWarnings(shown) {
  const repeats = (item) => shown.some((words) => item.textContent.includes(words.slice(1, 80)));
  [...byId("warnings").children].filter(repeats).forEach((item) => item.remove());
  byId("messages").hidden = byId("error").hidden && !byId("warnings").children.length;
}

export function showError(error) {
  byId("error").textContent = `Error: ${error.message}`;
  byId("error").hidden = byId("messages").hidden = false;
}

export function clearMessages() {
  byId("error").hidden = byId("messages").hidden = true;
  fill(byId("warnings"));
}
