// A unit's balances as a drawing: nodes, and streams with their measured and reconciled flows.

import { amount, label, mark, small, table, update } from "./views.js";

const { element: h } = Charts;
const MOST_DRAWN = 120; // streams
const SIZES = { node: [88, 44], stream: [120, 68], bend: [8, 8] };
const section = document.getElementById("flowsheet");

function svg(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) if (value) made.setAttribute(key, value);
  made.append(...children.flat().filter(Boolean));
  return made;
}

/** Rank the nodes along the flow. A stream that closes a loop is left out of that. */
function ranks(nodes, streams) {
  const leaving = (name) => streams.filter(({ from, to }) => from === name && to !== null);
  const [seen, order] = [new Set(), []];
  const visit = (name) => {
    if (seen.has(name)) return;
    seen.add(name);
    leaving(name).forEach(({ to }) => visit(to));
    order.unshift(name);
  };
  [...streams.filter(({ from }) => from === null).map(({ to }) => to), ...nodes.map(({ node }) => node)].forEach(visit);
  const rank = new Map(order.map((name) => [name, 0]));
  order.forEach((name, place) => leaving(name).forEach(({ to }) => {
    if (order.indexOf(to) > place) rank.set(to, Math.max(rank.get(to), rank.get(name) + 1));
  }));
  return rank;
}

/** Put nodes in the odd layers and streams between them. Return the layers, and each stream's way. */
function arrange(nodes, streams) {
  const [rank, layers] = [ranks(nodes, streams), []];
  const put = (layer, kind, data) => (layers[layer] ??= [])[layers[layer].push({ kind, data, layer, near: [] }) - 1];
  const boxes = new Map(nodes.map((node) => [node.node, put(2 * rank.get(node.node) + 1, "node", node)]));
  const ways = streams.map((stream) => {
    const [from, to] = [boxes.get(stream.from), boxes.get(stream.to)];
    const [first, last] = [from?.layer ?? to.layer - 2, to?.layer ?? from.layer + 2];
    const [step, between] = [Math.sign(last - first), []];
    for (let layer = first + step; layer !== last; layer += step) between.push(put(layer, between.length ? "bend" : "stream", stream));
    const way = [from, ...between, to].filter(Boolean);
    way.slice(1).forEach((box, i) => [box.near.push(way[i]), way[i].near.push(box)]);
    return way;
  });
  // Each box moves towards its neighbours in the layer before, and then after, to uncross lines.
  const filled = layers.filter(Boolean);
  const number = (layer) => layer.forEach((box, place) => (box.place = place));
  filled.forEach(number);
  for (const side of [-1, 1, -1]) {
    for (const layer of side < 0 ? filled : [...filled].reverse()) {
      for (const box of layer) {
        const near = box.near.filter((other) => other.layer === box.layer + side);
        box.pull = near.length ? near.reduce((sum, other) => sum + other.place, 0) / near.length : box.place;
        if (box.near.length < 2) box.pull += 0.01; // what leaves the unit makes way for the main line
      }
      number(layer.sort((a, b) => a.pull - b.pull));
    }
  }
  return { layers: filled, ways };
}

/** Give each box its centre, with the layers along one axis, and return the drawing's size. */
function position(layers, along) {
  const across = 1 - along, size = [0, 0];
  const pitch = SIZES.stream[across] + 6;
  for (const layer of layers) {
    const depth = Math.max(...layer.map(({ kind }) => SIZES[kind][along]));
    let free = 0;
    for (const box of layer) {
      const before = box.near.filter((other) => other.layer < box.layer).map((other) => other.at[across]);
      box.at = [];
      box.at[along] = size[along] + depth / 2 + 2;
      box.at[across] = Math.max(free + pitch / 2, box.kind === "bend" ? before[0] : 0);
      free = box.at[across] + pitch / 2;
    }
    size[along] += depth + 28;
    size[across] = Math.max(size[across], free);
  }
  size[along] -= 24;
  return size;
}

