// The axis that the histories share: the choice of range, and the marks of what happened.

import { around, colour, counting } from "./chart.js";
import { add, byId, sync, write } from "./dom.js";

const RANGES = [["10 min", 600], ["1 h", 3600], ["12 h", 43200], ["1 day", 86400], ["1 week", 604800], ["All", "all"], ["This run, by count", null]];
const KINDS = {
  start: ["daemon started", "soft"], reload: ["config changed", "soft"], reset: ["reset", "data"],
  prior: ["prior taken", "good"], retraction: ["retraction", "retracted"], restart: ["search restarted", "next"],
  warning: ["warning", "warn"], rejected: ["rejected", "bad"],
};
const MOST_LISTED = 100;

let range = 86400;
export const rangeQuery = () => (range === null ? "" : `?range=${range}`);

export function showRanges(chosen) {
  sync(byId("ranges"), "button", RANGES.map((each) => [each[0], each]), (button) => ([label, value]) => {
    write(button, label);
    button.setAttribute("aria-pressed", value === range);
    button.onclick = () => {
      range = value;
      showRanges(chosen);
      chosen();
    };
  });
}

/** Plotly draws a number as UTC, so the viewer's own offset goes in first. */
const onClock = (seconds) => 1000 * (seconds - 60 * new Date(1000 * seconds).getTimezoneOffset());

/** `x` for each point of the history, with the layout and shapes of a chart along it. */
export function along({ history, marks, retracted, time }) {
  if (range === null) return { key: range, x: history.count, layout: counting(history.count), label: "measurements", shapes: [] };
  // The frame is that of the measurements, or the wait before a quick run would squeeze it flat.
  const measured = history.time.filter((_, index) => history.count[index] > 0);
  const oldest = range === "all" ? -Infinity : time - range;
  const last = Math.max(history.time.at(-1), ...marks.map((mark) => mark.time));
  const first = Math.max(measured[0] ?? history.time[0], oldest);
  const ends = last > first ? [first, last] : [Math.min(first, time - 1), time];
  const whole = { yref: "paper", y0: 0, y1: 1, layer: "below" };
  const spans = retracted.map(([since, until]) => ({
    ...whole, type: "rect", x0: onClock(Math.max(since ?? 0, first - 1)), x1: onClock(until),
    fillcolor: colour("retracted"), opacity: 0.18, line: { width: 0 },
  }));
  const lines = marks.map(({ time, kind }) => ({
    ...whole, type: "line", x0: onClock(time), x1: onClock(time),
    line: { color: colour(KINDS[kind]?.[1] ?? "soft"), width: 1.5, dash: "dot" },
  }));
  return {
    key: range,
    x: history.time.map(onClock),
    layout: { type: "date", range: around(ends.map(onClock), 0.03), nticks: 4 },
    label: "time",
    shapes: [...spans, ...lines],
    holds: true,
  };
}

export function showMarks({ marks }) {
  const newest = marks.slice(-MOST_LISTED).reverse();
  byId("happened").hidden = !newest.length;
  sync(byId("marks"), "li", newest.map((mark) => [`${mark.time} ${mark.kind} ${mark.text}`, mark]), (row) => {
    const [when, label, text] = [add(row, "time", "note"), add(row, "strong"), add(row, "span")];
    return (mark) => {
      const [name, tone] = KINDS[mark.kind] ?? [mark.kind, "soft"];
      write(when, new Date(1000 * mark.time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }));
      write(label, name);
      write(text, mark.text);
      label.style.color = `var(--${tone})`;
    };
  });
}
