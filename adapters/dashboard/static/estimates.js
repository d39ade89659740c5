// The cards of what is known: each quantity with its history, and the models' probabilities.

import { around, band, chart, counting, line, onAxis } from "./chart.js";
import { add, byId, sync, write } from "./dom.js";

const MODEL_COLOURS = ["#2f7fe0", "#e07b1a", "#1fa187", "#c45ab3", "#8a8f2a", "#d6504a", "#7b6fe0", "#8a94a6"];

export function showQuantities({ name, quantities, history, estimate }) {
  const best = quantities.filter((each) => each.model === estimate.best_model);
  const entries = best.map((each) => [`${name} ${each.name}`, [each, history.count]]);
  sync(byId("quantities"), "section", entries, (card) => {
    card.className = "card";
    const [title, value, interval] = [add(card, "h2"), add(card, "p", "value"), add(card, "p", "note")];
    const plain = add(card, "p", "note as-written");
    const draw = chart(card);
    return ([quantity, counts]) => {
      const { axis } = quantity;
      write(title, quantity.name);
      write(value, quantity.text);
      value.style.setProperty("--letters", quantity.text.length);
      write(interval, `95%: ${quantity.interval}`);
      write(plain, quantity.as_written && `As written: ${quantity.as_written}`);
      draw({
        traces: band(counts, quantity, axis),
        x: counting(counts),
        y: { range: around(onAxis(axis.frame, axis), 0.2), nticks: 5 },
        up: axis.unit,
        across: "measurements",
      });
    };
  });
}

/** Never a flat 0% or 100%, which no finite data can give. */
function percentage(probability) {
  if (probability < 0.001) return "< 0.1%";
  return probability > 0.999 ? "> 99.9%" : `${(100 * probability).toFixed(1)}%`;
}

export function showModels({ name, quantities, history, estimate }) {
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
  sync(byId("probabilities"), "div", [[name, {
    traces: models.map(({ model, colour }) => line(history.count, history.probability[model], colour)),
    x: counting(history.count),
    y: { range: [-0.05, 1.05], tickformat: ".0%", dtick: 0.5 },
    across: "measurements",
  }]], chart);
}
