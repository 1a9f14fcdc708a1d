// A unit's model: its versions, the faults that it knows, and the evidence of a refit.

import { around, link } from "./address.js";
import { amount, button, small, table, when } from "./views.js";

const { element: h } = Charts;
const SOME = 3;
const ORIGINS = { file: "From the model file.", learned: "Learned from the first samples." };

function evidenceOf(unit, evidence) {
  const figures = {
    "Time in alarm": ({ time_in_alarm: share }) => (share == null ? "not judged" : `${(100 * share).toFixed(1)}%`),
    "Alarms": ({ alarms }) => String(alarms),
    "Known faults caught": ({ faults }) => `${faults.filter((fault) => fault.caught).length} of ${faults.length}`,
    "Smallest step seen": ({ smallest_step: step }) => (step == null ? "unknown" : `${amount(step, 3)} sd`),
  };
  const rows = Object.entries(figures).map(([name, read]) => [name, false, [name, read(evidence.old), read(evidence.new)]]);
  return [
    table(["", ">Old", ">New"], rows),
    small(`Compared from ${when(unit, evidence.compared.from)} to ${when(unit, evidence.compared.until)}, which the new model has not seen.`),
    h("p", { class: evidence.worse.length > 0 && "caution" }, evidence.worse.length ? `The new model is worse. ${evidence.worse.join(" ")}` : "The new model is no worse."),
    ...evidence.warnings.map((warning) => small(warning)),
  ];
}

function versionRow(unit, one, current, newest) {
  const about = [ORIGINS[one.origin], one.about].filter(Boolean).join(" ");
  const choose = (words, number) => button(words, "rollback", unit.unit, number, `Version ${number} takes the place of the present model.`);
  const action = !one.in_force ? choose("Put in force", one.version) : one.previous != null && choose("Undo", one.previous);
  return h("div", { class: "entry", "data-key": one.version },
    h("div", {}, h(one === current ? "b" : "span", {}, `Version ${one.version}`), small(one.in_force && "In force")),
    h("div", {}, about, small(when(unit, one.time), one.by && `by ${one.by}`, one.note && `Note: ${one.note}`), one === newest && one.evidence ? evidenceOf(unit, one.evidence) : []),
    h("div", { class: "actions" }, action));
}

function faultRow(unit, { name, note, start, end }) {
  return h("div", { class: "entry", "data-key": `${name} ${start}` },
    h("div", {}, small("Known fault")), h("div", {}, name, small(when(unit, start), note && `Note: ${note}`)),
    h("div", { class: "actions" }, link("Open", around(unit, { tags: [], since: start, until: end }))));
}

export function modelList(unit, { models, faults, refit }) {
  const current = models.find((one) => one.in_force);
  const newest = models.at(-1);
  const ordered = [...models].reverse();
  const shown = ordered.filter((one, place) => place < SOME || one === current);
  const rows = (some) => some.map((one) => versionRow(unit, one, current, newest));
  const busy = refit?.state === "waiting" || refit?.state === "running";
  const folded = (key, words, parts) => parts.length &&
    h("details", { "data-key": key, open: document.querySelector(`#models [data-key="${key}"]`)?.open }, h("summary", {}, `${words} (${parts.length})`), parts);
  return [
    h("div", { class: "heading" }, h("h2", {}, `Model of ${unit.unit}`),
      busy ? h("span", { class: "quiet" }, "A refit is under way.") : current && button("Refit", "refit", unit.unit, "", "a new model from what the archive holds")),
    refit?.state === "failed" && h("p", { class: "caution" }, `The last refit has failed. ${refit.message}`),
    ...rows(shown),
    folded("older", "Older versions", rows(ordered.filter((one) => !shown.includes(one)))),
    folded("faults", "Faults that it knows", faults.map((fault) => faultRow(unit, fault))),
  ];
}
