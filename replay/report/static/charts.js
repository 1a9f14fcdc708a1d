// Draws the charts of the reports and of the operator page, from plain descriptions.
"use strict";

const Charts = (() => {
  const css = getComputedStyle(document.documentElement);
  const colour = (name) => css.getPropertyValue(`--${name}`).trim();
  const ROLES = {
    measured: { color: "#22292f", width: 1.2 },
    statistic: { color: "#6b747c", width: 1 },
    expected: { color: colour("expected"), width: 1.8, dash: "5px,2px" },
    limit: { color: colour("ink"), width: 1, dash: "6px,4px" },
    over: { color: colour("high"), width: 1.3 },
    bound: { color: "#a9c2d6", width: 1 },
    points: { color: "#565f68", symbol: "circle" },
    odd: { color: colour("high"), symbol: "x" },
    high: { color: colour("high"), symbol: "square" },
    medium: { color: colour("medium"), symbol: "triangle-up" },
    low: { color: colour("low"), symbol: "diamond" },
    label: { color: "#2f373e" },
    quiet: { color: "#aab1b7" },
    dot0: { color: "#7d868e", symbol: "triangle-up-open" },
    dot1: { color: "#7d868e", symbol: "diamond-open" },
    dot2: { color: colour("expected"), symbol: "square-open", size: 11 },
    dot3: { color: colour("ink"), symbol: "circle" },
    usual: { fill: "rgba(90,100,110,0.10)" },
    span: { fill: "rgba(196,35,27,0.09)" },
  };
  const GLYPHS = {
    circle: "M6 6a4 4 0 1 0 8 0a4 4 0 1 0-8 0", square: "M5 1h10v10H5z", x: "M6 2l8 8M14 2l-8 8",
    diamond: "M10 1l5 5-5 5-5-5z", triangle: "M10 1l5 10H5z",
  };
  const AXIS = { gridcolor: "#e6e9eb", linecolor: "#aab1b7", zeroline: false, fixedrange: true };
  const LEFT = 128; // the same for charts above each other, so that their times line up
  const touch = matchMedia("(pointer: coarse)").matches;

  /** Make an element. Children that are strings stay text. */
  function element(name, attributes = {}, ...children) {
    const drawn = name === "svg" || name === "path";
    const made = document.createElementNS(`http://www.w3.org/${drawn ? "2000/svg" : "1999/xhtml"}`, name);
    for (const [key, value] of Object.entries(attributes)) {
      if (value !== false && value != null) made.setAttribute(key, value === true ? "" : value);
    }
    made.append(...children.flat().filter((child) => child || child === 0));
    return made;
  }

  // plotly reads tags in any label, and %{...} in templates. Users' text goes through this, and
  // never into a template.
  const text = (words) => String(words).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const short = (words, most) => text(words.length > most ? `${words.slice(0, most - 1)}…` : words);

  const formats = new Map();
  /** Return a zone's offset in milliseconds and its short name, at a time. For data with no clock,
   *  the zone is the `origin` and the `step` of its rows' stand-in times, and rows are shown. */
  function clockAt(zone, time) {
    if (zone.step) return { rows: zone, name: "Row" };
    if (!formats.has(zone)) {
      try {
        const format = (timeZoneName) => new Intl.DateTimeFormat("en-GB", { timeZone: zone, timeZoneName });
        formats.set(zone, ["longOffset", "short"].map(format));
      } catch {
        return clockAt("UTC", time); // a zone that is newer than the browser
      }
    }
    const [offset, name] = formats.get(zone).map((format) => format.formatToParts(time).at(-1).value);
    const [, sign, hours = 0, minutes = 0] = offset.match(/([+-])(\d+):(\d+)/) ?? [];
    return { offset: (sign === "-" ? -6e4 : 6e4) * (60 * hours + +minutes), name };
  }
  // plotly knows no zones, so it is given what a clock showed. An axis keeps to one clock, the
  // plant's at its right end, or it would run backwards when summer time ends.
  const wall = (clock, time) => (clock.rows ? (time - clock.rows.origin) / clock.rows.step
    : new Date(time + clock.offset).toISOString().slice(0, -1));
  function stamp(zone, time) {
    const clock = clockAt(zone, time);
    if (clock.rows) return `row ${Math.round(wall(clock, time)).toLocaleString("en")}`;
    return `${wall(clock, time).slice(0, 19).replace("T", " ")} ${clock.name}`;
  }
  /** Turn a place on a plot's time axis back into a time. */
  function instant(plot, place) {
    if (plot.rows) return plot.rows.origin + place * plot.rows.step;
    const [day, time = "00:00"] = place.split(/[ T]/);
    return Date.parse(`${day}T${time.includes(":") ? time.slice(0, 12) : `${time}:00`}Z`) - plot.dataset.offset;
  }

  function key({ name, role }) {
    const { color, width, dash, symbol, fill } = ROLES[role];
    const look = fill ? { d: "M0 0h20v12H0z", fill, stroke: "#c0c5ca" }
      : symbol ? { d: GLYPHS[symbol.split("-")[0]], stroke: color, fill: symbol.endsWith("open") ? "none" : color }
      : { d: "M0 6h20", stroke: color, "stroke-width": width + 0.6, "stroke-dasharray": dash };
    return element("span", {}, element("svg", { "aria-hidden": "true" }, element("path", look)), name);
  }

  function timeAxis(chart, { clock, range }) {
    if (chart.counted) return { ...AXIS, fixedrange: touch, showline: true, showgrid: false };
    return {
      ...AXIS, type: "date", fixedrange: touch || !!chart.still, showline: true, ticks: "outside",
      ticklen: 3, tickcolor: AXIS.linecolor, tickangle: 0, hoverformat: `%Y-%m-%d %H:%M:%S ${clock.name}`,
      nticks: chart.linked ? 0 : 5, range: range.map((time) => wall(clock, time)),
      ...(clock.rows && { type: "linear", tickformat: ",~f", hoverformat: ",.0f" }),
    };
  }

  const zoneNote = ({ clock }) => ({
    text: clock.name, showarrow: false,
    xref: "paper", yref: "paper", x: 0, y: 0, xanchor: "right", yanchor: "top", xshift: -28, yshift: -6,
  });

  const extent = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

  /** Return the values in view of the lines that have one of these roles, or of all. */
  const inView = (lines, [from, until], roles) => lines.filter(({ role }) => roles?.includes(role) ?? true).flatMap(({ x, y }) =>
    y.filter((value, i) => value !== null && (x[i + 1] ?? x[i]) >= from && (x[i - 1] ?? x[i]) <= until));

  /** Return the range to show. Measurements set it: an estimate may stretch it to its own usual
   *  level, and by as much again on either side, but its spikes flatten nothing. */
  function valueRange(chart, lines, range) {
    const [low, high] = extent(inView(lines, range));
    const measured = inView(lines, range, ["measured", "points"]);
    const estimates = inView(lines, range, ["expected", "bound"]).sort((a, b) => a - b);
    if (!estimates.length || !inView(lines, range, ["measured"]).length) return [low, high];
    const [least, most] = extent([...measured, ...(chart.usual ?? []), estimates[estimates.length >> 1]]);
    const room = most - least || Infinity;
    return [Math.max(low, least - room), Math.min(high, most + room)];
  }

  /** Fit the axis to what is in view. It is logarithmic where a fault would flatten the limit. */
  function valueAxis(chart, lines, view) {
    let [low, high] = valueRange(chart, lines, view);
    const limit = extent([0, ...inView(lines, view, ["limit"])])[1];
    if (low > high) return { ...AXIS, visible: false };
    const axis = { ...AXIS, nticks: 6, automargin: "left", exponentformat: "e", minexponent: 6, separatethousands: true };
    if (chart.log && limit > 0 && high > 8 * limit) {
      const range = [Math.log10(Math.max(low, limit / 12)) - 0.1, Math.log10(high) + 0.15];
      const tickformat = high < 1e6 ? ",~r" : "~e";
      return { ...axis, type: "log", range, tickformat, dtick: Math.ceil((range[1] - range[0]) / 5) };
    }
    if (chart.log) low = 0;
    if (chart.usual?.length) [low, high] = [Math.min(low, chart.usual[0]), Math.max(high, chart.usual[1])];
    const margin = (high - low || Math.abs(high) * 0.1 || 1) * 0.08;
    return { ...axis, type: "linear", range: [chart.log ? 0 : low - margin, high + margin] };
  }

  /** Return the parts of a line that are over its limit, from crossing to crossing. */
  function excess(line, limit) {
    const bound = (i) => (limit.y.length === line.y.length ? limit.y[i] : limit.y[0]);
    const above = line.y.map((value, i) => (value === null || bound(i) === null ? NaN : value - bound(i)));
    const points = [];
    const cross = (i, j) => above[j] <= 0 &&
      points.push([line.x[i] + ((line.x[j] - line.x[i]) * above[i]) / (above[i] - above[j]), bound(i)]);
    above.forEach((amount, i) => {
      if (!(amount > 0)) return;
      cross(i, i - 1);
      points.push([line.x[i], line.y[i]]);
      cross(i, i + 1);
      if (!(above[i + 1] > 0)) points.push([line.x[i], null]);
    });
    return { role: "over", name: "Over the limit", x: points.map(([x]) => x), y: points.map(([, y]) => y) };
  }

  /** Choose the points of a line that has a value now and then, with a break where many are lacking. */
  function joined(y) {
    const known = y.flatMap((value, i) => (value === null ? [] : [i]));
    const steps = known.slice(1).map((place, i) => place - known[i]);
    const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
    const kept = new Set([...known, ...known.filter((_, i) => steps[i] > 5 * usual).map((place) => place + 1)]);
    return (_, i) => kept.has(i);
  }

  function trend(chart, view) {
    const place = (time) => (chart.counted ? time : wall(view.clock, time));
    const lines = chart.series.map((line) => {
      if (!Array.isArray(line.y)) return { ...line, x: view.range, y: [line.y, line.y] };
      const kept = line.sparse ? joined(line.y) : () => true;
      return { ...line, x: chart.x.filter(kept), y: line.y.filter(kept) };
    });
    const [statistic, limit] = ["statistic", "limit"].map((role) => lines.find((line) => line.role === role));
    const over = statistic && limit && excess(statistic, limit);
    if (over?.y.some((value) => value !== null)) lines.splice(1, 0, over);
    const onTop = (line) => line.role === "measured";
    const traces = [...lines].sort((a, b) => onTop(a) - onTop(b)).flatMap(({ x, y, role, name }) => {
      const { color, width = 1, dash, symbol } = ROLES[role];
      const hover = role === "over" ? { hoverinfo: "skip" } : { hovertemplate: "%{y:~r}" };
      const trace = { x: x.map(place), y, name: text(name), ...hover, marker: { color, size: 4 } };
      const known = y.filter((value) => value !== null).length;
      const fresh = symbol && y.map((value, i) => (value === y[i - 1] ? null : value)); // a held value is one point
      if (fresh && fresh.filter((value) => value !== null).length < 1500) {
        return [{ ...trace, y: fresh, mode: "markers", marker: { color, size: 5 } }];
      }
      // A value with no neighbour makes no line, and might be the one spike.
      const alone = (_, i) => y[i] !== null && y[i - 1] == null && y[i + 1] == null;
      const dots = { ...trace, x: trace.x.filter(alone), y: y.filter(alone), mode: "markers", hoverinfo: "skip", hovertemplate: "" };
      const line = { color, width, dash: known > 600 && role !== "limit" ? "solid" : dash };
      return [{ ...trace, mode: "lines", line }, ...(dots.y.length ? [dots] : [])];
    });
    const behind = { type: "rect", layer: "below", line: { width: 0 } };
    const tall = { yref: "paper", y0: 0, y1: 1 };
    const shapes = (chart.spans ?? []).map(([from, until]) => ({
      ...behind, ...tall, x0: place(from), x1: place(until), fillcolor: ROLES.span.fill,
      line: { width: 1, color: ROLES.span.fill },
    }));
    const keys = lines.filter((line) => line.name && line.role !== "statistic");
    if (chart.usual?.length) {
      shapes.push({ ...behind, xref: "paper", x0: 0, x1: 1, y0: chart.usual[0], y1: chart.usual[1], fillcolor: ROLES.usual.fill });
      keys.push({ name: "Usual range", role: "usual" });
    }
    if (chart.spans?.length && chart.spans_name) keys.push({ name: chart.spans_name, role: "span" });
    if (chart.stood) {
      const [x0, x1] = chart.stood.map(place);
      shapes.push({ ...behind, layer: "above", yref: "paper", y0: 1, y1: 1.03, x0, x1, fillcolor: colour(chart.priority) });
    }
    const annotations = chart.counted ? [] : [zoneNote(view)];
    for (const { at, name } of chart.marks ?? []) {
      const color = colour(chart.priority ?? "quiet");
      shapes.push({ type: "line", ...tall, x0: place(at), x1: place(at), line: { color, width: 1 } });
      annotations.push({ text: text(name), x: place(at), yref: "paper", y: 1, yanchor: "bottom", yshift: 3, borderpad: 0, showarrow: false, font: { color } });
    }
    const margin = { l: view.wide ? LEFT : 56, r: 14, t: chart.marks?.length ? 22 : 8, b: chart.counted ? 24 : 38 };
    const yaxis = valueAxis(chart, lines, view.range);
    if (!yaxis.range) annotations.push({ text: "No values", xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false });
    if (yaxis.type === "log") keys.push({ name: "Logarithmic scale" });
    else if (yaxis.range && inView(lines, view.range, ["expected"]).some((value) => value < yaxis.range[0] || value > yaxis.range[1])) {
      keys.push({ name: "The estimate leaves the scale" });
    }
    const layout = { xaxis: timeAxis(chart, view), yaxis, shapes, annotations, margin, hovermode: "x unified" };
    return { traces, layout, keys: keys.length > 1 || statistic ? keys : [] };
  }

  const rows = (names, most) => ({
    ...AXIS, range: [names.length - 0.5, -0.5], tickvals: names.map((_, i) => i),
    ticktext: names.map((name) => short(name, most)), ticklabelstandoff: 6,
    tickfont: { size: 12, color: colour("ink") },
  });

  function timeline(chart, view) {
    const traces = chart.lanes.flatMap(({ name, state = "", role, spans, thin }, row) => {
      const { color, symbol } = ROLES[role];
      const words = spans.map(([from, until]) => `${text(name)} ${text(state)}<br>${stamp(view.zone, from)} to<br>${stamp(view.zone, until)}`);
      const x = spans.flatMap(([from, until]) => [wall(view.clock, from), wall(view.clock, until), null]);
      const starts = { x: x.filter((_, i) => i % 3 === 0), y: spans.map(() => row), hovertext: words };
      const marker = symbol && spans.length < 80 ? { symbol, size: thin ? 9 : 13, line: { width: 1, color: "#fff" } }
        : { symbol: "line-ns-open", size: 7, line: { width: 1 } };
      return [
        { x, y: x.map((at) => (at === null ? null : row)), mode: "lines", line: { color, width: thin ? 2 : 7 }, hoverinfo: "skip" },
        { ...starts, mode: "markers", marker: { color, ...marker }, hoverinfo: "text" },
      ];
    });
    const names = chart.lanes.map((lane) => lane.name);
    const yaxis = { ...rows(names, 0), ticktext: chart.lanes.map(folded) };
    const levels = ["high", "medium", "low"].filter((role) => chart.lanes.some((lane) => lane.role === role));
    return {
      traces, height: 46 + 33 * names.length,
      keys: levels.map((role) => ({ role, name: `${role[0].toUpperCase()}${role.slice(1)} priority` })),
      layout: { xaxis: timeAxis(chart, view), yaxis, annotations: [zoneNote(view)], margin: { l: LEFT, r: 14, t: 8, b: 38 } },
    };
  }

  /** Fit a lane's name into the margin, in two lines if need be. */
  function folded({ name, state = "" }) {
    return [short(name, 17), state && short(state, 17)].join(name.length + state.length < 18 ? " " : "<br>").trim();
  }

  function bars({ names, values, least = 4 }) {
    const trace = {
      type: "bar", orientation: "h", x: values, y: names.map((_, i) => i), marker: { color: "#8a939b" },
      hovertext: names.map((name, i) => `${text(name)}: ${values[i]}`), hoverinfo: "text",
    };
    const yaxis = { ...rows(names, 44), showgrid: false, automargin: true };
    const xaxis = { ...AXIS, zeroline: true, zerolinecolor: colour("quiet") };
    return { traces: [trace], height: 36 + 22 * Math.max(names.length, least), layout: { xaxis, yaxis } };
  }

  function dots({ names, series }) {
    const traces = series.map(({ name, role, y }) => ({
      x: y, y: names.map((_, i) => i), mode: "markers", marker: { size: 8, line: { width: 1.5, color: ROLES[role].color }, ...ROLES[role] },
      name: text(name), hovertemplate: "%{x}",
    }));
    const layout = { xaxis: { ...AXIS, range: [-2, 102] }, yaxis: { ...rows(names, 44), automargin: true }, hovermode: "y unified" };
    return { traces, layout, keys: series, height: 36 + 23 * names.length };
  }

  function cloud({ series, axes, radii: [a, b] }, { zone }) {
    const traces = series.map(({ x, y, role, times }) => ({
      x, y, mode: "markers", marker: { ...ROLES[role], size: role === "odd" ? 7 : 4, opacity: 0.6 },
      hovertext: times.map((time) => stamp(zone, time)), hoverinfo: "text",
    }));
    const [xaxis, yaxis] = axes.map((name) => ({ ...AXIS, fixedrange: touch, automargin: true, title: { text: text(name), standoff: 6 } }));
    const shapes = [{ type: "circle", x0: -a, x1: a, y0: -b, y1: b, line: ROLES.limit }];
    return { traces, keys: series, height: 300, layout: { xaxis, yaxis, shapes } };
  }

  /** Draw a chart into a <figure>, or bring it up to date. `view` has a zone, and may have a range. */
  function draw(figure, chart, view) {
    if (!figure.querySelector(".plot")) {
      figure.append(element("figcaption"), element("div", { class: "plot", role: "img" }));
    }
    const plot = figure.querySelector(".plot");
    let [from, until] = view.range ?? (chart.x?.length ? [chart.x[0], chart.x.at(-1)] : [0, 0]);
    if (from >= until) [from, until] = [until - 1000, from + 1000];
    const clock = clockAt(view.zone, until);
    [plot.dataset.offset, plot.rows] = [clock.offset, clock.rows];
    const seen = { ...view, clock, range: [from, until], wide: chart.linked && !figure.closest(".grid") };
    const { traces, layout, keys = [], height } = { trend, timeline, bars, dots, cloud }[chart.kind](chart, seen);
    const title = chart.unit ? `${chart.title}, ${chart.unit}` : chart.title;
    figure.querySelector("figcaption").replaceChildren(
      element("span", {}, element("b", {}, title), " ", chart.note && element("span", { class: "quiet note" }, chart.note)),
      element("span", { class: "legend" }, keys.map((one) => (one.role ? key(one) : element("span", {}, one.name)))),
    );
    plot.setAttribute("aria-label", `Chart: ${title}`);
    if (height) plot.style.height = `${height}px`;
    const look = {
      font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: colour("quiet") },
      paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "#fff", showlegend: false, hovermode: "closest",
      hoverlabel: { bgcolor: "#fff", bordercolor: "#8a939b", font: { color: colour("ink") }, namelength: -1 },
      margin: { l: 10, r: 14, t: 8, b: 26 }, dragmode: touch || chart.still ? false : "zoom",
    };
    const config = { displayModeBar: false, responsive: true, showTips: false, doubleClick: "reset" };
    return Plotly.react(plot, traces, { ...look, ...layout }, config);
  }

  return { draw, element, instant, stamp };
})();
