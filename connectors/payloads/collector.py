"""Waiting for a sample's readings, and no longer than need be."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from connectors.payloads.parts import Part
from connectors.readings.assembler import NEVER, Assembler, Readings
from monitor.core.arrays import Ints
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.stages.operation import GAP

MOST_WAITING = 20_000  # readings; a stream played faster than this in `max_delay` waits less
_SOME_TIME = NEVER + 1  # marks a tag that has a value, but has not reported on the grid


class Collector:
    """Closes a grid time once every tag has reached it, or `max_delay` after the first has.

    Readings of every tag with one and the same time are a sample at that time, on the grid or not.
    """

    def __init__(self, plant: Plant) -> None:
        self.assembler = Assembler(plant, plant.inputs, plant.period)
        self.front = NEVER
        """The newest time of any reading."""
        self.closed = NEVER
        """The time of the last sample."""
        self.count = 0
        """The samples so far."""
        self.finish: Callable[[Samples], None] = lambda _: None
        """Has the last word on samples that are assembled from held values."""
        self._born: dict[int, int] = {}  # the time of a column's value from a birth
        self._delay = round(plant.input.max_delay * SECOND)
        self._known = bool(plant.inputs)  # whether all tags are known, so that none is awaited
        self._latest = [NEVER] * len(plant.inputs)
        self._waiting: dict[tuple[int, int], float] = {}  # by time and column
        self._arrivals: deque[list[int]] = deque()  # when the stream had reached what time
        self._first: int | None = None  # where the grid is to start
        self._scan = [NEVER, NEVER, 0]  # the last two times, and the tags heard at the later
        self._passed = 0  # tags that have reached the open grid time
        self._whole: tuple[int, Sequence[float], int] | None = None  # news for the assembler
        self._times: list[int] = []
        self._rows: list[Sequence[float]] = []

    def widen(self, tags: tuple[str, ...]) -> None:
        if new := tags[len(self._latest) :]:
            self._catch_up()
            self.assembler.widen(new)
            self._latest += [NEVER] * len(new)

    def heard(self, column: int) -> bool:
        return self._latest[column] != NEVER

    def lacked(self, columns: Iterable[int]) -> bool:
        """Whether the last sample had none of these columns."""
        self._catch_up()
        return bool(np.isnan(self.assembler.held[list(columns)]).all())

    def is_news(self, part: Part) -> bool:
        if part.role == "row":
            return part.time > self.front and part.time > self.closed
        return any(self.is_fresh(column, part.time) for column in part.columns)

    def is_fresh(self, column: int, time: int) -> bool:
        """Whether a reading is newer than the column's. A birth's time is only roughly right."""
        born = self._born.get(column, NEVER)
        return time > self._latest[column] and time >= born - GAP * self.assembler.period

    def shaped(self, part: Part) -> Part:
        """Give a row every column, in order."""
        if part.role != "row":
            return part
        values = [np.nan] * len(self._latest)
        for column, value in zip(part.columns, part.values, strict=True):
            values[column] = value
        return part._replace(columns=range(len(values)), values=values)

    def retime(self, period: int) -> None:
        """Go on with a period that has been measured."""
        self._catch_up()
        self.assembler.retime(period)
        self.assembler.fills_lulls = True
        if self.closed == NEVER:
            self.assembler.next = None
        self._passed = sum(latest >= self._next() for latest in self._latest)

    def add(self, part: Part, received: int) -> None:
        time = part.time
        if part.role == "row":
            if self._waiting:
                self._close(min(self._due(self.front), time - self.assembler.slack - 1))
            self._emit(time, part.values)
            return
        pairs = zip(part.columns, part.values, strict=True)
        fresh = {column: value for column, value in pairs if self.is_fresh(column, time)}
        self._waiting.update(((time, column), value) for column, value in fresh.items())
        if part.role != "standing":
            self._advance(time, received)
        if part.role == "piece":
            self._progress(time, list(fresh))
        else:
            for column in fresh:
                self._latest[column] = max(self._latest[column], _SOME_TIME)
        if part.role == "birth":
            self._born |= dict.fromkeys(fresh, time)
        if len(self._waiting) > MOST_WAITING + 4 * len(self._latest):
            self._relieve()

    def _advance(self, time: int, received: int) -> None:
        self._first = time if self._first is None else min(self._first, time)
        if time > self.front:
            self.front = time
            if self._arrivals and 0 <= received - self._arrivals[-1][0] < self._delay // 50:
                self._arrivals[-1][1] = time
            else:
                self._arrivals.append([received, time])

    def _progress(self, time: int, columns: list[int]) -> None:
        period, slack, width = self.assembler.period, self.assembler.slack, len(self._latest)
        following = self._next()
        for column in columns:
            self._passed += self._latest[column] < following <= time
            self._latest[column] = time
        if time > self._scan[1]:
            self._scan = [self._scan[1], time, 0]
        before, newest, heard = self._scan
        if time == newest:
            self._scan[2] = heard = heard + len(columns)
        if not self._known:
            return
        if heard == width and time == newest and time - max(before, self.closed) >= period - slack:
            values = [self._waiting.get((time, column), np.nan) for column in range(width)]
            if len(self._waiting) > width or (self.closed != NEVER and time > following + slack):
                self._close(time - period + slack)
            self._emit(time, values)
        elif self._passed >= width:
            self._close(min(self._latest))

    def _relieve(self) -> None:
        """Close the older half, and forget what has no place on the grid."""
        self._close(min(sorted(self._waiting)[len(self._waiting) // 2][0], self.front))
        if len(self._waiting) > MOST_WAITING + 2 * len(self._latest):
            newest = {column: time for time, column in sorted(self._waiting)}
            self._waiting = {(t, c): self._waiting[t, c] for c, t in newest.items()}

    def tick(self, now: int) -> None:
        if not self._arrivals or (overdue := now - self._delay) < self._arrivals[0][0]:
            return
        while len(self._arrivals) > 1 and self._arrivals[1][0] <= overdue:
            self._arrivals.popleft()
        received, time = self._arrivals[0]
        if len(self._arrivals) == 1:  # nothing newer has come, so time is taken to run on
            time = min(time + overdue - received, self._due(time))
        self._close(time)

    def rewind(self, time: int, *, discard: bool) -> None:
        """Go back to an earlier time. What waits is finished, or else only its values stand."""
        if not discard and self._waiting:
            self._close(self._due(self.front))
        self._catch_up()
        self.assembler.rewind(time)
        early = time - self.assembler.period
        self._waiting = {(min(t, early), c): v for (t, c), v in sorted(self._waiting.items())}
        self._latest = [min(latest, early) for latest in self._latest]
        self._arrivals.clear()
        self._born.clear()
        self.front = self.closed = NEVER
        self._first, self._scan, self._passed = None, [NEVER, NEVER, 0], 0

    def _emit(self, time: int, values: Sequence[float]) -> None:
        self._times.append(time)
        self._rows.append(values)
        self.count += 1
        self._whole = time, values, self._whole[2] + 1 if self._whole else 1
        self._latest = [time] * len(self._latest)
        self._waiting.clear()
        self._arrivals.clear()
        self.front = self.closed = time
        self._passed, self._known = 0, True

    def _catch_up(self) -> None:
        """Tell the assembler of whole samples, which pass it by for speed."""
        if self._whole:
            time, values, count = self._whole
            self.assembler.follow(time, np.array(values), count)
            self._whole = None

    def _next(self) -> int:
        if self._whole:
            return self._whole[0] + self.assembler.period
        return _SOME_TIME + 1 if self.assembler.next is None else self.assembler.next

    def _readings(self) -> Readings:
        keys = np.array(list(self._waiting), np.int64).reshape(-1, 2)
        order = np.argsort(keys[:, 0], kind="stable")
        return keys[order, 1], keys[order, 0], np.array(list(self._waiting.values()), float)[order]

    def _due(self, time: int) -> int:
        self._catch_up()
        if self.assembler.next is None and self._first is not None:
            times = self._readings()[1]
            self.assembler.start(self._first, np.append(times[times > self._first], self._first))
        return self.assembler.due(time)

    def _close(self, until: int) -> None:
        self._due(until)
        if self.assembler.next is None or until < self.assembler.next:
            return
        for block in self.assembler.build(self._readings(), until):
            self.finish(block)
            self.count += len(block)
            self._times += block.times.tolist()
            self._rows += list(block.values)
            self.closed, self._known = self._times[-1], True
        following = self.assembler.next
        used = following - self.assembler.period
        self._waiting = {key: value for key, value in self._waiting.items() if key[0] > used}
        self._passed = sum(latest >= following for latest in self._latest)

    def take(self) -> Samples:
        tags = self.assembler.tags
        if self._rows and all(len(row) == len(tags) for row in self._rows):
            values = np.array(self._rows, np.float64)
        else:
            values = np.full((len(self._rows), len(tags)), np.nan)
            for target, row in zip(values, self._rows, strict=True):
                target[: len(row)] = row  # an earlier row lacks the tags that came since
        times = np.array(self._times, np.int64)
        self._times, self._rows = [], []
        return Samples(tags, times, values)

    def save(self) -> Tree:
        self._catch_up()
        return {
            "assembler": self.assembler.save(),
            "marks": [self.front, self.closed, self._first, self._known, list(self._scan)],
            "latest": np.array(self._latest, np.int64),
            "waiting": self._readings(),
            "arrivals": [list(arrival) for arrival in self._arrivals],
            "born": list(self._born.items()),
            "count": self.count,
        }

    def restore(self, state: Tree, places: Ints) -> None:
        """Go on from `save`. `places` has each saved tag's present column, or -1."""
        self.assembler.restore(state["assembler"], places)
        self.front, self.closed, self._first, known, self._scan = state["marks"]
        self._known |= known
        for place, time in zip(places.tolist(), state["latest"].tolist(), strict=True):
            if place >= 0:
                self._latest[place] = time
        columns, times, values = state["waiting"]
        readings = zip(times.tolist(), places[columns].tolist(), values.tolist(), strict=True)
        self._waiting = {(time, column): value for time, column, value in readings if column >= 0}
        self._arrivals, self.count = deque(state["arrivals"]), state.get("count", 0)
        self._born = {int(places[c]): time for c, time in state.get("born", ()) if places[c] >= 0}
        self._passed = sum(latest >= self._next() for latest in self._latest)
        self._scan[2] = self._latest.count(self._scan[1])
