// Builds the page. Text only ever goes in as textContent, so a user's label cannot be markup.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

/** Leaves unchanged text alone, so that a selection survives an update. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const rowsOf = new WeakMap();

/**
 * Gives `parent` one child for each [key, item], in order. `build(element)` fills a new child
 * and returns the function that shows an item in it.
 */
export function sync(parent, tag, entries, build) {
  const before = rowsOf.get(parent) ?? new Map();
  const keys = new Set(entries.map(([key]) => key));
  for (const [key, { element }] of before) {
    if (keys.has(key)) continue;
    for (const plot of element.querySelectorAll(".plot")) window.Plotly?.purge(plot);
    element.remove();
  }
  const rows = new Map();
  for (const key of keys) {
    const element = before.get(key)?.element ?? add(parent, tag);
    const place = parent.children[rows.size];
    if (place !== element) parent.insertBefore(element, place);
    rows.set(key, before.get(key) ?? { element, show: build(element) });
  }
  rowsOf.set(parent, rows);
  for (const [key, item] of entries) rows.get(key).show(item);
}

/** One paragraph for each [text, className]. */
export function paragraphs(parent, lines) {
  sync(parent, "p", lines.map((line, index) => [index, line]), (element) => ([text, className]) => {
    element.className = className ?? "";
    write(element, text);
  });
}

export const counted = (count, noun) =>
  `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}
