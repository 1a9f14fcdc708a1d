// The one dialog in which an operator acts on an alarm, an instrument or the model.

import { Refusal, device, post, token } from "./service.js";
import { amount, duration } from "./views.js";

const NAME = "plantwatch.name";
const SHELVINGS = [900, 3600, 4 * 3600, 8 * 3600, 86400, 7 * 86400];
const TITLES = {
  acknowledge: ["Acknowledge the alarm", "Acknowledge"],
  shelve: ["Shelve the alarm", "Shelve"],
  unshelve: ["End the shelving", "Unshelve"],
  return_to_service: ["Return it to service", "Return to service"],
  inspect: ["Record an inspection", "Record"],
  accept: ["This is normal", "Accept as normal", "The model learns how the whole unit ran during this alarm, and forgets nothing. You can undo it under Model."],
  name: ["Name this fault", "Save the name", "A later alarm that resembles it will give this name, the date and your note."],
  rollback: ["Go to another model", "Put it in force", "The present model is kept, so you can come back to it."],
  refit: ["Refit from the archive", "Try a refit", "The result appears under Model, beside the present model. It takes over only if you then choose it."],
};

const dialog = document.querySelector("dialog");
const form = dialog.querySelector("form");
const fields = form.elements;
const [refusal, done, effect] = ["refusal", "done", "effect"].map((id) => document.getElementById(id));
let request, fading;

/** Ask about `action` on a `target` of a unit, and call `after` when it is done. */
export function open({ action, target, about, from, until }, unit, after) {
  request = { action, target, from, until, unit: unit.unit, after };
  form.reset();
  [document.getElementById("what").textContent, fields.confirm.textContent, effect.textContent = ""] = TITLES[action];
  document.getElementById("about").textContent = `${unit.unit}: ${about}`;
  const choices = new Set(SHELVINGS.map((seconds) => Math.min(seconds, unit.max_shelve)));
  fields.duration.replaceChildren(...[...choices].map((seconds) => new Option(duration(seconds), seconds)));
  fields.duration.selectedIndex = Math.min(1, choices.size - 1);
  fields.shelve.disabled = action !== "shelve";
  fields.inspect.disabled = action !== "inspect";
  fields.naming.disabled = action !== "name";
  fields.access.disabled = Boolean(token.get());
  fields.by.value = device.getItem(NAME) ?? "";
  refusal.hidden = true;
  dialog.showModal();
  // With nothing to fill in, a tablet's keyboard should stay down.
  if ([fields.shelve, fields.inspect, fields.naming].every((set) => set.disabled) && fields.by.value && token.get()) fields.confirm.focus();
}

function send(secret) {
  const { action, target, from, until, unit } = request;
  const common = { unit, by: fields.by.value.trim(), note: fields.note.value.trim() };
  if (action === "inspect") {
    return post("inspections", { ...common, tag: target, failed: fields.failed.value === "yes" }, secret);
  }
  if (action === "accept") return post("accept", { ...common, alarm: target, from, until }, secret);
  if (action === "name") return post("faults", { ...common, alarm: target, from, until, name: fields.fault.value.trim() }, secret);
  if (action === "rollback") return post("rollback", { ...common, version: Number(target) }, secret);
  if (action === "refit") return post("refit", { ...common, trial: true }, secret);
  const length = action === "shelve" ? { duration: Number(fields.duration.value) } : {};
  return post("actions", { ...common, action, target, ...length }, secret);
}

function tell({ refit, events: [event] = [] }) {
  const { failure_rate_before: before, failure_rate_after: after } = event?.details.bayes ?? {};
  const rate = before === after ? "" : ` Its failure rate went from ${amount(before, 3)} to ${amount(after, 3)} a year.`;
  done.textContent = event ? event.message + rate : refit ? "The refit has begun." : "That had been done already.";
  clearTimeout(fading);
  fading = setTimeout(() => (done.textContent = ""), 10000);
}

function explain(error) {
  refusal.hidden = false;
  if (!(error instanceof Refusal)) {
    refusal.textContent = "The service did not answer. Look under Events to see whether this was recorded, before you try again.";
  } else if (error.status === 401) {
    token.forget();
    refusal.textContent = "That is not the service's token. Nothing was changed.";
    fields.access.disabled = false;
    fields.token.select();
  } else {
    refusal.textContent = error.message;
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { after } = request;
  const typed = !fields.access.disabled && fields.token.value.trim();
  const keep = fields.keep.checked;
  device.setItem(NAME, fields.by.value.trim());
  fields.confirm.disabled = true; // a second tap would count a failure twice
  try {
    tell(await send(typed || token.get()));
    if (typed) token.keep(typed, keep);
    form.reset();
    dialog.close();
    after();
  } catch (error) {
    explain(error);
  } finally {
    fields.confirm.disabled = false;
  }
});
fields.cancel.addEventListener("click", () => dialog.close());
