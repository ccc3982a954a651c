// From a log to a study: the user confirms what was found in the file.

import { call, warn, work } from "./calls.js";
import { asWords, byId, element, fill, offerLog, sentence, windowIn } from "./elements.js";
import { COLOURS, axis, draw, line, overTheAction } from "./plots.js";

export const EXAMPLE = "example heater.csv";
const ROLES = ["time", "setpoint", "measurement", "action"];
const form = byId("columns");
const fields = form.elements;
let log, name;
let chosen = new Set(); // the fields that the user has set; the others follow the file

export const exampleLog = async (given) => new Blob([await call("example", given)]);

export function setUpBeginning(whenBegun) {
  offerLog(byId("first-file"), byId("first-paste"), takeFirstLog);
  byId("example").onclick = () => takeFirstLog(exampleLog(), EXAMPLE);
  for (const group of [byId("of-the-log"), byId("of-the-file")]) {
    group.addEventListener("change", ({ target }) => {
      chosen.add(target.name);
      work("Reading the log", examine);
    });
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    work("Reading the log", async () => {
      const found = await call("suggest", { ...ofTheLog(), ...ofTheLoop() }, log);
      found.remarks.forEach(warn);
      if (!fields.gains.value) warn(`the log shows the present gains ${asWords(found.present)}. If your controller shows other numbers, it has other units: begin again, and give its gains or its preset`);
      await whenBegun(found);
    });
  });
}

export function takeFirstLog(file, fileName) {
  return work("Reading the log", async () => {
    [log, name, chosen] = [await file, fileName, new Set()];
    form.reset();
    ROLES.forEach((role) => fill(fields[role]));
    byId("file-name").textContent = name;
    await examine();
    (byId("question").hidden ? byId("suggest") : fields.time).focus();
  });
}

function numbersIn(names) {
  return Object.fromEntries(names.filter((n) => fields[n].value).map((n) => [n, Number(fields[n].value)]));
}

function wordsIn(names) {
  return Object.fromEntries(names.filter((n) => fields[n].value).map((n) => [n, fields[n].value]));
}

function ofTheLog() {
  const roles = ROLES.filter((role) => chosen.has(role) && fields[role].value);
  return {
    name,
    ...Object.fromEntries(roles.map((role) => [role, JSON.parse(fields[role].value)])),
    ...numbersIn(["period", "setpoint_value"]),
    ...wordsIn(["time_unit", "time_format", "decimal", "sheet"]),
    window: chosen.has("from") || chosen.has("to") ? windowIn(form) ?? [0, "inf"] : undefined,
  };
}

function ofTheLoop() {
  const { overshoot, lowest, highest } = numbersIn(["overshoot", "lowest", "highest"]);
  const typed = fields.gains.value.trim().replace(/\s*=\s*/g, "=").split(/[,;]?\s+|;/).filter(Boolean);
  const gains = typed.map((word) => word.split("=")).map(([gain, text]) => [gain, text && !isNaN(text) ? Number(text) : text ?? ""]);
  return {
    ...numbersIn(["peak_sensitivity", "noise_rise", "controller_period"]),
    ...wordsIn(["preset"]),
    overshoot: overshoot && overshoot / 100,
    gains: gains.length ? Object.fromEntries(gains) : undefined,
    action_range: lowest === undefined && highest === undefined ? undefined : [lowest ?? "-inf", highest ?? "inf"],
  };
}

async function examine() {
  let found;
  try {
    found = await call("examine", ofTheLog(), log);
  } catch (error) {
    // What mends it, such as a decimal mark, is among the fields. No earlier file's plot may stay.
    form.hidden = false;
    byId("more").open = byId("log-plot").hidden = byId("question").hidden = true;
    byId("log-words").textContent = "";
    throw error;
  }
  form.hidden = byId("log-plot").hidden = false;
  byId("question").hidden = !found.question;
  byId("question").textContent = found.question && sentence(found.question);
  byId("more").open ||= /--period|--time-unit/.test(found.question);
  const { time, window: part } = found.assumed;
  byId("log-words").textContent = [time && `Time: ${time}.`, part && `Window: ${part}.`].filter(Boolean).join(" ");
  const heading = ({ source, label }) => label || (typeof source === "number" ? `column ${source}` : source);
  for (const role of ROLES) {
    const option = (text, source) => element("option", { value: JSON.stringify(source) }, text);
    const offered = found.channels.filter((each) => role === "time" || each.values);
    const before = chosen.has(role) ? fields[role].value : "";
    fill(
      fields[role],
      element("option", { value: "" }, found.question ? "choose …" : role === "action" ? "none found" : "as found"),
      ...offered.map((each) => option(heading(each), each.source)),
      ...(role === "action" ? [option("not logged", "none")] : []),
    );
    fields[role].value = role in found.roles ? JSON.stringify(found.roles[role]) : before;
  }
  if (!chosen.has("from") && !chosen.has("to")) [fields.from.value, fields.to.value] = found.window ?? ["", ""];
  await plotLog(found, heading);
}

async function plotLog(found, heading) {
  const looks = {
    setpoint: [COLOURS.setpoint, { dash: "dot" }],
    measurement: [COLOURS.model, {}],
    action: [COLOURS.start, { yaxis: "y2" }],
  };
  const roleOf = (each) => Object.keys(looks).find((role) => found.roles[role] === each.source);
  // While a role is in doubt, every channel may be the one.
  const traces = found.channels
    .filter((each) => each.values && (found.question || roleOf(each)))
    .map((each) => line(found.time, each.values, heading(each), ...(found.question ? [] : looks[roleOf(each)])));
  const across = found.question.includes("--period") ? "row" : "time (s)";
  const layout = found.roles.action && !found.question ? overTheAction("measurement") : { xaxis: axis(across) };
  const [x0, x1] = found.window ?? [];
  const shade = { type: "rect", yref: "paper", y0: 0, y1: 1, x0, x1: x1 ?? found.time.at(-1), layer: "below", fillcolor: "#e3f4e3", line: { width: 0 } };
  const place = await draw(byId("log-plot"), traces, { ...layout, shapes: found.window ? [shade] : [], dragmode: "select", selectdirection: "h", selections: [] });
  place.removeAllListeners("plotly_selected");
  place.on("plotly_selected", (selection) => {
    if (!selection?.range) return;
    [fields.from.value, fields.to.value] = selection.range.x.map((end) => Number(Math.max(end, 0).toPrecision(5)));
    chosen.add("from");
    work("Reading the log", examine);
  });
}
