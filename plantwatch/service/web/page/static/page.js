// The operator page: it asks the service how things stand, again and again, and shows the answer.

import { asked, go } from "./address.js";
import { showFlowsheet } from "./flowsheet.js";
import { open } from "./forms.js";
import { modelList } from "./models.js";
import { fetchPast, forgetPast, showPast } from "./past.js";
import { Refusal, Silence, get, token } from "./service.js";
import { fetchTrends, showTrends, whenTagsChange } from "./trends.js";
import { alarmList, byAttention, eventList, headline, instrumentList, news, unitCard, update, when } from "./views.js";

const EVERY = 1500; // ms
const TOO_OLD = 10000;

const byId = (id) => document.getElementById(id);
const say = (id, words) => byId(id).textContent === words || (byId(id).textContent = words);
let units = [];
let allInstruments = false;
let heard = null; // when the service last answered, by this device's clock and in words
let timer, turn = 0;

/** Until an operator picks a unit, the one in most trouble is shown. */
const current = () => units.find((unit) => unit.unit === asked().unit) ?? units[0];

function showOverview({ time }, alarms) {
  heard = { at: Date.now(), words: when(current(), time) };
  const words = headline(units, alarms);
  const focused = document.activeElement;
  say("headline", words);
  say("pulse", `Updated ${heard.words.slice(11)}`);
  document.title = `${words} plantwatch`;
  update(byId("units"), units.map((unit) => unitCard(unit, current())));
  update(byId("alarms"), alarmList(units, alarms));
  update(byId("news"), news(alarms));
  keepFocus(focused);
  byId("gone").hidden = true;
  document.body.classList.remove("gone");
}

/** A row that moves loses the focus, and one that goes must hand it on. */
function keepFocus(focused) {
  if (document.activeElement !== focused) (focused.isConnected ? focused : byId("alarms")).focus({ preventScroll: true });
}

function showUnit(unit, trends, instruments = [], events = [], past, flowsheet, models) {
  const focused = document.activeElement;
  byId("models").hidden = !models?.models.length;
  if (models?.models.length) update(byId("models"), modelList(unit, models));
  showFlowsheet(unit, flowsheet);
  showPast(unit, past);
  byId("instruments").hidden = !instruments.length;
  byId("events").hidden = !events.length;
  if (instruments.length) update(byId("instruments"), instrumentList(unit, instruments, allInstruments));
  if (events.length) update(byId("events"), eventList(unit, events));
  keepFocus(focused);
  showTrends(unit, asked().from ? past : trends);
  for (const link of document.querySelectorAll("nav a")) link.hidden = byId(link.hash.slice(1)).hidden;
}

function showGone(why = "") {
  const since = heard ? ` since ${heard.words}. What is shown here is out of date, and new alarms will not appear` : "";
  say("gone", `No answer from the service${since}. ${why} This page keeps trying.`);
  say("pulse", "Not connected");
  byId("gone").hidden = false;
  document.title = "No answer from the service. plantwatch";
  document.body.classList.add("gone");
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn; // an answer that a later one has overtaken is dropped
  byId("lock").hidden = !token.get();
  try {
    const [overview, { alarms }] = await Promise.all([get("units"), get("alarms")]);
    if (mine !== turn) return;
    units = overview.units.sort(byAttention);
    showOverview(overview, alarms);
    const unit = current();
    const list = async (name, more) => (await get(name, { unit: unit.unit, ...more }))[name];
    // A unit that failed to load has only a name and a problem. One part's failure hides no other.
    const parts = !unit?.timezone ? [] : [
      fetchTrends(unit, alarms), list("instruments"), list("events", { limit: 8 }), fetchPast(unit),
      unit.balances ? get("flowsheet", { unit: unit.unit }) : null, get("models", { unit: unit.unit }),
    ];
    const answers = await Promise.allSettled(parts);
    if (mine === turn) showUnit(unit, ...answers.map((answer) => answer.value));
  } catch (error) {
    if (mine === turn) showGone(error instanceof Silence ? "" : error.message);
    if (!(error instanceof Silence || error instanceof Refusal)) reportError(error);
  } finally {
    if (mine === turn) timer = setTimeout(refresh, EVERY);
  }
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-go]");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    go(link.search);
    if (!link.closest("#periods")) byId("past").scrollIntoView();
    return;
  }
  const data = event.target.closest("button")?.dataset ?? {};
  if (data.action) {
    open(data, units.find((unit) => unit.unit === data.unit), () => (forgetPast(), refresh()));
    return;
  }
  if (data.choose) history.replaceState(null, "", `?${new URLSearchParams({ unit: data.choose })}`);
  else if ("more" in data) allInstruments = !allInstruments;
  else if ("forget" in data) token.forget();
  else return;
  refresh();
});

// A tablet that wakes shows an old picture until the next answer comes.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  if (heard && Date.now() - heard.at > TOO_OLD) showGone();
  refresh();
});
addEventListener("popstate", refresh);
addEventListener("hashchange", () => token.fromAddress());
token.fromAddress();
whenTagsChange(refresh);
refresh();
