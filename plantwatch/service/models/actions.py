"""What people do to a unit's model: accept an alarm as normal, name a fault, and go back."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from connectors.storage.history import EARLIEST, History
from monitor import known_faults
from monitor.alarms.events import Event
from monitor.core.errors import InputError, listing, suggest
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.model import Model
from monitor.pipeline import MEMORY
from monitor.stages.totalisers import Totalisers
from plantwatch.service.judging.versions import Version
from plantwatch.service.judging.watch import Watch
from plantwatch.service.models import past
from plantwatch.service.units.unit import Unit

OF_THE_PROCESS = ("process", "drift")
MOST_VALUES = 1_000_000  # of an episode that are learned from


@dataclass(frozen=True)
class Choice:
    """Which episode someone means: a period, or else an alarm's latest."""

    alarm: str
    since: int | None
    until: int | None
    by: str
    note: str

    @property
    def who(self) -> dict[str, str]:
        return {"by": self.by, "note": self.note}


async def accept(unit: Unit, choice: Choice) -> list[Event]:
    """Take the operation behind an alarm into the model, and end the alarm."""
    if choice.alarm.partition(":")[0] not in OF_THE_PROCESS:
        raise InputError(
            f"{choice.alarm[:200]!r} is not a process or drift alarm, and only those can be "
            "accepted as normal. `plantwatch ctl alarms` lists them."
        )
    if choice.since is None:
        _require_current(unit, choice.alarm)
    old, version, start, end = await _prepare(unit, choice)
    last = unit.worker.snapshot.last_time or 0
    # A process alarm may have shrunk to a drift notice, which goes on.
    standing = [one for one in past.standing(unit.worker.snapshot) if one.since <= end]
    if choice.until is None and any(one.category in OF_THE_PROCESS for one in standing):
        end = last
    model = await asyncio.to_thread(lambda: with_accepted(old, past.archive(unit), start, end))
    about = f"Accepted as normal: the operation from {iso(start)} to {iso(end)}."
    new = Version("accepted", about, choice.by, choice.note, [*version.accepted, [start, end]])

    def change(watch: Watch) -> None:
        _require_unchanged(watch, version)
        numbered = watch.add_version(model, new)
        alarms = watch.alarms()
        # The samples are those of the whole unit, so every tag that had moved is now known.
        for alarm in list(alarms.active.alarms.values()):
            covered = alarm.since <= end and (end >= last if alarm.active else start <= alarm.since)
            if alarm.category in OF_THE_PROCESS and covered:
                for source in list(alarm.holders):
                    alarms.withdraw(source, "Accepted as normal", [alarm.key])
                alarms.active.alarms.pop(alarm.key, None)  # it was dealt with, so it was seen
        words = saying(f"The operation from {iso(start)} was accepted as normal", choice.by)
        put_in_force(watch, model, numbered, "accepted", words, choice.who)

    return await unit.worker.change(change)


async def name_fault(unit: Unit, name: str, choice: Choice) -> list[Event]:
    """Make an episode an example of a fault. The alarm, if it stands, stays."""
    name = known_faults.checked(known_faults.Fault(name, choice.note, 0, 0)).name
    old, version, start, end = await _prepare(unit, choice)

    def learn() -> Model:
        history, tags = past.archive(unit), old.plant.inputs
        most = _most_rows(old)
        # It is by its beginning that a fault must be known again.
        until = min(end, start + round(most * old.plant.period * SECOND))
        parts = [
            history.samples(tags, EARLIEST, start, MEMORY),
            history.samples(tags, start, until + 1, most + 1),
        ]
        rates = Totalisers(old.plant).rates(Samples.join(parts))
        before, during = rates[: len(parts[0])], rates[len(parts[0]) :]
        return known_faults.with_fault(old, name, choice.note, during, before)

    model = await asyncio.to_thread(learn)
    about = f"Named the fault from {iso(start)} to {iso(end)}: {name}."
    new = Version("named", about, choice.by, choice.note, version.accepted)

    def change(watch: Watch) -> None:
        _require_unchanged(watch, version)
        words = saying(f'The episode from {iso(start)} was named "{name}"', choice.by)
        put_in_force(watch, model, new, "named", words, choice.who | {"name": name})

    return await unit.worker.change(change)


def saying(words: str, by: str) -> str:
    return f"{words} by {by}." if by else f"{words}."


def put_in_force(
    watch: Watch, model: Model, version: Version, kind: str, words: str, who: Mapping[str, str]
) -> tuple[int, str]:
    """Install a model with an event, and return its version's number and the event's message."""
    before = watch.versions.latest
    number = watch.install(model, version if version.version else watch.add_version(model, version))
    message = f"{words} The model is now version {number}."
    watch.note(kind, message, {**who, "version": number, "replaced": before})
    return number, message


def with_accepted(model: Model, history: History, start: int, end: int) -> Model:
    from monitor.accepting import accept  # loads numba

    tags = model.plant.inputs
    samples = history.samples(tags, start, end + 1, _most_rows(model))
    return accept(model, Totalisers(model.plant).rates(samples))


def _most_rows(model: Model) -> int:
    return max(MOST_VALUES // len(model.plant.inputs), 500)


async def _prepare(unit: Unit, choice: Choice) -> tuple[Model, Version, int, int]:
    """Return the model in force, and the first and last time of the episode."""
    await unit.worker.change(lambda _: None)  # so that the store has the latest samples
    snapshot = unit.worker.snapshot
    if not (snapshot.model and snapshot.version):
        raise InputError("This unit has no model yet.")
    if not unit.worker.setup.file.plant.archive.enabled:
        raise InputError("This needs the unit's archive, which its plant file switches off.")
    start, end = choice.since, choice.until
    if start is None:
        found = await asyncio.to_thread(past.episodes, unit)
        if not (episode := next((one for one in found if one.alarm == choice.alarm), None)):
            hint = suggest(choice.alarm, [one.alarm for one in found])
            raise InputError(
                f"The alarm {choice.alarm[:200]!r} has never stood.{hint} Give a period instead."
            )
        start, end = episode.onset, episode.until if end is None else end
    last = snapshot.last_time or 0
    return snapshot.model, snapshot.version, start, last if end is None else min(end, last)


def _require_current(unit: Unit, key: str) -> None:
    alarms = unit.worker.snapshot.alarms
    drifting = any(alarm["active"] and alarm["category"] == "drift" for alarm in alarms)
    current = [alarm["alarm"] for alarm in alarms]
    if key not in current and not (key == "process" and drifting):
        hint = f" These are: {listing(current)}." if current else ""
        raise InputError(f"{key[:200]!r} is not a current alarm.{hint}")


def _require_unchanged(watch: Watch, version: Version) -> None:
    if watch.versions.current != version or not watch.pipeline.model:
        raise InputError("The model was changed meanwhile, so nothing was done. Try again.")


async def roll_back(unit: Unit, number: int | None, by: str, note: str) -> list[Event]:
    def change(watch: Watch) -> None:
        version, model = watch.versions.earlier(number, learning=not watch.pipeline.model)
        words = saying("The model was rolled back" if number is None else "A model was chosen", by)
        put_in_force(watch, model, version, "rolled_back", words, {"by": by, "note": note})
        watch.versions.refitted = watch.pipeline.last_time  # or the schedule might undo it now

    return await unit.worker.change(change)
