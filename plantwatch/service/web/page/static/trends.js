// The chosen unit's tags, now or in a past period: those in alarm, added, or standing out.

import { address, asked, go } from "./address.js";
import { periodChart, spansOf, zoomable } from "./past.js";
import { Refusal, get } from "./service.js";
import { amount, duration, label, sounding, when } from "./views.js";

const { draw, element: h } = Charts;
const USUAL_COUNT = 5;
const MOST = 11;
const STEADY = 30000; // ms

const section = document.getElementById("trends");
const grid = section.querySelector(".grid");
const picker = document.getElementById("picker");
const [field, clear] = [picker.elements.tag, picker.querySelector("[type=reset]")];
const added = new Map(); // by unit
const figures = new Map(); // by tag; the score's is null
let chosen = {};
let known = { unit: null, tags: [] };

/** The first suspect of every alarm comes before the second of any. */
function suspects(alarms) {
  const found = new Map();
  for (const rank of [0, 1, 2]) {
    for (const alarm of alarms) if (alarm.tags[rank] && !found.has(alarm.tags[rank])) found.set(alarm.tags[rank], alarm);
  }
  return found;
}

export async function fetchTrends(unit, alarms) {
  if (known.unit !== unit.unit || known.tags.length !== unit.tags) {
    const tags = (await get("tags", { unit: unit.unit })).tags.filter((tag) => tag.measured);
    known = { unit: unit.unit, tags };
    document.getElementById("tag-names").replaceChildren(...tags.map((tag) => new Option(tag.description, tag.tag)));
  }
  const names = known.tags.map((tag) => tag.tag);
  const alarmed = suspects(alarms.filter((alarm) => alarm.unit === unit.unit && sounding(alarm)));
  const own = (added.get(unit.unit) ?? []).filter((tag) => names.includes(tag));
  const first = new Set([...[...alarmed.keys()].filter((tag) => names.includes(tag)).slice(0, USUAL_COUNT), ...own]);
  const ask = (tags, count) => get("trends", [["unit", unit.unit], ["standing_out", count], ...tags.map((tag) => ["tag", tag])]);
  // The choice is kept for a while, or charts would swap places under the operator's eyes.
  const choice = JSON.stringify([unit.unit, unit.tags, unit.model, ...first]);
  const kept = chosen.choice === choice && Date.now() - chosen.at < STEADY;
  try {
    const trends = await ask(kept ? chosen.tags : [...first].slice(0, MOST), USUAL_COUNT);
    if (!kept && trends.times.length) chosen = { choice, at: Date.now(), tags: trends.tags.map((tag) => tag.tag) };
    return { ...trends, alarmed };
  } catch (error) {
    if (error instanceof Refusal) known.unit = null; // the plant file was changed
    throw error;
  }
}

/** Break a line where samples are missing for long, as the reports do. */
function withGaps(times, period, ...columns) {
  const table = [[], ...columns.map(() => [])];
  times.map(Date.parse).forEach((time, i) => {
    if (i && time - table[0].at(-1) > 10e3 * (period ?? Infinity)) table.forEach((column, j) => column.push(j ? null : time));
    table.forEach((column, j) => column.push(j ? (columns[j - 1]?.[i] ?? null) : time));
  });
  return table;
}

/** Return the lines of what was expected, and of how far from it a tag may stray. */
function expectation(expected, bands) {
  if (!expected) return [];
  const edge = (side, name) => ({ name, role: "bound", y: expected.map((value, i) => (value === null ? null : value + side * bands[i])) });
  return [{ name: "Expected", role: "expected", y: expected }, edge(1, "Its band"), edge(-1, "")];
}

function pastChart(past, tag) {
  const { x, y, beside } = periodChart(past, tag, tag.expected);
  const series = [{ name: "Measured", role: "measured", y }, ...expectation(tag.expected && beside, periodChart(past, tag, tag.bands).beside)];
  const own = past.episodes.filter((episode) => episode.tags.includes(tag.tag));
  const spans = spansOf(own.filter(({ category }) => category !== "drift"));
  const chart = { title: label(tag), unit: tag.engineering_unit, x, series, spans, spans_name: "In alarm", usual: tag.usual, still: false };
  const drift = own.find(({ category }) => category === "drift");
  if (!drift) return chart;
  const [from, since, until] = [past.from, drift.since, drift.until].map(Date.parse);
  const stood = [Math.max(from, since), Math.min(until, Date.parse(past.until))];
  return { ...chart, stood, priority: drift.priority, marks: [{ at: stood[0], name: "Drift alarm" }] };
}

