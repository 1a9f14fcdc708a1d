"""Shewhart's chart of means, on many series at once."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` when it is first used, and only a fit does

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel


class Subgroup(NamedTuple):
    """The latest departures from the centre."""

    rows: Floats
    written: Ints

    @classmethod
    def centred(cls, length: int, series: int) -> "Subgroup":
        return cls(np.zeros((length, series)), np.zeros(1, np.int64))


def largest_normal_limit(charts: int, rate: float) -> float:
    """Return what the largest size among independent standard normals exceeds at this rate."""
    return float(-scipy.special.ndtri(-np.expm1(np.log1p(-rate) / charts) / 2))


@kernel
def moving_means(departures: Floats, subgroup: Subgroup) -> Floats:
    """Average each series over the subgroup, in which a missing value counts as the centre.

    The mean is NaN where the row's own value is missing. Rows of NaN are passed over.
    """
    held, written = subgroup
    length, size = held.shape
    out = np.zeros_like(departures)
    for row in range(len(departures)):
        present = 0
        for j in range(size):
            if np.isnan(departures[row, j]):
                out[row, j] = np.nan
            else:
                present += 1
        if not present:
            continue
        for j in range(size):
            held[written[0] % length, j] = 0.0 if np.isnan(out[row, j]) else departures[row, j]
        written[0] += 1
        for i in range(length):
            for j in range(size):
                out[row, j] += held[i, j] / length
    return out


@kernel
def farthest(means: Floats, spreads: Floats) -> Floats:
    """Return for each row the largest |mean| / spread, its series, and its mean."""
    out = np.full((3, len(means)), np.nan)
    for row in range(len(means)):
        best = -1.0
        for j in range(len(spreads)):
            size = abs(means[row, j]) / spreads[j]
            if size > best:
                best = size
                out[0, row], out[1, row], out[2, row] = size, j, means[row, j]
    return out
