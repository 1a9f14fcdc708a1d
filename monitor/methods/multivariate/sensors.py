"""Checks on each tag alone: frozen, out of range, stale."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel

FROZEN, OUT_OF_RANGE, STALE = 1, 2, 4  # bits of a tag's status
_OUTSIDE = 3  # readings in a row, so that one wild value is not a failed instrument


class Bounds(NamedTuple):
    """For each tag. Infinity switches a check off."""

    repeats: Floats
    silences: Floats
    low: Floats
    high: Floats
    floor: Floats
    ceiling: Floats
    resting: Floats
    """Stands for `repeats` below the floor and above the ceiling, where pumps and valves rest."""


class Counts(NamedTuple):
    """For each tag its last reading, and how many in a row were the same, outside, and missing."""

    last: Floats
    repeats: Ints
    outside: Ints
    silences: Ints

    @classmethod
    def fresh(cls, size: int) -> "Counts":
        return cls(np.full(size, np.nan), *np.zeros((3, size), np.int64))


@kernel
def check(values: Floats, bounds: Bounds, counts: Counts) -> tuple[NDArray[np.uint8], bool]:
    """Return each cell's status, and whether any is not 0. A missing value ends no condition."""
    status, worst = np.zeros(values.shape, np.uint8), 0
    last, repeats, outside, silences = counts
    for row in range(len(values)):
        for j in range(values.shape[1]):
            value = values[row, j]
            if np.isnan(value):
                silences[j] += 1
            else:
                silences[j] = 0
                repeats[j] = repeats[j] + 1 if value == last[j] else 1
                outside[j] = 0 if bounds.low[j] <= value <= bounds.high[j] else outside[j] + 1
                last[j] = value
            bits = OUT_OF_RANGE if outside[j] >= _OUTSIDE else 0
            at_rest = last[j] <= bounds.floor[j] or last[j] >= bounds.ceiling[j]
            patience = bounds.resting[j] if at_rest else bounds.repeats[j]
            bits |= FROZEN if repeats[j] >= patience and not outside[j] else 0
            bits |= STALE if silences[j] >= bounds.silences[j] else 0
            status[row, j] = bits
            worst |= bits
    return status, worst != 0


def run_lengths(changes: NDArray[np.bool_]) -> Ints:
    """Return the lengths of the runs into which changes between neighbours cut a series.

    >>> run_lengths(np.array([False, True, True])).tolist()
    [2, 1, 1]
    """
    return np.diff(np.flatnonzero(np.concatenate([[True], changes, [True]])))
