"""Remembered rows, and how far a sample lies outside those most like it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined, kernel

# The rows are the history's, those of announced changes, and the latest. The first two parts are
# the long memory.
FITTED, ANNOUNCED, LATEST = 384, 128, 256
EMPTY = -(2**62)

_CLIP = np.float32(1.5)
_NEIGHBOURS = 3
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
        return self.rows[j, np.argsort(distances, kind="stable")[:_WITNESSES]].astype(np.float64)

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


@inlined
def agreed(low: float, high: float) -> float:
    """Return the end of a range that is nearer to 0, or 0 if the range includes it."""
    return max(low, 0.0) + min(high, 0.0)


@kernel
def novelty(
    memory: Memory, levels: Floats, now: int, apart: int, searched: int, out: Floats
) -> None:
    """Find how far each tag lies outside its neighbours, which are `apart` samples from now."""
    rows, stamps = memory
    distances = np.empty(searched, np.float32)
    for m in range(searched):
        distances[m] = np.inf if stamps[m] == EMPTY or abs(stamps[m] - now) < apart else 0.0
    for j in range(len(levels)):
        level = np.float32(levels[j])
        for m in range(searched):
            difference = abs(rows[j, m] - level)
            distances[m] += min(_CLIP, difference)
    nearest, furthest = np.full(_NEIGHBOURS, -1), np.float32(np.inf)
    for m in range(searched):
        if distances[m] < furthest:
            k = _NEIGHBOURS - 1
            while k and (nearest[k - 1] < 0 or distances[nearest[k - 1]] > distances[m]):
                nearest[k] = nearest[k - 1]
                k -= 1
            nearest[k] = m
            if nearest[-1] >= 0:
                furthest = distances[nearest[-1]]
    for j in range(len(levels)):
        low, high = np.inf, -np.inf
        for m in nearest:
            low, high = min(low, levels[j] - rows[j, m]), max(high, levels[j] - rows[j, m])
        out[j] = agreed(low, high) if nearest[-1] >= 0 else 0.0
