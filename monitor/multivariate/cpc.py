"""Correlative principal components (Tong, Yan and Ma, 2013).

Over a moving window of d rows of scores t, component i has changed by

    ΔT(i) = |mean(t_i)| / √λ_i · ‖r_i‖₁ + ‖(S − S₀)_i‖₁,

where r_i is column i of the window's correlation matrix, S = Σ t t′ / (d − 1), and S₀ is S of
the reference window. T² is taken over the fewest components that hold a share η of the change.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.compiled import kernel

_REFRESH = 20  # windows between recomputations of the sliding sums
_SWAMPED = 1e5  # a row this much larger than those that stay takes the sums' precision with it
_FLAT = 1e-9  # a variance below this share of the mean square is rounding error
_TINY = 1e-300


class Window(NamedTuple):
    """The latest scores with their sliding sums."""

    scores: Floats
    sums: Floats
    products: Floats
    written: Ints

    @classmethod
    def holding(cls, scores: Floats) -> "Window":
        size = scores.shape[1]
        empty = np.zeros(size), np.zeros((size, size)), np.zeros(1, np.int64)
        window = cls(scores.copy(), *empty)
        _recompute(window.scores, window.sums, window.products)
        return window


@kernel
def _recompute(scores: Floats, sums: Floats, products: Floats) -> None:
    sums[:] = 0.0
    products[:] = 0.0
    for row in scores:
        for i in range(len(row)):
            sums[i] += row[i]
            for j in range(len(row)):
                products[i, j] += row[i] * row[j]


@kernel
def _choose(change: Floats, enough: float, taken: Floats) -> None:
    """Take each component for which those that changed more fall short. This beats sorting."""
    for i in range(len(change)):
        larger, own = 0.0, change[i]
        for j in range(len(change)):
            larger += change[j] if change[j] > own else 0.0
        taken[i] = larger <= enough


@kernel
def slide(
    window: Window,
    reference: Floats,
    eigenvalues: Floats,
    share: float,
    limits: Floats,
    scores: Floats,
    supplied: Floats,
) -> Floats:
    """Move the window over rows of scores. Return each row's T², limit and number of components.

    `reference` is (d − 1)·S₀, `limits[l − 1]` is the limit for l components, and `supplied` is the
    share of each score's variance that the tags present supply. Rows of NaN are passed over.
    """
    held, sums, products, written = window
    length, size = held.shape
    out = np.full((3, len(scores)), np.nan)
    new, old, change, weight, taken = (
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    spread, per_row, per_freedom = 1.0 / np.sqrt(eigenvalues), 1.0 / length, 1.0 / (length - 1)
    for row in range(len(scores)):
        if np.isnan(scores[row, 0]):
            continue
        slot, swamped = written[0] % length, 0
        written[0] += 1
        for i in range(size):
            new[i], old[i] = scores[row, i], held[slot, i]
            held[slot, i] = new[i]
            sums[i] += new[i] - old[i]
            weight[i] = products[i, i] + (new[i] ** 2 - old[i] ** 2)
            swamped += old[i] ** 2 > _SWAMPED * weight[i]
        if swamped or written[0] % (_REFRESH * length) == 0:
            _recompute(held, sums, products)
            for i in range(size):
                new[i], old[i], weight[i] = 0.0, 0.0, products[i, i]
        for i in range(size):
            scatter = weight[i] - sums[i] ** 2 * per_row
            weight[i] = (scatter > _FLAT * weight[i]) / np.sqrt(max(scatter, _TINY))
        total = 0.0
        for i in range(size):
            mean, correlations, moved = sums[i] * per_row, 0.0, 0.0
            entering, leaving = new[i], old[i]
            for j in range(size):
                products[i, j] = product = products[i, j] + (entering * new[j] - leaving * old[j])
                correlations += abs(product - mean * sums[j]) * weight[j]
                moved += abs(product - reference[i, j])
            # A flat component has no weight, and is correlated with itself alone.
            correlations = max(correlations * weight[i], 1.0)
            change[i] = abs(mean) * spread[i] * correlations + moved * per_freedom
            total += change[i]

        _choose(change, share * total, taken)
        t2, present, count = 0.0, 0.0, 0.0
        for i in range(size):
            t2 += taken[i] * (scores[row, i] * spread[i]) ** 2
            present += taken[i] * supplied[row, i]
            count += taken[i]
        out[0, row] = t2
        out[1, row] = limits[int(count) - 1] * max(present, 1.0) / count
        out[2, row] = count
    return out
