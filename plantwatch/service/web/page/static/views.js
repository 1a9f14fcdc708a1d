// From the API's answers to elements. Nothing here is ever parsed as HTML.

import { around, link } from "./address.js";

const { element: h, stamp } = Charts;

const MOST_ALARMS = 100;
const SOME_CLEARED = 2;
const SOME_INSTRUMENTS = 8;
const PRIORITIES = ["high", "medium", "low"];
const STATES = { new: "New", acknowledged: "Acknowledged", returned: "Cleared, unseen", shelved: "Shelved", out_of_service: "Out of service", flood: "Held in a flood" };
const IDLE = { waiting: "Waiting for samples", stopped: "Stopped, so not watched", settling: "Settling, so not watched" };

export const capital = (word) => word[0].toUpperCase() + word.slice(1).replaceAll("_", " ");
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const mark = (level, words = capital(level)) => h("span", { class: `priority ${level}` }, words);
export const small = (...parts) => parts.some(Boolean) && h("small", {}, parts.filter(Boolean).join(" · "));
export const label = ({ tag, description }) => (description ? `${description} (${tag})` : tag);
export const sounding = (alarm) => alarm.state === "new" || alarm.state === "acknowledged";
export const isOfProcess = ({ category }) => category === "process" || category === "drift";
export const when = (unit, time) => stamp(unit?.timezone ?? "UTC", Date.parse(time));

export function amount(value, digits = 4) {
  if (value == null) return "-";
  const precision = Math.abs(value) >= 10 ** digits ? { maximumFractionDigits: 0 }
    : { minimumSignificantDigits: digits, maximumSignificantDigits: digits };
  return value.toLocaleString("en", precision);
}

