"""The one path from samples to events, live and in replay."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.alarms.actions import Action, Inspection
from monitor.alarms.events import Event
from monitor.alarms.manager import AlarmManager, Judgement
from monitor.alarms.verdicts import Delays, Finding, Verdict
from monitor.arrays import Floats
from monitor.errors import InputError, listing
from monitor.model import Model
from monitor.operation import find_gaps
from monitor.plant import Plant
from monitor.samples import RingBuffer, Samples
from monitor.stages.base import Block, Detector, Reading, Report
from monitor.stages.registry import make_stages
from monitor.stored import Tree, pack, unpack

if TYPE_CHECKING:
    from monitor.process.team import Team

MEMORY = 240  # samples that are kept, for diagnosis and trends
LARGEST_BLOCK = 4096

_AT_ONCE = Delays(1, 1)
_FAILURE_DELAYS = Delays(1, 20)


@dataclass(slots=True)
class Outcome:
    """What a pipeline made of some samples."""

    first: int
    """The number of the first sample, counted from 0."""
    samples: Samples
    """With a column for each of `plant.inputs`."""
    table: Floats
    """A row for each of `Pipeline.columns`, and a column for each sample."""
    abnormal: Floats
    """The process stages' joint verdict before any delay: 1, 0, or NaN where unknown."""
    events: list[Event] = field(default_factory=list)
    reports: list[tuple[str, int, Report]] = field(default_factory=list)
    """Each with its stage and its sample's time. Only a live pipeline makes them."""
    failures: list[tuple[str, Exception]] = field(default_factory=list)


