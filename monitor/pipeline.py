"""The one path from samples to events, live and in replay."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.alarms import judgements
from monitor.alarms.events import Event
from monitor.alarms.manager import AlarmManager
from monitor.core.actions import Action, Inspection
from monitor.core.arrays import Floats
from monitor.core.errors import InputError, listing
from monitor.core.samples import RingBuffer, Samples
from monitor.core.stored import Tree, pack, unpack
from monitor.model import KNOWN, Model
from monitor.plant import Plant
from monitor.renaming import rename_state, renamed_settings, renames
from monitor.stages.base import Reading, Report, attempt
from monitor.stages.operation import RUNNING, STOPPED, Operation, Stretch
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.process.settings import OLD_MODEL, is_outdated, unused_settings
from monitor.stages.registry import is_process_stage, make_stages, sequence
from monitor.stages.saved import SavedStages
from monitor.stages.totalisers import Totalisers
from monitor.stages.worksheet import Layout, Worksheet

if TYPE_CHECKING:
    from monitor.stages.process.monitor import ProcessMonitor

MEMORY = 240  # samples that are kept, for diagnosis and trends
LARGEST_BLOCK = 4096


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
    expectations: Floats
    """A row for each sample: `expected` and then `bands`."""
    events: list[Event] = field(default_factory=list)
    reports: list[tuple[str, int, Report]] = field(default_factory=list)
    """Each with its stage and its sample's time. Only a live pipeline makes them."""
    failures: list[tuple[str, Exception]] = field(default_factory=list)

    @property
    def expected(self) -> Floats:
        """What each of the samples' values should have been, or NaN if it was not judged."""
        return self.expectations[:, : len(self.samples.tags)]

    @property
    def bands(self) -> Floats:
        """How far from that a normal reading may be."""
        return self.expectations[:, len(self.samples.tags) :]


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
        names = tuple(f"{kind}.{tag}" for kind in ("expected", "band") for tag in plant.inputs)
        self.expectations = RingBuffer(names, MEMORY)
        """The expected values and bands of the `recent` samples."""
        self.count = 0
        """The samples so far."""
        quantities = {name: stage.quantities for name, stage in self.stages.items()}
        if self.process:
            quantities[PROCESS] = self.process.quantities
        self._layout = Layout(quantities)
        self.columns = self._layout.columns
        self._sheet: Worksheet | None = None
        self._latest = np.full((len(self.columns), 1), np.nan)  # ends in the last sample
        self._mode: str | None = None
        self._has_model = False
        self._saved = SavedStages(plant, model.digest if model else "", self.stages)

    def _load(self, model: Model | None) -> None:
        if model is None and (needy := [n for n, s in self.stages.items() if s.needs_model]):
            raise InputError(
                f"There is no model for {listing(needy)} to work from. Make one from normal "
                "operation with `plantwatch fit`, and name it with -m or the plant file's `model`."
            )
        for name, stage in self.stages.items():
            if not is_process_stage(name, stage):
                stage.learned = model.learned["stages"].get(name, {}) if model else {}
                stage.start()
        if model and PROCESS in sequence(self.stages):
            from monitor.stages.process.monitor import ProcessMonitor  # loads numba

            self.process = ProcessMonitor(self.plant, model.learned, self.stages)
            self.stages.update(self.process.stages)

    @property
    def last_time(self) -> int | None:
        return self.operation.last_time

    def update(self, samples: Samples, threads: Executor | None = None) -> Outcome:
        """Take the next samples, in a block of any size. The process stages share any `threads`."""
        samples = self._prepare(samples)
        size = len(samples.times)
        table = np.empty((self._layout.height, size))
        expectations = np.empty((size, 2 * len(samples.tags)))
        outcome = Outcome(self.count, samples, table[:-1], table[-1], expectations, [], [], [])
        for stretch in self.operation.split(samples) if size else ():
            start, end = stretch.rows.start, stretch.rows.stop
            if stretch.broken or stretch.mode != self._mode:
                self._begin(stretch, int(samples.times[start]))
            process = self.process if self._has_model and stretch.state == RUNNING else None
            adaptation = process.model.adaptation if process else None
            while start < end:
                stop = start + (adaptation.room if adaptation else LARGEST_BLOCK)
                rows = slice(start, min(stop, end))
                whole = start == 0 and size == end <= stop
                sheet = self._run(
                    samples if whole else samples[rows], stretch, process, outcome, threads
                )
                table[:, rows], expectations[rows] = sheet.table, sheet.expected
                start = stop
        if size and self.alarms.active.events:
            outcome.events = self.alarms.drain()
        return outcome

    def _prepare(self, samples: Samples) -> Samples:
        """Return the plant's inputs as stages take them, with NaN for what must not be used."""
        tags, idle = self.plant.inputs, self.alarms.active.out_of_service
        if samples.tags != tags:
            samples = samples.select(tags, self.optional_tags)
        samples = samples.for_kernels()
        missing = np.isinf(samples.values)
        for name in idle:
            if name in tags:
                missing[:, tags.index(name)] = True
        if np.count_nonzero(missing):
            samples = Samples(tags, samples.times, np.where(missing, np.nan, samples.values))
        return self.totalisers.rates(samples)

    def _begin(self, stretch: Stretch, time: int) -> None:
        """Get ready for a stretch that does not follow on from the last."""
        if self.process and stretch.mode != self._mode:
            self._has_model = self.process.enter(stretch.mode)
            self.stages.update(self.process.stages)
            self._sheet = None
        self._mode = stretch.mode
        for stage in self.stages.values() if stretch.broken and stretch.state == RUNNING else ():
            stage.interrupt()
        if stretch.broken and self.process:
            self.process.interrupt()
        if stretch.broken and stretch.state == STOPPED and self.process:
            stopped = PROCESS, self.process.delays, [self.process.stop(time)]
            self.alarms.judge(self.count, np.array([time]), [stopped])

    def _run(
        self,
        samples: Samples,
        stretch: Stretch,
        process: "ProcessMonitor | None",
        outcome: Outcome,
        threads: Executor | None,
    ) -> Worksheet:
        """Take samples of one stretch through the stages and the alarms."""
        sheet, size, running = self._sheet, len(samples.times), stretch.state == RUNNING
        if sheet is None or len(sheet.times) != size:
            sheet = Worksheet.of(samples, self.recent, self._layout, self.stages, live=self.live)
        sheet.begin(samples, self.alarms.active.out_of_service, threads)
        self._sheet = None  # should anything go wrong, it is not used again
        for step in self._sequence if running else ():
            if step != PROCESS:
                sheet.enter(step, attempt(self.stages[step], sheet))
            elif process:
                process.run(sheet)
        if not (running and process is self.process and sheet.is_plain and self.alarms.is_idle):
            self._tell(sheet, samples, stretch, outcome, modelled=process is not None)
        if process and process.model.adaptation:
            try:
                process.adapt(sheet.table[-1])
            except Exception as error:  # noqa: BLE001 - the models stay as they were
                outcome.failures.append(("adaptation", error))
        sheet.results.clear()  # explanations refer to the worksheet: a cycle that would hold memory
        self.recent.extend(samples)
        self.expectations.extend(Samples(self.expectations.tags, samples.times, sheet.expected))
        self.count, self._sheet, self._latest = self.count + size, sheet, sheet.table
        return sheet

    def _tell(
        self,
        sheet: Worksheet,
        samples: Samples,
        stretch: Stretch,
        outcome: Outcome,
        *,
        modelled: bool,
    ) -> None:
        """Pass the stages' verdicts to the alarms, and what else they tell to the outcome."""
        found = [judgements.HEARD]
        if self.plant.when or self.plant.mode:
            unmodelled = self.process is not None and not modelled
            doubts = self.operation.doubts(samples, stretch, unmodelled=unmodelled)
            found.append(judgements.of_operation(doubts))
        if stretch.state == RUNNING:
            delays = {name: stage.delays for name, stage in self.stages.items()}
            if self.process:
                delays[PROCESS] = self.process.delays
            found += judgements.of_stages(sheet, delays)
        outcome.failures += sheet.failures.items()
        sheet.failures.clear()
        for name, result in sheet.results.items():
            for report in result.reports:
                outcome.reports.append((name, int(sheet.times[report.row]), report))
        if recognition := self.alarms.active.recognition if modelled else None:
            recognition.take(stretch.mode, lambda n: sheet.up_to(n - self.count))
        self.alarms.judge(self.count, samples.times, found)
        if recognition:
            recognition.take(stretch.mode, None)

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
        times = np.array([time])
        self.alarms.judge(max(self.count - 1, 0), times, [judgements.of_silence(silence)])
        return self.alarms.drain()

    def cautions(self) -> list[str]:
        """Return what to tell of settings that have no effect, and of a model that is outdated."""
        if not self.model:
            return []
        learned = self.model.learned
        old = [OLD_MODEL] if self.process and is_outdated(learned) else []
        return [*unused_settings(self.plant, learned), *old]

    def charts(self) -> Iterator[tuple[str, str, str]]:
        """Yield the stage, statistic and limit of each process chart that has a say."""
        return self.process.charts(counted=True) if self.process else iter(())

    def statistics(self) -> Iterator[tuple[str, str, float, float]]:
        """Yield the stage, name, latest value and limit of each process chart."""
        for name, statistic, limit in self.process.charts(counted=False) if self.process else ():
            value, bound = (self._last(name, quantity) for quantity in (statistic, limit))
            yield name, statistic, value, bound

    def _last(self, stage: str, quantity: str) -> float:
        return float(self._latest[self._layout.rows[stage][quantity], -1])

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
            score = self._last(PROCESS, "score")
            for reading in Reading("process_score", score, text), *self.process.readings():
                yield PROCESS, reading

    def summary(self) -> Mapping[str, Any]:
        stages = {name: dict(stage.summary()) for name, stage in self.stages.items()}
        return stages | (self.process.summary() if self.process else {})

    def save(self) -> bytes:
        """Return all that `restore` needs to go on as if nothing had happened."""
        recent = self.recent.latest(MEMORY)
        return pack(
            {
                "kind": "state",
                "count": self.count,
                "operation": self.operation.save(),
                "totalisers": self.totalisers.state,
                "recent": {"tags": recent.tags, "times": recent.times, "values": recent.values},
                "expected": self.expectations.latest(MEMORY).values.astype(np.float32),
                "latest": dict(zip(self.columns, self._latest[:, -1].tolist(), strict=False)),
                "basis": self._saved.identities[PROCESS],
                "process": self.process.save() if self.process else None,
                "stages": self._saved.save(),
                "alarms": self.alarms.save(),
            }
        )

    def restore(self, data: bytes) -> list[Event]:
        """Go on from `save`, keeping what still holds if the plant or model has changed since."""
        saved = unpack(data)
        if names := renames(saved["recent"]["tags"], self.plant):
            back = {new: old for old, new in names.items()}
            before = self._saved.identify(renamed_settings(self.plant.table(), back))
            rename_state(
                saved, names, {before[k]: now for k, now in self._saved.identities.items()}
            )
        self.count, recent = saved["count"], saved["recent"]
        self.operation.restore(saved["operation"])
        self.totalisers.restore(saved.get("totalisers", {}))
        if tuple(recent["tags"]) == self.plant.inputs:
            self.recent.extend(Samples(self.plant.inputs, recent["times"], recent["values"]))
            unknown = np.full((len(recent["times"]), len(self.expectations.tags)), np.nan)
            expected = saved.get("expected", unknown)
            self.expectations.extend(Samples(self.expectations.tags, recent["times"], expected))
        latest = [saved["latest"].get(name, np.nan) for name in self.columns]
        self._latest = np.array(latest)[:, None]
        self._mode = self._sheet = None
        standing, lost = _process_alarms(saved["alarms"]), None
        if self.process and saved["process"]:
            same, last = saved["basis"] == self._saved.identities[PROCESS], self.recent.latest(1)
            lost = self.process.restore(saved["process"], standing, last, same_model=same)
            self.stages.update(self.process.stages)
        self._saved.restore(saved["stages"])
        self.alarms.restore(saved["alarms"])
        self.alarms.move_to(self.last_time or 0, max(self.count - 1, 0))
        sources = {*self._layout.rows, judgements.PIPELINE, judgements.STREAM}
        if self.plant.when or self.plant.mode:
            sources.add(judgements.OPERATION)
        self.alarms.withdraw_all_but(sources, "Its stage was switched off")
        if lost:
            self.alarms.withdraw(PROCESS, "The model was replaced", lost)
        return self.alarms.drain()


def _process_alarms(saved: Tree) -> list[Tree]:
    """Return the saved alarms that the process stages hold. Before format 3, two sources did."""
    if earlier := saved["sources"].pop(SIMILARITY, None):
        own = saved["sources"].setdefault(PROCESS, earlier)
        own["held"] = own["held"] | earlier["held"]
    saved["sources"].get(PROCESS, {})["pending"] = {}
    for alarm in saved["board"]["alarms"]:
        holders = (PROCESS if source == SIMILARITY else source for source in alarm["holders"])
        alarm["holders"] = list(dict.fromkeys(holders))
    return [alarm for alarm in saved["board"]["alarms"] if PROCESS in alarm["holders"]]
