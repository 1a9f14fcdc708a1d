"""Whole samples from a server's changes, by their source times. It reads no clock.

A server tells of every change, so a value stands for as long as the server is heard. That is why
this, unlike the grid for messages, is told up to when it may go.
"""

from collections.abc import Sequence

import numpy as np

from connectors.readings.assembler import NEVER, Readings, find_phase
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant

DEFAULT_PERIOD = 1.0
MEMORY = 3600 * SECOND  # for which a tag's last change shows which clock it has


def joined(parts: Sequence[Readings]) -> Readings:
    nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    columns, times, values = map(np.concatenate, zip(nothing, *parts, strict=True))
    return columns, times, values


class Sampler:
    """Gives each grid time the tags' latest values, and keeps the values of one scan together."""

    def __init__(self, plant: Plant, tags: Sequence[str]) -> None:
        self.tags = tuple(tags)
        self.period = max(round((plant.sample_period or DEFAULT_PERIOD) * SECOND), 1000)
        self.window = min(self.period // 2, 2 * SECOND)
        """How far after a grid time a scan may still count for it."""
        self.next = NEVER
        """The first grid time that is still open."""
        self.placed = False
        """Whether the grid has its phase."""
        ages = [plant.tags[tag].max_age if tag in plant.tags else None for tag in tags]
        self._ages = np.array(ages, float) * SECOND
        self._times, self._held = np.full(len(tags), NEVER), np.full(len(tags), np.nan)
        self._waiting: list[Readings] = []

    def add(self, readings: Readings) -> None:
        if len(readings[0]):
            self._waiting.append(readings)

    def forget(self) -> Floats:
        """Drop all values, as nobody was listening for their changes, and return them."""
        before, self._held = self._held, np.full(len(self.tags), np.nan)
        self._times[:], self._waiting = NEVER, []
        return before

    def skip_to(self, time: int) -> None:
        """Pass over the grid times before this, with no samples."""
        if not self.placed:
            self.next = time
        elif time > self.next:
            self.next = time + (self.next - time) % self.period

    def restart(self, time: int) -> None:
        """Follow a clock that has jumped. The values stand, as if they were read just before."""
        self._take(*self._sorted())
        self._times[:], self._waiting = time - 1, []
        self.next, self.placed = time, False

    def place(self) -> None:
        """Lay the grid through the times that the waiting readings share."""
        if not self.placed:
            times = joined(self._waiting)[1]
            times = times[times >= self.next]
            phase = find_phase(times, self.period) if len(times) else 0
            self.next += (phase - self.next) % self.period
            self.placed = True

    def close(self, until: int) -> Samples:
        """Return the samples up to this time."""
        if until >= self.next:
            self.place()
        grid = np.arange(self.next, max(until + 1, self.next), self.period)
        width = len(self.tags)
        if not len(grid):
            return Samples(self.tags, grid, np.zeros((0, width)))
        columns, times, values = self._sorted()
        rows = np.searchsorted(self._cuts(grid, times), times)
        used = int(np.searchsorted(rows, len(grid)))
        chosen = np.tile(np.arange(width), (len(grid), 1))  # the held values come first
        np.maximum.at(chosen, (rows[:used], columns[:used]), np.arange(width, width + used))
        chosen = np.maximum.accumulate(chosen)
        read, table = np.append(self._times, times)[chosen], np.append(self._held, values)[chosen]
        self._times, self._held = read[-1].copy(), table[-1].copy()
        table[grid[:, None] - read > self._ages] = np.nan
        self._waiting = [(columns[used:], times[used:], values[used:])]
        self.next = int(grid[-1]) + self.period
        return Samples(self.tags, grid, table)

    def _sorted(self) -> Readings:
        columns, times, values = joined(self._waiting)
        order = np.argsort(times, kind="stable")
        order = order[times[order] >= self._times[columns[order]]]
        return columns[order], times[order], values[order]

    def _take(self, columns: Ints, _: Ints, values: Floats) -> None:
        tags, last = np.unique(columns[::-1], return_index=True)
        self._held[tags] = values[::-1][last]

    def _cuts(self, grid: Ints, times: Ints) -> Ints:
        """Return the last time that counts for each sample: where a pause between scans begins."""
        after = (times - grid[0]) % self.period
        inside = (times > grid[0]) & (times < grid[-1] + self.window) & (after < self.window)
        starts = np.union1d(grid, times[inside])
        owners = (starts - grid[0]) // self.period
        pauses = np.minimum(np.append(starts[1:], -NEVER), grid[owners] + self.window) - starts
        longest = np.maximum.reduceat(pauses, np.searchsorted(starts, grid))
        enough = np.flatnonzero(2 * pauses >= longest[owners])
        return np.asarray(starts[enough[np.unique(owners[enough], return_index=True)[1]]])


class Coverage:
    """Tells a history's holes, where nothing was recorded, from the lulls in which none changed."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._usual = 1

    def of(self, grid: Ints, times: Ints, sampler: Sampler) -> Bools:
        """Say which grid times the record covers, given its times for them and a little beyond."""
        period, first = sampler.period, int(grid[0])
        times = times if self._last is None else np.append(times, self._last)
        slots = np.unique(-((first + sampler.window - times) // period))
        if not len(slots):
            return np.zeros(len(grid), bool)
        if len(slots) > 10:
            self._usual = int(np.quantile(np.diff(slots), 0.9, method="lower"))
        rows = np.arange(len(grid))
        place = np.searchsorted(slots, rows, "right")
        before, after = slots[place - 1], np.append(slots, len(grid))[place]
        if place[-1]:
            self._last = first + int(before[-1]) * period
        return np.asarray((place > 0) & ((before == rows) | (after - before <= 3 * self._usual)))


class Clocks:
    """Follows the clock that most tags' source times share, and moves the others' times onto it."""

    def __init__(self, width: int, tolerance: int) -> None:
        self.lag = 0
        """How far that clock is behind the server's own."""
        self.shifts = np.zeros(width, np.int64)
        """What was last added to each tag's times."""
        self._tolerance = tolerance
        self._lags, self._heard = np.zeros(width, np.int64), np.full(width, NEVER)
        self._stamps = np.full(width, NEVER)

    def set_right(self, columns: Ints, stamps: Ints, now: int) -> Ints:
        """Return the times of changes that the server published `now`, by its own clock."""
        # A change with no time of its own, or with the one before's, has only just happened.
        timed = (stamps != NEVER) & (stamps != self._stamps[columns])
        if timed.any():
            newest, oldest = np.full(len(self._lags), NEVER), np.full(len(self._lags), -NEVER)
            np.maximum.at(newest, columns[timed], stamps[timed])
            np.minimum.at(oldest, columns[timed], stamps[timed])
            tags = np.flatnonzero(newest != NEVER)
            self._stamps[tags], self._heard[tags] = newest[tags], now
            self._lags[tags] = now - newest[tags]
            reach = self._tolerance + int((newest[tags] - oldest[tags]).max())
            self._follow(self._lags[tags], self._lags[np.abs(now - self._heard) < MEMORY], reach)
            skews = self._lags[tags] - self.lag
            self.shifts[tags] = np.where(np.abs(skews) > reach, skews, 0)
        return np.where(timed, stamps + self.shifts[columns], now - self.lag)

    def _follow(self, lags: Ints, all_lags: Ints, reach: int) -> None:
        """Go with the latest changes' clock, unless more tags keep the present one."""
        near = lags[np.abs(lags - self.lag) <= reach]
        other = int(np.sort(lags)[len(lags) // 2])
        self.lag = int(near.min()) if len(near) else self.lag
        ours, theirs = ((np.abs(all_lags - lag) <= reach).sum() for lag in (self.lag, other))
        if abs(other - self.lag) > reach and (theirs, -abs(other)) > (ours, -abs(self.lag)):
            self.lag = other
