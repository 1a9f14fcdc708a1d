"""One unit's way from the journal to the outbox. It has no event loop, and one thread at a time."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from structlog.typing import FilteringBoundLogger

from connectors.payloads import Message
from connectors.storage.rows import widen
from connectors.storage.store import Store
from monitor.alarms.events import Event
from monitor.core.errors import blaming
from monitor.core.samples import RingBuffer, Samples
from monitor.core.stored import Tree, pack, unpack
from monitor.core.times import SECOND, format_duration, iso
from monitor.pipeline import MEMORY, Outcome
from monitor.stages.operation import GAP
from plantwatch.service.judging.notices import Blindness
from plantwatch.service.judging.recording import Recorder
from plantwatch.service.judging.setup import Setup
from plantwatch.service.judging.watch import Watch, load_saved

BATCH = 1000  # messages in one step

# Between checkpoints the journal stands for the state, so these bound only the work of a restart.
CHECKPOINT_MESSAGES = 5000
CHECKPOINT_INTERVAL = 60 * SECOND

SHORTEST_SILENCE = 20.0
GAP_STEP = 1.5  # sample periods
SCORE = "process.score"


@dataclass
class Counts:
    """What has happened to a unit since its store was made."""

    gaps: int = 0
    missed: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    raised: Counter[str] = field(default_factory=Counter)


class Engine:
    """Goes on from a store's last checkpoint. After an exception, make a new one."""

    def __init__(
        self, setup: Setup, store: Store, learn: int | None, log: FilteringBoundLogger
    ) -> None:
        self.setup, self.store = setup, store
        self._log = log
        self.done: int = store.facts["done"]
        """The number of the last message that was taken."""
        self.counts = Counts()
        self.lag = 0.0
        """The seconds for which the latest message that was taken had waited, if more wait."""
        self.rejection = ""
        """What was wrong with the latest message, unless a sample came after it."""
        self.scores = RingBuffer((SCORE,), MEMORY)
        self.recorder = Recorder(store, setup.file.plant, log)
        self._blindness = Blindness()
        self._saved_at = self._idle_since = time.time_ns()
        with blaming(setup.file.path):
            saved = unpack(data) if (data := load_saved(store, "service")) else {}
            self.watch = Watch(setup, store, saved, learn, log)
        if saved:
            self._restore(saved)

    def _restore(self, saved: Tree) -> None:
        self._blindness.count = saved.get("blind", 0)
        self.counts = Counts(saved["gaps"], saved["missed"])
        self.counts.failures.update(saved["failures"])
        self.counts.raised.update(saved["raised"])
        archive = self.recorder.archive
        archive.lost, archive.problem = saved.get("archive", (0, ""))
        self.scores.extend(Samples((SCORE,), *saved["scores"]))

    @property
    def silence(self) -> float:
        """The seconds with no sample that raise an alarm."""
        period = self.watch.decoder.period or self.watch.pipeline.recent.latest(20).period() or 60.0
        return self.setup.file.silence or max(GAP * period, SHORTEST_SILENCE)

    def step(self, *, tick: bool, most: int = BATCH) -> list[Outcome]:
        """Take the next messages and, with `tick` and none left, let time pass."""
        watch = self.watch
        messages = self.store.read(self.done, most) if self.store.journaled > self.done else []
        outcomes: list[Outcome] = []
        for message in messages:
            self._feed(message)
            if watch.decoder.notices.changed:  # it follows the samples so far, whatever the batch
                outcomes += self._judge(message.received)
        self.done += len(messages)
        now, behind = time.time_ns(), self.store.journaled > self.done
        self.lag = max(0, now - messages[-1].received) / SECOND if behind and messages else 0.0
        if tick and not behind:
            watch.decoder.tick(now)
        outcomes += self._judge(messages[-1].received if messages else now)
        if watch.versions.refitted is None and watch.pipeline.model:
            watch.versions.refitted = watch.pipeline.last_time
        if not outcomes and not behind:
            watch.events += watch.pipeline.tick(watch.clock(), self._silence_message(now))
        return outcomes

    def _judge(self, arrival: int) -> list[Outcome]:
        """Run the samples that are finished, and then tell what the decoder has noticed."""
        watch = self.watch
        outcomes = []
        samples = watch.decoder.take()
        self.recorder.add_late(watch.decoder.late, samples.tags)
        if len(samples):
            watch.heard, self.rejection = arrival, ""
            outcomes = list(self._update(samples))
            self._idle_since = time.time_ns()
        if watch.decoder.notices.changed:
            watch.follow_period()
            watch.announce(arrival)
        return outcomes

    def _feed(self, message: Message) -> None:
        try:
            problem = self.watch.decoder.feed(message)
        except Exception as error:  # noqa: BLE001 - else it would block the journal for ever
            self.watch.decoder.rejected["malformed"] += 1
            problem = f"It cannot be decoded: {error!r:.200}"
        if problem:
            self.rejection = problem
            self._log.warning("message rejected", topic=message.topic[:200], reason=problem)

    def _update(self, samples: Samples) -> Iterator[Outcome]:
        watch = self.watch
        while watch.training and len(samples):
            taken = watch.training.add(samples)
            yield from self._run(samples[:taken])
            samples = samples[taken:]
            if len(watch.training.samples) >= watch.training.wanted:
                watch.finish_learning(watch.training)
        if len(samples):
            yield from self._run(samples)

    def _run(self, samples: Samples) -> Iterator[Outcome]:
        for part, blind in self._blindness.split(samples):
            yield self._run_part(part)
            if blind is not None:
                self.watch.events += self._blindness.announce(self.watch.pipeline, blind=blind)

    def _run_part(self, samples: Samples) -> Outcome:
        watch = self.watch
        self._count_gaps(samples)
        watch.unmodelled.extend(samples)
        outcome = watch.pipeline.update(widen(samples, watch.pipeline.plant.inputs))
        watch.events += outcome.events
        self.recorder.add(samples, outcome, watch.pipeline)
        if SCORE in watch.pipeline.columns:
            score = outcome.table[watch.pipeline.columns.index(SCORE)]
            self.scores.extend(Samples((SCORE,), samples.times, score[:, None]))
        for stage, error in outcome.failures:
            self.counts.failures[stage] += 1
            self._log.error("a stage failed", stage=stage, exc_info=error)
        return outcome

    def _count_gaps(self, samples: Samples) -> None:
        period, last = self.watch.decoder.period, self.watch.pipeline.last_time
        if period and len(samples):
            times, step = samples.times.tolist(), period * SECOND
            steps = pairwise(times if last is None else [last, *times])
            if gaps := [
                (end, end - start) for start, end in steps if end - start > GAP_STEP * step
            ]:
                missed = sum(round(length / step - 1) for _, length in gaps)
                self.counts.gaps += len(gaps)
                self.counts.missed += missed
                self._log.warning("gap in the samples", before=iso(gaps[0][0]), missed=missed)

    def _silence_message(self, now: int) -> str:
        # The service's own absence, or its time on a long fit, is no silence of the unit's.
        if now - self._idle_since < (limit := self.silence) * SECOND:
            return ""
        why = f" The latest message was rejected: {self.rejection}" if self.rejection else ""
        return f"No sample has come for {format_duration(limit)}, so nothing is watched.{why}"

    def due(self, postponed: float = 0.0) -> bool:
        """Whether it is time for a checkpoint. No event leaves before one."""
        store, waiting = self.store, self.done - self.store.facts["done"]
        late = abs(time.time_ns() - self._saved_at) >= CHECKPOINT_INTERVAL + postponed * SECOND
        crowded = waiting >= CHECKPOINT_MESSAGES or store.size >= min(store.limit // 2, 2**26)
        unsaved = self.watch.events or self.watch.unsaved or self.recorder.crowded
        return bool(unsaved or ((waiting or self.recorder.waiting) and (late or crowded)))

    def keep_archive(self, *, closing: bool = False) -> bool:
        """File what is due, between two checkpoints, and say if any was. It stops nothing."""
        watch = self.watch
        archive, lost = self.recorder.archive, self.recorder.archive.lost
        if due := archive.keep(everything=closing):
            if archive.lost != lost:
                watch.unsaved["service"] = None
            watch.events += self.recorder.announce(watch.pipeline, watch.clock())
        return due

    def checkpoint(self) -> list[Event]:
        """Commit the state with the events since the last checkpoint, and return these."""
        watch = self.watch
        events, counts, scores = watch.events, self.counts, self.scores.latest(MEMORY)
        raised = counts.raised + Counter(e.category for e in events if e.kind == "raised")
        service = watch.save() | {
            "blind": self._blindness.count,
            "gaps": counts.gaps,
            "missed": counts.missed,
            "failures": counts.failures,
            "raised": raised,
            "archive": [self.recorder.archive.lost, self.recorder.archive.problem],
            "scores": [scores.times, scores.values],
        }
        saved = {**watch.unsaved, "service": pack(service), "pipeline": watch.pipeline.save()}
        now = time.time_ns()
        self.store.checkpoint(self.done, saved, events, now, self.recorder.take())
        counts.raised, watch.events, watch.unsaved, self._saved_at = raised, [], {}, now
        for event in events:
            about = {key: getattr(event, key) for key in ("kind", "alarm", "time", "message")}
            self._log.info("alarm event", **about)
        return events
