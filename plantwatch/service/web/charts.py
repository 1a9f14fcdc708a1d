"""A period of a unit's archive as a chart."""

from collections.abc import Sequence

import numpy as np

from connectors.storage.history import History, Outline
from connectors.storage.rows import SCORE, columns_of
from monitor.alarms.events import as_json
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import DAY, SECOND, iso
from monitor.pipeline import Pipeline
from monitor.stages.operation import GAP
from plantwatch.service.judging.recording import as_rows
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.models.past import MOST_EPISODES, Episode, archive, episodes
from plantwatch.service.units.unit import Unit
from plantwatch.service.web import views
from plantwatch.service.web.views import Json

BINS = 720
MOST_TAGS = 24
MOST_EXPLAINED = 300_000  # values; a longer period is drawn with no expected band
_LEAD = 1000  # samples that give the lags and each tag's own past their values


def chart(unit: Unit, since: int | None, until: int | None, tags: Sequence[str]) -> Json:
    """Return a period's score, tags and alarms; by default the last day's."""
    snapshot = unit.worker.snapshot
    snapshot.plant.require_tags(tags, [])
    if len(tags := tuple(dict.fromkeys(tags))) > MOST_TAGS:
        raise InputError(f"Ask for at most {MOST_TAGS} tags at a time.")
    until = (snapshot.last_time or 0) + 1000 if until is None else until
    since = until - round(DAY) * SECOND if since is None else since
    if since >= until:
        raise InputError("The period ends before it begins.")
    history = archive(unit)
    if snapshot.unsaved:
        history.add(as_rows(snapshot.unsaved))
    found = episodes(unit, since, until, MOST_EPISODES)
    outline = history.outline((SCORE, *columns_of(tags)), since, until, BINS)
    low, high = (as_json(outline.extremes[..., end].astype(float)) for end in (0, 1))
    lines = [
        {**views.about(snapshot, tag), "low": low[j], "high": high[j]}
        for j, tag in enumerate(tags, 1)
    ]
    _explain(snapshot, history, outline, found, lines)
    span = history.span
    return {
        "unit": unit.name,
        "from": iso(since),
        "until": iso(until),
        "archived": span and {"from": iso(span[0]), "until": iso(span[1])},
        "times": [iso(moment) for moment in outline.spans[:, 0]],
        "gaps": _gaps(outline, snapshot.period, (until - since) // BINS),
        "score": {"low": low[0], "high": high[0], "limit": 1.0},
        "tags": lines,
        "episodes": [one.to_json() for one in found],
        "damaged": history.damaged,
    }


def _gaps(outline: Outline, period: float | None, width: int) -> list[int]:
    """Return the bins before which a line is to be broken."""
    steps = outline.spans[1:, 0] - outline.spans[:-1, 1]
    return [int(i) + 1 for i in np.flatnonzero(steps > max(GAP * (period or 60) * SECOND, width))]


def _explain(
    snapshot: Snapshot, history: History, outline: Outline, found: list[Episode], lines: list[Json]
) -> None:
    """Add what the present model expects of each tag, in a period that is short enough.

    The samples are judged again, from before the onset of any alarm that reaches into the period.
    """
    spans, plant = outline.spans, snapshot.running
    if not (snapshot.model and snapshot.model.learned["modes"] and lines and len(spans)):
        return
    tags, period = plant.inputs, round((snapshot.period or 1) * SECOND)
    most, start, end = MOST_EXPLAINED // len(tags), int(spans[0, 0]), int(spans[-1, 1])
    if end - start > most * period:
        return
    onset = min([start, *(one.onset for one in found if one.category in ("process", "drift"))])
    since = max(onset - _LEAD * period, start - most * period)
    samples = history.samples(tags, since, end + 1, 2 * most + 1)
    outcome = Pipeline(plant, snapshot.model).update(Samples(tags, samples.times, samples.values))
    rows = np.searchsorted(samples.times, spans[:, 0]).clip(max=len(samples) - 1)
    for line in lines:  # a totaliser is drawn as its count, and expected as its rate
        if line["tag"] in tags and not plant.tags[line["tag"]].counter:
            j = tags.index(line["tag"])
            line.update(views.expected(snapshot, j, outcome.expectations[rows]))
