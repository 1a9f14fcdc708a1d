"""The charts that explain one alarm: its tags, measured against expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.core.samples import Samples
from monitor.pipeline import Pipeline
from monitor.stages.operation import GAP
from replay.report.charts import Json, axis, moment, series, tag_trend
from replay.report.episodes import Episode
from replay.report.thinning import milliseconds, parted

_LEAD = 60  # samples that are shown before an upset's onset
_NAMES = {"reconcile": "Reconciled", "soft_sensor": "Predicted"}
_BASES = {
    "others": "Expected is what the other tags imply. A tag can depart from it by standing still "
    "while the others move.",
    "mean": "The other tags say little of this one, so expected is its mean in normal operation.",
    "recent": "The other tags say little of this one, so expected rests on its own past, as it was "
    "before the change.",
}


def evidence(episode: Episode, pipeline: Pipeline, expected: Mapping[str, str]) -> Json:
    """Return an alarm's charts, and a sentence on how to read them."""
    plant, event, window = pipeline.plant, episode.event, Samples.join(episode.pieces)
    columns, times = (
        dict(zip(window.tags, window.values.T, strict=True)),
        milliseconds(window.times),
    )
    onset = moment(event.details.get("onset", event.time))
    first = max(int(np.argmax(times >= onset)) - _LEAD, 0) if "onset" in event.details else 0
    alarm = {
        "marks": [{"at": episode.start, "name": "Alarm" if event.kind == "raised" else "Update"}],
        "stood": [episode.start, episode.end],
        "priority": event.priority,
    }
    charts, shown = [], None
    for tag in episode.tags:
        own = f"expected.{tag}" in columns and not np.isnan(columns[f"expected.{tag}"]).all()
        source, blank = f"expected.{tag}" if own else expected.get(tag, ""), times * np.nan
        other, band = columns.get(source, blank), columns[f"band.{tag}"] if own else blank
        table = np.array([columns[tag], other, other + band, other - band])[:, first:]
        steps, table = parted(times[first:], table, GAP * plant.period)
        shown, stage = shown or axis(steps), source.partition(".")[0]
        lines = [series("Measured", "measured", table[0])]
        if not np.isnan(other).all():
            name = _NAMES.get(stage, "Expected")
            lines.append(series(name, "expected", table[1], sparse=stage == "reconcile"))
        if own:
            lines += [series("Its band", "bound", table[2]), series("", "bound", table[3])]
        charts.append(tag_trend(plant, tag, shown, lines, note=_note(event.details, tag), **alarm))
    return {"charts": charts, "basis": _BASES.get(event.details.get("expected_from", ""), "")}


def _note(details: Mapping[str, Any], tag: str) -> str:
    shares = {one["tag"]: one.get("contribution") or 0 for one in details.get("suspects", ())}
    return f"{shares[tag] / sum(shares.values()):.0%} of the evidence" if shares.get(tag) else ""