function line(way, along) {
  const edge = (box, side, other) => box.at.map((value, axis) => {
    if (axis === along) return value + (box.kind === "bend" ? 0 : (side * SIZES[box.kind][along]) / 2);
    const room = SIZES.node[axis] / 2 - 8; // streams meet a node side by side
    return box.kind === "node" ? value + Math.max(-room, Math.min(room, (other.at[axis] - value) / 7)) : value;
  });
  return way.slice(1).map((box, i) => {
    const side = Math.sign(box.layer - way[i].layer);
    const [start, end] = [edge(way[i], side, box), edge(box, -side, way[i])];
    const bend = (point) => point.map((value, axis) => (axis === along ? (start[along] + end[along]) / 2 - side * 4 : value));
    const last = i === way.length - 2;
    return svg("path", { d: `M${start} C${bend(start)} ${bend(end)} ${end}`, "marker-end": last && "url(#arrow)" });
  });
}

const cut = (words, most) => (words.length > most ? `${words.slice(0, most - 1)}…` : words);

function box({ kind, data, at: [x, y] }) {
  const [width, height] = SIZES[kind];
  const verdict = data.leak ? "▲ Leak" : data.suspect ? "▲ Suspect" : data.out_of_service ? "Out of service" : "";
  const lines = kind === "node" ? [["name", cut(data.node, 11)]] : [
    ["name", cut(`${data.tag} ${data.engineering_unit}`, 16)],
    ["quiet", data.measured ? `measured ${amount(data.value)}` : "no meter"], ["", `reconciled ${amount(data.reconciled)}`],
  ];
  if (verdict) lines.push(["verdict", verdict]);
  return svg("g", { class: `${kind} ${data.leak || data.suspect ? "abnormal" : ""}`, "data-key": `${kind} ${data.node ?? data.tag}` },
    svg("title", {}, data.node ?? label(data)), svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 4 }),
    lines.map(([look, words], i) => svg("text", { class: look, x, y: y + 4.5 + 15 * (i - (lines.length - 1) / 2) }, words)));
}

function drawing(nodes, streams) {
  const { layers, ways } = arrange(nodes, streams);
  const along = position(layers, 0)[0] <= section.clientWidth - 40 ? 0 : 1;
  const [width, height] = position(layers, along);
  const arrow = svg("marker", { id: "arrow", markerWidth: 6, markerHeight: 6, refX: 5, refY: 3, orient: "auto" }, svg("path", { d: "M0 0L6 3L0 6z" }));
  const fits = width < 1.3 * section.clientWidth; // else it scrolls, since smaller text would be lost
  return h("div", { class: "scroll", "data-key": "drawing" }, svg("svg", { width, viewBox: `0 0 ${width} ${height}`, style: fits && "max-width: 100%", role: "group", "aria-label": "Flowsheet" },
    arrow, ways.flatMap((way) => line(way, along)), layers.flat().filter(({ kind }) => kind !== "bend").map(box)));
}

export function showFlowsheet(unit, sheet) {
  section.hidden = !sheet?.streams.length;
  if (section.hidden) return;
  const joined = sheet.streams.filter(({ from, to }) => from !== null || to !== null);
  const drawn = joined.length <= MOST_DRAWN ? joined : [];
  const rest = sheet.streams.filter((stream) => !drawn.includes(stream)).sort((a, b) => !a.suspect - !b.suspect);
  const rows = rest.slice(0, MOST_DRAWN).map((one) => [one.tag, one.suspect && "suspect",
    [[label(one), " ", one.suspect && mark("medium", "Suspect")], amount(one.value), amount(one.reconciled), one.engineering_unit]]);
  section.classList.toggle("stale", sheet.stale);
  update(section,
    h("h2", {}, `Flows of ${unit.unit}`), sheet.stale && small("There are no current values."),
    drawn.length && drawing(sheet.nodes, drawn),
    rows.length && table(["In the balances", ">Measured", ">Reconciled", "Unit"], rows),
    rest.length > rows.length && small(`and ${rest.length - rows.length} more.`));
}
