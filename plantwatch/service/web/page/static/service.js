// The service's API, and the token that changes need.

const PATIENCE = 8000;
const TOKEN = "plantwatch.token";

/** The service answered, and said no. */
export class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** Nothing answered in time, or only a proxy did. */
export class Silence extends Error {}

/** A browser may forbid storage, and the page must work all the same. */
function storage(kind) {
  try {
    window[kind].getItem(TOKEN);
    return window[kind];
  } catch {
    const kept = new Map();
    return { getItem: (key) => kept.get(key) ?? null, setItem: kept.set.bind(kept), removeItem: kept.delete.bind(kept) };
  }
}
export const [tab, device] = ["sessionStorage", "localStorage"].map(storage);

export const token = {
  get: () => tab.getItem(TOKEN) ?? device.getItem(TOKEN),
  keep: (text, forGood) => (forGood ? device : tab).setItem(TOKEN, text),
  forget: () => [tab, device].forEach((place) => place.removeItem(TOKEN)),
  /** Take one from an address that ends in #token=..., a part that no server or log sees. */
  fromAddress() {
    const [, given] = location.hash.match(/^#token=([!-~]+)$/) ?? [];
    if (!given) return;
    token.keep(given, false);
    history.replaceState(null, "", location.pathname + location.search);
  },
};

async function ask(path, options, patience = PATIENCE) {
  let response, body;
  try {
    response = await fetch(`api/v1/${path}`, { ...options, signal: AbortSignal.timeout(patience) });
    body = await response.json();
  } catch (cause) {
    throw new Silence("No answer", { cause });
  }
  if (!response.ok) throw new Refusal(body.error, response.status);
  return body;
}

export const get = (path, query = []) => ask(`${path}?${new URLSearchParams(query)}`);

export const post = (path, body, secret) =>
  ask(path, {
    method: "POST",
    headers: { Authorization: `Bearer ${secret}`, "Content-Type": "application/json" },
    body: JSON.stringify(body),
  }, 10 * PATIENCE); // a new model takes a while
