"""The alarm manager: the one place where verdicts, time and people change alarms."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.alarms.active import ActiveAlarms
from monitor.alarms.events import Event
from monitor.alarms.judgements import Judgement
from monitor.core.actions import Action, Inspection
from monitor.core.arrays import Ints
from monitor.core.errors import InputError, listing, suggest
from monitor.core.stored import Tree
from monitor.core.times import SECOND, clock_time, format_duration, iso
from monitor.plant import Plant
from monitor.stages.delays import Change, Debouncer
from monitor.stages.verdicts import Finding

_STANDING = ("process", "silence")  # any unit can have these, so they may be held back in advance


class AlarmManager:
    """Decides what operators hear. Call `drain` for the events."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.active = ActiveAlarms(plant)
        self._sources: dict[str, Debouncer] = {}
        self.is_idle = False
        """Whether it is known that normal verdicts and passing time would change nothing."""

    def drain(self) -> list[Event]:
        events, self.active.events = self.active.events, []
        return events

    def judge(self, first: int, times: Ints, judgements: Sequence[Judgement]) -> None:
        """Apply all verdicts on a block, whose row 0 is sample `first`, in the order of time."""
        changes: list[Change] = []
        for source, delays, verdicts in judgements:
            debouncer = self._source(source)
            # Most live samples are one normal verdict on an idle source, which changes nothing.
            if debouncer.held or debouncer.pending or len(verdicts) != 1 or verdicts[0].abnormal:
                changes += debouncer.changes(verdicts, delays, times)
        # Within a row, holds come first, so that an alarm passes from one source to another.
        changes.sort(key=lambda change: (change.row, "" if change.explanation else change.key))
        done = 0
        for change in changes:
            row, source, key, finding, why = change
            done = self._recognise(first, times, done, row)
            self._pass_time(first, times, done, row + 1)
            done = row
            self.move_to(int(times[row]), first + row)
            if finding is None:
                self.active.release(key, source, why)
                continue
            if not isinstance(finding, Finding):
                finding = self._explain(change, finding)
            self.active.hold(key, source, replace(finding, stages=finding.stages or (source,)))
        done = self._recognise(first, times, done, len(times))
        self._pass_time(first, times, done, len(times))
        busy = any(source.held or source.pending for source in self._sources.values())
        self.is_idle = not busy and self.active.deadline() is None

    def move_to(self, time: int, sample: int) -> None:
        """Set the time and sample number of the events that follow."""
        self.active.now, self.active.sample, self.is_idle = time, sample, False

    def withdraw(self, source: str, why: str, keys: Container[str] | None = None) -> None:
        """Clear a source's alarms, or just these, for a reason other than normal readings."""
        for key in [*self._source(source).pending, *self.active.alarms]:
            if keys is None or key in keys:
                self._source(source).forget(key)
                self.active.release(key, source, why)

    def withdraw_all_but(self, sources: Container[str], why: str) -> None:
        """Clear the alarms of sources that are gone, since nothing else ever would."""
        for source in [name for name in self._sources if name not in sources]:
            self.withdraw(source, why)
            del self._sources[source]

    def act(self, action: Action) -> None:
        """Carry out an operator's action, or say why not and change nothing."""
        active, target, self.is_idle = self.active, action.target, False
        details: dict[str, Any] = {"by": action.by, "note": action.note}

        def saying(words: str) -> str:
            by = f" by {action.by}" if action.by else ""
            return f"{active.name(target)} was {words}{by}."

        known = list(dict.fromkeys([*active.alarms, *active.shelved, *_STANDING]))
        alarm = active.find(target)
        match action.verb:
            case "acknowledge":
                _require(target, list(active.alarms), "a current alarm")
                if not alarm.acknowledged:
                    alarm.acknowledged = True
                    active.emit("acknowledged", alarm, saying("acknowledged"), details)
            case "shelve":
                _require(target, known, "a current alarm")
                until = active.shelved[target] = self._end_of_shelving(action)
                words = f"shelved until {clock_time(until, action.time, self.plant.timezone)}"
                active.emit("shelved", alarm, saying(words), details | {"until": iso(until)})
            case "unshelve":
                _require(target, list(active.shelved), "shelved")
                del active.shelved[target]
                active.bring_back(target, "unshelved", saying("unshelved"), details)
            case "remove_from_service" if target not in active.out_of_service:
                _require(target, [*known, *self.plant.inputs], "a current alarm or a tag")
                active.out_of_service.append(target)
                active.emit("out_of_service", alarm, saying("taken out of service"), details)
                self._clear_tag(target, "Taken out of service", ("instrument", "data"))
            case "return_to_service":
                _require(target, active.out_of_service, "out of service")
                active.out_of_service.remove(target)
                active.bring_back(target, "in_service", saying("returned to service"), details)
        if not alarm.active:  # someone has now seen that it came and went
            active.alarms.pop(target, None)
        active.expire()

    def note(self, kind: str, message: str, details: Mapping[str, Any]) -> None:
        """Record something that was done to the unit as a whole."""
        self.active.emit(kind, self.active.find(""), message, details)

    def record(self, inspection: Inspection, details: Mapping[str, Any]) -> None:
        """Note an inspection. Whatever it found, the instrument is sound from here on."""
        found = "had failed, and is repaired" if inspection.failed else "is sound"
        message = f"{self.plant.label(inspection.tag)} was inspected: it {found}."
        facts = {"failed": inspection.failed, "by": inspection.by, "note": inspection.note}
        about = self.active.describe(
            f"instrument:{inspection.tag}", Finding("instrument", (inspection.tag,), message)
        )
        self.active.emit("inspected", about, details={**facts, **details})
        self._clear_tag(inspection.tag, "Inspected", ("instrument",))

    def listing(self) -> list[dict[str, Any]]:
        """Return the current alarms as JSON, the most urgent first."""
        active, urgency = self.active, ("high", "medium", "low")
        alarms = sorted(
            active.alarms.values(),
            key=lambda a: (not a.active, a.acknowledged, urgency.index(a.priority), -a.since),
        )
        return [
            {
                "unit": self.plant.name,
                "alarm": alarm.key,
                "state": active.state(alarm),
                "active": alarm.active,
                "acknowledged": alarm.acknowledged,
                "category": alarm.category,
                "priority": alarm.priority,
                "since": iso(alarm.since),
                "shelved_until": iso(until) if (until := active.shelved.get(alarm.key)) else None,
                "chattering": any(source.chatters(alarm.key) for source in self._sources.values()),
                "tags": list(alarm.tags),
                "stages": list(alarm.stages),
                "message": alarm.message,
                "details": alarm.details,
            }
            for alarm in alarms
        ]

    def held_back(self) -> dict[str, Any]:
        """Return as JSON what is shelved or out of service, whether or not it is in alarm."""
        shelved = {key: iso(until) for key, until in self.active.shelved.items()}
        return {"shelved": shelved, "out_of_service": list(self.active.out_of_service)}

    def save(self) -> Tree:
        sources = {name: source.save() for name, source in self._sources.items()}
        return {"board": self.active.save(), "sources": sources}

    def restore(self, state: Tree) -> None:
        self.is_idle = False
        self.active.restore(state["board"])
        for name, saved in state["sources"].items():
            self._source(name).restore(saved)

    def _source(self, name: str) -> Debouncer:
        if name not in self._sources:
            settings = self.plant.alarms
            window = settings.chatter_time(self.plant.period)
            self._sources[name] = Debouncer(name, settings.chatter_count, round(window * SECOND))
        return self._sources[name]

    def _recognise(self, first: int, times: Ints, start: int, stop: int) -> int:
        """Compare with the known faults wherever that is due, and return the last such row."""
        recognition = self.active.recognition
        while recognition and (due := recognition.due(first + start)) is not None:
            if (row := due - first) >= stop:
                break
            self._pass_time(first, times, start, row + 1)
            self.move_to(int(times[row]), due)
            recognition.look()
            start = row
        return start

    def _pass_time(self, first: int, times: Ints, start: int, stop: int) -> None:
        while (deadline := self.active.deadline()) is not None:
            due = np.flatnonzero(times[start:stop] >= deadline)
            if not len(due):
                return
            start += int(due[0])
            self.move_to(int(times[start]), first + start)
            self.active.expire()

    def _end_of_shelving(self, action: Action) -> int:
        longest = self.plant.alarms.max_shelve
        if not 0 < action.duration <= longest:
            raise InputError(
                f"Shelving needs a duration of at most {format_duration(longest)} "
                "(alarms.max_shelve). For longer, take the alarm out of service."
            )
        return action.time + round(action.duration * SECOND)

    def _clear_tag(self, tag: str, why: str, categories: Container[str]) -> None:
        for alarm in list(self.active.alarms.values()):
            if alarm.category in categories and alarm.concerns(tag):
                for source in list(alarm.holders):
                    self.withdraw(source, why, [alarm.key])
                self.active.alarms.pop(alarm.key, None)  # it was dealt with, so it was seen

    def _explain(self, change: Change, explain: Callable[[int], Finding]) -> Finding:
        try:
            return explain(change.row)
        except Exception as error:  # noqa: BLE001 - the alarm matters more than its explanation
            message = f"The {change.key} alarm was raised, but its diagnosis failed: {error!r:.300}"
            return Finding(self.active.find(change.key).category, (), message)


def _require(target: str, choices: Sequence[str], what: str) -> None:
    if target not in choices:
        hint = suggest(target, choices) or (f" These are: {listing(choices)}." if choices else "")
        raise InputError(f"{target[:200]!r} is not {what}.{hint}")
