// What the page shows is in its address, so any unit, period or alarm can be linked to.

const iso = (time) => new Date(time).toISOString().replace(".000Z", "Z");

export function asked() {
  const query = new URLSearchParams(location.search);
  const [unit, from, until, alarm] = ["unit", "from", "until", "alarm"].map((key) => query.get(key));
  return { unit, from, until, alarm, tags: query.getAll("tag") };
}

/** A time is text, or milliseconds. */
export function address({ tags = [], ...rest }) {
  const given = Object.entries(rest).filter(([, value]) => value != null);
  const pairs = given.map(([key, value]) => [key, typeof value === "number" ? iso(value) : value]);
  return `?${new URLSearchParams([...pairs, ...[...new Set(tags)].map((tag) => ["tag", tag])])}`.replaceAll("%3A", ":");
}

export function go(search) {
  history.pushState(null, "", search);
  dispatchEvent(new PopStateEvent("popstate"));
}

/** Return the place of an alarm's episode, with enough before it to show what was normal. */
export function around(unit, { alarm, tags, onset, since, until }) {
  const [start, end] = [Math.min(Date.parse(since), Date.parse(onset ?? since)), Date.parse(until)];
  const margin = Math.ceil(Math.max((end - start) / 2e3, 120 * (unit.sample_period ?? 1))) * 1e3;
  return { unit: unit.unit, from: start - margin, until: end + margin / 2, alarm, tags: tags.slice(0, 6) };
}

export const link = (words, place, more = {}) =>
  Charts.element("a", { class: "button", href: address(place), "data-go": true, "data-key": words, ...more }, words);
