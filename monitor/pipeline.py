"""The one path from samples to events, live and in replay."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from monitor.alarms.events import Event
from monitor.alarms.manager import AlarmManager, Judgement
from monitor.core.actions import Action, Inspection
from monitor.core.arrays import Floats, filled
from monitor.core.errors import InputError, listing
from monitor.core.samples import RingBuffer, Samples
from monitor.core.stored import Tree, pack, unpack
from monitor.model import KNOWN, Model
from monitor.plant import Plant
from monitor.renaming import rename_state, renamed_settings, renames
from monitor.stages.base import Block, Detector, Reading, Report, Result, attempt
from monitor.stages.operation import RUNNING, STOPPED, Operation, Stretch
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.registry import make_stages, sequence
from monitor.stages.totalisers import Totalisers
from monitor.stages.verdicts import Delays, Finding, Verdict

if TYPE_CHECKING:
    from monitor.stages.process.monitor import ProcessMonitor
    from monitor.stages.similarity import Similarity

MEMORY = 240  # samples that are kept, for diagnosis and trends
LARGEST_BLOCK = 4096

_LAST = (PROCESS, SIMILARITY)  # so that the reference's diagnosis leads, where both have one
_ONLY_WORDS = ("description", "unit", "priority", "aliases")
_AT_ONCE = Delays(1, 1)
_FAILURE_DELAYS = Delays(1, 20)
_DOUBT_DELAYS = Delays(10, 1)
_ALL_NORMAL = (Verdict(0, {}),)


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

    def __init__(
        self, plant: Plant, model: Model | None = None, *, live: bool = False, timed: bool = True
    ) -> None:
        plant = model.settle(plant) if model else plant
        if model and not model.summary.get("input", {}).get("timed", True):
            plant = plant.fitted_without_clock()
        self.plant = plant = plant if timed else plant.without_clock()
        self.model = model = model and model.renamed(plant)
        self.live, self.timed = live, timed
        self.stages = model.stages(plant) if model else make_stages(plant)
        self.process: ProcessMonitor | None = None
        self._load(model)
        self._threads: Executor | None = None
        self._sequence = sequence(self.stages)
        self.optional_tags = {tag for stage in self.stages.values() for tag in stage.optional_tags}
        self.totalisers = Totalisers(plant)
        self.operation = Operation(plant)
        self.alarms = AlarmManager(plant)
        if model and self.process and any(len(e["values"]) for e in model.learned.get(KNOWN, ())):
            from monitor.alarms.recognition import Recognition

            self.alarms.active.recognition = Recognition(plant, model.learned, self.alarms.active)
        self.alarms.active.model = model.digest if model else None
        self.recent = RingBuffer(plant.inputs, MEMORY)
        self.count = 0
        """The samples so far."""
        quantities = {name: stage.quantities for name, stage in self.stages.items()}
        if self.process:
            quantities[PROCESS] = self.process.quantities
        self.columns = [f"{name}.{one}" for name, all_ in quantities.items() for one in all_]
        rows = iter(range(len(self.columns)))
        self._rows = {name: {one: next(rows) for one in all_} for name, all_ in quantities.items()}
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
        if model and PROCESS in sequence(self.stages):
            from monitor.stages.process.monitor import ProcessMonitor  # loads numba

            similarity = cast("Similarity | None", self.stages.get(SIMILARITY))
            self.process = ProcessMonitor(self.plant, model.learned["modes"], similarity)
            self.stages.update(self.process.stages)

    @property
    def last_time(self) -> int | None:
        return self.operation.last_time

    def update(self, samples: Samples, threads: Executor | None = None) -> Outcome:
        """Take the next samples, in a block of any size. The process stages share any `threads`."""
        self._threads = threads
        samples = self._prepare(samples)
        size = len(samples)
        table = filled((len(self.columns) + 1, size), np.nan)
        outcome = Outcome(self.count, samples, table[:-1], table[-1])
        if not size:
            return outcome
        for stretch in self.operation.split(samples):
            modelled = self._begin(stretch, int(samples.times[stretch.rows.start]))
            start = stretch.rows.start
            while start < stretch.rows.stop:
                adaptation = self.process.model.adaptation if self.process and modelled else None
                room = adaptation.room if adaptation else LARGEST_BLOCK
                rows = slice(start, start := min(start + room, stretch.rows.stop))
                self._run(outcome, rows, stretch, modelled=modelled)
        self._latest = outcome.table[:, -1].copy()
        outcome.events = self.alarms.drain()
        return outcome

    def _prepare(self, samples: Samples) -> Samples:
        tags = self.plant.inputs
        samples = samples.select(tags, self.optional_tags)
        values = np.ascontiguousarray(samples.values, np.float64)
        missing = np.isinf(values)
        for name in self.alarms.active.out_of_service:
            if name in tags:
                missing[:, tags.index(name)] = True
        if np.count_nonzero(missing) or not values.flags.writeable:  # numba would compile anew
            values = np.where(missing, np.nan, values)
        return self.totalisers.rates(Samples(tags, np.array(samples.times, np.int64), values))

    def _begin(self, stretch: Stretch, time: int) -> bool:
        """Get ready for a stretch, and say whether a process model covers it."""
        modelled = self.process is not None and self.process.enter(stretch.mode)
        if stretch.broken:
            self.stages.update(self.process.stages if self.process else {})
            for stage in self.stages.values() if stretch.state == RUNNING else ():
                stage.interrupt()
            if stretch.state == STOPPED and self.process:
                self.process.stop()
                self.alarms.judge(self.count, np.array([time]), [])
                self.alarms.move_to(time, self.count)
                for source in (PROCESS, SIMILARITY):
                    self.alarms.withdraw(source, "The unit has stopped", [PROCESS])
        return modelled and stretch.state == RUNNING

    def _run(self, outcome: Outcome, rows: slice, stretch: Stretch, *, modelled: bool) -> None:
        whole = rows.stop - rows.start == len(outcome.abnormal)
        samples = outcome.samples if whole else outcome.samples[rows]
        table = outcome.table if whole else outcome.table[:, rows]
        block = Block(samples.times, samples.values, self.live, self.alarms.active.out_of_service)
        judgements: list[Judgement] = [("stream", _AT_ONCE, _ALL_NORMAL)]
        if self.plant.when or self.plant.mode:
            unmodelled = self.process is not None and not modelled
            doubts = self.operation.doubts(samples, stretch, unmodelled=unmodelled)
            judgements.append(("operation", _DOUBT_DELAYS, doubts))
        if stretch.state == RUNNING:
            judgements += self._run_stages(block, samples, outcome, modelled=modelled)
        for name, result in block.results.items():
            places = self._rows[name]
            for quantity, column in result.columns.items():
                table[places[quantity]] = column
        if recognition := self.alarms.active.recognition if modelled else None:
            recognition.take(stretch.mode, lambda n: self._up_to(samples, n - self.count))
        self.alarms.judge(self.count, samples.times, judgements)
        if recognition:
            recognition.take(stretch.mode, None)
        if self.process and (joint := block.results.get(PROCESS)):
            outcome.abnormal[rows] = cast("Floats", joint.shared)
            try:
                self.process.adapt(outcome.abnormal[rows])
            except Exception as error:  # noqa: BLE001 - the models stay as they were
                outcome.failures.append(("adaptation", error))
        block.results.clear()  # explanations refer to the block: a cycle that would hold memory
        self.recent.extend(samples)
        self.count += len(samples)

    def _run_stages(
        self, block: Block, samples: Samples, outcome: Outcome, *, modelled: bool
    ) -> list[Judgement]:
        failed = {}
        for step in self._sequence:
            for name, result in self._take_step(step, block, samples, modelled=modelled):
                if isinstance(result, Exception):
                    outcome.failures.append((name, result))
                    message = f"The {name} stage has failed, and watches nothing: {result!r:.300}"
                    failed[f"stage:{name}"] = Finding("data", (), message, stages=(name,))
                    continue
                block.results[name] = result
                if result.distrusted is not None:
                    block.values = np.where(result.distrusted, np.nan, block.values)
                for report in result.reports:
                    outcome.reports.append((name, int(block.times[report.row]), report))
        results = block.results
        return [
            *(
                (n, self.stages[n].delays, r.verdicts)
                for n, r in results.items()
                if r.verdicts and n not in _LAST
            ),
            ("pipeline", _FAILURE_DELAYS, [Verdict(0, failed, (), len(block.times))]),
            *((n, self._delays(n), results[n].verdicts) for n in _LAST if n in results),
        ]

    def _delays(self, name: str) -> Delays:
        return self.process.delays if self.process and name == PROCESS else self.stages[name].delays

    def _take_step(
        self, step: str, block: Block, samples: Samples, *, modelled: bool
    ) -> Iterable[tuple[str, Result | Exception]]:
        if step != PROCESS:
            return ((step, attempt(self.stages[step], block)),)
        if not (self.process and modelled):
            return ()
        recent = partial(self._up_to, samples)
        return self.process.update(block, samples.values, recent, self._threads).items()

    def _up_to(self, samples: Samples, row: int) -> Samples:
        """Return the latest samples, up to and including a row of the block that is being run."""
        latest = samples[: row + 1][-MEMORY:]
        return Samples.join([self.recent.latest(MEMORY - len(latest)), latest])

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

    def charts(self) -> Iterator[tuple[str, str, str]]:
        """Yield the stage, statistic and limit of each process chart that has a say."""
        return self.process.charts(counted=True) if self.process else iter(())

    def statistics(self) -> Iterator[tuple[str, str, float, float]]:
        """Yield the stage, name, latest value and limit of each process chart."""
        for name, statistic, limit in self.process.charts(counted=False) if self.process else ():
            value, bound = (self._latest[self._rows[name][q]] for q in (statistic, limit))
            yield name, statistic, float(value), float(bound)

    def readings(self) -> Iterator[tuple[str, Reading]]:
        """Yield the current values of each stage, with its name."""
        for name, stage in self.stages.items():
            for reading in stage.readings():
                yield name, reading
        if self.plant.when or self.plant.mode:
            text = "1 while the unit is running and settled, and so is watched."
            yield PROCESS, Reading("running", float(self.operation.state == RUNNING), text)
        if self.process:
            text = "The largest process statistic over its limit; above 1 is abnormal."
            score = float(self._latest[self._rows[PROCESS]["score"]])
            for reading in Reading("process_score", score, text), *self.process.readings():
                yield PROCESS, reading

    def summary(self) -> Mapping[str, Any]:
        stages = {name: dict(stage.summary()) for name, stage in self.stages.items()}
        return stages | (self.process.summary() if self.process else {})

    def save(self) -> bytes:
        """Return all that `restore` needs to go on as if nothing had happened."""
        recent = self.recent.latest(MEMORY)
        stages = {
            name: {"identity": self._identities[name], "state": stage.state}
            for name, stage in self.stages.items()
        }
        return pack(
            {
                "kind": "state",
                "count": self.count,
                "operation": self.operation.save(),
                "totalisers": self.totalisers.state,
                "recent": {"tags": recent.tags, "times": recent.times, "values": recent.values},
                "latest": dict(zip(self.columns, self._latest.tolist(), strict=True)),
                "basis": self._identities[PROCESS],
                "process": self.process.save() if self.process else None,
                "stages": self._dormant | stages,
                "alarms": self.alarms.save(),
            }
        )

    def restore(self, data: bytes) -> list[Event]:
        """Go on from `save`, keeping what still holds if the plant or model has changed since."""
        saved = unpack(data)
        if names := renames(saved["recent"]["tags"], self.plant):
            back = {new: old for old, new in names.items()}
            before = self._identify(renamed_settings(self.plant.table(), back))
            rename_state(saved, names, {before[k]: now for k, now in self._identities.items()})
        self.count, recent = saved["count"], saved["recent"]
        self.operation.restore(saved["operation"])
        self.totalisers.restore(saved.get("totalisers", {}))
        if tuple(recent["tags"]) == self.plant.inputs:
            self.recent.extend(Samples(self.plant.inputs, recent["times"], recent["values"]))
        self._latest = np.array([saved["latest"].get(name, np.nan) for name in self.columns])
        remembered = False
        if self.process and saved["process"]:
            same = saved["basis"] == self._identities[PROCESS]
            remembered = self.process.restore(saved["process"], same_model=same)
            self.stages.update(self.process.stages)
        for name, entry in saved["stages"].items():
            if (stage := self.stages.get(name)) is None:
                self._dormant[name] = {**entry, "identity": ""}
            elif entry["identity"] == self._identities[name]:
                stage.restore(entry["state"])
            else:
                stage.carry_over(entry["state"])
        self.alarms.restore(saved["alarms"])
        self.alarms.move_to(self.last_time or 0, max(self.count - 1, 0))
        sources = {*self._rows, "pipeline", "stream"}
        if self.plant.when or self.plant.mode:
            sources.add("operation")
        self.alarms.withdraw_all_but(sources, "Its stage was switched off")
        if not remembered:
            self.alarms.withdraw(SIMILARITY, "The model was replaced")
        return self.alarms.drain()

    @cached_property
    def _identities(self) -> dict[str, str]:
        return self._identify(self.plant.table())

    def _identify(self, table: Tree) -> dict[str, str]:
        """Digest what each stage's state depends on. Defaults are left out, to outlast upgrades."""
        model = self.model.digest if self.model else ""
        tags = [
            [name, {key: value for key, value in keys.items() if key not in _ONLY_WORDS}]
            for name, keys in table.get("tags", {}).items()
        ]
        shared = [table.get(key) for key in ("balances", "correlations", "sample_period")]
        shared += [list(plant.units.values())] if (plant := self.plant).convert_units else []
        adaptation = _digest(model, table.get("adaptation"))
        basis = _digest(adaptation, tags, shared)
        own = {name: (table.get("stages") or {}).get(name, {}) for name in self.stages}
        return {name: _digest(basis, keys) for name, keys in own.items()} | {PROCESS: adaptation}


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
