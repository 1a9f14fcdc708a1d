"""The alarm manager: the one place where verdicts, time and people change alarms."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.alarms.actions import Action, Inspection
from monitor.alarms.board import FLOOD, Board
from monitor.alarms.delays import Change, Debouncer
from monitor.alarms.events import Event
from monitor.alarms.verdicts import Delays, Finding, Verdict
from monitor.arrays import Ints
from monitor.errors import InputError, listing, suggest
from monitor.plant import Plant
from monitor.stored import Tree
from monitor.times import SECOND, clock_time, format_duration, iso

Judgement = tuple[str, Delays, Sequence[Verdict]]
"""A source's name, its delays, and its verdicts on a block."""


class AlarmManager:
    """Decides what operators hear. Call `drain` for the events."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.board = Board(plant)
        self._sources: dict[str, Debouncer] = {}

    def drain(self) -> list[Event]:
        events, self.board.events = self.board.events, []
        return events

    def judge(self, first: int, times: Ints, judgements: Sequence[Judgement]) -> None:
        """Apply all verdicts on a block, whose row 0 is sample `first`, in the order of time."""
        changes: list[Change] = []
        for source, delays, verdicts in judgements:
            changes += self._source(source).changes(verdicts, delays, times)
        changes.sort(key=lambda change: change.row)
        done = 0
        for row, source, key, explanation in changes:
            self._pass_time(first, times, done, row + 1)
            done = row
            self.move_to(int(times[row]), first + row)
            if explanation is None:
                self.board.release(key, source)
                continue
            finding = explanation if isinstance(explanation, Finding) else explanation(row)
            self.board.hold(key, source, replace(finding, stages=finding.stages or (source,)))
        self._pass_time(first, times, done, len(times))

    def move_to(self, time: int, sample: int) -> None:
        """Set the time and sample number of the events that follow."""
        self.board.now, self.board.sample = time, sample

    def withdraw(self, source: str, why: str, keys: Container[str] | None = None) -> None:
        """Clear a source's alarms, or just these, for a reason other than normal readings."""
        for key in [*self._source(source).pending, *self.board.alarms]:
            if keys is None or key in keys:
                self._source(source).forget(key)
                self.board.release(key, source, why)

    def withdraw_all_but(self, sources: Container[str], why: str) -> None:
        """Clear the alarms of sources that are gone, since nothing else ever would."""
        for source in [name for name in self._sources if name not in sources]:
            self.withdraw(source, why)
            del self._sources[source]

    def act(self, action: Action) -> None:
        """Carry out an operator's action, or say why not and change nothing."""
        board, target = self.board, action.target
        alarm = board.find(target)
        details: dict[str, Any] = {"by": action.by, "note": action.note}
        match action.verb:
            case "acknowledge":
                _require(target, list(board.alarms), "a current alarm")
                if alarm.acknowledged:
                    return
                alarm.acknowledged = True
                if not alarm.active:
                    del board.alarms[target]
                kind, words = "acknowledged", "acknowledged"
            case "shelve":
                _require(target, [*board.alarms, *board.shelved], "a current alarm")
                until = board.shelved[target] = self._end_of_shelving(action)
                details["until"] = iso(until)
                kind = "shelved"
                words = f"shelved until {clock_time(until, action.time, self.plant.timezone)}"
            case "unshelve":
                _require(target, list(board.shelved), "shelved")
                del board.shelved[target]
                kind, words = "unshelved", "unshelved"
            case "remove_from_service":
                if target in board.out_of_service:
                    return
                _require(target, [*board.alarms, *self.plant.inputs], "a current alarm or a tag")
                board.out_of_service.append(target)
                kind, words = "out_of_service", "taken out of service"
            case "return_to_service":
                _require(target, board.out_of_service, "out of service")
                board.out_of_service.remove(target)
                kind, words = "in_service", "returned to service"
        by = f" by {action.by}" if action.by else ""
        board.emit(kind, alarm, f"{self.plant.label(target)} was {words}{by}.", details)
        if kind == "out_of_service":
            self._clear_tag(target, "Taken out of service", ("instrument", "data"))
        board.expire()

    def record(self, inspection: Inspection, details: Mapping[str, Any]) -> None:
        """Note an inspection. Whatever it found, the instrument is sound from here on."""
        found = "had failed, and is repaired" if inspection.failed else "is sound"
        message = f"{self.plant.label(inspection.tag)} was inspected: it {found}."
        facts = {"failed": inspection.failed, "by": inspection.by, "note": inspection.note}
        about = self.board.describe(
            f"instrument:{inspection.tag}", Finding("instrument", (inspection.tag,), message)
        )
        self.board.emit("inspected", about, details={**facts, **details})
        self._clear_tag(inspection.tag, "Inspected", ("instrument",))

    def listing(self) -> list[dict[str, Any]]:
        """Return the current alarms as JSON, the most urgent first."""
        board, urgency = self.board, ("high", "medium", "low")
        alarms = sorted(
            board.alarms.values(),
            key=lambda a: (not a.active, a.acknowledged, urgency.index(a.priority), -a.since),
        )
        return [
            {
                "unit": self.plant.name,
                "alarm": alarm.key,
                "state": board.state(alarm),
                "active": alarm.active,
                "acknowledged": alarm.acknowledged,
                "category": alarm.category,
                "priority": alarm.priority,
                "since": iso(alarm.since),
                "shelved_until": iso(until) if (until := board.shelved.get(alarm.key)) else None,
                "chattering": any(source.chatters(alarm.key) for source in self._sources.values()),
                "tags": list(alarm.tags),
                "stages": list(alarm.stages),
                "message": alarm.message,
                "details": alarm.details,
            }
            for alarm in alarms
        ]

    def save(self) -> Tree:
        sources = {name: source.save() for name, source in self._sources.items()}
        return {"board": self.board.save(), "sources": sources}

    def restore(self, state: Tree) -> None:
        self.board.restore(state["board"])
        for name, saved in state["sources"].items():
            self._source(name).restore(saved)

    def _source(self, name: str) -> Debouncer:
        if name not in self._sources:
            settings = self.plant.alarms
            window = settings.chatter_window
            if window is None:
                window = max(600.0, 120 * self.plant.period)
            self._sources[name] = Debouncer(name, settings.chatter_count, round(window * SECOND))
        return self._sources[name]

    def _pass_time(self, first: int, times: Ints, start: int, stop: int) -> None:
        while (deadline := self.board.deadline()) is not None:
            due = np.flatnonzero(times[start:stop] >= deadline)
            if not len(due):
                return
            start += int(due[0])
            self.move_to(int(times[start]), first + start)
            self.board.expire()

    def _end_of_shelving(self, action: Action) -> int:
        longest = self.plant.alarms.max_shelve
        if not 0 < action.duration <= longest:
            raise InputError(
                f"Shelving needs a duration of at most {format_duration(longest)} "
                "(alarms.max_shelve). For longer, take the alarm out of service."
            )
        return action.time + round(action.duration * SECOND)

    def _clear_tag(self, tag: str, why: str, categories: Container[str]) -> None:
        for alarm in list(self.board.alarms.values()):
            if alarm.category in categories and alarm.tags == [tag] and alarm.key != FLOOD:
                for source in list(alarm.holders):
                    self.withdraw(source, why, [alarm.key])


def _require(target: str, choices: Sequence[str], what: str) -> None:
    if target not in choices:
        hint = suggest(target, choices) or (f" These are: {listing(choices)}." if choices else "")
        raise InputError(f"{target[:200]!r} is not {what}.{hint}")
