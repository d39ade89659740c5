// The cards of what was measured: readings with the fit and residuals, and where the designs went.

import { around, band, chart, colour, counting, dots, envelope, errorBars, line, onAxis, plain } from "./chart.js";
import { add, byId, counted, sync, write } from "./dom.js";

const labelled = (name, axis) => (axis.unit ? `${name} (${axis.unit})` : name);
const pick = (values, order) => order.map((index) => values[index]);

function settingScale(name, values, axis, log) {
  const x = onAxis(values, axis);
  const isLog = log && !axis.offset;
  const range = around([...x, ...onAxis(axis.frame ?? [], axis)], 0.035, isLog);
  const named = axis.labels?.length
    ? { tickvals: [...axis.labels.keys()], ticktext: axis.labels.map(plain), range: [-0.5, axis.labels.length - 0.5] }
    : {};
  const decades = isLog && range && range[1] - range[0] > 1.5 ? { dtick: 1 } : {};
  return { x, label: labelled(name, axis), layout: { type: isLog ? "log" : "linear", range, ...decades, ...named } };
}

/** Hues that are a golden angle apart differ well however many there are, on a light or a dark page. */
const sweepColour = (index, opacity = 1) => `hsla(${Math.round(212 + 137.5 * index) % 360}, 65%, 48%, ${opacity})`;

function sweepTraces(curve, index, across, up) {
  const traces = band(onAxis(curve.x, across), curve, up);
  const fit = traces.pop();
  const shades = traces.map((edge) => ({ ...edge, fillcolor: sweepColour(index, 0.2) }));
  return [...shades, { ...fit, line: { ...fit.line, color: sweepColour(index) }, name: `sweep ${index}` }];
}

function showLegend(legend, sweeps) {
  const entries = sweeps ? sweeps.labels.map((label, index) => [index, `${sweeps.per} = ${label}`]) : [];
  sync(legend, "span", entries, (element) => (text) => write(element, text));
  [...legend.children].forEach((element, index) => (element.style.borderColor = sweepColour(index)));
}

/** Against the setting that is swept; in order if none varies, and otherwise against the fit. */
function horizontal(recent, channel) {
  if (channel.curves) {
    const { values, axis } = recent.settings[recent.sweeps.across];
    const curve = channel.curves.flatMap((each, index) => sweepTraces(each, index, axis, channel.axis));
    return { ...settingScale(recent.sweeps.across, values, axis, axis.log), curve };
  }
  if (channel.curve) {
    const { values, axis } = recent.settings[recent.varied[0]];
    const curve = channel.fringe
      ? envelope(onAxis(channel.fringe.x, axis), channel.fringe, channel.axis)
      : band(onAxis(channel.curve.x, axis), channel.curve, channel.axis);
    return { ...settingScale(recent.varied[0], values, axis, axis.log), curve };
  }
  const inOrder = recent.varied.length === 0;
  const { mean, low, high } = channel.fit;
  const x = inOrder ? mean.map((_, index) => index + 1 - mean.length) : onAxis(mean, channel.axis);
  const order = [...x.keys()].filter((index) => x[index] !== null).sort((a, b) => x[a] - x[b]);
  const fit = { mean: pick(mean, order), low: pick(low, order), high: pick(high, order) };
  return {
    x,
    label: inOrder ? "readings before the newest" : labelled(`fitted ${recent.quantity}`, channel.axis),
    layout: inOrder ? counting(x) : { range: around(x, 0.03) },
    curve: band(pick(x, order), fit, channel.axis),
  };
}

/** The residual that a wrong shape accounts for: a line along a curve that can be drawn, or else a dash at each reading. */
function misfitTrace(x, { misfit, curve, fringe }) {
  const order = [...x.keys()].sort((a, b) => x[a] - x[b]);
  const dashes = { symbol: "line-ew", size: 9, opacity: 1, line: { color: colour("next"), width: 2 } };
  const trace = curve && !fringe ? line(pick(x, order), pick(misfit, order), colour("next")) : dots(x, misfit, dashes);
  return { ...trace, name: "misfit" };
}

function residualFigure({ x, layout, label }, channel, marker) {
  const { residuals, misfit } = channel;
  // One junk reading would flatten all the others, so it becomes an arrow at the edge.
  const sizes = residuals.filter((each) => each !== null).map(Math.abs).sort((a, b) => a - b);
  const edge = 4.5 * Math.max(1, sizes[sizes.length >> 1] ?? 1);
  const where = (test, y) => residuals.map((each) => (each !== null && test(each) ? (y ?? each) : null));
  const arrow = (symbol) => ({ symbol, color: colour("bad"), size: 10, opacity: 1 });
  const strip = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: -2, y1: 2, layer: "below" };
  return {
    traces: [
      dots(x, where((each) => Math.abs(each) <= edge), marker),
      dots(x, where((each) => each > edge, edge), arrow("triangle-up")),
      dots(x, where((each) => each < -edge, -edge), arrow("triangle-down")),
      ...(misfit ? [misfitTrace(x, channel)] : []),
    ],
    shapes: [{ ...strip, fillcolor: colour("line"), opacity: 0.6, line: { width: 0 } }],
    x: layout,
    y: { range: [-1.15 * edge, 1.15 * edge], nticks: 4, zeroline: true, zerolinecolor: colour("fit") },
    up: `residual / σ (shaded: ±2${misfit ? "; orange: the misfit that was found" : ""})`,
    across: label,
  };
}

