// The sliders, with what the model predicts for the gains that they set.

import { onStudy, showError } from "./calls.js";
import { asWords, byId, element, fill, heading, reading, row } from "./elements.js";
import { COLOURS, band, draw, line, overTheAction } from "./plots.js";

const NOTCHES = 200;
let study, gains, atStart;
let controls = {};
let isAsking = false;

export const slidersGains = () => ({ ...gains });

export async function showSliders(current) {
  study = current;
  controls = Object.fromEntries(Object.entries(study.gains).map(([name, range]) => [name, slider(name, range)]));
  fill(byId("sliders"), ...Object.values(controls).map((each) => each.whole));
  const known = { "The start": study.start, "The best": study.best?.params, "The next trial": study.next?.params };
  const buttons = Object.entries(known).filter(([, params]) => params);
  fill(byId("presets"), ...buttons.map(([words, params]) => element("button", { onclick: () => setGains(params) }, words)));
  atStart = await onStudy("preview", { params: study.start });
  await setGains(buttons.at(-1)[1]);
}

function slider(name, { low, high, by_factors: byFactors }) {
  const valueAt = (share) => (byFactors ? low * (high / low) ** share : low + (high - low) * share);
  const shareOf = (value) => (byFactors ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low));
  const range = element("input", { type: "range", min: 0, max: NOTCHES, disabled: low === high });
  const box = element("input", { type: "number", step: "any", disabled: low === high });
  box.setAttribute("aria-label", `The value of ${name}`);
  range.oninput = () => change(name, Number(valueAt(range.value / NOTCHES).toPrecision(3)));
  box.onchange = () => {
    if (!box.value) return;
    controls[name].place(Number(box.value));
    change(name, Number(box.value));
  };
  const label = element("label", {}, name, " ", element("span", { className: "quiet" }, study.units[name] ?? ""), range);
  return {
    whole: element("div", { className: "slider" }, label, box),
    showValue(value) {
      box.value = value;
      range.setAttribute("aria-valuetext", value);
    },
    place: (value) => (range.value = NOTCHES * (shareOf(value) || 0)),
  };
}

function change(name, value) {
  gains = { ...gains, [name]: value };
  controls[name].showValue(value);
  return predict();
}

function setGains(params) {
  gains = { ...params };
  for (const [name, value] of Object.entries(gains)) {
    controls[name].showValue(value);
    controls[name].place(value);
  }
  return predict();
}

// A slider moves faster than the server answers, so only its latest place is asked about.
async function predict() {
  if (isAsking) return;
  isAsking = true;
  try {
    for (let asked; asked !== gains; ) {
      asked = gains;
      const preview = await onStudy("preview", { params: asked });
      if (asked === gains) {
        // The ranges and the steps may not allow the very values.
        const moved = Object.keys(asked).filter((name) => asked[name] !== preview.params[name]);
        asked = gains = preview.params;
        moved.forEach((name) => controls[name].showValue(gains[name]));
        byId("moved").textContent = moved.map((name) => `The nearest value that ${name} may take is ${gains[name]}.`).join(" ");
      }
      await show(preview);
    }
  } catch (error) {
    // An earlier verdict must not seem to hold for these gains.
    showVerdict("Not checked: do not run these gains.", [error.message]);
    fill(byId("predicted"));
    byId("step-plot").hidden = byId("load-plot").hidden = true;
    showError(error);
  } finally {
    isAsking = false;
  }
}

function showVerdict(words, reasons) {
  byId("verdict").classList.toggle("doubt", reasons.length > 0);
  const listed = reasons.map((reason) => element("li", {}, reason));
  fill(byId("verdict"), element("strong", {}, words), element("ul", {}, ...listed));
}

function verdictOn({ certified, caveats, is_start: isStart }) {
  if (!certified) return "Not certified: do not run these gains.";
  if (isStart) return `This is the start, which you have vouched for.${caveats.length ? " But:" : ""}`;
  return caveats.length ? "No worse than the start, but not assured:" : "Certified: these gains should keep every limit.";
}

async function show(preview) {
  showVerdict(verdictOn(preview), [...preview.objections, ...preview.caveats]);
  const names = [...new Set([...Object.keys(atStart.predicted), ...Object.keys(preview.predicted)])];
  const cells = (name) => {
    const [ends, text] = [preview.predicted[name], (value) => reading(study, name, value)];
    const interval = ends ? ` [${text(ends.low)}, ${text(ends.high)}]` : "";
    const here = element("span", {}, text(ends?.mean), element("span", { className: "quiet" }, interval));
    const { words = "", value = null } = study.limits[name] ?? {};
    const limit = value === null ? words : `${words.startsWith("at most") ? "≤" : "≥"}\u00a0${text(value)}`;
    return [heading(study, name), text(atStart.predicted[name]?.mean), here, limit];
  };
  fill(
    byId("predicted"),
    row(["", "start", "these gains", "limit"], { header: true }),
    ...names.map((name) => row(cells(name), { className: preview.in_doubt.includes(name) ? "doubt" : "" })),
  );
  const { setpoint_step: step, load_step: load } = preview;
  await Promise.all([
    plotResponse(byId("step-plot"), step, atStart.setpoint_step, "A step of the set-point", step?.name),
    plotResponse(byId("load-plot"), load, atStart.load_step, `A step of ${load?.size} in the load`, `change of ${step?.name}`),
  ]);
  byId("verdict").dataset.gains = asWords(preview.params);
}

function plotResponse(place, response, start, title, signal) {
  place.hidden = !response;
  if (!response) return null;
  const { time } = response;
  const traces = response.setpoint ? [line(time, response.setpoint, "set-point", COLOURS.setpoint, { dash: "dot", width: 1, showlegend: false })] : [];
  const layout = { ...overTheAction(signal), title };
  layout.xaxis.range = [time[0], Math.max(response.settled, start?.settled ?? 0)];
  for (const [part, yaxis, key] of [["signal", "y", "yaxis"], ["action", "y2", "yaxis2"]]) {
    if (!response[part]) continue;
    const look = { yaxis, showlegend: part === "signal" };
    if (start) traces.push(line(start.time, start[part].mean, "start", COLOURS.start, { ...look, width: 1.2 }));
    traces.push(...band(time, response[part], yaxis), line(time, response[part].mean, "these gains", COLOURS.model, look));
    layout[key].range = rangeFor(response[part], start?.[part].mean, part === "signal" && response.setpoint);
  }
  return draw(place, traces, layout);
}

// A loop that runs away would flatten all else.
function rangeFor({ low, high }, start, setpoint) {
  const extent = (...curves) => {
    const values = curves.flatMap((curve) => curve || []).filter((value) => value !== null);
    return [Math.min(...values), Math.max(...values)];
  };
  const [least, most] = extent(start ?? low, setpoint);
  const [lowest, highest] = extent(low, high, start, setpoint);
  const reach = 4 * (most - least);
  const ends = [Math.max(lowest, least - reach), Math.min(highest, most + reach)];
  const room = 0.05 * (ends[1] - ends[0]);
  return room > 0 ? [ends[0] - room, ends[1] + room] : undefined;
}
