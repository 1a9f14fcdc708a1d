"""Forward and backward cumulative sums of the first four powers of each tag (Höskuldsson).

For a tag z in standard deviations, a sum of k values of zᵖ is judged by |S − k·m| / √(k·v·τ). For
normal, independent data m is 0, 1, 0, 3 and v is 1, 2, 15, 96, as in the paper, and τ is 1. Here
all three are learned, since plant data is neither. τ is the correlation time of zᵖ, at most k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel
from monitor.methods.multivariate.baseline import Baseline
from monitor.methods.multivariate.cusum import correlation_time

SHORTEST = 5  # the paper wants five points on a line before it calls them a change
_NORMAL_VARIANCES = (1.0, 2.0, 15.0, 96.0)
_FURTHEST = 30.0  # standard deviations; more would cost the sliding sums their precision


class Powers(NamedTuple):
    """The normal behaviour of each power (a row) of each tag (a column)."""

    columns: Ints
    mean: Floats
    scale: Floats
    powers: Ints
    lengths: Ints
    """Those of the backward sums: the window, its half, its quarter and so on."""
    expected: Floats
    variance: Floats
    correlation_time: Floats

    @classmethod
    def fit(
        cls, values: Floats, baseline: Baseline, powers: Sequence[int], window: int
    ) -> "Powers":
        scaled = np.clip(baseline.scaled(values), -_FURTHEST, _FURTHEST)
        expected, variance, times = np.ones((3, len(powers), scaled.shape[1]))
        for i, power in enumerate(powers):
            for j, tag in enumerate(scaled.T):
                series = tag**power
                expected[i, j], spread = np.nanmean(series), np.nanvar(series)
                # The square of a tag that takes two values hardly varies at all.
                variance[i, j] = max(spread, 0.25 * _NORMAL_VARIANCES[power - 1])
                if spread > 1e-9:
                    times[i, j] = correlation_time(series)
        lengths = window >> np.arange((window // SHORTEST).bit_length())
        scaling = baseline.columns, baseline.mean, baseline.scale
        return cls(*scaling, np.array(powers), lengths, expected, variance, times)


class Sums(NamedTuple):
    """The window of departures zᵖ − m, and their sums."""

    window: Floats
    forward: Floats
    backward: Floats
    written: Ints

    @classmethod
    def empty(cls, model: Powers) -> "Sums":
        shape = model.expected.shape
        window, backward = (np.zeros((n, *shape)) for n in (model.lengths[0], len(model.lengths)))
        return cls(window, np.zeros(shape), backward, np.zeros(1, np.int64))


@kernel
def sum_powers(values: Floats, model: Powers, sums: Sums) -> Floats:
    """Return, for forward and backward and each power, the largest sum and its tag at each row.

    Forward sums start afresh after each window. A missing value adds nothing to a sum.
    """
    count, size = model.expected.shape
    length = len(sums.window)
    out = np.full((2, count, 2, len(values)), np.nan)
    scaled, step, best = np.empty(size), np.empty(size), np.empty((2, size))
    weights = np.empty((len(model.lengths), count, size))
    for n, k in enumerate(model.lengths):
        weights[n] = 1.0 / (k * model.variance * np.minimum(model.correlation_time, k))
    for row in range(len(values)):
        present = 0
        for j in range(size):
            scaled[j] = (values[row, model.columns[j]] - model.mean[j]) / model.scale[j]
            present += not np.isnan(scaled[j])
        if not present:
            continue
        slot = sums.written[0] % length
        sums.written[0] += 1
        since = max(slot + 1, SHORTEST)
        for i in range(count):
            for j in range(size):
                z = min(max(scaled[j], -_FURTHEST), _FURTHEST)
                known = not np.isnan(scaled[j])
                step[j] = z ** model.powers[i] - model.expected[i, j] if known else 0.0
                total = sums.forward[i, j] = step[j] + (sums.forward[i, j] if slot else 0.0)
                time = min(model.correlation_time[i, j], since)
                best[0, j], best[1, j] = total**2 / (since * model.variance[i, j] * time), 0.0
            for n, k in enumerate(model.lengths):
                leaving = (slot - k) % length
                for j in range(size):
                    sums.backward[n, i, j] += step[j] - sums.window[leaving, i, j]
                    best[1, j] = max(best[1, j], sums.backward[n, i, j] ** 2 * weights[n, i, j])
            sums.window[slot, i] = step
            for way in range(2):
                tag = best[way].argmax()
                out[way, i, 0, row] = np.sqrt(best[way, tag])
                out[way, i, 1, row] = model.columns[tag]
    return out
