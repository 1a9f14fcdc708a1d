"""Samples on a unit's time grid, from readings that come separately, late or only on change."""

from collections.abc import Iterator, Sequence

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant

NEVER = -(2**62)
PACE_READINGS = 10  # after so many, a tag has shown how often it reports
PACE_INTERVALS = 30  # and it is stale after so many of its mean intervals
QUIET_PERIODS = 100  # with no reading at all for longer, there is a gap and no samples
MOST_QUIET_PERIODS = 100_000
_BLOCK_CELLS = 2**19

Readings = tuple[Ints, Ints, Floats]
"""Columns, times and values."""


def find_phase(times: Ints, period: int) -> int:
    """Return where in the period most readings lie; 0, the round times, if they lie nowhere."""
    phases, counts = np.unique(times % period, return_counts=True)
    if 2 * counts.max() > len(times):
        return int(phases[counts.argmax()])
    centre = np.average(np.exp(2j * np.pi * phases / period), weights=counts)
    turn = float(np.angle(centre)) / (2 * np.pi)
    return int(round(turn * period, -6)) % period if abs(centre) > 0.9 and abs(turn) > 1 / 8 else 0


class Assembler:
    """Gives each grid time the tags' latest readings, for as long as these are fresh.

    A reading up to a quarter of a period after a grid time counts for that time, as scans jitter.
    """

    def __init__(self, plant: Plant, tags: Sequence[str], period: float) -> None:
        self._plant = plant
        self.period = max(round(period * SECOND), 1)
        self.slack = self.period // 4
        self.tags: tuple[str, ...] = ()
        self.next: int | None = None
        """The first grid time that is still open."""
        self.stale = np.zeros(0, np.int64)
        """For each tag, the samples in which its reading was too old."""
        self._origin: int | None = None
        self._filled = NEVER  # the last grid time that had a reading of its own
        self._scanned = False  # whether every tag had one then
        self._times = np.zeros(0, np.int64)
        self.held = np.zeros(0)
        """Each tag's latest value before the open grid time."""
        self._counts = np.zeros(0, np.int64)
        self._ages = np.zeros(0)
        self._longest = 0.0  # of the ages that the plant gives
        self.fills_lulls = True
        """Whether a short time with no reading at all gives samples of held values."""
        self.widen(tags)

    def widen(self, tags: Sequence[str]) -> None:
        """Add tags after the present ones."""
        given = [self._plant.tags[t].max_age if t in self._plant.tags else None for t in tags]
        ages = np.array(given, float) * SECOND
        self.tags += tuple(tags)
        self._ages = np.append(self._ages, ages)
        self._times = np.append(self._times, np.full(len(tags), NEVER))
        self.held = np.append(self.held, np.full(len(tags), np.nan))
        self._counts = np.append(self._counts, np.zeros(len(tags), np.int64))
        self.stale = np.append(self.stale, np.zeros(len(tags), np.int64))
        self._longest = max(self._longest, np.nanmax(ages, initial=0))

    def retime(self, period: int) -> None:
        """Go on from the last grid time with another period."""
        self.next = self.next and self.next - self.period + period
        self.period, self.slack = period, period // 4

    def hold(self, columns: Sequence[int]) -> None:
        """Keep tags' readings until the next, unless the plant gives them a maximum age."""
        for column in columns:
            if np.isnan(self._ages[column]):
                self._ages[column] = np.inf

    def start(self, first: int, times: Ints) -> None:
        """Lay the grid through these times, and open it at the sample that `first` counts for."""
        early = first - self.slack
        self.next = early + (find_phase(times, self.period) - early) % self.period
        self._origin = first if self._origin is None else self._origin

    def due(self, time: int) -> int:
        """Return the grid time that a reading counts for."""
        early = time - self.slack
        return early + ((self.next or 0) - early) % self.period

    def follow(self, time: int, values: Floats, count: int) -> None:
        """Go on from the last of `count` samples that came whole."""
        self._times[:], self.held[: len(values)] = time, values
        self._counts += count
        self._origin = time - (count - 1) * self.period if self._origin is None else self._origin
        self.next, self._filled, self._scanned = time + self.period, time, True

    def rewind(self, time: int) -> None:
        """Follow a clock that was set back. The values stand, as if they were read just before."""
        self._times = np.minimum(self._times, time - self.period)
        self._counts[:] = 0
        self.next, self._origin, self._filled = None, None, NEVER

    def build(self, readings: Readings, until: int) -> Iterator[Samples]:
        """Close the grid times up to `until`, given the waiting readings in the order of time.

        Readings later than `next - period` are not used up, and are to be given again.
        """
        assert self.next is not None  # noqa: S101 - `start` comes first
        columns, times, values = readings
        last = until - (until - self.next) % self.period
        if last < self.next:
            return
        grid = self._grid(columns, times, self.next, last)
        size = max(min(_BLOCK_CELLS // len(self.tags), 16_384), 1)
        begin = 0
        for start in range(0, len(grid), size):
            part = grid[start : start + size]
            end, reach = np.searchsorted(times, [part[-1], part[-1] + self.slack], "right")
            chosen = slice(begin, reach)
            yield self._fill(part, columns[chosen], times[chosen], values[chosen], end - begin)
            begin = end
        rest = slice(begin, np.searchsorted(times, last, "right"))
        self._absorb(columns[rest], times[rest], values[rest])
        self.next = last + self.period

    def _grid(self, columns: Ints, times: Ints, first: int, last: int) -> Ints:
        """Return the grid times that become samples: those with readings, and short lulls."""
        slots = -((first + self.slack - times) // self.period)
        recent = slots >= 0
        pairs = np.unique(slots[recent] * len(self.tags) + columns[recent])
        slots, counts = np.unique(pairs // len(self.tags), return_counts=True)
        if not len(slots):
            return slots
        marks, scanned = first + slots * self.period, counts == len(self.tags)
        lulls = np.diff(slots, prepend=(self._filled - first) // self.period) - 1
        # Between two scans of every tag, a lull is a gap in the record and no steady state.
        longest = self._longest / self.period
        gaps: Bools = scanned & np.append(self._scanned, scanned[:-1]) & (longest <= 1)
        quiet = int(min(max(QUIET_PERIODS, longest), MOST_QUIET_PERIODS)) * self.fills_lulls
        lulls[gaps | (lulls > quiet)] = 0
        if closed := int(np.searchsorted(marks, last, "right")):
            self._filled, self._scanned = int(marks[closed - 1]), bool(scanned[closed - 1])
        sizes = np.maximum(lulls[: closed + 1], 0) + 1
        back = np.repeat(np.cumsum(sizes), sizes) - np.arange(sizes.sum()) - 1
        grid: Ints = np.repeat(marks[: closed + 1], sizes) - back * self.period
        return grid[(grid >= first) & (grid <= last)]

    def _fill(self, grid: Ints, columns: Ints, times: Ints, values: Floats, used: int) -> Samples:
        width = len(self.tags)
        numbers = np.arange(width, width + len(times))  # the held readings come first
        rows = np.searchsorted(grid, times)
        chosen = np.tile(np.arange(width), (len(grid) + 1, 1))
        np.maximum.at(chosen, (rows, columns), numbers)
        chosen = np.maximum.accumulate(chosen[:-1])
        # Of the readings at or just after a grid time, the first wins.
        rows = np.searchsorted(grid, times, "right") - 1
        near = np.flatnonzero((rows >= 0) & (times - grid[rows] <= self.slack))
        near = near[np.unique(rows[near] * width + columns[near], return_index=True)[1]]
        chosen[rows[near], columns[near]] = numbers[near]

        order = np.argsort(columns, kind="stable")
        counts = self._counts[columns] + 1
        counts[order] += np.arange(len(order)) - np.searchsorted(columns[order], columns[order])
        read = np.append(self._times, times)
        ages = self._max_ages(read, np.append(self._counts, counts), columns)
        table = np.append(self.held, values)[chosen]
        stale = (grid[:, None] > (read + ages)[chosen]) & ~np.isnan(table)
        table[stale] = np.nan
        self.stale += stale.sum(axis=0)
        self._absorb(columns[:used], times[:used], values[:used])
        return Samples(self.tags, grid, table)

    def _max_ages(self, times: Ints, counts: Ints, columns: Ints) -> Floats:
        given = np.append(self._ages, self._ages[columns])
        pace = np.maximum((times - float(self._origin or 0)) / np.maximum(counts, 1), self.period)
        usual = np.where(counts < PACE_READINGS, np.inf, PACE_INTERVALS * pace)
        # A reading always lasts until the grid time that it counts for.
        return np.maximum(np.where(np.isnan(given), usual, given), self.period * 0.75) + 1000

    def _absorb(self, columns: Ints, times: Ints, values: Floats) -> None:
        tags, last = np.unique(columns[::-1], return_index=True)
        self._times[tags], self.held[tags] = times[::-1][last], values[::-1][last]
        self._counts += np.bincount(columns, minlength=len(self.tags))

    def save(self) -> Tree:
        return {
            "grid": [self.period, self.next, self._origin, self._filled, self._scanned],
            "times": self._times.copy(),
            "values": self.held.copy(),
            "counts": self._counts.copy(),
        }

    def restore(self, state: Tree, places: Ints) -> None:
        """Go on from `save`. `places` has each saved tag's present column, or -1."""
        period, following, self._origin, self._filled, self._scanned = state["grid"]
        self.next = following and following - period + self.period
        kept = places >= 0
        self._times[places[kept]] = state["times"][kept]
        self.held[places[kept]] = state["values"][kept]
        self._counts[places[kept]] = state["counts"][kept]