function tagChart(unit, times, tag, alarm) {
  const [x, y, expected, bands] = withGaps(times, unit.sample_period, tag.values, tag.expected, tag.bands);
  const series = [{ name: "Measured", role: "measured", y }, ...expectation(tag.expected && expected, bands)];
  const latest = y.slice(-10).findLast((value) => value !== null);
  const note = unit.stale || latest == null ? "no current value" : `${amount(latest)} ${tag.engineering_unit}`;
  const chart = { title: label(tag), x, series, note, usual: tag.usual };
  if (!alarm) return chart;
  const since = Date.parse(alarm.since);
  const marks = since >= x[0] && since <= x.at(-1) ? [{ at: since, name: "Alarm" }] : [];
  return { ...chart, marks, stood: [Math.max(since, x[0]), x.at(-1)], priority: alarm.priority };
}

export function showTrends(unit, trends) {
  section.hidden = !trends?.times?.length;
  if (section.hidden || !window.Plotly) return;
  const past = "episodes" in trends;
  section.querySelector("h2").textContent = past ? `Tags of ${unit.unit} in that period` : `${unit.model ? "What stands out" : "Trends"} now in ${unit.unit}`;
  const old = document.getElementById("old");
  old.hidden = past || !unit.stale;
  const age = unit.seconds_since_sample == null ? "" : ` No sample has come for ${duration(unit.seconds_since_sample)}.`;
  old.textContent = `These trends are stale: they end at ${when(unit, trends.times.at(-1))}.${age}`;
  clear.hidden = past || !added.get(unit.unit)?.length;
  const charts = new Map();
  if (!past && trends.score.values.some((value) => value !== null)) {
    const [x, y] = withGaps(trends.score.times, unit.sample_period, trends.score.values);
    const series = [{ name: "Score", role: "statistic", y }, { name: "Limit", role: "limit", y: trends.score.limit }];
    const note = unit.score == null ? "no current value" : amount(unit.score, 2);
    charts.set(null, { title: "Process score", note, x, series, log: true });
  }
  for (const tag of trends.tags) charts.set(tag.tag, past ? pastChart(trends, tag) : tagChart(unit, trends.times, tag, trends.alarmed.get(tag.tag)));
  for (const [name, { figure }] of figures) {
    if (charts.has(name)) continue;
    Plotly.purge(figure.querySelector(".plot"));
    figure.remove();
    figures.delete(name);
  }
  const view = { zone: unit.timezone, range: (past ? [trends.from, trends.until] : [trends.times[0], trends.times.at(-1)]).map(Date.parse) };
  [...charts.keys()].forEach((name, i) => {
    if (!figures.has(name)) figures.set(name, { figure: h("figure") });
    const { figure } = figures.get(name);
    if (grid.children[i] !== figure) grid.insertBefore(figure, grid.children[i] ?? null);
  });
  for (const [name, chart] of charts) {
    const shown = figures.get(name);
    const content = JSON.stringify([chart, view, charts.size]);
    if (content !== shown.content) draw(shown.figure, { kind: "trend", still: true, ...chart }, view).then(zoomable);
    if (shown.content && shown.among !== charts.size) Plotly.Plots.resize(shown.figure.querySelector(".plot")).catch(() => {});
    Object.assign(shown, { content, among: charts.size });
  }
}

export function whenTagsChange(refresh) {
  field.addEventListener("input", () => field.setCustomValidity(""));
  picker.addEventListener("submit", (event) => {
    event.preventDefault();
    const typed = field.value.trim().toLowerCase();
    const tag = known.tags.find((one) => one.tag.toLowerCase() === typed) ?? known.tags.find((one) => label(one).toLowerCase().includes(typed));
    field.setCustomValidity(tag ? "" : "No tag has this name or description.");
    if (!field.reportValidity()) return;
    field.value = "";
    if (asked().from) return go(address({ ...asked(), tags: [tag.tag, ...[...figures.keys()].slice(0, MOST)] }));
    added.set(known.unit, [tag.tag, ...(added.get(known.unit) ?? [])]);
    refresh();
  });
  picker.addEventListener("reset", () => {
    added.delete(known.unit);
    field.focus();
    refresh();
  });
}
