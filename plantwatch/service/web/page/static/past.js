// The health score over the last day or any other period, and the alarms in it.

import { address, around, asked, go, link } from "./address.js";
import { Refusal, get } from "./service.js";
import { button, capital, counted, duration, isOfProcess, mark, small, update, when } from "./views.js";

const { draw, element: h, instant } = Charts;
const DAY = 864e5;
const LENGTHS = { Week: 7 * DAY, Month: 30 * DAY, Year: 365 * DAY };
const FRESH = 30000; // ms for which the archive's answer will do
const SOME_TAGS = 6;
const SOME_EPISODES = 5;

const section = document.getElementById("past");
const figure = section.querySelector("figure");
const form = document.getElementById("period");
const byId = (id) => document.getElementById(id);
let kept = {}, drawn, shownUnit;

export const forgetPast = () => (kept = {});

async function ask(unit, { from, until, tags }) {
  const query = [["unit", unit.unit], ["from", from ?? ""], ["until", until ?? ""]];
  const read = (names) => get("history", [...query, ...names.map((tag) => ["tag", tag])]);
  const past = await read(from ? tags : []);
  if (!from || tags.length) return past;
  // With no tag named, those that alarmed most are shown.
  const counts = new Map((await get("tags", { unit: unit.unit })).tags.filter((tag) => tag.measured).map(({ tag }) => [tag, 0]));
  for (const episode of past.episodes) episode.tags.forEach((tag, rank) => counts.has(tag) && counts.set(tag, counts.get(tag) + 1 / (1 + rank)));
  return read([...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a)).slice(0, SOME_TAGS));
}

export async function fetchPast(unit) {
  const place = asked();
  const key = JSON.stringify([unit.unit, place, unit.alarms, unit.model]);
  // A new chart is due once there is a visible piece to add to it.
  const span = Date.parse(kept.past?.until) - Math.max(Date.parse(kept.past?.from), Date.parse(kept.past?.archived?.from));
  const grown = !place.from && unit.last_sample && !(Date.parse(unit.last_sample) - Date.parse(kept.past?.until) < span / 200);
  if (kept.key !== key || grown || Date.now() - kept.at > FRESH) {
    const past = await ask(unit, place).catch((error) => ({ problem: error instanceof Refusal ? error.message : "The archive did not answer in time." }));
    kept = { key, at: Date.now(), past };
  }
  return kept.past;
}

/** Make a line through each bin's lowest and highest value, so that no spike is lost. */
export function periodChart({ times, gaps }, { low, high }, other) {
  const [x, y, beside, breaks] = [[], [], [], new Set(gaps)];
  times.map(Date.parse).forEach((time, i) => {
    const ends = low[i] === high[i] ? [low[i]] : y.at(-1) > (low[i] + high[i]) / 2 ? [high[i], low[i]] : [low[i], high[i]];
    for (const value of breaks.has(i) ? [null, ...ends] : ends) {
      x.push(time);
      y.push(value);
      beside.push(value === null ? null : (other?.[i] ?? null));
    }
  });
  return { x, y, beside };
}

export const spansOf = (episodes) => episodes.filter(({ category }) => category !== "data").slice(0, 200)
  .map(({ since, until }) => [Date.parse(since), Date.parse(until)]);

/** To drag across a chart opens that period, in the archive's full detail. */
export function zoomable(plot) {
  plot.removeAllListeners("plotly_relayout");
  plot.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change)) return;
    const [from, until] = [0, 1].map((end) => Math.round(instant(plot, change[`xaxis.range[${end}]`])));
    go(address({ ...asked(), unit: shownUnit.unit, from, until }));
  });
}

function periods(unit, [from, until]) {
  const [place, length, now] = [{ unit: unit.unit, tags: asked().tags }, until - from, Date.parse(unit.last_sample) + 1000];
  const shifted = (words, label, by) => link(words, { ...place, from: from + by, until: until + by }, { "aria-label": label });
  return [
    shifted("‹", "Earlier", -length),
    link("Now", { unit: unit.unit }, { "aria-current": String(!asked().from) }),
    ...Object.entries(LENGTHS).map(([words, span]) => link(words, { ...place, from: now - span, until: now }, { "aria-current": String(length === span) })),
    until < now - 1000 && shifted("›", "Later", length),
  ];
}

