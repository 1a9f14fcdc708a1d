"""Scaling a row, and filling its missing values from those present.

For a normal vector with precision matrix K, the missing part M given the present part P has
mean −K_MM⁻¹ K_MP z_P and covariance K_MM⁻¹. With that mean filled in, z′Kz is exactly the T² of
the tags present.
"""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined, kernel
from monitor.core.lanes import BAND, WIDTH, band, load, store, zeros

LARGEST = 1e30  # standard deviations; squares of this, and their sums, stay finite


@inlined
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined
def multiply(vector: Floats, matrix: Floats, out: Floats) -> None:
    """Write vector @ matrix into `out`."""
    for top in range(0, len(vector), BAND):
        for j in range(0, len(out), WIDTH):
            total = load(out, j) if top else zeros()
            for i in band(top, len(vector)):
                total += vector[i] * load(matrix, (i, j))
            store(out, j, total)


@inlined
def scale_row(
    row: Floats, columns: Ints, mean: Floats, scale: Floats, scaled: Floats, absent: Ints
) -> int:
    """Write the row into `scaled`, with 0 where missing; list those in `absent`, and count them."""
    whole, count = True, 0
    for j in range(len(columns)):  # with no branch, so that it is vectorised
        value = (row[np.uint64(columns[j])] - mean[j]) / scale[j]
        scaled[j] = LARGEST if value > LARGEST else max(value, -LARGEST)
        whole &= value == value
    for j in range(0 if whole else len(columns)):
        if np.isnan(scaled[j]):
            scaled[j] = 0.0
            absent[count] = j
            count += 1
    return count


@kernel
def part(matrix: Floats, rows: Ints) -> Floats:
    """Return the square part of a matrix at these rows and the same columns."""
    out = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            out[i, j] = matrix[rows[i], rows[j]]
    return out


@kernel
def cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular L with LL′ = matrix, which rounding cannot make fail."""
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] - dot(lower[i, :j], lower[j, :j])
            lower[i, j] = rest / lower[j, j] if j < i else np.sqrt(max(rest, 1e-14 * matrix[i, i]))
    return lower


@kernel
def solve_lower(lower: Floats, vector: Floats) -> None:
    """Replace v by L⁻¹v."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(lower[i, :i], vector[:i])) / lower[i, i]


@kernel
def solve_upper(lower: Floats, vector: Floats) -> None:
    """Replace v by L′⁻¹v."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]


@kernel
def explained(lower: Floats, rows: Floats, at: Ints) -> Floats:
    """Return v′(LL′)⁻¹v for each row, where v is the row's entries `at`."""
    out, picked = np.empty(len(rows)), np.empty(len(at))
    for i in range(len(rows)):
        for k in range(len(at)):
            picked[k] = rows[i, at[k]]
        solve_lower(lower, picked)
        out[i] = dot(picked, picked)
    return out


@kernel
def fill(vector: Floats, precision: Floats, absent: Ints) -> Floats:
    """Put the conditional means in place of the absent values. Return K_MM's Cholesky factor."""
    lower, pull = cholesky(part(precision, absent)), np.empty(len(absent))
    for j in absent:
        vector[j] = 0.0
    for i in range(len(absent)):
        pull[i] = dot(precision[absent[i]], vector)
    solve_lower(lower, pull)
    solve_upper(lower, pull)
    for i in range(len(absent)):
        vector[absent[i]] = -pull[i]
    return lower


@kernel
def fill_rows(rows: Floats, centre: Floats, precision: Floats) -> Floats:
    """Fill each NaN in place, and return the sum of the rows' conditional covariances."""
    spread, absent = np.zeros_like(precision), np.empty(len(centre), np.int64)
    for row in rows:
        count = 0
        for j in range(len(row)):
            if np.isnan(row[j]):
                absent[count] = j
                count += 1
        if not count:
            continue
        vector, column = row - centre, np.empty(count)
        lower = fill(vector, precision, absent[:count])
        for a in range(count):
            row[absent[a]] = vector[absent[a]] + centre[absent[a]]
            column[:] = 0.0
            column[a] = 1.0
            solve_lower(lower, column)
            solve_upper(lower, column)
            for b in range(count):
                spread[absent[a], absent[b]] += column[b]
    return spread
