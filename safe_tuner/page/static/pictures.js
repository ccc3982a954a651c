// The pictures that change only with the study: the model's fit, the trials and the safe set.

import { byId, element, fill } from "./elements.js";
import { COLOURS, axis, draw, line } from "./plots.js";

const WRONG = ["violated", "failed", "aborted"];

export function plotFit(study) {
  const fit = study.plant?.fits.at(-1);
  byId("fit-plot").hidden = !fit;
  if (!fit) return null;
  const traces = [
    line(fit.time, fit.measured, `measured in trial ${fit.trial}`, COLOURS.measured, { width: 3.5 }),
    line(fit.time, fit.model, "model", COLOURS.model, { width: 1.3 }),
  ];
  return draw(byId("fit-plot"), traces, { xaxis: axis("time (s)"), yaxis: axis(fit.name) });
}

export function plotTrials(study) {
  const traced = study.trials.filter((trial) => trial.traces.time);
  const names = Object.keys(traced[0]?.traces ?? {}).filter((name) => !["time", "action", "setpoint"].includes(name));
  const signal = study.plant?.fits[0]?.name ?? names[0];
  byId("trials-plot").hidden = !signal;
  if (!signal) return null;
  const traces = traced.map(({ trial, status, traces: own }, index) => {
    const isBest = trial === study.best?.trial;
    const grey = `hsl(210 25% ${78 - (38 * index) / traced.length}%)`;
    const colour = WRONG.includes(status) ? COLOURS.wrong : isBest ? COLOURS.best : index ? grey : COLOURS.start;
    return line(own.time, own[signal], `${trial}${isBest ? " (best)" : ""}`, colour, { width: isBest ? 2.2 : 1.4 });
  });
  const { time, setpoint } = traced.at(-1).traces;
  if (setpoint) traces.push(line(time, setpoint, "set-point", COLOURS.setpoint, { dash: "dot", width: 1 }));
  return draw(byId("trials-plot"), traces, { xaxis: axis("time (s)"), yaxis: axis(signal), showlegend: true });
}

export function plotSafeSet(study, safeSet) {
  const whole = byId("safe-set");
  [...whole.children].forEach(Plotly.purge);
  const slices = safeSet?.slices ?? [];
  const places = slices.map(({ names }) => element("div", { className: "plot", role: "img", ariaLabel: `The certified values of ${names.join(" and ")}` }));
  fill(whole, ...places);
  return Promise.all(slices.map((slice, index) => plotSlice(places[index], study, slice, safeSet.logarithmic)));
}

// Three ticks with two digits each. Plotly's own name only a digit on a short logarithmic axis.
function roundNumbers(values) {
  const [low, high] = [values[0], values.at(-1)];
  return [0.15, 0.5, 0.85].map((share) => Number((low * (high / low) ** share).toPrecision(2)));
}

function plotSlice(place, study, { names: [across, up], x, y, certified }, logarithmic) {
  const marks = (name, sets, marker) => ({
    name, marker, mode: "markers",
    x: sets.map((params) => params[across]), y: sets.map((params) => (up ? params[up] : 0)),
  });
  const withStatus = (test) => study.trials.filter((trial) => test(trial.status)).map((trial) => trial.params);
  const area = {
    type: "heatmap", x, y: up ? y : [0], z: up ? certified : [certified], zmin: 0, zmax: 1,
    colorscale: [[0, "#ffffff00"], [1, COLOURS.certified]], showscale: false, hoverinfo: "skip",
  };
  const traces = [
    area,
    marks("trials", withStatus((status) => status === "safe"), { color: "#33475b", size: 6 }),
    marks("went wrong", withStatus((status) => WRONG.includes(status)), { color: COLOURS.wrong, symbol: "x", size: 10 }),
    marks("start", [study.start], { color: COLOURS.start, symbol: "diamond", size: 10 }),
    marks("best", study.best ? [study.best.params] : [], { color: COLOURS.best, symbol: "star", size: 12 }),
    marks("next", study.next ? [study.next.params] : [], { color: COLOURS.next, symbol: "cross", size: 11 }),
  ];
  const scaled = (name, values) => axis(name, logarithmic.includes(name) && values[0] > 0 ? { type: "log", tickvals: roundNumbers(values) } : {});
  return draw(place, traces, { xaxis: scaled(across, x), yaxis: up ? scaled(up, y) : { visible: false }, hovermode: "closest", showlegend: false });
}