function foldedFigure({ phase, value, sd, text, axis }) {
  const phases = Array.from({ length: 61 }, (_, index) => index / 60);
  const data = { ...dots(phase, value), error_y: errorBars(sd), name: "folded" };
  return {
    traces: [line(phases, phases.map((each) => Math.cos(2 * Math.PI * each))), data],
    x: { range: [-0.02, 1.02] },
    y: { range: axis.frame, nticks: 4 },
    up: `share of the envelope, folded onto one period of ${text}`,
    across: "phase of the fit (periods)",
  };
}

/** An early band is as wide as the prior, so the readings set the frame; junk among them does not. */
function readingFrame(channel) {
  const { values, residuals, fit, axis } = channel;
  const sound = values.filter((_, index) => Math.abs(residuals[index] ?? 0) < 10);
  const framed = sound.length > 0.8 * values.length ? sound : values;
  return around(onAxis([...framed, ...(channel.curve ?? fit).mean], axis), 0.07);
}

export function showFits({ name, recent }) {
  if (recent?.error) {
    sync(byId("fits"), "p", [["", recent.error]], (note) => (error) => {
      note.className = "card";
      write(note, `The fitted curve cannot be drawn: ${error}`);
    });
    return;
  }
  const channels = Object.entries(recent?.channels ?? {});
  const entries = channels.map(([label, channel]) => [`${name} ${label}`, [label, channel, recent]]);
  sync(byId("fits"), "section", entries, (card) => {
    card.className = "card fit";
    const [title, note] = [add(card, "h2"), add(card, "p", "note")];
    const legend = add(card, "p", "note legend");
    const [drawFit, drawResiduals] = [chart(card), chart(card, "residuals")];
    const folding = add(card, "div");
    return ([label, channel, recent]) => {
      const scale = horizontal(recent, channel);
      const drift = recent.drifts ? " The system drifts, so older (paler) readings may lie off it." : "";
      const last = recent.ago[0] ? counted(recent.ago[0] + 1, "measurement") : "measurement";
      const fading = recent.ago.map((ago) => 0.9 - (0.7 * ago) / (recent.ago[0] + 1));
      const marker = recent.drifts ? { opacity: fading } : {};
      if (channel.curves) marker.color = recent.sweeps.of_readings.map((index) => sweepColour(index));
      showLegend(legend, channel.curves && recent.sweeps);
      write(title, label === "value" ? "Recent data and fit" : `Recent data and fit: ${label}`);
      const fit = channel.fringe ? "the envelope of the present fit, which is too fast to draw" : "the present fit with its 95% band";
      write(note, `The last ${last}, and ${fit}.${drift}`);
      const data = dots(scale.x, onAxis(channel.values, channel.axis), marker);
      const error_y = errorBars(onAxis(channel.sds, { ...channel.axis, offset: 0 }));
      drawFit({
        traces: [...scale.curve, { ...data, error_y, name: "data" }],
        x: scale.layout,
        y: { range: readingFrame(channel) },
        up: labelled(recent.quantity, channel.axis),
      });
      drawResiduals(residualFigure(scale, channel, marker));
      const folded = channel.fringe?.folded;
      sync(folding, "div", folded ? [["", foldedFigure(folded)]] : [], (box) => chart(box, "folded"));
    };
  });
}

function designFigures({ recent, design }) {
  const next = design && !design.stop && !design.reason ? design.settings : null;
  const marker = { symbol: "diamond", color: colour("next"), size: 12, opacity: 1 };
  const when = recent.ago.map((ago) => -ago);
  const scales = Object.entries(recent.settings).map(([name, { values, axis }]) => ({
    name,
    next: onAxis(next && name in next ? [axis.labels.length ? axis.labels.indexOf(next[name]) : next[name]] : [], axis.whole),
    ...settingScale(name, values, axis.whole, axis.log),
  }));
  const order = { x: when, next: [1], layout: counting([...when, 1]), label: "measurements before the newest" };
  const pairs = scales.map((scale) => [order, scale]);
  if (scales.length === 2) pairs.splice(0, 2, scales);
  return pairs.map(([across, up]) => [up.name, {
    traces: [dots(across.x, up.x), ...(next ? [dots(across.next, up.next, marker)] : [])],
    x: across.layout,
    y: up.layout,
    up: up.label,
    across: across.label,
    note: next ? "Recent settings. The diamond is next." : "Recent settings.",
  }]);
}

export function showDesigns(stream) {
  const figures = stream.recent?.settings ? designFigures(stream) : [];
  const entries = figures.map(([setting, figure]) => [`${stream.name} ${setting}`, figure]);
  sync(byId("designs"), "section", entries, (card) => {
    card.className = "card";
    write(add(card, "h2"), "Where the designs went");
    const [note, draw] = [add(card, "p", "note"), chart(card)];
    return (figure) => {
      write(note, figure.note);
      draw(figure);
    };
  });
}
