"""The charts that explain one alarm: its tags, measured against expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.pipeline import Pipeline
from monitor.stages.operation import GAP
from replay.report.charts import Json, axis, moment, series, tag_trend
from replay.report.episodes import Episode
from replay.report.expectation import Expectation
from replay.report.thinning import milliseconds, parted

_LEAD = 60  # samples that are shown before an upset's onset
_NAMES = {"reconcile": "Reconciled", "soft_sensor": "Predicted"}
_BASES = {
    "others": "Expected is what the other tags imply. A tag can depart from it by standing still "
    "while the others move.",
    "mean": "The plant moved as a whole, so expected is the mean of normal operation.",
    "recent": "Expected is what the other tags imply, as they all stood before the change.",
    "past": "Expected is what the samples just before predict.",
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
    upset = (onset <= times) & (times <= episode.end)
    modelled = (
        _from_the_model(episode, window, pipeline, int(np.argmax(times >= onset)))
        if event.category in ("process", "drift")
        else {}
    )
    alarm = {
        "marks": [{"at": episode.start, "name": "Alarm" if event.kind == "raised" else "Update"}],
        "stood": [episode.start, episode.end],
        "priority": event.priority,
    }
    charts, shown = [], None
    for tag in episode.tags:
        source = expected.get(tag, "") if expected.get(tag) in columns and not modelled else ""
        other, usual = modelled.get(tag) or (columns.get(source, times * np.nan), None)
        table = np.array([columns[tag], other])[:, first:]
        steps, table = parted(times[first:], table, GAP * plant.period)
        shown, stage = shown or axis(steps), source.partition(".")[0]
        lines = [series("Measured", "measured", table[0])]
        if not np.isnan(other).all():
            name = _NAMES.get(stage, "Expected")
            lines.append(series(name, "expected", table[1], sparse=stage == "reconcile"))
        note = _note(event.details, tag, columns[tag][upset], usual)
        charts.append(tag_trend(plant, tag, shown, lines, usual=usual, note=note, **alarm))
    return {"charts": charts, "basis": _BASES.get(event.details.get("expected_from", ""), "")}


def _from_the_model(
    episode: Episode, window: Samples, pipeline: Pipeline, onset: int
) -> dict[str, tuple[Floats, list[float] | None]]:
    """Return each tag's expected values in the diagnosis's own view, and its usual range."""
    plant, details, process = pipeline.plant, episode.event.details, pipeline.process
    if not process:
        return {}
    model, until = process.model, episode.row + 1
    if plant.mode:
        grades = window.values[:until, window.tags.index(plant.mode)]
        for grade in grades[~np.isnan(grades)][-1:]:
            model = process.models.get(f"{grade + 0.0:.12g}", model)
    expectation, found = Expectation(model, process.similarity), {}
    expected = expectation.values(window.values, details.get("expected_from"), onset)
    said = {suspect["tag"]: suspect["departure"] for suspect in details.get("suspects", ())}
    for tag in episode.tags:
        j = window.tags.index(tag)
        departures = (window.values[:until, j] - expected[:until, j])[-plant.alarms.on_delay :]
        if plant.adaptation and said.get(tag) is not None and not np.isnan(departures).all():
            expected[:, j] += np.nanmean(departures) - said[tag]  # the means have moved on since
        usual = None if plant.adaptation else expectation.usual(j, window.values[:until])
        found[tag] = expected[:, j], usual
    return found


def _note(details: Mapping[str, Any], tag: str, upset: Floats, usual: list[float] | None) -> str:
    shares = {one["tag"]: one["contribution"] or 0 for one in details.get("suspects", ())}
    if not shares.get(tag):
        return ""
    note = f"{shares[tag] / sum(shares.values()):.0%} of the evidence"
    calm = usual and not ((upset < usual[0]) | (upset > usual[1])).any()
    return f"{note}, though it stays in its usual range" if calm else note
