// The sliders, with what the model predicts for the gains that they set.

import { call, showError } from "./calls.js";
import { asWords, byId, element, figure, fill, row } from "./elements.js";
import { COLOURS, band, draw, line, overTheAction } from "./plots.js";

const NOTCHES = 200;
let study, gains, atStart, onChange;
let controls = {};
let isAsking = false;

export const slidersGains = () => ({ ...gains });

export async function showSliders(current, whenChanged) {
  [study, onChange] = [current, whenChanged];
  controls = Object.fromEntries(Object.entries(study.gains).map(([name, range]) => [name, slider(name, range)]));
  fill(byId("sliders"), ...Object.values(controls).map((each) => each.whole));
  const known = { "The start": study.start, "The best": study.best?.params, "The next trial": study.next?.params };
  const buttons = Object.entries(known).filter(([, params]) => params);
  fill(byId("presets"), ...buttons.map(([words, params]) => element("button", { onclick: () => setGains(params) }, words)));
  atStart = await call("preview", { params: study.start });
  await setGains(buttons.at(-1)[1]);
}

function slider(name, { low, high, by_factors: byFactors }) {
  const valueAt = (share) => (byFactors ? low * (high / low) ** share : low + (high - low) * share);
  const shareOf = (value) => (byFactors ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low));
  const range = element("input", { type: "range", min: 0, max: NOTCHES, disabled: low === high });
  const box = element("input", { type: "number", step: "any", disabled: low === high });
  box.setAttribute("aria-label", `The value of ${name}`);
  range.oninput = () => change(name, Number(valueAt(range.value / NOTCHES).toPrecision(3)));
  box.onchange = () => box.value && setGains({ ...gains, [name]: Number(box.value) });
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
      const preview = await call("preview", { params: asked });
      if (asked === gains) {
        asked = gains = preview.params; // as near as the ranges and steps allow
        Object.entries(gains).forEach(([name, value]) => controls[name].showValue(value));
        onChange(gains);
      }
      await show(preview);
    }
  } catch (error) {
    showError(error);
  } finally {
    isAsking = false;
  }
}

async function show(preview) {
  const reasons = [...preview.objections, ...preview.caveats].map((words) => element("li", {}, words));
  const verdict = byId("verdict");
  verdict.classList.toggle("doubt", reasons.length > 0);
  fill(verdict, element("strong", {}, preview.certified ? "Certified." : "Not certified: do not run these gains."), element("ul", {}, ...reasons));
  const names = [...new Set([...Object.keys(atStart.predicted), ...Object.keys(preview.predicted)])];
  const cells = (name) => {
    const ends = preview.predicted[name];
    const interval = ends ? ` [${figure(ends.low)}, ${figure(ends.high)}]` : "";
    const here = element("span", {}, figure(ends?.mean), element("span", { className: "quiet" }, interval));
    return [name, figure(atStart.predicted[name]?.mean), here, study.limits[name]?.words.replace("at most", "≤").replace("at least", "≥") ?? ""];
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
  verdict.dataset.gains = asWords(preview.params);
}

function plotResponse(place, response, start, title, signal) {
  place.hidden = !response;
  if (!response) return null;
  const { time } = response;
  const traces = response.setpoint ? [line(time, response.setpoint, "set-point", COLOURS.setpoint, { dash: "dot", width: 1, showlegend: false })] : [];
  const layout = { ...overTheAction(signal), title };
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
