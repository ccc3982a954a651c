// The pictures, drawn by Plotly.

export const COLOURS = {
  model: "#0b57a4", band: "rgba(11, 87, 164, 0.2)", measured: "#9aa5b1", setpoint: "#1d2733",
  start: "#d97706", best: "#2ca02c", next: "#0891b2", wrong: "#d62728", certified: "#bfe0f5",
};

// Plotly reads some tags in any text, and users' names must stay text.
export const plain = (text) =>
  String(text).slice(0, 60).replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export const axis = (title, more = {}) => ({
  title: { text: plain(title), standoff: 6 }, zeroline: false, gridcolor: "#edf0f3", ...more,
});

export function line(x, y, name, colour, { yaxis = "y", showlegend = true, ...style } = {}) {
  return { x, y, yaxis, showlegend, name: plain(name), mode: "lines", line: { color: colour, width: 1.6, ...style } };
}

export function band(x, { low, high }, yaxis = "y") {
  const edge = { x, yaxis, mode: "lines", line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
  return [{ ...edge, y: low }, { ...edge, y: high, fill: "tonexty", fillcolor: COLOURS.band }];
}

// A signal above, and the action below it, over one time axis.
export const overTheAction = (signal, time = "time (s)") => ({
  xaxis: axis(time, { anchor: "y2" }),
  yaxis: axis(signal, { domain: [0.42, 1] }),
  yaxis2: axis("action", { domain: [0, 0.35] }),
});

export function draw(place, traces, layout) {
  const whole = {
    margin: { l: 66, r: 10, t: layout.title ? 56 : 28, b: 42, autoexpand: !layout.title },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d2733" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemwidth: 30, font: { size: 11 } },
    hovermode: "x",
    ...layout,
    title: layout.title && { text: plain(layout.title), x: 0.02, y: 0.98, font: { size: 14 } },
  };
  return Plotly.react(place, traces, whole, { displayModeBar: false, responsive: true, showTips: false });
}
