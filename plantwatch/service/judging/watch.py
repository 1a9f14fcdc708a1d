"""What a unit watches with: the model in force, and the pipeline and decoder that go with it."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from structlog.typing import FilteringBoundLogger

from connectors.payloads import Decoder
from connectors.plantfile import write_model
from connectors.storage.store import KEPT, Store
from monitor.alarms.events import Event
from monitor.alarms.manager import AlarmManager
from monitor.core.actions import Action, Inspection
from monitor.core.errors import InputError
from monitor.core.stored import Tree, unpack
from monitor.known_faults import carry_faults
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from plantwatch.service.judging.edits import Compromise, compromise
from plantwatch.service.judging.learning import TrainingSamples
from plantwatch.service.judging.notices import announce
from plantwatch.service.judging.recording import how_decoded
from plantwatch.service.judging.setup import Setup, while_learning
from plantwatch.service.judging.unmodelled import Unmodelled
from plantwatch.service.judging.versions import Version, Versions


def load_saved(store: Store, name: str) -> bytes | None:
    try:
        if data := store.load(name):
            unpack(data)
    except InputError as error:
        raise InputError(f"{store.path}: Cannot use its state. {error} {KEPT}") from None
    return data


class Watch:
    """People act on this between two of the engine's steps. It goes on from what was `saved`."""

    def __init__(
        self, setup: Setup, store: Store, saved: Tree, learn: int | None, log: FilteringBoundLogger
    ) -> None:
        self.setup, self.store = setup, store
        self._learn, self._log = learn, log
        self.heard: int | None = saved.get("heard")
        """When the last sample arrived, on the wall clock."""
        self.training: TrainingSamples | None = None
        self.edit: Compromise | None = None
        """How the plant that runs differs from the plant file, to keep a learned model."""
        self.events: list[Event] = []
        """Those since the last checkpoint."""
        self.unsaved: dict[str, bytes | None] = {}
        """What else the next checkpoint stores. Any entry makes one due."""
        self._restore(saved)

    def _restore(self, saved: Tree) -> None:
        plant = self.setup.file.plant
        if saved.get("from_file") and plant.model and not self.setup.model:
            raise InputError(
                f"{self.setup.file.model_path}: This model is gone. Put it back, or take `model` "
                f"out of {self.setup.file.path} to learn one from the next samples."
            )
        self.versions = Versions(self.store.path.with_name("models"), saved.get("versions", {}))
        replaced = self.versions.overriding and self.versions.latest
        self._start(model := self._chosen(), load_saved(self.store, "pipeline"))
        if model:
            self.versions.follow(model, "file" if model is self.setup.model else "learned")
        if model and self.versions.latest != saved.get("versions", {}).get("latest"):
            self.unsaved["service"] = None
        if saved:
            self.decoder.restore(saved["decoder"])
            self.unmodelled.restore(saved.get("unmodelled"), self.decoder.tags)
            if self.training and saved["lesson"]:
                self.training.restore(saved["lesson"], plant)
        if replaced and not self.versions.overriding:
            message = (
                f"The model file has changed, and takes the place of version {replaced} with all "
                "that was accepted or named in it. `plantwatch ctl rollback` brings that back."
            )
            self.note("model_replaced", message, {"replaced": replaced})
        self.follow_period()
        self._caution(saved.get("cautions", []))
        self._follow_edit(*saved.get("edit", ("", [])))

    def save(self) -> Tree:
        return {
            "decoder": self.decoder.save(),
            "lesson": self.training and self.training.save(),
            "edit": [str(self.edit), self.edit.removed] if self.edit else ["", []],
            "unmodelled": self.unmodelled.save(),
            "from_file": self.setup.model is not None,
            "heard": self.heard,
            "cautions": self.pipeline.cautions(),
            "versions": self.versions.save(),
        }

    def _caution(self, told: Sequence[str]) -> None:
        """Tell once of settings that have no effect, and of what a refit would add."""
        for message in self.pipeline.cautions():
            self._log.warning("the model or a setting wants attention", reason=message)
            if message not in told:
                self.decoder.notices.tell("model", message)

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
        self.announce()

    def _retire(self, back: Sequence[str], removed: Sequence[str]) -> None:
        """Keep the tags that only the model has out of service: missing, and with no alarms."""
        out = self.pipeline.alarms.active.out_of_service
        out[:] = [name for name in out if name not in back]
        for tag in removed:
            note = "It is no longer in the plant file."
            self.apply(Action(self.clock(), "remove_from_service", tag, note=note))

    def _chosen(self) -> Model | None:
        """Return the plant file's model, unless people have made a new one of it since."""
        versions, given = self.versions, self.setup.model
        file, versions.file = versions.file, given.digest if given else ""
        if file != versions.file and versions.overriding:
            versions.overriding, self.unsaved["model"] = False, None
            return given
        return (self._learned() if versions.overriding or not given else None) or given

    def _learned(self) -> Model | None:
        if not (data := load_saved(self.store, "model")):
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
        reading = how_decoded(plant, read, topics)
        if "input" in self.unsaved or reading != self.store.load("input"):
            self.unsaved["input"] = reading
        self.unmodelled = Unmodelled(running, plant)
        if state:
            self.events += self.pipeline.restore(state)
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
        self.unsaved["model"] = model.to_bytes() if model else None

    def follow_period(self) -> None:
        """Give a measured period to the checks that run with no model, which lose nothing by it."""
        pipeline, period = self.pipeline, self.decoder.period
        simple = not pipeline.model and pipeline.stages.keys() <= {"sensors"}
        if simple and period and period != pipeline.plant.sample_period:
            self.pipeline = Pipeline(pipeline.plant.changed(sample_period=period), live=True)
            self.events += self.pipeline.restore(pipeline.save())

    def finish_learning(self, training: TrainingSamples) -> None:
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

    def clock(self) -> int:
        """Return the unit's own time: that of its last sample, and what has passed since."""
        now, last = time.time_ns(), self.pipeline.last_time
        return now if last is None or self.heard is None else last + max(0, now - self.heard)

    def announce(self, now: int | None = None) -> None:
        last = self.pipeline.last_time
        moment = self.clock() if now is None else now if last is None else last
        self.events += announce(self.decoder.notices, self.pipeline, moment)

    def tell(self, key: str, message: str) -> None:
        """Record something about the unit's input that its messages cannot show."""
        self.decoder.notices.tell(key, message)
        self.announce()

    def apply(self, action: Action | Inspection) -> None:
        self.events += self.pipeline.apply(action)

    def note(self, kind: str, message: str, details: Mapping[str, Any]) -> None:
        """Record something that was done to the unit as a whole."""
        self.alarms().note(kind, message, details)
        self.events += self.pipeline.alarms.drain()

    def alarms(self) -> AlarmManager:
        """Return the alarms, ready for an event of this moment. `note` collects those."""
        self.pipeline.alarms.move_to(self.clock(), max(self.pipeline.count - 1, 0))
        return self.pipeline.alarms
