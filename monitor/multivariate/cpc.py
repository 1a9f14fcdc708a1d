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


class Window(NamedTuple):
    """The latest scores with their sliding sums."""

    scores: Floats
    sums: Floats
    products: Floats
    order: Ints
    """The components by their change. It moves little, so it is sorted in about one pass."""
    written: Ints

    @classmethod
    def holding(cls, scores: Floats) -> "Window":
        size = scores.shape[1]
        empty = np.zeros(size), np.zeros((size, size)), np.arange(size), np.zeros(1, np.int64)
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
def _sort(order: Ints, change: Floats) -> None:
    for i in range(1, len(order)):
        component, j = order[i], i
        while j and change[order[j - 1]] < change[component]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = component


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
    held, sums, products, order, written = window
    length, size = held.shape
    out = np.full((3, len(scores)), np.nan)
    old, change, weight = np.empty(size), np.empty(size), np.empty(size)
    spread = 1.0 / np.sqrt(eigenvalues)
    for row in range(len(scores)):
        if np.isnan(scores[row, 0]):
            continue
        slot = written[0] % length
        written[0] += 1
        stale = written[0] % (_REFRESH * length) == 0
        for i in range(size):
            old[i] = held[slot, i]
            held[slot, i] = scores[row, i]
            sums[i] += scores[row, i] - old[i]
            stale |= old[i] ** 2 > _SWAMPED * (products[i, i] - old[i] ** 2 + scores[row, i] ** 2)
        if stale:
            _recompute(held, sums, products)
        else:
            for i in range(size):
                entering, leaving = scores[row, i], old[i]
                for j in range(size):
                    products[i, j] += entering * scores[row, j] - leaving * old[j]

        for i in range(size):
            scatter = products[i, i] - sums[i] ** 2 / length
            weight[i] = 1.0 / np.sqrt(scatter) if scatter > _FLAT * products[i, i] else 0.0
        total = 0.0
        for i in range(size):
            mean, correlations, moved = sums[i] / length, 0.0, 0.0
            for j in range(size):
                correlations += abs(products[i, j] - mean * sums[j]) * weight[j]
                moved += abs(products[i, j] - reference[i, j])
            # A flat component is correlated with itself alone.
            correlations = correlations * weight[i] if weight[i] else 1.0
            change[i] = abs(mean) * spread[i] * correlations + moved / (length - 1)
            total += change[i]

        _sort(order, change)
        t2, taken, present, count = 0.0, 0.0, 0.0, 0
        while count == 0 or (count < size and taken < share * total):
            i = order[count]
            t2 += (scores[row, i] * spread[i]) ** 2
            taken += change[i]
            present += supplied[row, i]
            count += 1
        out[0, row] = t2
        out[1, row] = limits[count - 1] * max(present, 1.0) / count
        out[2, row] = count
    return out
