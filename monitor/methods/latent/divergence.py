"""The J-divergence of a moving window's covariance from normal, at reduced rank (Höskuldsson).

J = ½ tr(AΣ⁻¹ + ΣA⁻¹ − 2I). On principal scores of unit variance Σ = I, so J = ½ tr(A + A⁻¹) − a
over the leading a components. For a window of n independent rows, n·J is roughly χ² with
a(a + 1)/2 degrees of freedom. Each component by itself, however small, has J = ½(s + 1/s) − 1 for
its variance s, with one degree of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel
from monitor.core.lanes import aligned
from monitor.core.products import write_products
from monitor.methods.multivariate.baseline import Baseline
from monitor.methods.multivariate.missing import cholesky, fill, scale_row, solve_upper

_EXACT = 1e-6  # a component with less variance is an exact relation, which has no spread to compare
_FURTHEST = 1e3  # standard deviations; more would cost the sliding sums their precision
_RIDGE = 1e-6  # so that a frozen window has a large J, and not an infinite one
_NOISE = 4093  # a prime, so that the draws do not keep step with the tags


class Whitening(NamedTuple):
    """From a row of readings to principal scores of unit variance."""

    columns: Ints
    mean: Floats
    scale: Floats
    precision: Floats
    rotation: Floats
    """One component a column."""
    noise: Floats
    """Fixed standard normal draws."""

    @classmethod
    def of(cls, baseline: Baseline) -> "Whitening":
        eigenvalues, loadings = baseline.components
        kept = eigenvalues > _EXACT
        rotation = (loadings[kept].T / np.sqrt(eigenvalues[kept])).copy()
        scaling = baseline.columns, baseline.mean, baseline.scale, baseline.precision
        return cls(*scaling, rotation, np.random.default_rng(0).standard_normal(_NOISE))


class Scatter(NamedTuple):
    """The latest scores with their sliding sums."""

    scores: Floats
    sums: Floats
    squares: Floats
    products: Floats
    """Of the leading components, below the diagonal."""
    written: Ints

    @classmethod
    def holding(cls, scores: Floats, leading: int) -> "Scatter":
        sums = np.zeros(scores.shape[1]), np.zeros(scores.shape[1]), np.zeros((leading, leading))
        return cls(scores.copy(), *sums, np.zeros(1, np.int64))


def divergence_limits(length: int, leading: int, size: int, rate: float) -> Floats:
    """Return limits for the two statistics of `diverge`, each at half of the rate.

    A short window has heavier tails than χ². So the first is scaled to the exact mean, and the
    second comes from the exact distribution of a variance, whose low side gives the larger J.
    """
    joint = special.chdtri(leading * (leading + 1) / 2, rate / 2) * length / (length - leading - 2)
    low = special.chdtri(length - 1, 1 - rate / (4 * size)) / (length - 1)
    return np.array([joint, length * (low + 1 / low - 2) / 2])


def whiten(values: Floats, model: Whitening, drawn: Ints) -> Floats:
    """Return each row's scores. `drawn` counts the draws that have been used.

    A missing tag is drawn from its distribution given the others. Its mean alone would vary too
    little, and a tag out of service would look like a change of variability.
    """
    return _whiten(values, model, aligned(model.rotation), drawn)


@kernel
def _whiten(values: Floats, model: Whitening, rotation: Floats, drawn: Ints) -> Floats:
    size = len(model.columns)
    scores = np.full((len(values), model.rotation.shape[1]), np.nan)
    scaled, absent, draws = np.empty(size), np.empty(size, np.int64), np.empty(size)
    for row in range(len(values)):
        count = scale_row(values[row], model.columns, model.mean, model.scale, scaled, absent)
        if count == size:
            continue
        if count:
            lower = fill(scaled, model.precision, absent[:count])
            for k in range(count):
                draws[k] = model.noise[(drawn[0] + k) % len(model.noise)]
            drawn[0] += count
            solve_upper(lower, draws[:count])
            for k in range(count):
                scaled[absent[k]] += draws[k]
        write_products(scaled.reshape(1, -1), rotation, scores[row : row + 1])
        for i in range(scores.shape[1]):
            scores[row, i] = min(max(scores[row, i], -_FURTHEST), _FURTHEST)
    return scores


@kernel
def _count_in(row: Floats, sign: float, sums: Floats, squares: Floats, products: Floats) -> None:
    for i in range(len(row)):
        sums[i] += sign * row[i]
        squares[i] += sign * row[i] ** 2
    for i in range(len(products)):
        for j in range(i):
            products[i, j] += sign * row[i] * row[j]


@kernel
def _trace_of_inverse(matrix: Floats, column: Floats) -> float:
    """Return tr(A⁻¹) = |L⁻¹|², from the lower triangle of A."""
    lower, total = cholesky(matrix), 0.0
    for j in range(len(lower)):
        for i in range(j, len(lower)):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= lower[i, k] * column[k]
            column[i] = rest / lower[i, i]
            total += column[i] ** 2
    return total


@kernel
def diverge(scores: Floats, window: Scatter) -> Floats:
    """Move the window over rows of scores, passing over those of NaN.

    Return for each row n·J of the leading components, then that of the one component that has
    changed most, with its position and its variance.
    """
    held, sums, squares, products, written = window
    (length, size), leading = held.shape, len(products)
    out = np.full((4, len(scores)), np.nan)
    covariance, column = np.zeros((leading, leading)), np.empty(leading)
    for row in range(len(scores)):
        if np.isnan(scores[row, 0]):
            continue
        slot = written[0] % length
        written[0] += 1
        if slot == 0:  # start afresh once a window, so that rounding cannot build up
            sums[:], squares[:], products[:] = 0.0, 0.0, 0.0
            for i in range(1, length):
                _count_in(held[i], 1.0, sums, squares, products)
        else:
            _count_in(held[slot], -1.0, sums, squares, products)
        held[slot] = scores[row]
        _count_in(held[slot], 1.0, sums, squares, products)

        main, most = 0.0, -1.0
        for i in range(size):
            variance = max(squares[i] - sums[i] ** 2 / length, 0.0) / (length - 1) + _RIDGE
            change = variance + 1 / variance - 2
            if change > most:
                most, out[2, row], out[3, row] = change, i, variance
            if i < leading:
                main += variance - 2
                covariance[i, i] = variance
                for j in range(i):
                    covariance[i, j] = (products[i, j] - sums[i] * sums[j] / length) / (length - 1)
        main += _trace_of_inverse(covariance, column)
        out[0, row], out[1, row] = length * max(main, 0.0) / 2, length * max(most, 0.0) / 2
    return out
