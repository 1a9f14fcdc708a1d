"""One unit's way from the journal to the outbox. It has no event loop, and one thread at a time."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from structlog.typing import FilteringBoundLogger

from connectors.payloads import Decoder, Message
from connectors.plantfile import write_model
from connectors.storage.rows import widen
from connectors.storage.store import KEPT, Store
from monitor.alarms.events import Event
from monitor.alarms.manager import AlarmManager
from monitor.core.actions import Action, Inspection
from monitor.core.errors import InputError, blaming
from monitor.core.samples import RingBuffer, Samples
from monitor.core.stored import pack, unpack
from monitor.core.times import SECOND, format_duration, iso
from monitor.known_faults import carry_faults
from monitor.model import Model
from monitor.pipeline import MEMORY, Outcome, Pipeline
from monitor.plant import Plant
from monitor.stages.operation import GAP
from plantwatch.service.edits import Compromise, compromise
from plantwatch.service.learning import TrainingSamples
from plantwatch.service.notices import Blindness, announce
from plantwatch.service.recording import Recorder
from plantwatch.service.setup import Setup, while_learning
from plantwatch.service.unmodelled import Unmodelled
from plantwatch.service.versions import Version, Versions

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
        self._learn, self._log = learn, log
        self.done: int = store.facts["done"]
        """The number of the last message that was taken."""
        self.counts = Counts()
        self.heard: int | None = None
        """When the last sample arrived, on the wall clock."""
        self.lag = 0.0
        """The seconds for which the latest message that was taken had waited, if more wait."""
        self.rejection = ""
        """What was wrong with the latest message, unless a sample came after it."""
        self.scores = RingBuffer((SCORE,), MEMORY)
        self.training: TrainingSamples | None = None
        self.edit: Compromise | None = None
        """How the plant that runs differs from the plant file, to keep a learned model."""
        self.recorder = Recorder(store, setup.file.plant, log)
        self._blindness = Blindness()
        self._events: list[Event] = []
        self._unsaved: dict[str, bytes | None] = {}  # any entry makes a checkpoint due
        self._saved_at = self._idle_since = time.time_ns()
        with blaming(setup.file.path):
            self._restore()

    def _restore(self) -> None:
        plant, data = self.setup.file.plant, self._load("service")
        saved = unpack(data) if data else {}
        if saved.get("from_file") and plant.model and not self.setup.model:
            raise InputError(
                f"{self.setup.file.model_path}: This model is gone. Put it back, or take `model` "
                f"out of {self.setup.file.path} to learn one from the next samples."
            )
        self.versions = Versions(self.store.path.with_name("models"), saved.get("versions", {}))
        replaced = self.versions.overriding and self.versions.latest
        self._start(model := self._chosen(), self._load("pipeline"))
        if model:
            self.versions.follow(model, "file" if model is self.setup.model else "learned")
        if model and self.versions.latest != saved.get("versions", {}).get("latest"):
            self._unsaved["service"] = None
        if saved:
            self.decoder.restore(saved["decoder"])
            self.unmodelled.restore(saved.get("unmodelled"), self.decoder.tags)
            self.heard, self._blindness.count = saved["heard"], saved.get("blind", 0)
            self.counts = Counts(saved["gaps"], saved["missed"])
            self.counts.failures.update(saved["failures"])
            self.counts.raised.update(saved["raised"])
            archive = self.recorder.archive
            archive.lost, archive.problem = saved.get("archive", (0, ""))
            self.scores.extend(Samples((SCORE,), *saved["scores"]))
            if self.training and saved["lesson"]:
                self.training.restore(saved["lesson"], plant)
        if replaced and not self.versions.overriding:
            message = (
                f"The model file has changed, and takes the place of version {replaced} with all "
                "that was accepted or named in it. `plantwatch ctl rollback` brings that back."
            )
            self.note("model_replaced", message, {"replaced": replaced})
        self._follow_period()
        self._follow_edit(*saved.get("edit", ("", [])))

    def _follow_edit(self, told: str, retired: list[str]) -> None:
        """Tell what an edit has done, given what was told before and the tags it had removed."""
        active = self.pipeline.alarms.active
        upset = any(alarm.active and alarm.category != "data" for alarm in active.alarms.values())
        if self.edit and not self.edit.applies and not upset:
            self._start_again("The learned model is of another period, or of other tags.", {})
        removed = self.edit.removed if self.edit else ()
        self._retire([tag for tag in retired if tag not in removed], removed)
        if message := str(self.edit or ""):
            self._log.warning("the plant file differs from the learned model", effect=message)
        if self.edit and message not in ("", told):
            self.decoder.notices.tell("model", message, (*self.edit.added, *removed))
        self._announce()

    def _retire(self, back: Sequence[str], removed: Sequence[str]) -> None:
        """Keep the tags that only the model has out of service: missing, and with no alarms."""
        out = self.pipeline.alarms.active.out_of_service
        out[:] = [name for name in out if name not in back]
        for tag in removed:
            note = "It is no longer in the plant file."
            self.apply(Action(self.clock(), "remove_from_service", tag, note=note))

    def _load(self, name: str) -> bytes | None:
        try:
            if data := self.store.load(name):
                unpack(data)
        except InputError as error:
            raise InputError(f"{self.store.path}: Cannot use its state. {error} {KEPT}") from None
        return data

    def _chosen(self) -> Model | None:
        """Return the plant file's model, unless people have made a new one of it since."""
        versions, given = self.versions, self.setup.model
        file, versions.file = versions.file, given.digest if given else ""
        if file != versions.file and versions.overriding:
            versions.overriding, self._unsaved["model"] = False, None
            return given
        return (self._learned() if versions.overriding or not given else None) or given

    def _learned(self) -> Model | None:
        if not (data := self._load("model")):
            return None
        model, plant = Model.from_bytes(data), self.setup.file.plant
        edit = compromise(model, plant)
        if str(edit) and not while_learning(plant):
            return None  # no stage needs it, so the edit need not wait
        self.edit = edit
        return model

    def _start(self, model: Model | None, state: bytes | None) -> None:
        plant, edit = self.setup.file.plant, self.edit
        reduced = None if model else while_learning(plant)
        self.training = TrainingSamples(self._learn) if reduced else None
        self.pipeline = Pipeline(edit.plant if edit else reduced or plant, model, live=True)
        read = running = self.pipeline.plant
        if edit and (edit.added or edit.removed):
            tags = running.table()["tags"] | plant.table()["tags"]
            read = Plant.parse(
                running.model_dump(include={"sample_period", "timezone", "input"})
                | {"tags": {tag: keys for tag, keys in tags.items() if tag not in edit.removed}}
            )
        topics = self.setup.file.topics
        self.decoder = Decoder(read, topics)
        reading = self.recorder.reading(read, topics)
        if "input" in self._unsaved or reading != self.store.load("input"):
            self._unsaved["input"] = reading
        self.unmodelled = Unmodelled(running, plant)
        if state:
            self._events += self.pipeline.restore(state)
        if reduced:
            absent = {"missing": str(self.setup.file.model_path)} if plant.model else {}
            self._log.warning("there is no model: learning one from the next samples", **absent)

    def _switch(self, model: Model | None, edit: Compromise | None = None) -> None:
        """Go on with another model, or start to learn."""
        before, shown = self.decoder, self.unmodelled.save()
        self._retire(self.edit.removed if self.edit else (), ())
        self.edit = edit
        self._start(model, self.pipeline.save())
        self._retire((), edit.removed if edit else ())
        self.decoder.restore(before.save())
        self.decoder.requests += before.requests
        self.decoder.notices.events += before.notices.events
        self.unmodelled.restore(shown, self.decoder.tags)
        self._unsaved["model"] = model.to_bytes() if model else None

    @property
    def silence(self) -> float:
        """The seconds with no sample that raise an alarm."""
        period = self.decoder.period or self.pipeline.recent.latest(20).period() or 60.0
        return self.setup.file.silence or max(GAP * period, SHORTEST_SILENCE)

    def clock(self) -> int:
        """Return the unit's own time: that of its last sample, and what has passed since."""
        now, last = time.time_ns(), self.pipeline.last_time
        return now if last is None or self.heard is None else last + max(0, now - self.heard)

    def step(self, *, tick: bool, most: int = BATCH) -> list[Outcome]:
        """Take the next messages and, with `tick` and none left, let time pass."""
        messages = self.store.read(self.done, most) if self.store.journaled > self.done else []
        outcomes: list[Outcome] = []
        for message in messages:
            self._feed(message)
            if self.decoder.notices.changed:  # it follows the samples so far, whatever the batch
                outcomes += self._judge(message.received)
        self.done += len(messages)
        now, behind = time.time_ns(), self.store.journaled > self.done
        self.lag = max(0, now - messages[-1].received) / SECOND if behind and messages else 0.0
        if tick and not behind:
            self.decoder.tick(now)
        outcomes += self._judge(messages[-1].received if messages else now)
        if self.versions.refitted is None and self.pipeline.model:
            self.versions.refitted = self.pipeline.last_time
        if not outcomes and not behind:
            self._events += self.pipeline.tick(self.clock(), self._silence_message(now))
        return outcomes

    def _judge(self, arrival: int) -> list[Outcome]:
        """Run the samples that are finished, and then tell what the decoder has noticed."""
        outcomes = []
        samples = self.decoder.take()
        self.recorder.add_late(self.decoder.late, samples.tags)
        if len(samples):
            self.heard, self.rejection = arrival, ""
            outcomes = list(self._update(samples))
            self._idle_since = time.time_ns()
        if self.decoder.notices.changed:
            self._follow_period()
            self._announce(arrival)
        return outcomes

    def _follow_period(self) -> None:
        """Give a measured period to the checks that run with no model, which lose nothing by it."""
        pipeline, period = self.pipeline, self.decoder.period
        simple = not pipeline.model and pipeline.stages.keys() <= {"sensors"}
        if simple and period and period != pipeline.plant.sample_period:
            self.pipeline = Pipeline(pipeline.plant.changed(sample_period=period), live=True)
            self._events += self.pipeline.restore(pipeline.save())

    def _announce(self, now: int | None = None) -> None:
        last = self.pipeline.last_time
        moment = self.clock() if now is None else now if last is None else last
        self._events += announce(self.decoder.notices, self.pipeline, moment)

    def tell(self, key: str, message: str) -> None:
        """Record something about the unit's input that its messages cannot show."""
        self.decoder.notices.tell(key, message)
        self._announce()

    def _feed(self, message: Message) -> None:
        try:
            problem = self.decoder.feed(message)
        except Exception as error:  # noqa: BLE001 - else it would block the journal for ever
            self.decoder.rejected["malformed"] += 1
            problem = f"It cannot be decoded: {error!r:.200}"
        if problem:
            self.rejection = problem
            self._log.warning("message rejected", topic=message.topic[:200], reason=problem)

    def _update(self, samples: Samples) -> Iterator[Outcome]:
        while self.training and len(samples):
            taken = self.training.add(samples)
            yield from self._run(samples[:taken])
            samples = samples[taken:]
            if len(self.training.samples) >= self.training.wanted:
                self._finish(self.training)
        if len(samples):
            yield from self._run(samples)

    def _run(self, samples: Samples) -> Iterator[Outcome]:
        for part, blind in self._blindness.split(samples):
            yield self._run_part(part)
            if blind is not None:
                self._events += self._blindness.announce(self.pipeline, blind=blind)

    def _run_part(self, samples: Samples) -> Outcome:
        self._count_gaps(samples)
        self.unmodelled.extend(samples)
        outcome = self.pipeline.update(widen(samples, self.pipeline.plant.inputs))
        self._events += outcome.events
        self.recorder.add(samples, outcome, self.pipeline)
        if SCORE in self.pipeline.columns:
            score = outcome.table[self.pipeline.columns.index(SCORE)]
            self.scores.extend(Samples((SCORE,), samples.times, score[:, None]))
        for stage, error in outcome.failures:
            self.counts.failures[stage] += 1
            self._log.error("a stage failed", stage=stage, exc_info=error)
        return outcome

    def _count_gaps(self, samples: Samples) -> None:
        period, last = self.decoder.period, self.pipeline.last_time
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

    def _finish(self, training: TrainingSamples) -> None:
        try:
            model = training.fit(self.setup.file.plant)
        except Exception as error:  # noqa: BLE001 - other samples may do better
            self._log.error("cannot learn a model from these samples", reason=str(error))
            return
        with suppress(InputError):  # there is no earlier model, or its copy is gone
            model = carry_faults(self.versions.earlier(None, learning=True)[1], model)
        self.versions.follow(model, "learned")
        self._switch(model)
        summary = model.summary
        self._log.info("model learned", samples=summary["rows"], warnings=summary["warnings"])
        with suppress(InputError):  # only a copy, for `replay`: the store has the model
            write_model(model, self.store.path.with_name("learned.model"))

    def _silence_message(self, now: int) -> str:
        # The service's own absence, or its time on a long fit, is no silence of the unit's.
        if now - self._idle_since < (limit := self.silence) * SECOND:
            return ""
        why = f" The latest message was rejected: {self.rejection}" if self.rejection else ""
        return f"No sample has come for {format_duration(limit)}, so nothing is watched.{why}"

    def apply(self, action: Action | Inspection) -> None:
        self._events += self.pipeline.apply(action)

    def relearn(self, by: str, note: str) -> None:
        """Drop the learned model, and learn from the next samples."""
        if self.setup.model:
            raise InputError(
                f"The model comes from {self.setup.file.model_path}. Fit that again and reload, "
                "or run `plantwatch ctl refit`."
            )
        if not while_learning(self.setup.file.plant):
            raise InputError("This unit's stages need no model.")
        self._start_again("The model was dropped.", {"by": by, "note": note})

    def _start_again(self, why: str, details: Mapping[str, str]) -> None:
        self.note("relearning", f"{why} A new one is learned from the next samples.", details)
        self._switch(None)

    def note(self, kind: str, message: str, details: Mapping[str, Any]) -> None:
        """Record something that was done to the unit as a whole."""
        self.alarms().note(kind, message, details)
        self._events += self.pipeline.alarms.drain()

    def alarms(self) -> AlarmManager:
        """Return the alarms, ready for an event of this moment. `note` collects those."""
        self.pipeline.alarms.move_to(self.clock(), max(self.pipeline.count - 1, 0))
        return self.pipeline.alarms

    def add_version(self, model: Model, version: Version) -> Version:
        """Keep a model that could be put in force, or raise `InputError` and change nothing."""
        self._compromise(model)
        return self.versions.add(model, version)

    def install(self, model: Model, version: Version) -> int:
        """Put a version in force and return its number, or raise and change nothing."""
        self._switch(model, self._compromise(model))
        self.versions.latest = version.version
        self.versions.overriding = self.setup.model is not None
        return version.version

    def _compromise(self, model: Model) -> Compromise:
        edit = compromise(model, self.setup.file.plant)
        if not edit.applies:
            raise InputError("That model is of another sample period, or of other tags.")
        return edit

    def due(self, postponed: float = 0.0) -> bool:
        """Whether it is time for a checkpoint. No event leaves before one."""
        store, waiting = self.store, self.done - self.store.facts["done"]
        late = abs(time.time_ns() - self._saved_at) >= CHECKPOINT_INTERVAL + postponed * SECOND
        crowded = waiting >= CHECKPOINT_MESSAGES or store.size >= min(store.limit // 2, 2**26)
        unsaved = self._events or self._unsaved or self.recorder.crowded
        return bool(unsaved or ((waiting or self.recorder.waiting) and (late or crowded)))

    def keep_archive(self, *, closing: bool = False) -> bool:
        """File what is due, between two checkpoints, and say if any was. It stops nothing."""
        archive, lost = self.recorder.archive, self.recorder.archive.lost
        if due := archive.keep(everything=closing):
            if archive.lost != lost:
                self._unsaved["service"] = None
            self._events += self.recorder.announce(self.pipeline, self.clock())
        return due

    def checkpoint(self) -> list[Event]:
        """Commit the state with the events since the last checkpoint, and return these."""
        events, counts, scores = self._events, self.counts, self.scores.latest(MEMORY)
        raised = counts.raised + Counter(e.category for e in events if e.kind == "raised")
        service = {
            "decoder": self.decoder.save(),
            "lesson": self.training and self.training.save(),
            "edit": [str(self.edit), self.edit.removed] if self.edit else ["", []],
            "unmodelled": self.unmodelled.save(),
            "blind": self._blindness.count,
            "from_file": self.setup.model is not None,
            "heard": self.heard,
            "gaps": counts.gaps,
            "missed": counts.missed,
            "failures": counts.failures,
            "raised": raised,
            "versions": self.versions.save(),
            "archive": [self.recorder.archive.lost, self.recorder.archive.problem],
            "scores": [scores.times, scores.values],
        }
        saved = {**self._unsaved, "service": pack(service), "pipeline": self.pipeline.save()}
        now = time.time_ns()
        self.store.checkpoint(self.done, saved, events, now, self.recorder.take())
        counts.raised, self._events, self._unsaved, self._saved_at = raised, [], {}, now
        for event in events:
            about = {key: getattr(event, key) for key in ("kind", "alarm", "time", "message")}
            self._log.info("alarm event", **about)
        return events
