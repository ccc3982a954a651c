// Builds the page from data. Text only ever becomes a text node, so no name can act as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const fill = (parent, ...children) => parent.replaceChildren(...children);

export function row(cells, { header = false, className = "" } = {}) {
  const cell = (each, index) => element(header || !index ? "th" : "td", {}, each);
  return element("tr", { className }, ...cells.map(cell));
}

function figure(value, digits = 3) {
  if (value === null || value === undefined) return "unknown";
  return value && Math.abs(value) < 1e-3 ? value.toExponential(digits - 1) : String(Number(value.toPrecision(digits)));
}

// People think of a share of the step in per cent.
export const scaleOf = (study, name) => (study.units[name] === "share of the step" ? 100 : 1);
export const heading = (study, name) => (scaleOf(study, name) > 1 ? `${name} (%)` : name);

export function reading(study, name, value, digits = 3) {
  const isShare = scaleOf(study, name) > 1 && typeof value === "number";
  return isShare ? String(Number((100 * value).toFixed(1))) : figure(value, digits);
}

// Every digit is kept: these values are the certified ones.
export const asWords = (params) =>
  Object.entries(params).map(([name, value]) => `${name}=${value}`).join(" ");

export const sentence = (words) => words[0].toUpperCase() + words.slice(1) + (/[.?]$/.test(words) ? "" : ".");

// The two fields "from" and "to" of a form, as seconds. An end that is left out is the log's own.
export function windowIn(form) {
  const [from, to] = ["from", "to"].map((name) => form.elements[name].value);
  return from || to ? [Number(from), to ? Number(to) : "inf"] : undefined;
}

// Hands `take` a file that is chosen, or text that is pasted, with a name for it.
export function offerLog(chooser, pasteBox, take) {
  chooser.addEventListener("change", async () => {
    const [file] = chooser.files;
    if (file) await take(file, file.name);
    chooser.value = "";
  });
  pasteBox.addEventListener("paste", (event) => {
    event.preventDefault();
    take(new Blob([event.clipboardData.getData("text")]), "pasted");
  });
}
