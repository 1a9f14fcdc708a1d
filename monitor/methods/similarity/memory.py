"""Remembered rows, and how far a sample lies outside those most like it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import vectorised

# The rows are the history's, those of announced changes, and the latest. The first two parts are
# the long memory.
FITTED, ANNOUNCED, LATEST = 384, 128, 256
EMPTY = -(2**62)

_NEAR, _CLIP, _FAR = np.float32(0), np.float32(1.5), np.float32(np.inf)
_WITNESSES = 5  # neighbours that are asked what a tag should read

Singles = NDArray[np.float32]


class Memory(NamedTuple):
    """Scaled rows, one to a column."""

    rows: Singles
    stamps: Ints
    """The count of samples at which each was seen, or `EMPTY`."""

    @classmethod
    def holding(cls, fitted: Singles, stamps: Ints) -> "Memory":
        free = ANNOUNCED + LATEST
        return cls(
            np.pad(fitted, ((0, 0), (0, free))), np.pad(stamps, (0, free), constant_values=EMPTY)
        )

    @property
    def fitted(self) -> int:
        """The rows that came with the model: `FITTED`, and those of accepted operation."""
        return len(self.stamps) - ANNOUNCED - LATEST

    def implied(self, levels: Floats, j: int, before: int) -> Floats:
        """Return a tag's values in the rows before a count whose other tags are most alike."""
        differences = np.minimum(np.abs(self.rows - levels[:, None].astype(np.float32)), _CLIP)
        distances = (self._relevance(j)[:, None] * differences).sum(axis=0)
        distances[(self.stamps == EMPTY) | (self.stamps >= before)] = np.inf
        return np.asarray(self.rows[j, np.argsort(distances, kind="stable")[:_WITNESSES]], float)

    def _relevance(self, j: int) -> Floats:
        """Weigh each other tag by how smooth this one is when the history is sorted by it."""
        own = self.rows[j, :FITTED].astype(np.float64)
        order = np.argsort(self.rows[:, :FITTED], axis=1, kind="stable")
        roughness = np.abs(np.diff(own[order], axis=1)).mean(axis=1)
        by_chance = np.abs(own - own[:, None]).mean() + 1e-9
        weights = np.maximum(1 - roughness / by_chance, 0.05) ** 2
        weights[j] = 0.0
        return np.asarray(weights)

    def forget(self, since: int) -> None:
        """Drop what was learned in service from a count on."""
        learned = self.stamps[self.fitted :]
        learned[learned >= since] = EMPTY


def novelty(memory: Memory, levels: Floats, searched: int) -> Floats:
    """Return how far each tag lies outside its neighbours among the first rows."""
    out = np.empty(len(levels))
    search(*memory, levels, 0, 0, np.empty(searched, np.float32), out)
    return out


@vectorised
def search(
    rows: Singles,
    stamps: Ints,
    levels: Floats,
    now: int,
    apart: int,
    distances: Singles,
    out: Floats,
) -> None:
    """Find how far each tag lies outside its three neighbours, which are `apart` samples from now.

    It searches as many rows as `distances` has room for.
    """
    for m in range(len(distances)):
        distances[m] = _FAR if (stamps[m] == EMPTY) | (abs(stamps[m] - now) < apart) else _NEAR
    for j in range(len(levels)):
        level = np.float32(levels[j])
        for m in range(len(distances)):
            difference = abs(rows[j, m] - level)
            distances[m] += difference if difference < _CLIP else _CLIP  # noqa: FURB136
    a = b = c = -1
    first = second = third = _FAR
    for m in range(len(distances)):
        distance = distances[m]
        if distance < third:
            c, third = m, distance
            if distance < second:
                b, c, second, third = m, b, distance, second
                if distance < first:
                    a, b, first, second = m, a, distance, first
    for j in range(len(levels)):
        x, y, z = levels[j] - rows[j, a], levels[j] - rows[j, b], levels[j] - rows[j, c]
        out[j] = max(min(x, y, z), 0.0) + min(max(x, y, z), 0.0) if c >= 0 else 0.0
