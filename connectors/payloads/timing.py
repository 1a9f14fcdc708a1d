"""Giving readings their times: as sent, set right, or the present where a value is sent again."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from connectors.payloads.collector import Collector
from connectors.payloads.notices import Notices
from connectors.payloads.parts import Message, Part, Role, load_part, save_part
from connectors.payloads.period import Period
from connectors.payloads.skew import Skew, difference
from connectors.payloads.sources import Sources
from connectors.payloads.timeline import Timeline
from connectors.readings.assembler import NEVER, PACE_INTERVALS
from connectors.readings.timestamps import DAY
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant

Groups = dict[int | None, dict[int, float]]
"""Values by time and column."""

QUEUED = 5  # untimed messages in a row, each far sooner than usual, that were a queue
MOST_DOUBTFUL = 200
_SLOW = 60 * SECOND  # stands in for a period that is not known yet
_OLDER = " (its older times)"


class Doubtful(NamedTuple):
    """A part that was out of line, and may prove to be from a wrong clock, or beside one."""

    clock: str
    part: Part
    received: int


class Timing:
    """Stands between a message's readings and the timeline."""

    def __init__(
        self,
        plant: Plant,
        collector: Collector,
        sources: Sources,
        notices: Notices,
        reject: Callable[[str, str], None],
    ) -> None:
        self._collector, self._sources = collector, sources
        self._notices, self._reject = notices, reject
        self.timeline = Timeline(plant, collector, sources, notices, reject)
        self.measure = None if plant.sample_period else Period()
        collector.assembler.fills_lulls = not self.measure
        self._skew = Skew(notices, plant.input.max_delay)
        self._said: dict[int, tuple[int, float]] = {}  # each column's latest time, and value
        self._anchor = NEVER, 0  # the newest time of a true reading, and its arrival
        self._doubtful: list[Doubtful] = []
        self._arrivals: dict[str, list[int]] = {}  # untimed: the last, the usual step, the run

    @property
    def _period(self) -> int:
        return self._collector.assembler.period

    def offer_row(self, source: str, time: int, values: Sequence[float], message: Message) -> None:
        """Take a whole sample from the only source, with less ado than `offer`."""
        part = Part("row", time, range(len(values)), values, _digest(message, time), source)
        self._skew.observe(source, time, message.received, self._period)
        self._pass_on(part, message.received)

    def offer(self, sources: Mapping[str, Groups], role: Role, message: Message) -> None:
        """Take the readings of one message, by their source."""
        stamps = [time for groups in sources.values() for time in groups if time is not None]
        newest = max(stamps, default=0)
        counts = _counts(sources)
        parts: list[tuple[str, Part]] = []
        repeats: dict[str, dict[int, float]] = {}
        for source, groups in sources.items():
            if role == "piece" and not message.retained:
                repeats[source] = self._take_repeats(source, groups, counts)
            # A value that has not changed for long may come with the time of its last change.
            older: Groups = {
                time: groups.pop(time)
                for time, group in (list(groups.items()) if len(stamps) > 1 else ())
                if role != "row" and time is not None and time < newest - self.timeline.leap
                if all(counts[column] == 1 for column in group)
            }
            for clock, some in ((source + _OLDER, older), (source, groups)):
                if some:
                    parts += [(clock, p) for p in self._parts(source, clock, some, role, message)]
        parts.sort(key=lambda entry: entry[1].time)
        for clock, part in parts:
            old = clock != part.source and part.time < parts[-1][1].time - self.timeline.leap
            if message.retained:
                self._take_retained(part, message)
            elif old:
                self._take_old(clock, part, message)
            elif part is parts[-1][1]:
                self._take(clock, self._joined(part, repeats.get(part.source, {})), message)
            else:
                self._take(clock, part, message)
        for source, values in repeats.items():
            if values and not self._confirm(source, values, message) and not parts:
                self._reject("repeated", "It has come before.")

    def keep_alive(self, source: str, message: Message) -> None:
        """Take word that a source's values have not changed."""
        columns = self._sources.columns(source)
        said = ((column, *self._said[column]) for column in columns if column in self._said)
        until = self._anchor[0] - self._skew.shift(source)  # what is later is still held
        if values := {column: value for column, time, value in said if time <= until}:
            self._sources[source].repeats = True
            self._confirm(source, values, message)

    def _take_repeats(
        self, source: str, groups: Groups, counts: dict[int, int]
    ) -> dict[int, float]:
        """Remove and return the values that come again with the time that they had before."""
        found = {}
        for time, group in list(groups.items()):
            for column, value in list(group.items()):
                stamp, before = self._said.get(column, (NEVER, math.nan))
                if stamp == time and counts[column] == 1:
                    found[column] = group.pop(column)
                    self._note_stopped_clock(source, column, stamp, abs(value - before) > 0)
                    self._said[column] = stamp, value
                elif value == before and stamp != time:
                    self._sources[source].repeats = True
            if not group:
                del groups[time]
        return found

    def _note_stopped_clock(self, source: str, column: int, stamp: int, changed: bool) -> None:
        time, arrived = self._anchor
        old = time + self._notices.now - arrived - stamp > self.timeline.leap
        if changed and old and self._notices.is_first(f"stopped clock {source}"):
            self._notices.tell(
                "clock",
                f"The clock behind {source:.200} seems to stand still: values change, and their "
                "time does not. They take the time of their arrival.",
                [self._collector.assembler.tags[column]],
            )

    def _parts(
        self, source: str, clock: str, groups: Groups, role: Role, message: Message
    ) -> list[Part]:
        stamps, received = [time for time in groups if time is not None], message.received
        live = bool(groups) and not message.retained
        shift = self._correction(clock, stamps, groups, received) if live else 0
        if live and not stamps:
            self._note_queue(source, groups[None], role, received)
        parts = []
        for stamp, group in groups.items():
            time = received if stamp is None else stamp + shift
            if stamp is None and 0 <= self._collector.front - time < 10**6:
                time = self._collector.front + 1  # the wall clock is too coarse to tell them apart
            mark = None if stamp is None else _digest(message, stamp)
            parts.append(Part(role, time, list(group), list(group.values()), mark, source))
            said = time if stamp is None else stamp
            for column, value in group.items() if role != "birth" else ():
                later = said > self._said.get(column, (NEVER,))[0]
                if (later or self._collector.is_fresh(column, time)) and live:
                    self._said[column] = said, value
        return parts

    def _correction(self, clock: str, stamps: list[int], groups: Groups, received: int) -> int:
        """Return what to add to a source's times."""
        before, newest = self._skew.shift(clock), max(stamps, default=received)
        ahead = self._skew.observe(clock, newest, received, self._period)
        if (shift := self._skew.shift(clock)) != before:
            tags = [self._collector.assembler.tags[c] for group in groups.values() for c in group]
            self._set_right(clock, newest + before, shift - before, list(dict.fromkeys(tags)))
        # Nothing is read in the future, so such a time is wrong even before its clock is known.
        return -ahead if ahead and stamps and newest - min(stamps) < ahead / 2 else shift

    def _set_right(self, clock: str, time: int, change: int, tags: list[str]) -> None:
        """Follow a change of a source's shift, whose newest reading would have had this time."""
        source, shift = clock.removesuffix(_OLDER), self._skew.shift(clock)
        self._notices.end("clock", clock)
        if not shift:
            return
        self._notices.stand(
            "clock",
            clock,
            f"The clock behind {source:.200} is {difference(-shift)} the others: check it and its "
            f"time zone. Meanwhile the times of {listing(tags, 5)} are set right by that much.",
            tags,
        )
        self._notices.retract("backfill", source)
        self._sources.restart(source)
        last = self.timeline.last
        led = last is not None and abs(last - time) < abs(last - time - change)
        led = led and abs(change) > self.timeline.leap
        again = [one for one in self._doubtful if (one.clock == clock) != led]
        self._doubtful = [one for one in self._doubtful if one.clock != clock and not led]
        recent = []
        for _, part, received in again:
            moved = part._replace(time=part.time + (0 if led else change))
            if abs(moved.time - time - change) <= self.timeline.leap:
                self._notices.retract("backfill", part.source)
                recent.append((moved, received))
        if led:
            self.timeline.restart(min([time + change, *(part.time for part, _ in recent)]))
        for part, received in recent:
            if self._collector.is_news(part):
                self.timeline.offer(part, received)

    def _note_queue(self, source: str, group: dict[int, float], role: Role, received: int) -> None:
        """Messages with no time that come all at once were not read all at once."""
        if (seen := self._arrivals.get(key := f"{source} {min(group)}")) is None:
            if len(self._arrivals) > 4 * len(self._collector.assembler.tags):
                self._arrivals.clear()
            self._arrivals[key] = [received, self._period, 0, received]
            return
        last, usual, run, began = seen
        step = abs(received - last)
        if step >= min(usual, self._period, SECOND) / 20:
            seen[:] = received, (usual + step) // 2, 0, received
        elif received - began > 60 * SECOND:  # no queue, but a source that is always so fast
            seen[:] = received, step, 0, received
        else:
            seen[0], seen[2] = received, run + 1
            count = 0 if run + 2 < QUEUED else QUEUED if run + 2 == QUEUED else 1
            for _ in range(count - (count > 1)) if role != "row" else ():
                self._reject("untimed", "")
            if count:
                tags = (self._collector.assembler.tags[column] for column in group)
                self._notices.gather("queue", source, tags, count=count)

    def _joined(self, part: Part, repeats: dict[int, float]) -> Part:
        """Move into a part the values that its message confirms at that time."""
        if not repeats:
            return part
        shift = self._skew.shift(part.source)
        columns = [column for column in repeats if self._said[column][0] + shift < part.time]
        if not columns or not self._collector.is_news(part):
            return part
        self._sources[part.source].repeats = True
        values = [*part.values, *map(repeats.pop, columns)]
        return part._replace(columns=[*part.columns, *columns], values=values)

    def _confirm(self, source: str, values: dict[int, float], message: Message) -> bool:
        """Renew values that still stand, and say whether that was news."""
        period, (time, arrived), last = self._period, self._anchor, self.timeline.last
        if time == NEVER or last is None:
            return False
        # It stays short of the present, so that it never gets in the way of a true reading.
        now = time + max(message.received - arrived - period // 4, 0) // period * period
        part = Part("piece", now, list(values), list(values.values()), None, source)
        earlier = part._replace(role="standing", time=now - period // 2)
        if now >= last + period // 2:  # nothing else moves time on
            self.timeline.offer(part, message.received)
        elif self._collector.is_news(earlier):
            self._collector.add(earlier, message.received)
            self._sources.hear(part, message.received)
        else:
            return False
        return True

    def _take(self, clock: str, part: Part, message: Message) -> None:
        last, received = self.timeline.last, message.received
        if part.role == "row":
            part = self._collector.shaped(part)
        elif last is not None and abs(part.time - last) > self._skew.tolerance(self._period):
            recent = received - 3 * max(self._period, 5 * SECOND)
            kept = [one for one in self._doubtful[-MOST_DOUBTFUL:] if one.received > recent]
            self._doubtful = [*kept, Doubtful(clock, part, received)]
        self._pass_on(part, received)
        if part.time == self.timeline.last or abs(part.time - received) < self._period:
            self._anchor = part.time, received

    def _pass_on(self, part: Part, received: int) -> None:
        if self.measure and not self.measure.settled and self.measure.observe(part):
            self._retime()
        self.timeline.offer(part, received)

    def _retime(self) -> None:
        if self.measure and self.measure.found:
            self._collector.retime(self.measure.found)
            self.timeline.reconsider()
            self._notices.changed = True  # so that the caller looks at the period, just here

    def _take_old(self, clock: str, part: Part, message: Message) -> None:
        if self._collector.is_news(part):
            self._collector.add(part._replace(role="standing"), message.received)
        else:
            self._take(clock, part, message)

    def _take_retained(self, part: Part, message: Message) -> None:
        """Take values that say nothing of the time now."""
        stamped, last = part.digest is not None, self.timeline.last
        if part.role == "row":
            if last is not None:
                self._reject("repeated", "")
            elif message.received - part.time > PACE_INTERVALS * (
                _SLOW if self.measure else self._period
            ):
                self._reject("late", "It is an old retained message.")
                tags = (self._collector.assembler.tags[column] for column in part.columns)
                self._notices.gather("retained", "", tags)
            else:
                self._take(part.source, part, message)
        elif stamped and part.time > max(message.received, last or 0) + DAY:
            self._reject("future", "One of its times is far ahead.")
        elif stamped or not any(map(self._collector.heard, part.columns)):
            self._collector.add(part._replace(role="standing"), message.received)
            if part.role == "piece":
                self._sources.retain(part.columns, part.time if stamped else None)

    def save(self) -> Tree:
        return {
            "period": self.measure and self.measure.save(),
            "skew": self._skew.save(),
            "said": [[column, *said] for column, said in self._said.items()],
            "anchor": self._anchor,
            "doubtful": [[clock, save_part(part), at] for clock, part, at in self._doubtful],
            "arrivals": self._arrivals,
        }

    def restore(self, state: Tree, places: list[int], move: Callable[[Part], Part]) -> None:
        """Go on from `save`, before the collector does. `places` and `move` follow the tags."""
        if self.measure and state["period"]:
            self.measure.restore(state["period"])
            self._retime()
        self._skew.restore(state["skew"])
        self._said = {places[c]: (time, v) for c, time, v in state["said"] if places[c] >= 0}
        self._anchor, self._arrivals = tuple(state["anchor"]), state["arrivals"]
        self._doubtful = [Doubtful(c, move(load_part(p)), at) for c, p, at in state["doubtful"]]

    def forget_clocks(self) -> None:
        """Start afresh with other sources."""
        self._skew.restore({"clocks": {}, "reference": "", "known": 0})
        self._notices.end("clock")


def _counts(sources: Mapping[str, Groups]) -> dict[int, int]:
    """Count each column's readings. A `Counter` is slow to make for a message with only one."""
    counts: dict[int, int] = {}
    for groups in sources.values():
        for group in groups.values():
            for column in group:
                counts[column] = counts.get(column, 0) + 1
    return counts


def _digest(message: Message, time: int) -> int:
    """Return what tells the same readings when they come again."""
    return _checksum(message.topic, message.payload) ^ (time % 4_294_967_291)


@lru_cache(maxsize=1)
def _checksum(topic: str, payload: bytes) -> int:
    return zlib.crc32(payload, zlib.crc32(topic.encode(errors="replace")))
