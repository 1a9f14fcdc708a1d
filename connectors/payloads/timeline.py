"""Telling a wrong timestamp from a real gap, and an old message from a clock that was set back."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from connectors.payloads.collector import Collector
from connectors.payloads.notices import Notices
from connectors.payloads.parts import Part, load_part, save_part
from connectors.payloads.sources import Sources
from connectors.readings.assembler import NEVER
from connectors.readings.timestamps import DAY
from monitor.core.stored import Tree
from monitor.core.times import SECOND, format_duration, iso
from monitor.plant import Plant
from monitor.stages.operation import GAP

REMEMBERED = 2048  # the digests of between once and twice so many messages are kept
FEW = 3  # successive times that confirm a gap
MANY = 50  # and that confirm a clock set back, or set years ahead
PATIENCE = 10 * SECOND  # a few that keep pace with the wall clock for so long do so too
MOST_HELD = 50_000  # values


class Held(NamedTuple):
    """A part that is out of line."""

    part: Part
    received: int
    counted: bool


class Timeline:
    """Passes on the parts that follow on, and holds the others until what comes next decides.

    Held parts are dropped when the stream goes on where it was, and all passed on when it does not.
    """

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
        self._delay = round(plant.input.max_delay * SECOND)
        self.last: int | None = None
        self.late: list[Part] = []
        """What came too late to be judged. The decoder takes it away."""
        self._received = 0
        self._support = 0  # the times accepted since the last jump
        self._step = 0  # the step of a stream that is far slower than its period says
        self._digests: list[set[int]] = [set(), set()]
        self._ends: list[int | None] = [None, None, None]  # first time, forgotten to, older set to
        self._held: list[Held] = []
        self._times: list[int] = []  # those of the held parts, each once, rising
        self._size = 0

    @property
    def leap(self) -> int:
        """The longest step that raises no doubt."""
        return max(GAP * self._collector.assembler.period, SECOND)

    def offer(self, part: Part, received: int) -> None:
        time, last = part.time, self.last
        news = self._collector.is_news(part)
        if last is None:
            ahead, behind = time > received + DAY, False
        else:
            reach = max(self.leap, GAP * self._step)
            ahead = time - last > reach + max(received - self._received, 0)
            behind = last - time > reach
        if news and not ahead and not behind:
            self._accept(part, received)
        elif any(part.digest in digests for digests in self._digests):
            self._reject("repeated", "It has come before.")
        elif news and behind and self._support >= FEW:
            self._accept(part, received)  # from a slow source; the value still stands
        elif not ahead and not behind and time == last:
            self._reject("repeated", f"Its time, {iso(time)}, has come before.")
        else:
            self._hold(part, received, ahead=ahead)

    def _accept(self, part: Part, received: int) -> None:
        if self.last is None or part.time > self.last:
            if self._held:
                self._drop()
            if self._support and part.time - (self.last or 0) <= self.leap:
                self._step = 0
            self.last, self._received = part.time, received
            self._support += 1
        elif part.role == "piece" and part.time <= self._collector.closed:
            self._reject("late", f"The sample at {iso(part.time)} was finished without it.")
            self.late.append(part)
            if self.last - part.time > self.leap + self._delay:
                self.note_backfill(part)
        self._remember(part)
        if part.role != "row":
            self._sources.hear(part, received)
        self._collector.add(part, received)

    def note_backfill(self, part: Part, fewest: int = FEW) -> None:
        """Tell of readings that came too late to be judged, unless it is only the odd message."""
        tags = (self._collector.assembler.tags[column] for column in part.columns)
        count, first = len(part.values), self._ends[0]
        if first is not None and first <= part.time < (self.last or 0) - self.leap:
            fewest = 1
        self._notices.gather("backfill", part.source, tags, part.time, count=count, fewest=fewest)

    def _remember(self, part: Part) -> None:
        if part.digest is None:
            return
        first = self._ends[0]
        self._ends[0] = part.time if first is None or part.time < first else first
        self._digests[0].add(part.digest)
        if len(self._digests[0]) >= REMEMBERED:
            self._digests = [set(), self._digests[0]]
            self._ends[1:] = self._ends[2], self.last

    def _hold(self, part: Part, received: int, *, ahead: bool) -> None:
        if self._held and self._is_ahead() != ahead:
            self._drop()
        elif self._held and self._times[-1] > part.time + self.leap:
            self._drop(after=part.time + self.leap)
        # What is almost surely wrong is counted at once, whatever comes of it.
        counted = self._is_wild(part.time, received) if ahead else self._support >= FEW
        if counted and ahead:
            self._reject("future", f"Its time, {iso(part.time)}, is years ahead.")
        elif counted:
            self._reject("late", f"Its time, {iso(part.time)}, is before the last sample's.")
            self.late.append(part)
            self.note_backfill(part)
        self._keep(Held(part, received, counted))
        room = max(MOST_HELD, MANY * len(self._collector.assembler.tags))
        if self._is_confirmed():
            self._follow()
        elif self._size > room or (len(self._times) > MANY and not self._keeps_pace()):
            self._drop()

    def _keep(self, entry: Held) -> None:
        self._held.append(entry)
        self._size += len(entry.part.values)
        if not self._times or entry.part.time > self._times[-1]:
            self._times.append(entry.part.time)

    def _is_ahead(self) -> bool:
        return self.last is None or self._times[0] > self.last

    def _is_wild(self, time: int, received: int) -> bool:
        return time > max(received, self.last or 0) + 365 * DAY

    def _keeps_pace(self) -> bool:
        waited = self._held[-1].received - self._held[0].received
        return waited / 2 <= self._times[-1] - self._times[0] <= 2 * waited

    def _is_confirmed(self) -> bool:
        count, time, received = len(self._times), self._times[0], self._held[-1].received
        if count >= FEW and received - self._held[0].received >= PATIENCE and self._keeps_pace():
            return True
        if self._is_ahead():
            return count >= (MANY if self._is_wild(time, received) else FEW)
        first, forgotten, _ = self._ends
        if first is not None and forgotten is not None and first <= time <= forgotten:
            return False  # it may have come before, too long ago to remember
        live = self._support >= FEW and abs((self.last or 0) - self._received) <= self.leap
        if live and first is not None and time >= first:
            return False  # the stream's clock is right, so this fills one of its gaps
        far = (self.last or 0) - time > self.leap
        return count >= MANY or (far and count > self._support)

    def _follow(self) -> None:
        held, times, ahead = self._held, self._times, self._is_ahead()
        self._held, self._times, self._size = [], [], 0
        start = min(entry.part.time for entry in held)
        for entry in held:
            self._notices.retract("backfill", entry.part.source)
        if not ahead:
            if self._support >= FEW:
                self._tell_of_step_back(held[0].part, (self.last or 0) - start)
            self._collector.rewind(start, discard=self._support < FEW)
            self._sources.restart()
        steps = [later - earlier for earlier, later in pairwise(times)]
        self._step = min(steps) if len(steps) >= FEW - 1 and min(steps) > self.leap else 0
        self.last, self._received, self._support = start - 1, held[0].received, 0
        for entry in held:
            self.offer(entry.part, entry.received)

    def _tell_of_step_back(self, part: Part, step: int) -> None:
        self._notices.tell(
            "clock",
            f"The times on {part.source:.200} have gone back by {format_duration(step / SECOND)}: "
            "its clock was set back, or it sends a backlog. They are judged as they come.",
            seconds=-round(step / SECOND),
        )

    def restart(self, time: int) -> None:
        """Go on from a time that is known to be right, where the stream's was wrong."""
        self._held, self._times, self._size = [], [], 0
        self._collector.rewind(time, discard=self._collector.closed == NEVER)
        self._sources.restart()
        self.last, self._received, self._step = time - 1, self._notices.now, 0

    def reconsider(self) -> None:
        """Offer the held parts again, now that the period is known."""
        held, self._held, self._times, self._size = self._held, [], [], 0
        for part, received, counted in held:
            if counted:
                self._keep(Held(part, received, counted))
            else:
                self.offer(part, received)

    def _drop(self, after: int = NEVER) -> None:
        held, self._held, self._times, self._size = self._held, [], [], 0
        for part, received, counted in held:
            if part.time <= after:
                self._keep(Held(part, received, counted))
            elif self.last is None or part.time > self.last:
                if not counted:
                    self._reject("future", f"An earlier time, {iso(part.time)}, was far ahead.")
            elif part.role != "row" and self._collector.is_news(part):
                self._collector.add(part._replace(role="standing"), self._received)
            elif not counted:
                self._reject("late", f"An earlier time, {iso(part.time)}, was past.")
                self.late.append(part)
                self.note_backfill(part)

    def tick(self, now: int) -> None:
        """Believe a gap of modest length once nothing has contradicted it for a while."""
        if self._held and self._is_ahead() and now - self._held[-1].received >= self._delay:
            if self.last is None:
                likely = len(self._times) >= FEW
            elif self.last <= now + self.leap < self._times[0]:
                likely = False  # it has not come yet
            else:
                periods = (self._times[0] - self.last) / self._collector.assembler.period
                likely = periods <= 1000 or (len(self._times) > 1 and self._times[0] < now + DAY)
            if likely:
                self._follow()

    def save(self) -> Tree:
        return {
            "marks": [self.last, self._received, self._support, self._step, list(self._ends)],
            "digests": [np.fromiter(digests, np.uint32) for digests in self._digests],
            "held": [
                [*save_part(part), received, counted] for part, received, counted in self._held
            ],
        }

    def restore(self, state: Tree, move: Callable[[Part], Part]) -> None:
        self.last, self._received, self._support, self._step, self._ends = state["marks"]
        self._digests = [set(digests.tolist()) for digests in state["digests"]]
        for *part, received, counted in state["held"]:
            self._keep(Held(move(load_part(part)), received, counted))
