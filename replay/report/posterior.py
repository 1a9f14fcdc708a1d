"""A sampled posterior as files: its draws, and a page with each prior beside its posterior."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from monitor.core.arrays import Floats
from monitor.methods.sampling.marginals import Marginal
from monitor.methods.sampling.results import Posterior
from replay.report import charts, document

MOST_CHARTS = 120
PLACES = 240  # along each curve


def write_draws(posterior: Posterior, path: Path) -> None:
    """Write a column for each tag, with its unit, and a row for each draw."""
    tags = posterior.problem.snapshot.sheet.tags
    units = {name: {"unit": tag.unit} for name, tag in tags.items() if tag.unit}
    fields = [pa.field(name, pa.float64(), metadata=units.get(name)) for name in posterior.draws]
    table = pa.table(list(posterior.draws.values()), schema=pa.schema(fields))
    parquet.write_table(table, path, row_group_size=100_000, use_dictionary=False)


def write_page(posterior: Posterior, summary: dict[str, Any], verdict: str, path: Path) -> None:
    plant = posterior.problem.snapshot.sheet.plant

    def discrepancy(name: str) -> float:
        return float((summary["tags"][name]["discrepancy"] or {"ks": 0})["ks"])

    # Of a large plant, show the tags that the balances changed most.
    shown = set(sorted(posterior.draws, key=discrepancy, reverse=True)[:MOST_CHARTS])
    drawn = (_chart(posterior, name, summary) for name in posterior.draws if name in shown)
    document.write(
        path,
        "posterior.html",
        plant.timezone,
        plant=plant,
        summary=summary,
        charts=[chart for chart in drawn if chart],
        hidden=len(posterior.draws) - len(shown),
        headline="The chain is poor" if summary["poor"] else "Each prior beside its posterior",
        verdict=[verdict],
        cautions=summary["warnings"],
        span=None,
    )


def _chart(posterior: Posterior, name: str, summary: dict[str, Any]) -> charts.Json | None:
    if not (density := posterior.density(name)):
        return None
    sheet, tag = posterior.problem.snapshot.sheet, summary["tags"][name]
    prior = posterior.problem.priors.get(sheet.index[name])
    spans = [np.quantile(posterior.draws[name], [0.0005, 0.9995])]
    if prior:
        spans.append(prior.values(np.array([-2.8, 2.8]))[0])
    # Each curve has places of its own, since they may be far apart, or of very unequal width.
    places = np.unique([a + (b - a) * np.linspace(-0.1, 1.1, PLACES) for a, b in spans])
    lines = [charts.series("Posterior", "measured", np.interp(places, *density, 0, 0))]
    if prior:
        lines.append(_prior_line("Prior", "expected", prior, places))
    if posterior.weights.get(name, 1.0) < 0.8:
        widened = posterior.sample.target.problem.priors[sheet.index[name]]
        lines.append(_prior_line("Widened prior", "limit", widened, places))
    note = f"{document.amount(tag['value'], 5)} ± {document.amount(tag['sigma'], 3)}"
    note += "" if prior else ", with no prior"
    return charts.tag_trend(
        sheet.plant, name, places.tolist(), lines, counted=True, log=True, note=note
    )


def _prior_line(name: str, role: str, prior: Marginal, places: Floats) -> charts.Json:
    inside = (places > prior.support[0]) & (places < prior.support[1])
    with np.errstate(all="ignore"):
        heights = np.where(inside, np.exp(prior.log_density(places)), 0.0)
    return charts.series(name, role, heights)
