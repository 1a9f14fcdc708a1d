"""Checks on each tag alone: frozen, out of range, stale, or no longer constant."""

import math
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable

FROZEN, OUT_OF_RANGE, STALE, MOVED = 1, 2, 4, 8  # bits of a tag's status
_OUTSIDE = 3  # readings in a row, so that one wild value is not a failed instrument
_BACK = 200  # readings at its old value, so that a tag which now switches keeps one alarm
# The rows of the bounds, stacked.
_REPEATS, _SILENCES, _LOW, _HIGH, _FLOOR, _CEILING, _RESTING, _STOP, _, _CONSTANT = range(10)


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
    stops: Floats
    """Two rows of values at which a tag may rest for ever, or NaN."""
    constant: Floats
    """The value that a tag never left in the history, or NaN."""


class Counts(NamedTuple):
    """For each tag its last reading, and how many in a row were the same, outside, and missing."""

    last: Floats
    repeats: Ints
    outside: Ints
    silences: Ints
    moved: Ints
    """Readings away from the constant in a row; once they are enough, minus those still to wait."""

    @classmethod
    def fresh(cls, size: int) -> "Counts":
        return cls(np.full(size, np.nan), *np.zeros((4, size), np.int64))


def checking(bounds: Bounds, counts: Counts) -> Bound:
    """Return the kernel that takes rows of values, and says whether any cell's status is not 0.

    It writes each cell's status into a second table. A missing value ends no condition.
    """
    return Bound(_check, np.vstack(bounds), *counts)


@bindable
def _check(
    bounds: Floats,
    last: Floats,
    repeats: Ints,
    outside: Ints,
    silences: Ints,
    moved: Ints,
    values: Floats,
    status: Floats,
) -> bool:
    worst, thread = 0, unlock(len(values))
    for row in range(len(values)):
        for j in range(values.shape[1]):
            value = values[row, j]
            if math.isnan(value):
                silences[j] += 1
            else:
                silences[j] = 0
                repeats[j] = repeats[j] + 1 if value == last[j] else 1
                outside[j] = 0 if bounds[_LOW, j] <= value <= bounds[_HIGH, j] else outside[j] + 1
                last[j] = value
                if abs(value - bounds[_CONSTANT, j]) > 1e-9 * abs(value):
                    moved[j] = moved[j] + 1 if 0 <= moved[j] < _OUTSIDE - 1 else -_BACK
                elif moved[j]:
                    moved[j] = min(moved[j] + 1, 0)
            bits = OUT_OF_RANGE if outside[j] >= _OUTSIDE else 0
            at_rest = last[j] <= bounds[_FLOOR, j] or last[j] >= bounds[_CEILING, j]
            if repeats[j] >= bounds[_RESTING if at_rest else _REPEATS, j] and not outside[j]:
                bits |= FROZEN * (bounds[_STOP, j] != last[j] != bounds[_STOP + 1, j])
            bits |= MOVED if moved[j] < 0 else 0
            bits |= STALE if silences[j] >= bounds[_SILENCES, j] else 0
            status[row, j] = bits
            worst |= bits
    relock(thread)
    return worst != 0
