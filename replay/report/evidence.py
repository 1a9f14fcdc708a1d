"""The charts that explain one alarm: its tags, measured against expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.arrays import Floats
from monitor.operation import GAP
from monitor.pipeline import Pipeline
from monitor.samples import Samples
from replay.report.charts import Json, axis, moment, series, tag_trend
from replay.report.episodes import Episode
from replay.report.thinning import milliseconds, parted

_LEAD = 60  # samples that are shown before an upset's onset
_BASES = {
    "others": "Expected is what the other tags imply. A tag can depart from it by standing still "
    "while the others move.",
    "mean": "The plant moved as a whole, so expected is the mean of normal operation.",
    "past": "Expected is what the samples just before predict.",
}


def evidence(episode: Episode, pipeline: Pipeline, expected: Mapping[str, str]) -> Json:
    """Return an alarm's charts, and a sentence on how to read them."""
    plant, details = pipeline.plant, episode.event.details
    window = Samples.join(episode.pieces)
    times, word = (
        milliseconds(window.times),
        "Alarm" if episode.event.kind == "raised" else "Update",
    )
    onset = int(np.argmax(times >= moment(details["onset"]))) if "onset" in details else 0
    first = max(onset - _LEAD, 0)
    alarm: Json = {"marks": [{"at": episode.start, "name": word}]}
    alarm |= {"stood": [episode.start, episode.end], "priority": episode.event.priority}
    usual: dict[str, list[float]] = {}
    if episode.event.category == "process" and pipeline.process:
        lines, usual = _from_the_model(episode, window, pipeline)
    else:
        columns = dict(zip(window.tags, window.values.T, strict=True))
        lines = {tag: columns[expected[tag]] for tag in episode.tags if tag in expected}
    charts, shown = [], None
    for tag in episode.tags:
        measured = window.values[:, window.tags.index(tag)]
        table = np.array([measured, lines.get(tag, np.full(len(times), np.nan))])
        steps, table = parted(times[first:], table[:, first:], GAP * plant.period)
        shown = shown or axis(steps)
        drawn = [series("Measured", "measured", table[0])]
        if tag in lines:
            stage = "" if usual else expected[tag].partition(".")[0]
            name = {"reconcile": "Reconciled", "soft_sensor": "Predicted"}.get(stage, "Expected")
            drawn.append(series(name, "expected", table[1], sparse=stage == "reconcile"))
        note = _note(details, tag, measured[onset : episode.row + 1], usual.get(tag))
        charts.append(tag_trend(plant, tag, shown, drawn, usual=usual.get(tag), note=note, **alarm))
    return {"charts": charts, "basis": _BASES.get(details.get("expected_from", ""), "")}


def _from_the_model(
    episode: Episode, window: Samples, pipeline: Pipeline
) -> tuple[dict[str, Floats], dict[str, list[float]]]:
    """Return each tag's expected values in the diagnosis's own view, and its usual range."""
    from monitor.multivariate.diagnosis import from_the_mean, given_the_others  # loads numba

    assert pipeline.process  # noqa: S101
    plant, details, team = pipeline.plant, episode.event.details, pipeline.process.team
    if plant.mode:
        grades = window.values[: episode.row + 1, window.tags.index(plant.mode)]
        for grade in grades[~np.isnan(grades)][-1:]:
            team = pipeline.process.teams.get(f"{grade + 0.0:.12g}", team)
    values, model = window.values, team.reference
    views = [given_the_others(values, model), from_the_mean(values, model)]
    views += filter(None, (detector.departures(values) for detector in team.detectors.values()))
    view = next((v for v in views if v.expected_from == details.get("expected_from")), views[0])
    said = {suspect["tag"]: suspect["departure"] for suspect in details.get("suspects", ())}
    lines, usual = {}, {}
    for tag in episode.tags:
        column = window.tags.index(tag)
        for j in np.flatnonzero(view.columns == column):
            sizes = view.sizes[:, j]
            then = sizes[: episode.row + 1][-plant.alarms.on_delay :]
            if plant.adaptation and said.get(tag) is not None and not np.isnan(then).all():
                sizes = sizes + said[tag] - np.nanmean(then)  # the means have moved on since
            lines[tag] = values[:, column] - sizes
        for j in np.flatnonzero(model.columns == column):
            reach = 3 * model.scale[j]
            usual[tag] = [] if plant.adaptation else [model.mean[j] - reach, model.mean[j] + reach]
    return lines, usual


def _note(details: Mapping[str, Any], tag: str, upset: Floats, usual: list[float] | None) -> str:
    suspects = details.get("suspects", ())
    total = sum(suspect["contribution"] or 0 for suspect in suspects)
    own = sum(suspect["contribution"] or 0 for suspect in suspects if suspect["tag"] == tag)
    calm = usual and not ((upset < usual[0]) | (upset > usual[1])).any()
    return (
        f"{own / total:.0%} of the evidence{', itself in range' if calm else ''}" if total else ""
    )