function episodeRow(unit, episode) {
  const { alarm, onset, since, until, message } = episode;
  const lasted = duration((Date.parse(until) - Date.parse(since)) / 1000);
  const act = (words, action) => isOfProcess(episode) && button(words, action, unit.unit, alarm, message, { from: onset, until });
  const opened = asked().alarm === alarm;
  return h("div", { class: `entry ${opened ? "opened" : ""}`, "data-key": `${alarm} ${since}` },
    h("div", {}, mark(episode.priority)),
    h("div", {}, message, small(`${capital(episode.category)} alarm`, `raised ${when(unit, since)}`, episode.active ? `has stood for ${lasted}` : `stood for ${lasted}`)),
    h("div", { class: "actions" }, link("Open", around(unit, episode)), opened && act("Name it", "name"), opened && act("This is normal", "accept")));
}

function episodeList(unit, episodes) {
  const { from, alarm } = asked();
  // Those that stand now are listed above.
  const listed = episodes.filter((episode) => from || !episode.active).sort((a, b) => (b.alarm === alarm) - (a.alarm === alarm));
  const [first, rest] = [listed.slice(0, SOME_EPISODES), listed.slice(SOME_EPISODES, 200)].map((some) => some.map((episode) => episodeRow(unit, episode)));
  const more = listed.length > 200 ? `The latest ${rest.length} of ${listed.length - SOME_EPISODES} or more other alarms` : counted(rest.length, "more alarm");
  return [
    first.length ? h("h3", {}, from ? "Alarms in this period" : "Alarms that have ended") : from && h("p", { class: "quiet" }, "No alarm stood in this period."),
    ...first, rest.length && h("details", { open: section.querySelector("#episodes details")?.open }, h("summary", {}, more), rest),
  ];
}

export function showPast(unit, past) {
  shownUnit = unit;
  section.hidden = !past || !unit.last_sample;
  if (section.hidden || !window.Plotly) return;
  const problem = past.problem ?? (past.damaged.length ? `Part of the archive cannot be read. ${past.damaged[0]}`
    : past.times.length ? "" : `The archive has no sample of this period.${past.archived ? ` It runs from ${when(unit, past.archived.from)} to ${when(unit, past.archived.until)}.` : ""}`);
  Object.assign(byId("trouble"), { hidden: !problem, textContent: problem });
  const now = Date.parse(unit.last_sample);
  const range = past.problem ? [now - DAY, now] : [past.from, past.until].map(Date.parse);
  section.querySelector("h2").textContent = asked().from && !past.problem
    ? `${unit.unit} from ${when(unit, past.from)} to ${when(unit, past.until)}` : `Health of ${unit.unit} over the last day`;
  update(byId("periods"), periods(unit, range));
  update(byId("episodes"), episodeList(unit, past.episodes ?? []));
  figure.hidden = !past.score?.high.some((value) => value !== null);
  if (figure.hidden || drawn === past) return;
  drawn = past;
  const { x, y } = periodChart(past, past.score);
  const series = [{ name: "Score", role: "statistic", y }, { name: "Limit", role: "limit", y: past.score.limit }];
  const spans = spansOf(past.episodes.filter(({ category }) => category === "process"));
  const chart = { kind: "trend", title: "Health score", note: "below 1 is normal", x, series, log: true, spans, spans_name: "Process alarm" };
  // A unit that has run for less than a day fills the width too.
  if (!asked().from) range[0] = Math.max(range[0], Date.parse(past.archived.from));
  draw(figure, chart, { zone: unit.timezone, range }).then(zoomable);
}

// The service reads a time with no zone in the plant's own.
form.addEventListener("submit", (event) => {
  event.preventDefault();
  go(address({ unit: shownUnit.unit, from: form.elements.from.value, until: form.elements.until.value, tags: asked().tags }));
});