export function duration(seconds) {
  const [name, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${seconds >= 10 * size || size === 1 ? Math.round(seconds / size) : +(seconds / size).toFixed(1)} ${name}`;
}

/** Make `old` look like `children`, keeping the elements that stay, and with them the focus. */
export function update(old, ...children) {
  const wanted = children.flat().filter(Boolean);
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = [...old.childNodes];
  const nodes = wanted.map((node) => {
    const place = spare.findIndex((one) => identity(one) === identity(node));
    if (place < 0) return node;
    const [kept] = spare.splice(place, 1);
    if (kept.isEqualNode(node)) return kept;
    if (kept.nodeType === Node.TEXT_NODE) return node.data === kept.data ? kept : Object.assign(kept, { data: node.data });
    for (const name of kept.getAttributeNames()) if (!node.hasAttribute(name)) kept.removeAttribute(name);
    for (const { name, value } of node.attributes) kept.setAttribute(name, value);
    update(kept, [...node.childNodes]);
    return kept;
  });
  spare.forEach((node) => node.remove());
  nodes.forEach((node, i) => old.childNodes[i] === node || old.insertBefore(node, old.childNodes[i] ?? null));
}

/** Say what keeps a unit from being watched, where that is not as it should be. */
export function trouble(unit) {
  if (unit.state === "failed") return ["high", "Failed, so not watched"];
  if (unit.connected === false) return ["medium", "No connection to its source"];
  if (unit.stale && unit.last_sample) return ["medium", "Stale data"];
  return unit.state === "silent" ? ["medium", "No data"] : unit.ready ? null : ["medium", "Not ready"];
}

export function urgency(unit) {
  const levels = [unit.priority, trouble(unit)?.[0]].filter(Boolean).map((level) => PRIORITIES.indexOf(level));
  return Math.min(...levels, unit.unacknowledged ? 3 : 4);
}

/** Among equally urgent units, the failed come first, then what nobody has seen, then what is not watched. */
export const byAttention = (a, b) => urgency(a) - urgency(b) || (b.state === "failed") - (a.state === "failed")
  || (b.unacknowledged ?? 0) - (a.unacknowledged ?? 0)
  || (a.state === "watching") - (b.state === "watching") || (b.alarms ?? 0) - (a.alarms ?? 0) || (b.score > 1) - (a.score > 1);

export function headline(units, alarms) {
  const standing = alarms.filter(sounding);
  const fresh = standing.filter((alarm) => alarm.state === "new").length;
  const blind = units.filter((unit) => trouble(unit) || unit.state !== "watching").length;
  const first = !standing.length ? "No active alarm."
    : `${counted(standing.length, "active alarm")}, ${fresh && fresh < standing.length ? `${fresh} ` : ""}${fresh ? "not " : ""}acknowledged.`;
  if (!units.length) return "This service has no unit.";
  if (!blind) return first;
  return `${first} ${units.length > 1 ? `${blind} of ${units.length} units ${blind > 1 ? "are" : "is"}` : "The unit is"} not being watched.`;
}

/** This stays in sight, however far down the page an operator is. */
export function news(alarms) {
  const fresh = alarms.filter((alarm) => alarm.state === "new");
  return fresh.length && mark(fresh[0].priority, counted(fresh.length, "new alarm"));
}

function condition(unit) {
  if (unit.learning) return `Learning: ${unit.learning.samples.toLocaleString("en")} of ${counted(unit.learning.wanted, "sample")}`;
  if (IDLE[unit.state]) return IDLE[unit.state];
  const held = Object.keys(unit.shelved).length + unit.out_of_service.length;
  if (held) return `Watching, with ${held} shelved or out of service`;
  return unit.score > 1 ? "Watching, score over its limit" : "Watching, no alarm";
}

export function unitCard(unit, chosen) {
  const problem = trouble(unit);
  const marks = [unit.alarms && mark(unit.priority, `${capital(unit.priority)} · ${counted(unit.alarms, "alarm")}`), problem && mark(...problem)].filter(Boolean);
  const age = unit.seconds_since_sample == null ? "" : `Last sample ${unit.seconds_since_sample < 2 ? "just now" : `${duration(unit.seconds_since_sample)} ago`}`;
  return h("button", { class: `unit ${PRIORITIES[urgency(unit)] ?? ""}`, "data-key": unit.unit, "data-choose": unit.unit, "aria-pressed": String(unit === chosen) },
    h("b", {}, unit.unit, small(unit.description)),
    marks.length ? marks : h("span", {}, condition(unit)),
    age && h("small", { class: "age" }, age),
    small(marks.length && unit.state !== "watching" && !problem && condition(unit), unit.mode && `mode ${unit.mode}`, unit.problem),
    small(unit.unapplied),
    unit.reload_problem && small(`It keeps its old settings: ${unit.reload_problem}`));
}

export function button(words, action, unit, target, about, { main = false, from, until } = {}) {
  const data = { "data-key": action, "data-action": action, "data-unit": unit, "data-target": target, "data-about": about, "data-from": from, "data-until": until };
  return h("button", { class: main && "main", ...data, "aria-description": about }, words);
}

function row(key, look, lead, message, facts, buttons) {
  return h("div", { class: `alarm ${look}`, "data-key": JSON.stringify(key) },
    h("div", {}, lead), h("div", {}, h("span", { class: "message" }, message), small(...facts)), h("div", { class: "actions" }, buttons));
}

function alarmRow(alarm, unit, named) {
  const { state, message, tags } = alarm;
  // By the samples' clock, which is the alarm's too, and may be far from the service's.
  const age = (Date.parse(unit?.last_sample) - Date.parse(alarm.since)) / 1000 + unit?.seconds_since_sample;
  const act = (words, action, main) => button(words, action, alarm.unit, alarm.alarm, message, { main });
  const held = !sounding(alarm) && state !== "returned";
  const buttons = [
    unit?.last_sample && link("Open", around(unit, { ...alarm, onset: alarm.details.onset, until: alarm.active ? unit.last_sample : alarm.since })),
    state === "shelved" && act("Unshelve", "unshelve"),
    alarm.category === "instrument" && alarm.active && tags[0] && button("Record inspection", "inspect", alarm.unit, tags[0], tags[0]),
    isOfProcess(alarm) && act("Name it", "name"),
    isOfProcess(alarm) && alarm.active && act("This is normal", "accept"),
    sounding(alarm) && act("Shelve", "shelve"),
    !alarm.acknowledged && !held && act("Acknowledge", "acknowledge", state === "new"),
  ];
  const facts = [
    `${capital(alarm.category)} alarm`, `raised ${when(unit, alarm.since)}`, age >= 1 && `${duration(age)} ago`,
    alarm.shelved_until && `shelved until ${when(unit, alarm.shelved_until)}`, alarm.chattering && "it keeps coming and going",
  ];
  const lead = [mark(alarm.priority), small(STATES[state] ?? state)];
  return row([alarm.unit, alarm.alarm], `${alarm.priority} ${held ? "held" : state}`, lead, named ? `${alarm.unit}: ${message}` : message, facts, buttons);
}

/** What is shelved or out of service with no alarm of its own must not be forgotten. */
function heldRows(unit, alarms) {
  const listed = (key) => alarms.some((alarm) => alarm.unit === unit.unit && alarm.alarm === key);
  const held = (key, state, facts, words, action) =>
    row([unit.unit, key, state], "held", small(STATES[state]), key, [unit.unit, facts], button(words, action, unit.unit, key, key));
  return [
    ...Object.entries(unit.shelved ?? {}).filter(([key]) => !listed(key))
      .map(([key, until]) => held(key, "shelved", `not in alarm · shelved until ${when(unit, until)}`, "Unshelve", "unshelve")),
    ...(unit.out_of_service ?? []).map((key) => held(key, "out_of_service", "", "Return to service", "return_to_service")),
  ];
}

export function alarmList(units, alarms) {
  const byName = new Map(units.map((unit) => [unit.unit, unit]));
  const rows = (some) => [
    ...some.slice(0, MOST_ALARMS).map((alarm) => alarmRow(alarm, byName.get(alarm.unit), units.length > 1)),
    ...(some.length > MOST_ALARMS ? [h("p", {}, `and ${some.length - MOST_ALARMS} less urgent ones, which plantwatch ctl lists.`)] : []),
  ];
  const open = (alarm) => sounding(alarm) || alarm.state === "returned";
  // What has cleared must not push the state of the plant out of sight.
  const cleared = alarms.filter((alarm) => alarm.state === "returned");
  const current = rows([...alarms.filter(sounding), ...cleared.slice(0, SOME_CLEARED)]);
  if (cleared.length > SOME_CLEARED) {
    const summary = h("summary", {}, `${cleared.length - SOME_CLEARED} more that cleared unseen`);
    current.push(h("details", { open: document.querySelector("#alarms details")?.open }, summary, rows(cleared.slice(SOME_CLEARED))));
  }
  const held = [...rows(alarms.filter((alarm) => !open(alarm))), ...units.flatMap((unit) => heldRows(unit, alarms))];
  return [h("h2", {}, "Alarms"), ...(current.length ? current : [h("p", { class: "quiet" }, "None is active.")]), held.length && h("h3", {}, "Held back"), ...held];
}

/** A header that starts with > marks a column of numbers. Each row has a key, a class and cells. */
export function table(headers, rows) {
  const look = (i) => headers[i].startsWith(">") && "number";
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, headers.map((header, i) => h("th", { scope: "col", class: look(i) }, header.replace(">", ""))))),
    h("tbody", {}, rows.map(([key, kind, cells]) =>
      h("tr", { "data-key": key, class: kind }, cells.map((cell, i) => h("td", { class: look(i) }, cell)))))));
}

function chance(probability) {
  if (probability == null) return "-";
  return probability < 0.001 ? "<0.1%" : probability > 0.999 ? ">99.9%" : `${(100 * probability).toFixed(1)}%`;
}

export function instrumentList(unit, instruments, all) {
  const rows = instruments.slice(0, all ? undefined : SOME_INSTRUMENTS).map((one) => {
    const suspect = one.probability >= 0.5;
    return [one.tag, suspect && "suspect", [
      [label(one), " ", suspect && mark("medium", "Inspect"), one.out_of_service && small("Out of service")],
      chance(one.probability),
      suspect && one.bias != null ? `${one.bias > 0 ? "+" : ""}${amount(one.bias, 3)} ${one.engineering_unit}` : "-",
      amount(one.failure_rate, 3), one.failures, `${duration(one.age)} ago`,
      button("Record inspection", "inspect", unit.unit, one.tag, label(one)),
    ]];
  });
  return [
    h("h2", {}, `Instruments of ${unit.unit}, in the order to inspect them`),
    table(["Instrument", ">Chance of a fault", ">Bias", ">Failures a year", ">Failures found", ">Checked", ""], rows),
    instruments.length > SOME_INSTRUMENTS && h("button", { "data-more": true }, all ? "Show fewer" : `Show all ${instruments.length}`),
  ];
}

export function eventList(unit, events) {
  const rows = events.map((event) => [String(event.number), false, [
    h("span", { class: "when" }, when(unit, event.time)), capital(event.kind),
    [event.message.split(" It was: ")[0], event.kind === "cleared" && small(event.message.split(" It was: ")[1]), event.details.note && small(`Note: ${event.details.note}`)],
  ]]);
  return [h("h2", {}, `Latest events of ${unit.unit}`), table(["Time", "Event", "Message"], rows)];
}
