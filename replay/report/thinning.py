"""Summaries of a stream of any length, in bounded memory."""

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.stages.operation import GAP

MOST_SPANS = 1000


def milliseconds(times: Ints) -> Floats:
    return (times // 1_000_000).astype(np.float64)


class Envelope:
    """The lowest and highest value of each series in at most `most` bins, so that no spike is lost.

    When the bins are full, neighbours are merged and each holds twice as many samples.

    >>> envelope = Envelope(1, most=2)
    >>> envelope.add(np.arange(8) * 10**9, np.array([[1.0, 9, 2, 3, 4, -5, 4, 4]]))
    >>> envelope.width, envelope.points(1.0)[1].tolist()
    (4, [[1.0, 9.0, -5.0, 4.0]])
    """

    def __init__(self, series: int, most: int) -> None:
        self.width = 1
        """The samples in a bin."""
        self._count = 0
        # Row 0 is the time.
        self._low, self._high = np.full((2, series + 1, most + most % 2), np.nan)

    def add(self, times: Ints, table: Floats) -> None:
        """Take samples, as a row for each series."""
        if not len(times):
            return
        while self._count + len(times) > self.width * self._low.shape[1]:
            self._widen()
        first, filled = divmod(self._count, self.width)
        starts = np.maximum(np.arange(-filled, len(times), self.width), 0)
        bins, table = slice(first, first + len(starts)), np.vstack([milliseconds(times), table])
        for kept, extreme in ((self._low, np.fmin), (self._high, np.fmax)):
            kept[:, bins] = extreme(kept[:, bins], extreme.reduceat(table, starts, axis=1))
        self._count += len(times)

    def _widen(self) -> None:
        half = self._low.shape[1] // 2
        for kept, extreme in ((self._low, np.fmin), (self._high, np.fmax)):
            kept[:, :half] = extreme(kept[:, ::2], kept[:, 1::2])
            kept[:, half:] = np.nan
        self.width *= 2

    def points(self, step: float) -> tuple[Floats, Floats]:
        """Return times in milliseconds and a row for each series, given the seconds a sample."""
        used = -(-self._count // self.width)
        table = self._high[:, :used]
        if self.width > 1:
            table = np.stack([self._low[:, :used], table], axis=2).reshape(len(table), -1)
        return parted(table[0], table[1:], (self.width + GAP) * step)


def parted(times: Floats, table: Floats, longest: float) -> tuple[Floats, Floats]:
    """Put NaN into each step back or of over `longest` seconds, so that no line crosses a gap."""
    steps = np.diff(times)
    gaps = np.flatnonzero((steps > longest * 1000) | (steps < 0)) + 1
    return np.insert(times, gaps, times[gaps - 1]), np.insert(table, gaps, np.nan, axis=1)


class Spans:
    """Stretches of time in milliseconds. Past `most` of them, the nearest are joined."""

    def __init__(self, most: int = MOST_SPANS) -> None:
        self._most = most
        self._spans: list[list[float]] = []

    def add(self, start: float, end: float) -> None:
        self._spans.append([start, end])
        if len(self._spans) > 2 * self._most:
            self._spans = self.joined()

    def mark(self, times: Ints, chosen: Bools, step: float) -> None:
        """Add the chosen samples, each lasting `step` seconds."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        starts, ends = milliseconds(times[edges[::2]]), milliseconds(times[edges[1::2] - 1])
        if len(starts):
            self._spans += np.column_stack([starts, ends + 1000 * step]).tolist()
            self._spans = self.joined()

    def joined(self) -> list[list[float]]:
        if not self._spans:
            return []
        starts, ends = np.array(sorted(self._spans)).T
        ends = np.maximum.accumulate(ends)
        gaps = starts[1:] - ends[:-1]
        widest = np.sort(np.argsort(-gaps, kind="stable")[: self._most - 1])
        kept = widest[gaps[widest] > 0]
        spans = np.column_stack([starts[np.r_[0, kept + 1]], ends[np.r_[kept, len(ends) - 1]]])
        return list(spans.tolist())