class Pipeline:
    """Runs one unit's stages and alarms. It is not safe to use from two threads at once."""

    def __init__(self, plant: Plant, model: Model | None = None, *, live: bool = False) -> None:
        self.plant = plant = model.settle(plant) if model else plant
        self.model = model
        self.live = live
        self.stages = make_stages(plant)
        self.team: Team | None = None
        self._load(model)
        self.alarms = AlarmManager(plant)
        self.recent = RingBuffer(plant.inputs, MEMORY)
        self.count = 0
        """The samples so far."""
        self.last_time: int | None = None
        self.columns = [f"{name}.{q}" for name, s in self.stages.items() for q in s.quantities]
        if self.team:
            self.columns.append("process.score")
        self._rows: dict[str, dict[str, int]] = {}
        for row, column in enumerate(self.columns):
            name, _, quantity = column.partition(".")
            self._rows.setdefault(name, {})[quantity] = row
        self._latest = np.full(len(self.columns), np.nan)
        self._dormant: Tree = {}  # the state of stages that were switched off

    def _load(self, model: Model | None) -> None:
        if model is None and (needy := [n for n, s in self.stages.items() if s.needs_model]):
            raise InputError(
                f"There is no model for {listing(needy)} to work from. Make one from normal "
                "operation with `plantwatch fit`, and name it with -m or the plant file's `model`."
            )
        for name, stage in self.stages.items():
            if not isinstance(stage, Detector):
                stage.learned = model.learned["stages"].get(name, {}) if model else {}
                stage.start()
        if model and any(isinstance(stage, Detector) for stage in self.stages.values()):
            from monitor.process.team import Team

            self.team = Team(self.plant, model.learned["modes"][""])
            self.stages.update(self.team.detectors)

    def update(self, samples: Samples) -> Outcome:
        """Take the next samples, in a block of any size."""
        samples = self._prepare(samples)
        size = len(samples)
        table = np.full((len(self.columns), size), np.nan)
        outcome = Outcome(self.count, samples, table, np.full(size, np.nan))
        if not size:
            return outcome
        gaps = set(find_gaps(samples.times, self.last_time, self.plant.sample_period))
        for start, stop in pairwise(sorted({*range(0, size, LARGEST_BLOCK), *gaps, size})):
            if start in gaps:
                for stage in self.stages.values():
                    stage.interrupt()
            self._run(outcome, slice(start, stop))
        self.last_time = int(samples.times[-1])
        self._latest = table[:, -1].copy()
        outcome.events = self.alarms.drain()
        return outcome

    def _prepare(self, samples: Samples) -> Samples:
        tags = self.plant.inputs
        samples = samples.select(tags)
        values = np.array(samples.values, np.float64, order="C")
        values[np.isinf(values)] = np.nan
        for name in self.alarms.board.out_of_service:
            if name in tags:
                values[:, tags.index(name)] = np.nan
        return Samples(tags, np.array(samples.times, np.int64), values)

    def _run(self, outcome: Outcome, rows: slice) -> None:
        samples = outcome.samples[rows]
        block = Block(samples.times, samples.values, self.live, self.alarms.board.out_of_service)
        judgements: list[Judgement] = []
        failed = {}
        for name, stage in self.stages.items():
            try:
                result = block.results[name] = stage.update(block)
            except Exception as error:  # noqa: BLE001 - a failed stage must not stop the others
                outcome.failures.append((name, error))
                message = f"The {name} stage has failed, and watches nothing: {error!r:.300}"
                failed[f"stage:{name}"] = Finding("data", (), message, stages=(name,))
                continue
            if result.verdicts:
                judgements.append((name, stage.delays, result.verdicts))
            for report in result.reports:
                outcome.reports.append((name, int(samples.times[report.row]), report))
        if self.team:

            def recent(row: int, count: int) -> Samples:
                return Samples.join([self.recent.latest(count), samples[: row + 1]])[-count:]

            score = outcome.table[-1, rows] = self.team.score(block)
            abnormal = outcome.abnormal[rows] = np.heaviside(score - 1, 0)
            delays = Delays(self.plant.alarms.on_delay, self.plant.alarms.off_delay)
            judgements.append(("process", delays, self.team.verdicts(block, abnormal, recent)))
        for name, result in block.results.items():
            for quantity, column in result.columns.items():
                outcome.table[self._rows[name][quantity], rows] = column
        judgements.append(("pipeline", _FAILURE_DELAYS, [Verdict(0, failed, count=len(samples))]))
        judgements.insert(0, ("stream", _AT_ONCE, [Verdict(0, {})]))
        self.alarms.judge(self.count, samples.times, judgements)
        self.recent.extend(samples)
        self.count += len(samples)

    def apply(self, action: Action | Inspection) -> list[Event]:
        """Carry out what a person did, or raise `InputError` and change nothing."""
        self.alarms.move_to(action.time, max(self.count - 1, 0))
        if isinstance(action, Action):
            self.alarms.act(action)
        else:
            self.plant.require_tags([action.tag], [])
            changes = {name: stage.inspect(action) for name, stage in self.stages.items()}
            self.alarms.record(action, {name: found for name, found in changes.items() if found})
        return self.alarms.drain()

    def tick(self, time: int, silence: str = "") -> list[Event]:
        """Let time pass with no sample, so that shelving expires.

        With a message in `silence`, raise a data alarm that the next sample will clear.
        """
        verdicts = [Verdict(0, {"silence": Finding("data", (), silence)})] if silence else []
        times = np.array([time])
        self.alarms.judge(max(self.count - 1, 0), times, [("stream", _AT_ONCE, verdicts)])
        return self.alarms.drain()

    def statistics(self) -> Iterator[tuple[str, str, float, float]]:
        """Yield the stage, name, latest value and limit of each process chart."""
        for name, detector in self.team.detectors.items() if self.team else ():
            for statistic, limit in detector.charts.items():
                value, bound = (self._latest[self._rows[name][q]] for q in (statistic, limit))
                yield name, statistic, float(value), float(bound)

    def readings(self) -> Iterator[tuple[str, Reading]]:
        """Yield the current values of each stage, with its name."""
        for name, stage in self.stages.items():
            for reading in stage.readings():
                yield name, reading
        if self.team:
            text = "The largest process statistic over its limit; above 1 is abnormal."
            yield "process", Reading("process_score", float(self._latest[-1]), text)

    def summary(self) -> Mapping[str, Any]:
        return {name: dict(stage.summary()) for name, stage in self.stages.items()}

    def save(self) -> bytes:
        """Return all that `restore` needs to go on as if nothing had happened."""
        recent = self.recent.latest(MEMORY)
        stages = {
            name: {"identity": self._identity(name), "state": stage.state}
            for name, stage in self.stages.items()
        }
        return pack(
            {
                "kind": "state",
                "count": self.count,
                "last_time": self.last_time,
                "recent": {"tags": recent.tags, "times": recent.times, "values": recent.values},
                "latest": dict(zip(self.columns, self._latest.tolist(), strict=True)),
                "stages": self._dormant | stages,
                "alarms": self.alarms.save(),
            }
        )

    def restore(self, data: bytes) -> list[Event]:
        """Go on from `save`, keeping what still holds if the plant or model has changed since."""
        saved = unpack(data)
        self.count, self.last_time = saved["count"], saved["last_time"]
        recent = saved["recent"]
        if tuple(recent["tags"]) == self.plant.inputs:
            self.recent.extend(Samples(self.plant.inputs, recent["times"], recent["values"]))
        self._latest = np.array([saved["latest"].get(name, np.nan) for name in self.columns])
        for name, entry in saved["stages"].items():
            if (stage := self.stages.get(name)) is None:
                self._dormant[name] = {**entry, "identity": ""}
            elif entry["identity"] == self._identity(name):
                stage.restore(entry["state"])
            else:
                stage.carry_over(entry["state"])
        self.alarms.restore(saved["alarms"])
        self.alarms.move_to(self.last_time or 0, max(self.count - 1, 0))
        sources = {*self.stages, "pipeline", "stream", "process" if self.team else ""}
        self.alarms.withdraw_all_but(sources, "Its stage was switched off")
        return self.alarms.drain()

    def _identity(self, name: str) -> str:
        """Digest what a stage's state depends on. Defaults are left out, to outlast upgrades."""
        return _digest(self._basis, (self.plant.stages or {}).get(name, {}))

    @cached_property
    def _basis(self) -> str:
        table = self.plant.table()
        keys = ("tags", "balances", "correlations", "sample_period")
        return _digest([table.get(key) for key in keys], self.model.digest if self.model else "")


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
