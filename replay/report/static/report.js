// Brings a report to life: its contents, its charts, and one zoom for those of the whole period.
"use strict";

(() => {
  const frame = JSON.parse(document.getElementById("frame").textContent);
  const charts = new Map();
  for (const figure of document.querySelectorAll("figure")) {
    const chart = JSON.parse(figure.textContent);
    charts.set(figure, chart.kind === "trend" ? { ...chart, x: frame.axes[chart.x] } : chart);
  }
  const waiting = new Set(charts.keys());
  const zooms = new Map(); // by figure, or "linked"
  let busy = false;

  const group = (figure) => (charts.get(figure).linked ? "linked" : figure);
  const distance = (figure) => Math.abs(figure.getBoundingClientRect().top - innerHeight / 3);

  async function draw(figure) {
    const chart = charts.get(figure);
    const range = zooms.get(group(figure)) ?? (chart.linked ? frame.span : null);
    const fresh = !figure.querySelector(".plot");
    const plot = await Charts.draw(figure, chart, { zone: frame.zone, range });
    if (!fresh || !["trend", "timeline"].includes(chart.kind) || chart.counted) return;
    plot.on("plotly_relayout", (change) => {
      const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
      if (!ends.includes(undefined)) zoom(group(figure), ends.map((end) => Charts.instant(plot, end)));
    });
    plot.on("plotly_doubleclick", () => zoom(group(figure), null));
  }

  /** Draw one chart at a time, the nearest first, so that a long report answers at once. */
  async function work() {
    if (busy) return;
    busy = true;
    document.body.setAttribute("aria-busy", "true");
    for (;;) {
      await new Promise((resume) => setTimeout(resume));
      const shown = [...waiting].filter((figure) => !figure.closest("details:not([open])"));
      if (!shown.length) break;
      const next = shown.reduce((a, b) => (distance(b) < distance(a) ? b : a));
      waiting.delete(next);
      await draw(next).catch(reportError);
    }
    busy = false;
    document.body.setAttribute("aria-busy", "false");
  }

  function zoom(which, range) {
    zooms.set(which, range);
    for (const figure of charts.keys()) if (group(figure) === which) waiting.add(figure);
    work();
  }

  function zoomAbout(centre, width) {
    const [first, last] = frame.span;
    const from = Math.max(first, Math.min(centre - width / 2, last - width));
    zoom("linked", width < last - first ? [from, from + Math.max(width, 10)] : null);
  }

  document.addEventListener("click", ({ target: { dataset } }) => {
    if (dataset.zoom) {
      const [from, until] = zooms.get("linked") ?? frame.span;
      const shift = { earlier: -0.5, later: 0.5 }[dataset.zoom] ?? 0;
      const factor = { in: 0.5, out: 2, all: Infinity }[dataset.zoom] ?? 1;
      zoomAbout((from + until) / 2 + shift * (until - from), factor * (until - from));
    } else if (dataset.show) {
      const [from, until] = dataset.show.split(" ").map(Number);
      zoomAbout((from + until) / 2, Math.max(3 * (until - from), (frame.span[1] - frame.span[0]) / 200));
      document.getElementById("timeline").scrollIntoView();
    }
  });
  document.addEventListener("toggle", work, true);
  document.getElementById("contents").append(
    ...[...document.querySelectorAll("section > h2")].map((heading) =>
      Charts.element("a", { href: `#${heading.parentElement.id}` }, heading.textContent)),
  );
  work();
})();
