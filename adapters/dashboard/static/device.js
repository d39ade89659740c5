// The whole device: a row for each stream with trouble first, and the chains of priors.

import { add, byId, counted, duration, sync, write } from "./dom.js";

export const addressOf = (name) => `#${encodeURIComponent(name)}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export const whyNotDone = ({ waiting }) => (waiting ? `Not done yet: ${waiting.replace(/\.$/, "")}.` : "");

function whyDue({ due, goals }) {
  const missed = Object.entries(due ? goals : {}).filter(([, { sd, goal }]) => sd > goal);
  return missed.map(([name, { text }]) => `${name}: ${text}`).join(" ");
}

/** Each as [text, className]. */
export function troubles({ problems, warnings, rejected, skipped }) {
  return [
    ...problems.map((text) => [sentence(text), "problem"]),
    ...(rejected ? [[rejected.message, "problem"]] : []),
    ...warnings.map(({ message }) => [message, "warning"]),
    ...(skipped ? [[`The estimate leaves out ${counted(skipped, "measurement")} in the journal; the log says why.`, "warning"]] : []),
  ];
}

export const troubled = (stream) => troubles(stream).length > 0;
const severity = (stream) => (stream.problems.length ? 2 : Number(troubled(stream)));
export const troubleFirst = (streams) => [...streams].sort((a, b) => severity(b) - severity(a));

/** A stream in trouble never wears the colour of one that is well. */
export function showBadge(badge, stream) {
  const state = stream.due ? "due" : stream.state;
  badge.className = `badge ${[state, "warning", "problem"][severity(stream)]}`;
  write(badge, troubled(stream) ? `⚠ ${state}` : state);
}

function showTable(streams) {
  sync(byId("rows"), "tr", troubleFirst(streams).map((each) => [each.name, each]), (row) => {
    const [link, badge] = [add(add(row, "th"), "a"), add(add(row, "td"), "span")];
    const [value, goal, age, remark] = ["result", "number", "number", ""].map((name) => add(row, "td", name));
    return (stream) => {
      const waits = stream.state === "paused" ? stream.message : whyNotDone(stream) || whyDue(stream);
      link.href = addressOf(stream.name);
      write(link, stream.name);
      showBadge(badge, stream);
      write(value, stream.headline ?? "");
      write(goal, stream.count && stream.shortfall ? stream.shortfall.toFixed(stream.shortfall < 10 ? 2 : 0) : "");
      write(age, stream.age_seconds === null ? "" : duration(stream.age_seconds));
      write(remark, troubles(stream).map(([text]) => text).join(" ") || waits);
      remark.className = troubled(stream) ? "" : "note";
    };
  });
}

/** Each set of linked streams, as columns: a stream stands to the right of all that it takes from. */
function chains(streams) {
  const byName = new Map(streams.map((each) => [each.name, each]));
  const groups = new Map();
  for (const { name, upstream } of streams.filter((each) => each.upstream.length)) {
    const joined = new Set([...upstream, name].flatMap((each) => [...(groups.get(each) ?? [each])]));
    for (const each of joined) groups.set(each, joined);
  }
  const depths = new Map();
  function depth(name) {
    if (!depths.has(name)) depths.set(name, 1 + Math.max(-1, ...(byName.get(name)?.upstream ?? []).map(depth)));
    return depths.get(name);
  }
  return [...new Set(groups.values())].map((names) => {
    const columns = [];
    for (const name of names) (columns[depth(name)] ??= []).push(byName.get(name) ?? { name });
    return columns;
  });
}

function showLink(link) {
  const [name, badge, note] = [add(link, "strong"), add(link, "span"), add(link, "span", "note")];
  return (stream) => {
    write(name, stream.name);
    if (!stream.state) return write(note, "on another shard");
    link.href = addressOf(stream.name);
    showBadge(badge, stream);
    write(note, stream.upstream.length ? `from ${stream.upstream.join(", ")}` : "");
  };
}

export function showDevice(streams) {
  showTable(streams);
  const found = chains(streams);
  byId("chained").hidden = !found.length;
  sync(byId("chains"), "div", found.map((columns) => [columns[0][0].name, columns]), (row) => (columns) =>
    sync(row, "div", [...columns.entries()], (column) => (members) =>
      sync(column, "a", members.map((each) => [each.name, each]), showLink)));
}
