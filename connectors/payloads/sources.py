"""Whether each topic or device is still alive, and still sends what it did."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields

import numpy as np

from connectors.payloads.collector import Collector
from connectors.payloads.notices import Notices
from connectors.payloads.parts import Part
from connectors.readings.assembler import NEVER, PACE_INTERVALS, PACE_READINGS
from monitor.core.errors import listing
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND, format_duration
from monitor.plant import Plant

FEW = 3
OVERDUE = 2.5  # of its longest recent interval: too few held samples to pass for an upset
DEAD = 10  # of its mean intervals
_FADING = 0.98  # of the longest interval, with each new one
_FOR_EVER = -NEVER


@dataclass(slots=True)
class Source:
    """What a topic, or a device on one, has shown of itself."""

    columns: list[int] = field(default_factory=list)
    last: int = NEVER
    arrived: int = 0
    intervals: int = 0
    mean: float = 0.0
    longest: float = 0.0
    repeats: bool = False
    """Whether it has sent a value that had not changed, and so does not send only on change."""
    tells_death: bool = False
    holds: bool = False
    usual: list[int] = field(default_factory=list)
    """The columns of its last message."""
    same: int = 0
    """The messages in a row that had just those."""
    absent: list[list[int]] = field(default_factory=list)
    """Columns that it has stopped sending, each with the messages since."""

    @property
    def cyclic(self) -> bool:
        return self.repeats or self.intervals >= PACE_INTERVALS

    def patience(self, period: int) -> int | None:
        """Return the time with no message after which its values no longer stand."""
        known = self.intervals >= PACE_READINGS
        steady = self.intervals >= FEW and self.longest <= 1.25 * self.mean
        if self.tells_death or not (known or (steady and self.cyclic)):
            return None
        if self.cyclic:
            return round(OVERDUE * max(self.longest, period))
        return round(PACE_INTERVALS * max(self.mean, period))


def _values(source: Source) -> Tree:
    values = ((one.name, getattr(source, one.name)) for one in fields(source))
    return {name: value.copy() if isinstance(value, list) else value for name, value in values}


class Sources:
    """Makes the tags of a source that has stopped missing, while the others go on.

    Held, they would part from the tags that still move, and look like an upset. A tag's own
    `max_age` overrides all of this.
    """

    def __init__(self, plant: Plant, collector: Collector, notices: Notices) -> None:
        self._assembler, self._notices = collector.assembler, notices
        ages = (plant.tags[tag].max_age for tag in plant.inputs)
        self.ages = {c: round(age * SECOND) for c, age in enumerate(ages) if age is not None}
        self._all: dict[str, Source] = {}
        self._homes: dict[int, str] = {}
        self._ends: dict[int, int] = {}  # when each column's value ends, unless more comes
        self._outages: list[list[int]] = []  # column, from, until: for samples that are still open
        self._retained: dict[int, int | None] = {}  # the time of a column's only value
        self._next_look = NEVER
        collector.finish = self._finish

    def __getitem__(self, name: str) -> Source:
        return self._all.get(name) or self._all.setdefault(name, Source())

    def columns(self, name: str) -> list[int]:
        return self._all[name].columns if name in self._all else []

    def assign(self, name: str, columns: Iterable[int]) -> None:
        for column in columns:
            if self._homes.get(column) != name:
                self._release(column)
                self._homes[column] = name
                self[name].columns.append(column)
                self._assembler.hold([column] if self[name].holds else [])

    def hold(self, name: str) -> None:
        """Keep a source's values for as long as it lives, as it tells of every change."""
        if (source := self._all.get(name)) and not source.holds:
            source.holds = True
            self._assembler.hold(source.columns)

    def _release(self, column: int) -> None:
        if (name := self._homes.pop(column, None)) is not None:
            self._all[name].columns.remove(column)
            if not self._all[name].columns:
                del self._all[name]
                self._notices.end("source", name)

    def hear(self, part: Part, received: int) -> None:
        """Take note of readings that have a place in the stream."""
        for column in part.columns if self._retained else ():
            if (time := self._retained.pop(column, None)) is not None:
                self._ends[column] = time + PACE_INTERVALS * self._assembler.period
        if (source := self._all.get(part.source)) is None or not source.columns:
            return
        period, step = self._assembler.period, part.time - source.last
        if step > period / 4:  # a smaller one is within a scan
            if source.last != NEVER:
                interval = max(step, received - source.arrived)  # it may send in batches
                source.intervals += 1
                source.mean += (step - source.mean) / min(source.intervals, 50)
                source.longest = max(interval, _FADING * source.longest)
            source.last, source.arrived = part.time, received
            self._notices.end("source", part.source)
        patience = source.patience(period) if len(self._all) > 1 else None
        end = _FOR_EVER if patience is None else source.last + patience
        for column in source.columns if step > period / 4 else part.columns:
            if self._ends.get(column, _FOR_EVER) < part.time:
                self._outages.append([column, self._ends[column], part.time])
            if column not in self.ages:
                self._ends[column] = end
        self._next_look = min(self._next_look, end)

    def retain(self, columns: Iterable[int], time: int | None) -> None:
        """Take note of retained values, which say nothing of whether their source lives."""
        for column in columns:
            if column not in self.ages and column not in self._homes:
                self._retained[column] = time

    def compare(self, name: str, columns: Collection[int], *, rows: bool) -> None:
        """Look for tags that have gone from a source whose messages bring all that it has."""
        source = self[name]
        if source.same >= FEW:
            source.absent += [[column, 0] for column in source.usual if column not in columns]
        same = len(columns) == len(source.usual) and all(c in columns for c in source.usual)
        source.usual, source.same = list(columns), source.same + 1 if same else 1
        absent = [[column, count + 1] for column, count in source.absent if column not in columns]
        source.absent = [entry for entry in absent if entry[1] < FEW]
        for column, count in absent:
            ours = self._homes.get(column) == name and column not in self.ages
            if count >= FEW and ours and (rows or source.cyclic):
                self.vanish(name, [column])
                self._release(column)
                if not rows:
                    self._ends[column] = source.last

    def vanish(self, name: str, columns: Iterable[int]) -> None:
        for tag in self._tags(columns):
            if self._notices.is_first(f"vanished {tag}"):
                self._notices.gather("vanished_tags", name, [tag])

    def die(self, name: str) -> None:
        """Take note of a source that is known to have gone."""
        if tags := self._tags(self.columns(name)):
            message = f"{name:.200} has gone offline, so {listing(tags, 5)} count as missing."
            self._notices.stand("source", name, message, tags)

    def restart(self, name: str | None = None) -> None:
        """Forget the times of a source whose clock has jumped, or those of all."""
        for source in [s for key, s in self._all.items() if name in (key, None)]:
            source.last = NEVER
        if name is None:
            self._ends = {c: NEVER for c in self._ends if c not in self._homes}
            self._outages, self._next_look = [], NEVER

    def _tags(self, columns: Iterable[int]) -> list[str]:
        return [self._assembler.tags[column] for column in columns]

    def _finish(self, block: Samples) -> None:
        """Take out of assembled samples what no longer stands."""
        times, values, last = block.times, block.values, int(block.times[-1])
        for column, end in self._ends.items():
            if end < last:
                values[times > end, column] = np.nan
        for column, start, stop in self._outages:
            values[(times > start) & (times < stop - self._assembler.slack), column] = np.nan
        self._outages = [outage for outage in self._outages if outage[2] > last]
        for column, given in self._retained.items():
            time = self._retained[column] = int(times[0]) if given is None else given
            if (end := time + PACE_INTERVALS * self._assembler.period) < last:
                values[times > end, column] = np.nan
                if self._notices.is_first(f"retained {(tags := self._tags([column]))}"):
                    self._notices.gather("retained", "", tags)
        if last > self._next_look:
            self._look(last)
        self._note_stale(last)

    def _look(self, now: int) -> None:
        period, self._next_look = self._assembler.period, _FOR_EVER
        for name, source in self._all.items():
            if (patience := source.patience(period)) is None or source.last == NEVER:
                continue
            allowed = min(self.ages.get(column, 0) for column in source.columns)
            wait = round(max(patience, DEAD * max(source.mean, period), allowed))
            if now <= source.last + wait:
                self._next_look = min(self._next_look, source.last + wait)
            elif len(self._all) > 1:
                tags = self._tags(source.columns)
                message = (
                    f"Nothing has come on {name:.200} for {format_duration(wait / SECOND)}, "
                    f"while the other sources go on. It brings {listing(tags, 5)}."
                )
                self._notices.stand("source", name, message, tags)

    def _note_stale(self, now: int) -> None:
        stale = self._assembler.stale
        for column in np.flatnonzero(stale).tolist():
            name = self._homes.get(column)
            alive = name and now - self._all[name].last < DEAD * max(self._all[name].mean, 1)
            if name and alive and column not in self.ages:
                self.vanish(name, [column])
        stale[:] = 0

    def save(self) -> Tree:
        return {
            "sources": {name: _values(source) for name, source in self._all.items()},
            "ends": list(self._ends.items()),
            "outages": self._outages,
            "retained": list(self._retained.items()),
        }

    def restore(self, state: Tree, places: list[int]) -> None:
        """Go on from `save`. `places` has each saved tag's present column, or -1."""

        def moved(entries: list[list[int]]) -> list[list[int]]:
            kept = ([places[column], *rest] for column, *rest in entries if places[column] >= 0)
            return [entry for entry in kept if entry[0] not in self.ages]

        for name, saved in state["sources"].items():
            source = Source(**saved)
            source.columns = [places[c] for c in source.columns if places[c] >= 0]
            source.usual = [places[c] for c in source.usual if places[c] >= 0]
            source.absent = moved(source.absent)
            self._homes |= dict.fromkeys(source.columns, name)
            if source.columns:
                self._all[name] = source
                self._assembler.hold(source.columns if source.holds else [])
            else:
                self._notices.end("source", name)
        self._ends = {entry[0]: entry[1] for entry in moved(state["ends"])}
        self._retained = {entry[0]: entry[1] for entry in moved(state["retained"])}
        self._outages = moved(state["outages"])
