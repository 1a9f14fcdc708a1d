"""Telling a gateway's wrong clock from old messages, and setting its times right."""

from dataclasses import astuple, dataclass

from connectors.payloads.notices import Notices
from monitor.core.stored import Tree
from monitor.core.times import SECOND, format_duration
from monitor.plant.unit import MAX_TAGS

FEW = 3
SHORTEST = 3 * SECOND // 2  # in which a few messages can show that they keep pace
LONG = 10 * SECOND  # in which two can
NOTICEABLE = 60 * SECOND  # for a clock that all of a unit's sources share


@dataclass(slots=True)
class SourceClock:
    """One source's times, against their arrival."""

    stamp: int
    received: int
    anchor: int
    """Its offset when it began to keep pace with the wall clock."""
    since: int
    count: int = 1
    shift: int = 0
    """What is added to its times."""

    @property
    def offset(self) -> int:
        return self.stamp - self.received

    @property
    def steady(self) -> bool:
        """Whether it keeps pace, as a wrong clock does, and a backlog or a replay does not."""
        elapsed = self.received - self.since
        enough = elapsed >= (SHORTEST if self.count >= FEW else LONG)
        return enough and abs(self.offset - self.anchor) <= elapsed / 4


class Skew:
    """Moves the times of sources that keep differing from the one nearest to the wall clock."""

    def __init__(self, notices: Notices, max_delay: float) -> None:
        self._notices, self._delay = notices, round(max_delay * SECOND)
        self._clocks: dict[str, SourceClock] = {}
        self._reference = ""
        self._known = 0  # the latest shift: one gateway often has many topics

    def tolerance(self, period: int) -> int:
        """Return the difference between clocks that does no harm, as a sample waits so long."""
        return max(self._delay, period, 2 * SECOND)

    def shift(self, name: str) -> int:
        return self._clocks[name].shift if name in self._clocks else 0

    def observe(self, name: str, stamp: int, received: int, period: int) -> int:
        """Take a message's newest time. Return how far it is ahead of a clock that is trusted."""
        if (clock := self._clocks.get(name)) is None:
            if len(self._clocks) > 2 * MAX_TAGS:
                self._clocks = {key: one for key, one in self._clocks.items() if one.shift}
            clock = self._clocks[name] = SourceClock(stamp, received, stamp - received, received)
        elif stamp != clock.stamp:
            clock.stamp, clock.received, clock.count = stamp, received, clock.count + 1
            if abs(stamp - received - clock.anchor) > max(2 * SECOND, period // 4):
                clock.anchor, clock.since, clock.count = stamp - received, received, 1
        reference = self._choose(name, clock, period)
        if reference is clock:
            if clock.count >= FEW and abs(clock.anchor) > NOTICEABLE:
                self._tell_of_all(name, clock)
            return 0
        skew = clock.offset - (reference.offset if reference else 0)
        tolerance = self.tolerance(period)
        trusted = not reference or reference.steady or abs(reference.offset) <= tolerance
        if abs(skew) <= (tolerance / 2 if clock.shift else tolerance):
            clock.shift = 0
        elif trusted and abs(skew + clock.shift) > tolerance:
            if self._known and abs(skew + self._known) <= tolerance / 2:
                clock.shift = self._known
            elif clock.steady:
                whole = period >= SECOND  # whole seconds keep it in step with the others' scans
                clock.shift = self._known = -round(skew, -9) if whole else -skew
        return skew if reference and reference.steady and skew + clock.shift > tolerance else 0

    def _choose(self, name: str, clock: SourceClock, period: int) -> SourceClock | None:
        reference = self._clocks.get(self._reference)
        if reference is clock:
            return clock
        if reference and abs(clock.received - reference.received) > max(10 * period, NOTICEABLE):
            reference = None
        margin = self.tolerance(period)
        nearer = not reference or abs(clock.offset) < abs(reference.offset) - margin
        if nearer and not clock.shift:
            self._reference = name
            return clock
        return reference

    def _tell_of_all(self, name: str, clock: SourceClock) -> None:
        lasting = clock.received - clock.since >= LONG and clock.steady
        if lasting and self._notices.is_first(f"clock {round(clock.anchor / (10 * NOTICEABLE))}"):
            self._notices.tell(
                "clock",
                f"The times on {name:.200} are {difference(clock.anchor)} this computer's clock. "
                "They are used as they are. Check both clocks, and the plant file's timezone.",
                seconds=round(clock.anchor / SECOND),
            )

    def save(self) -> Tree:
        clocks = {name: astuple(clock) for name, clock in self._clocks.items()}
        return {"clocks": clocks, "reference": self._reference, "known": self._known}

    def restore(self, state: Tree) -> None:
        self._clocks = {name: SourceClock(*saved) for name, saved in state["clocks"].items()}
        self._reference, self._known = state["reference"], state["known"]


def difference(offset: int) -> str:
    return f"{format_duration(abs(offset) / SECOND)} {'ahead of' if offset > 0 else 'behind'}"
