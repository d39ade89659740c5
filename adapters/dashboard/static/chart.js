// One Plotly chart. Plotly reads markup in labels, so it gets numbers only: labels sit beside it.

import { add, write } from "./dom.js";

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: false };
const root = getComputedStyle(document.documentElement);
export const colour = (name) => root.getPropertyValue(`--${name}`).trim();

/** Values as they are drawn on an axis that the daemon has chosen. */
export const onAxis = (values, axis) =>
  values.map((value) => (value === null ? null : (value - axis.offset) / axis.factor));

/** If it `holds`, a value stays until the next, as a belief does while nothing is measured. */
export const line = (x, y, color = colour("fit"), holds = false) => ({
  x, y, mode: x.length > 1 ? "lines" : "markers", marker: { color },
  line: { color, width: 2, simplify: false, shape: holds ? "hv" : "linear" },
});

export const dots = (x, y, marker = {}) =>
  ({ x, y, mode: "markers", marker: { color: colour("data"), size: x.length > 150 ? 5 : 6, opacity: 0.75, ...marker } });

/** Thin and faint, so that many of them do not hide the dots. */
export const errorBars = (array) => ({ array, color: colour("bars"), thickness: 1, width: 0 });

/** The traces of a fringe that is too fast to draw: its two edges, shaded between. */
export function envelope(x, { lower, upper }, axis) {
  const shaded = { fill: "tonexty", fillcolor: colour("faint"), name: "envelope" };
  return [line(x, onAxis(lower, axis)), { ...line(x, onAxis(upper, axis)), ...shaded }];
}

/** The traces of a mean with its credible band. */
export function band(x, { mean, low, high }, axis, holds = false) {
  const [middle, bottom, top] = [mean, low, high].map((values) => onAxis(values, axis));
  if (new Set(x).size === 1) {
    const [array, arrayminus] = [[top[0] - middle[0]], [middle[0] - bottom[0]]];
    const error_y = { array, arrayminus, color: colour("fit"), width: 6 };
    return [{ ...line([x[0]], [middle[0]]), error_y }];
  }
  const edge = { x, mode: "lines", line: { width: 0, simplify: false, shape: holds ? "hv" : "linear" }, hoverinfo: "skip" };
  const shaded = { fill: "tonexty", fillcolor: colour("band") };
  return [{ ...edge, y: bottom }, { ...edge, y: top, ...shaded }, line(x, middle, colour("fit"), holds)];
}

/** The range of `values` with a margin; undefined, which leaves it to Plotly, if they are all one. */
export function around(values, margin, log = false) {
  const known = values.filter((value) => value !== null).map((v) => (log ? Math.log10(v) : v));
  const [low, high] = [Math.min(...known), Math.max(...known)];
  return high > low ? [low - margin * (high - low), high + margin * (high - low)] : undefined;
}

/** An axis of whole numbers, such as a count of measurements. */
export function counting(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const few = high - low < 6 ? { dtick: 1 } : { tickformat: ",d" };
  return { range: around(values, 0.02) ?? [low - 0.9, low + 0.9], ...few };
}

/** Adds a chart to `parent`, and returns the function that draws in it. */
export function chart(parent, className = "") {
  const box = add(parent, "div", `chart ${className}`);
  const [up, plot, across] = ["note up", "plot", "note across"].map((name) => add(box, "div", name));
  let wanted, drawn, zoomed = false, listening = false;

  function draw() {
    if (!wanted || !window.Plotly || !plot.clientWidth) return;
    const size = 0.85 * parseFloat(root.fontSize);
    const axis = (name, own) => ({
      gridcolor: colour("line"), zeroline: false, exponentformat: "none", nticks: 6, ticklabelstandoff: 4,
      ...own, ...(zoomed && { range: [...plot.layout[name].range] }),
    });
    const layout = {
      width: plot.clientWidth, height: plot.clientHeight, showlegend: false, hovermode: "closest",
      margin: { l: 4.3 * size, r: size, t: 0.5 * size, b: (wanted.x.type === "date" ? 3.1 : 1.8) * size },
      font: { family: root.fontFamily, size, color: colour("soft") },
      paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
      xaxis: axis("xaxis", wanted.x), yaxis: axis("yaxis", wanted.y), shapes: wanted.shapes ?? [],
    };
    // Drawing is what costs the viewer's computer, which may be the one that runs the experiment.
    const next = JSON.stringify([wanted.traces.map((t) => ({ hoverinfo: "x+y", ...t })), layout]);
    if (next === drawn) return;
    drawn = next;
    Plotly.react(plot, ...JSON.parse(next), CONFIG);
    if (listening) return;
    listening = true;
    plot.on("plotly_relayout", (change) => {
      zoomed ||= Object.keys(change).some((key) => key.includes(".range"));
    });
    plot.on("plotly_doubleclick", () => {
      [zoomed, drawn] = [false, undefined];
      draw();
    });
  }

  new ResizeObserver(() => requestAnimationFrame(draw)).observe(plot);
  return (figure) => {
    wanted = figure;
    write(up, figure.up ?? "");
    write(across, figure.across ?? "");
    draw();
  };
}

/** Plotly reads tags in its labels, and a user's text must stay text. */
export const plain = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
