"""A copy of what a unit knows, from which HTTP is answered while its pipeline goes on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from connectors.metrics import Series
from monitor.alarms.events import as_json
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.model import Model
from monitor.pipeline import MEMORY
from monitor.plant import Plant
from monitor.stages.base import Reading
from monitor.stages.operation import GAP, mode_label
from plantwatch.service.judging.engine import Engine
from plantwatch.service.judging.recording import Recorded
from plantwatch.service.judging.versions import Version

_CATEGORIES = ("process", "drift", "instrument", "leak", "data")


@dataclass(frozen=True)
class Snapshot:
    """Nothing in it changes, so any thread may read it."""

    plant: Plant
    running: Plant
    """That of the pipeline, without the tags that are only shown."""
    period: float | None
    unapplied: str
    """What of the plant file waits for a new model."""
    samples: int
    last_time: int | None
    heard: int | None
    silence: float
    operation: str
    """Whether the plant itself is "running", "settling", "stopped" or "unknown"."""
    mode: str
    learning: dict[str, int] | None
    alarms: list[dict[str, Any]]
    held_back: dict[str, Any]
    recent: Samples
    modelled: int
    """How many of its tags, from the first, the stages have."""
    scores: Samples
    expectations: Floats
    """A row for each recent sample: the modelled tags' expected values, and then their bands."""
    usual: Mapping[int, tuple[float, float]]
    """The range that a column keeps to in normal operation, if it keeps to one."""
    statistics: list[tuple[str, str, float, float]]
    readings: list[tuple[str, Reading]]
    stages: dict[str, Any]
    """Each stage's summary."""
    counters: list[Series]
    model: Model | None
    versions: tuple[Version, ...]
    version: Version | None
    """The one in force."""
    refitted: int | None
    unsaved: tuple[Recorded, ...]
    """The samples since the last checkpoint, which the archive does not have yet."""

    @classmethod
    def of(cls, engine: Engine) -> "Snapshot":
        watch = engine.watch
        pipeline, training = watch.pipeline, watch.training
        readings: list[tuple[str, Reading]] = []
        stages: dict[str, Any] = {name: {} for name in pipeline.stages}
        try:
            readings += pipeline.readings()
            stages |= as_json(pipeline.summary())
        except Exception as error:  # noqa: BLE001 - a broken stage must not hide the alarms
            stages["error"] = {"message": repr(error)}
        return cls(
            plant=watch.unmodelled.plant,
            running=pipeline.plant,
            period=watch.decoder.period,
            unapplied=str(watch.edit or ""),
            samples=pipeline.count,
            last_time=pipeline.last_time,
            heard=watch.heard,
            silence=engine.silence,
            operation=pipeline.operation.state,
            mode=mode_label(pipeline.plant, pipeline.operation.mode),
            learning={"samples": len(training.samples), "wanted": training.wanted}
            if training
            else None,
            alarms=pipeline.alarms.listing(),
            held_back=pipeline.alarms.held_back(),
            recent=watch.unmodelled.beside(pipeline.recent.latest(MEMORY)),
            modelled=len(pipeline.plant.inputs),
            scores=engine.scores.latest(MEMORY),
            expectations=pipeline.expectations.latest(MEMORY).values,
            usual=pipeline.process.usual() if pipeline.process else {},
            statistics=list(pipeline.statistics()),
            readings=readings,
            stages=stages,
            counters=list(_counters(engine)),
            model=pipeline.model,
            versions=tuple(watch.versions.all.values()),
            version=watch.versions.current if pipeline.model else None,
            refitted=watch.versions.refitted,
            unsaved=tuple(engine.recorder.waiting),
        )

    @cached_property
    def values(self) -> dict[str, float]:
        """The latest value of each tag that has had one within `max_age`, or else ten samples."""
        recent, values = self.recent, {}
        if len(recent) and not np.isnan(recent.values[-1]).any():
            return dict(zip(recent.tags, recent.values[-1].tolist(), strict=True))
        for tag, column in zip(recent.tags, recent.values.T, strict=True):
            if len(rows := np.flatnonzero(~np.isnan(column))):
                row, allowed = rows[-1], self.plant.tags[tag].max_age
                age = (recent.times[-1] - recent.times[row]) / SECOND
                if age <= allowed if allowed else len(recent) - row <= GAP:
                    values[tag] = float(column[row])
        return values

    def stale(self, now: int) -> bool:
        """Whether its values are too old to pass for the present ones."""
        return self.heard is None or now - self.heard > self.silence * SECOND

    def current(self, slow: Mapping[str, Sequence[Reading]]) -> list[tuple[str, Reading]]:
        """Return its readings and those of slow work, less what would be frozen at a dead tag.

        A dead meter's reconciled value stays: it is estimated from the others.
        """
        dead = set(self.recent.tags) - set(self.values)
        every = [*self.readings, *((stage, r) for stage, found in slow.items() for r in found)]
        latest = {(stage, r.name, r.tag): (stage, r) for stage, r in every}
        return [
            (stage, reading)
            for stage, reading in latest.values()
            if reading.tag not in dead or reading.name.startswith("reconciled_")
        ]


def _counters(engine: Engine) -> Iterator[Series]:
    counts = engine.counts
    yield Series("samples_total", "Samples taken.", engine.watch.pipeline.count)
    yield Series("messages_total", "Messages taken from the journal.", engine.done)
    yield Series("gaps_total", "Steps of more than 1.5 sample periods.", counts.gaps)
    yield Series("missed_samples_total", "Samples that the gaps should have held.", counts.missed)
    if engine.setup.file.plant.archive.enabled:
        archive = engine.recorder.archive
        yield Series("archive_bytes", "The size of the archive's files.", archive.size)
        text = "Samples that were judged, but could not be archived."
        yield Series("archive_lost_samples_total", text, archive.lost)
    # Series that start at 0, so that Prometheus sees the first rise.
    rejected = {"malformed": 0, "late": 0, "repeated": 0, **engine.watch.decoder.rejected}
    for reason, count in rejected.items():
        text = "Messages or readings that gave nothing."
        yield Series("rejected_total", text, count, {"reason": reason})
    for stage in engine.watch.pipeline.stages:
        text = "Blocks of samples on which a stage failed."
        yield Series("stage_failures_total", text, counts.failures[stage], {"stage": stage})
    for category in _CATEGORIES:
        count = counts.raised[category]
        yield Series("alarms_raised_total", "Alarms raised.", count, {"category": category})
