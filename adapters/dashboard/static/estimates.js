// The cards of what is known: each quantity with its history, and the models' probabilities.

import { around, band, chart, line, onAxis } from "./chart.js";
import { add, byId, sync, write } from "./dom.js";
import { along } from "./past.js";

const MODEL_COLOURS = ["#2f7fe0", "#e07b1a", "#1fa187", "#c45ab3", "#8a8f2a", "#d6504a", "#7b6fe0", "#8a94a6"];

export function showQuantities(stream) {
  const { name, quantities, estimate } = stream;
  const scale = estimate && along(stream);
  const best = quantities.filter((each) => each.model === estimate.best_model);
  const entries = best.map((each) => [`${name} ${each.name} ${scale.key}`, [each, scale, stream]]);
  sync(byId("quantities"), "section", entries, (card) => {
    card.className = "card";
    const [title, value, interval] = [add(card, "h2"), add(card, "p", "value"), add(card, "p", "note")];
    const plain = add(card, "p", "note as-written");
    const goal = add(card, "p");
    const draw = chart(card);
    return ([quantity, { x, layout, label, shapes, holds }, { goals, due }]) => {
      const { axis } = quantity;
      write(title, quantity.name);
      write(value, quantity.text);
      value.style.setProperty("--letters", quantity.text.length);
      write(interval, `95%: ${quantity.interval}`);
      write(plain, quantity.as_written && `As written: ${quantity.as_written}`);
      const own = Object.hasOwn(goals, quantity.name) ? goals[quantity.name] : null;
      write(goal, own?.text ?? "");
      goal.className = due && own?.sd > own?.goal ? "goal due" : "goal note";
      draw({
        traces: band(x, quantity, axis, holds),
        shapes,
        x: layout,
        y: { range: around(onAxis(axis.frame, axis), 0.2), nticks: 5 },
        up: axis.unit,
        across: label,
      });
    };
  });
}

/** Never a flat 0% or 100%, which no finite data can give. */
function percentage(probability) {
  if (probability < 0.001) return "< 0.1%";
  return probability > 0.999 ? "> 99.9%" : `${(100 * probability).toFixed(1)}%`;
}

export function showModels(stream) {
  const { name, quantities, history, estimate } = stream;
  const models = Object.entries(estimate?.models ?? {}).map(([model, { probability }], index) => ({
    model,
    probability,
    colour: MODEL_COLOURS[index % MODEL_COLOURS.length],
    values: quantities.filter((each) => each.model === model && model !== estimate.best_model),
  }));
  byId("models").hidden = models.length < 2;
  if (models.length < 2) return;
  sync(byId("rivals"), "div", models.map((each) => [each.model, each]), (row) => {
    row.className = "rival";
    const [label, chance] = [add(row, "span"), add(row, "strong")];
    const [bar, note] = [add(add(row, "div", "track"), "div"), add(row, "p", "note")];
    return ({ model, probability, colour, values }) => {
      write(label, model);
      write(chance, percentage(probability));
      write(note, values.map((each) => `${each.name} = ${each.text}`).join("\n"));
      Object.assign(bar.style, { width: `${100 * probability}%`, background: colour });
    };
  });
  const { key, x, layout, label, shapes, holds } = along(stream);
  sync(byId("probabilities"), "div", [[`${name} ${key}`, {
    traces: models.map(({ model, colour }) => line(x, history.probability[model], colour, holds)),
    shapes,
    x: layout,
    y: { range: [-0.05, 1.05], tickformat: ".0%", dtick: 0.5 },
    across: label,
  }]], chart);
}
