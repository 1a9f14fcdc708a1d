"""What a unit adds to its archive, gathered from one checkpoint to the next."""

import time
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from structlog.typing import FilteringBoundLogger

from connectors.payloads import Decoder
from connectors.payloads.parts import Part
from connectors.readings.values import HUGE
from connectors.storage import rows
from connectors.storage.archive import Archive
from connectors.storage.store import Store, Unfiled
from monitor.alarms.events import Event
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.stored import pack, unpack
from monitor.pipeline import Outcome, Pipeline
from monitor.plant import Plant
from monitor.stages.verdicts import Finding

ALARM = "archive"


class Recorded(NamedTuple):
    """Samples as they came, before any stage saw them, and what was made of them."""

    samples: Samples
    names: tuple[str, ...]
    results: Floats
    """A row for each of `names` but the first, which is the verdict or the mark of lateness."""
    first: Floats


class Recorder:
    """For a sample it only keeps a reference. The work is done at a checkpoint, on many."""

    def __init__(self, store: Store, plant: Plant, log: FilteringBoundLogger) -> None:
        self.archive = Archive(store, plant.archive)
        self.waiting: list[Recorded] = []
        self._plant, self._log = plant, log
        self._size = 0
        self._columns: list[str] = []
        self._names: tuple[str, ...] = (rows.ABNORMAL,)
        self._places = np.empty(0, np.int64)

    @property
    def crowded(self) -> bool:
        return self._size >= self.archive.batch

    def add(self, samples: Samples, outcome: Outcome, pipeline: Pipeline) -> None:
        if not self._plant.archive.enabled:
            return
        if pipeline.columns is not self._columns:
            self._choose(pipeline)
        results = outcome.table.take(self._places, axis=0)
        self.waiting.append(Recorded(samples, self._names, results, outcome.abnormal.copy()))
        self._size += samples.values.nbytes

    def add_late(self, parts: Sequence[Part], tags: tuple[str, ...]) -> None:
        if parts and self._plant.archive.enabled:
            self.waiting.append(late := _late(parts, tags, self._plant))
            self._size += late.samples.values.nbytes

    def _choose(self, pipeline: Pipeline) -> None:
        self._columns = pipeline.columns
        names = {"process.score": rows.SCORE}
        names |= {f"reconcile.{tag}": f"{rows.RECONCILED}{tag}" for tag in pipeline.plant.tags}
        found = {names[name]: i for i, name in enumerate(self._columns) if name in names}
        self._names, self._places = (rows.ABNORMAL, *found), np.array([*found.values()], np.int64)

    def take(self) -> bytes:
        """Remove what waits, and return it as a chunk for the store's spool."""
        waiting, self.waiting, self._size = self.waiting, [], 0
        units = {tag: keys.unit for tag, keys in self._plant.tags.items() if keys.unit}
        return rows.to_chunk(as_rows(waiting), units) if waiting else b""

    def announce(self, pipeline: Pipeline, now: int) -> list[Event]:
        """Have an alarm stand for as long as the archive cannot be written."""
        active, problem = pipeline.alarms.active, self.archive.problem
        if bool(problem) == (ALARM in active.alarms and active.alarms[ALARM].active):
            return []
        pipeline.alarms.move_to(now, max(pipeline.count - 1, 0))
        if problem:
            self._log.error("cannot write the archive", reason=problem)
            message = (
                f"The archive cannot be written: {problem.rstrip('.')}. The unit is still watched, "
                "but only its latest samples are kept."
            )
            active.hold(ALARM, ALARM, Finding("data", (), message))
        else:
            active.release(ALARM, ALARM)
        return pipeline.alarms.drain()


def as_rows(recorded: Iterable[Recorded]) -> Samples:
    blocks = []
    for (tags, names), same in groupby(recorded, lambda one: (one.samples.tags, one.names)):
        given, _, results, first = zip(*same, strict=True)
        samples = Samples.join(given)
        values = np.column_stack([samples.values, np.concatenate(first), np.hstack(results).T])
        blocks.append(Samples((*rows.columns_of(tags), *names), samples.times, values))
    found = rows.stack(blocks)
    # Always there, since pandas takes a folder's columns from its first file.
    always = dict.fromkeys([*found.tags, rows.SCORE, rows.ABNORMAL, rows.LATE])
    return rows.widen(found, tuple(always))


def how_decoded(written: Plant, read: Plant, topics: Sequence[str]) -> bytes:
    """Return how the journal is decoded, for `unsaved_rows` to do the same."""
    about = {"unit": written.name, "archive": written.archive.enabled}
    return pack({**about, "plant": read.table(), "topics": list(topics)})


def unsaved_rows(unfiled: Unfiled) -> Samples:
    """Decode the journal as the service does, or will. These rows have no scores yet."""
    if not (data := unfiled.saved.get("input")) or not (reading := unpack(data))["archive"]:
        return rows.NO_ROWS
    decoder = Decoder(plant := Plant.parse(reading["plant"]), reading["topics"])
    if state := unfiled.saved.get("service"):
        decoder.restore(unpack(state)["decoder"])
    for message in unfiled.messages():
        try:
            decoder.feed(message)
        except Exception:  # noqa: BLE001, S112 - the service passes it over too
            continue
    decoder.tick(time.time_ns())
    samples = decoder.take()
    unknown = np.full(len(samples), np.nan)
    found = [Recorded(samples, (rows.ABNORMAL,), np.empty((0, len(samples))), unknown)]
    late = [_late(decoder.late, samples.tags, plant)] if decoder.late else []
    return as_rows(found + late)


def _late(parts: Sequence[Part], tags: tuple[str, ...], plant: Plant) -> Recorded:
    times, places = np.unique([part.time for part in parts], return_inverse=True)
    values = np.full((len(times), len(tags)), np.nan)
    for place, part in zip(places, parts, strict=True):
        values[place, list(part.columns)] = part.values
    values[(np.abs(values) >= HUGE) | np.isin(values, plant.input.sentinels)] = np.nan
    samples = Samples(tags, times.astype(np.int64), values)
    return Recorded(samples, (rows.LATE,), np.empty((0, len(times))), np.ones(len(times)))
