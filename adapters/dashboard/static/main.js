// Asks the daemon once a second, and shows the list of streams and the device or the stream that the address names.

import { addressOf, sentence, showBadge, showDevice, troubled, troubleFirst, troubles, whyNotDone } from "./device.js";
import { add, byId, counted, duration, paragraphs, sync, write } from "./dom.js";
import { showModels, showQuantities } from "./estimates.js";
import { rangeQuery, showMarks, showRanges } from "./past.js";
import { showDesigns, showFits } from "./readings.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 6000;
const FILTERS_FROM = 10; // streams
const BACKLOG_WORTH_SAYING = 20;
const NO_PLOTLY = "There are no charts, as the plotly package is missing from the daemon's Python.";

let overview = { problems: [], streams: [] };
let heardAt = null;
let wake = () => {};

async function get(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** None stands for the whole device. */
const chosen = () =>
  overview.streams.find((each) => addressOf(each.name) === location.hash || overview.streams.length === 1);

function showList() {
  const { streams } = overview;
  const inTrouble = streams.filter(troubled).length;
  const attention = inTrouble ? `, ${inTrouble} ${inTrouble === 1 ? "needs" : "need"} attention` : "";
  byId("streams").hidden = streams.length < 2;
  byId("filters").hidden = streams.length < FILTERS_FROM;
  write(byId("tally"), counted(streams.length, "stream") + attention);
  const sought = byId("search").value.trim().toLowerCase();
  const listed = troubleFirst(streams).filter(
    (each) => each.name.toLowerCase().includes(sought) && (!byId("troubled").checked || troubled(each)),
  );
  const current = chosen();
  byId("device").hidden = Boolean(current) || !streams.length;
  write(byId("summary"), byId("tally").textContent);
  if (!current) showDevice(listed);
  sync(byId("list"), "a", listed.map((each) => [each.name, [each, each === current]]), (link) => {
    const [name, badge, headline] = [add(link, "strong"), add(link, "span"), add(link, "span", "note")];
    return ([stream, isCurrent]) => {
      link.href = addressOf(stream.name);
      link.setAttribute("aria-current", isCurrent);
      write(name, stream.name);
      write(headline, stream.headline ?? "");
      showBadge(badge, stream);
    };
  });
}

function facts({ estimate, count, age_seconds: age, backlog }) {
  if (!count) return "";
  const { outliers, restarts, fit } = estimate.health;
  return [
    `Model ${estimate.best_model}`,
    counted(count, "measurement"),
    age < 3 ? "the last just now" : `the last ${duration(age)} ago`,
    backlog >= BACKLOG_WORTH_SAYING && `${backlog.toLocaleString("en-US")} still to take in`,
    outliers && `${counted(outliers, "reading")} set aside as junk`,
    restarts && `${counted(restarts, "restart")} of the search`,
    fit !== null && `scatter ${Math.sqrt(fit).toFixed(2)} × the noise`,
  ].filter(Boolean).join("  ·  ");
}

function showStream(stream) {
  byId("stream").hidden = !stream;
  if (!stream) return;
  write(byId("name"), stream.name);
  write(byId("message"), stream.message);
  write(byId("facts"), facts(stream));
  write(byId("waiting"), whyNotDone(stream));
  showBadge(byId("state"), stream);
  paragraphs(byId("warnings"), [...troubles(stream), ...stream.allowed_for.map((text) => [text, "note"])]);
  for (const show of [showQuantities, showModels, showDesigns, showFits, showMarks]) show(stream);
}

function showAlerts(gone) {
  const since = heardAt
    ? ` What is shown is from ${heardAt.toLocaleTimeString()}, ${duration((Date.now() - heardAt) / 1000)} ago.`
    : "";
  const lines = gone ? [`The daemon is not answering.${since} Trying again…`] : overview.problems.map(sentence);
  if (!gone && !lines.length && !overview.streams.length) lines.push("This daemon serves no streams.");
  paragraphs(byId("alerts"), [...lines, ...(window.Plotly ? [] : [NO_PLOTLY])].map((text) => [text]));
  document.body.classList.toggle("gone", gone);
  document.title = [gone ? "Not answering" : chosen()?.name, "nextshot"].filter(Boolean).join(" · ");
}

async function update() {
  let stream;
  try {
    overview = await get("api/streams");
    const query = rangeQuery();
    stream = chosen() && (await get(`api/streams/${encodeURIComponent(chosen().name)}${query}`));
    if (query !== rangeQuery()) return;
  } catch {
    showAlerts(true);
    return;
  }
  heardAt = new Date();
  showAlerts(false);
  showList();
  showStream(stream);
}

showRanges(() => wake());
addEventListener("hashchange", () => wake());
document.addEventListener("visibilitychange", () => wake());
byId("filters").addEventListener("input", showList);

for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  // A tab that nobody sees asks nothing of the daemon.
  if (!document.hidden) await update().catch(console.error);
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, POLL_MS))]);
}
