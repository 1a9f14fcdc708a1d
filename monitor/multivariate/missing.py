"""Scaling a row, and filling its missing values from those present.

For a normal vector with precision matrix K, the missing part M given the present part P has
mean −K_MM⁻¹ K_MP z_P and covariance K_MM⁻¹. With that mean filled in, z′Kz is exactly the T² of
the tags present.
"""

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.compiled import kernel

LARGEST = 1e30  # standard deviations; squares of this, and their sums, stay finite


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def scale_row(
    row: Floats, columns: Ints, mean: Floats, scale: Floats, scaled: Floats, absent: Ints
) -> int:
    """Write the row into `scaled`, with 0 where missing; list those in `absent`, and count them."""
    count = 0
    for j in range(len(columns)):
        value = row[columns[j]]
        if np.isnan(value):
            scaled[j] = 0.0
            absent[count] = j
            count += 1
        else:
            scaled[j] = min(max((value - mean[j]) / scale[j], -LARGEST), LARGEST)
    return count


@kernel
def uncertainty_root(precision: Floats, absent: Ints) -> Floats:
    """Return the lower triangular G with G′G = K_MM⁻¹, by inverting a Cholesky factor."""
    size = len(absent)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            entry = precision[absent[i], absent[j]]
            rest = entry - dot(lower[i, :j], lower[j, :j])
            lower[i, j] = rest / lower[j, j] if j < i else np.sqrt(max(rest, 1e-14 * entry))
        inverse[i, i] = 1.0
        for j in range(i):
            for k in range(j + 1):
                inverse[i, k] -= lower[i, j] * inverse[j, k]
        for k in range(i + 1):
            inverse[i, k] /= lower[i, i]
    return inverse


@kernel
def fill(vector: Floats, precision: Floats, absent: Ints) -> Floats:
    """Put the conditional means in place of the absent values, and return `uncertainty_root`."""
    root = uncertainty_root(precision, absent)
    pull = np.empty(len(absent))
    for j in absent:
        vector[j] = 0.0
    for i in range(len(absent)):
        pull[i] = dot(precision[absent[i]], vector)
    for i in range(len(absent)):
        step = dot(root[i], pull)
        for k in range(i + 1):
            vector[absent[k]] -= root[i, k] * step
    return root


@kernel
def fill_rows(rows: Floats, centre: Floats, precision: Floats) -> Floats:
    """Fill each NaN in place, and return the sum of the rows' conditional covariances."""
    spread = np.zeros_like(precision)
    for row in rows:
        absent = np.flatnonzero(np.isnan(row))
        if len(absent):
            row[:] -= centre
            root = fill(row, precision, absent)
            row[:] += centre
            for i in range(len(absent)):
                for a in range(i + 1):
                    for b in range(i + 1):
                        spread[absent[a], absent[b]] += root[i, a] * root[i, b]
    return spread
