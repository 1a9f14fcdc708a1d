// The recent trends of the chosen unit: its score, the tags in alarm, and those that were added.

import { Refusal, get } from "./service.js";
import { amount, duration, label, sounding, when } from "./views.js";

const { draw, element: h } = Charts;
const USUAL_COUNT = 5;
const MOST = 11;

const section = document.getElementById("trends");
const grid = section.querySelector(".grid");
const picker = document.getElementById("picker");
const [field, clear] = [picker.elements.tag, picker.querySelector("[type=reset]")];
const added = new Map(); // by unit
const figures = new Map(); // by tag; the score's is null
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
  const wanted = [...new Set([...first, ...names])].slice(0, Math.min(MOST, Math.max(first.size, USUAL_COUNT)));
  try {
    return { ...(await get("trends", [["unit", unit.unit], ...wanted.map((tag) => ["tag", tag])])), alarmed };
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

function tagChart(unit, times, tag, alarm) {
  const [x, y, expected] = withGaps(times, unit.sample_period, tag.values, tag.expected);
  const series = [{ name: "Measured", role: "measured", y }];
  const latest = y.slice(-10).findLast((value) => value !== null);
  const note = unit.stale || latest == null ? "no current value" : `${amount(latest)} ${tag.engineering_unit}`;
  const chart = { title: label(tag), x, series, note, usual: tag.usual };
  if (!alarm) return chart;
  if (tag.expected) series.push({ name: "Expected", role: "expected", y: expected });
  const since = Date.parse(alarm.since);
  const marks = since >= x[0] && since <= x.at(-1) ? [{ at: since, name: "Alarm" }] : [];
  return { ...chart, marks, stood: [since, x.at(-1)], priority: alarm.priority };
}

export function showTrends(unit, trends) {
  section.hidden = !trends?.times.length;
  if (section.hidden || !window.Plotly) return;
  section.querySelector("h2").textContent = `Trends of ${unit.unit}`;
  const old = document.getElementById("old");
  old.hidden = !unit.stale;
  const age = unit.seconds_since_sample == null ? "" : ` No sample has come for ${duration(unit.seconds_since_sample)}.`;
  old.textContent = `These trends are stale: they end at ${when(unit, trends.times.at(-1))}.${age}`;
  clear.hidden = !added.get(unit.unit)?.length;
  const charts = new Map();
  if (trends.score.values.some((value) => value !== null)) {
    const [x, y] = withGaps(trends.score.times, unit.sample_period, trends.score.values);
    const series = [{ name: "Score", role: "statistic", y }, { name: "Limit", role: "limit", y: trends.score.limit }];
    const note = unit.score == null ? "no current value" : amount(unit.score, 2);
    charts.set(null, { title: "Process score", note, x, series, log: true });
  }
  for (const tag of trends.tags) charts.set(tag.tag, tagChart(unit, trends.times, tag, trends.alarmed.get(tag.tag)));
  for (const [name, { figure }] of figures) {
    if (charts.has(name)) continue;
    Plotly.purge(figure.querySelector(".plot"));
    figure.remove();
    figures.delete(name);
  }
  const view = { zone: unit.timezone, range: [trends.times[0], trends.times.at(-1)].map(Date.parse) };
  [...charts.keys()].forEach((name, i) => {
    if (!figures.has(name)) figures.set(name, { figure: h("figure") });
    const { figure } = figures.get(name);
    if (grid.children[i] !== figure) grid.insertBefore(figure, grid.children[i] ?? null);
  });
  for (const [name, chart] of charts) {
    const shown = figures.get(name);
    const content = JSON.stringify([chart, view]);
    if (content !== shown.content) draw(shown.figure, { kind: "trend", still: true, ...chart }, view);
    shown.content = content;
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
    added.set(known.unit, [tag.tag, ...(added.get(known.unit) ?? [])]);
    field.value = "";
    refresh();
  });
  picker.addEventListener("reset", () => {
    added.delete(known.unit);
    field.focus();
    refresh();
  });
}
