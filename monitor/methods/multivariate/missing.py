"""Scaling a row, and filling its missing values from those present.

For a normal vector with precision matrix K, the missing part M given the present part P has
mean −K_MM⁻¹ K_MP z_P and covariance K_MM⁻¹. With that mean filled in, z′Kz is exactly the T² of
the tags present.
"""

import math

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable, inlined, kernel, subroutine
from monitor.core.lanes import WIDTH, aligned, blank, load, store, total, where, zeros
from monitor.core.products import PANEL, START, TOGETHER, add_products, write_products

LARGEST = 1e30  # standard deviations; squares of this, and their sums, stay finite


@inlined
def dot(first: Floats, second: Floats) -> float:
    summed = 0.0
    for i in range(len(first)):
        summed += first[i] * second[i]
    return summed


@inlined
def scale_row(
    row: Floats, columns: Ints, mean: Floats, scale: Floats, scaled: Floats, absent: Ints
) -> int:
    """Write the row into `scaled`, with 0 where missing; list those in `absent`, and count them."""
    count = 0
    for j in range(len(columns)):
        value = (row[np.uint64(columns[j])] - mean[j]) / scale[j]
        if not abs(value) <= LARGEST:
            absent[count] = j
            count += value != value
            value = LARGEST if value > 0 else -LARGEST if value < 0 else 0.0
        scaled[j] = value
    return count


def tableau(unknowns: int, size: int) -> tuple[Floats, Floats]:
    """Return the table and the spare room for `eliminate`."""
    return blank(unknowns, size + 1 + unknowns), np.empty((TOGETHER + 1, unknowns))


@subroutine
def set_up(
    table: Floats, unknown: Ints, count: int, precision: Floats, vector: Floats, gains: Floats
) -> None:
    """Write a row for each unknown cell: its gains, its row of K times the vector, and K_MM."""
    size = len(vector)
    for a in range(count):
        cell, pull = unknown[a], zeros()
        for j in range(size // WIDTH * WIDTH, size + 1 + count + PANEL, WIDTH):
            store(table, (a, j), zeros())  # lanes reach past the end, where litter can be slow
        for j in range(0, size, WIDTH):
            store(table, (a, j), load(gains, (cell, j)))
            pull += load(precision, (cell, j)) * load(vector, j)
        table[a, size] = total(pull)
        for b in range(a, count):  # the half below the diagonal is never used
            table[a, size + 1 + b] = precision[cell, unknown[b]]


@subroutine
def eliminate(table: Floats, count: int, outputs: Floats, lost: Floats, spare: Floats) -> float:
    """Multiply the rows of `set_up` by L⁻¹, where LL′ = K_MM, which rounding cannot make fail.

    `outputs` move by the gains to where the conditional means put them, and `lost` receives the
    variance that the unknown cells give each. Return how much those means take off T².
    """
    size, width, saved = len(outputs), len(outputs) + 1 + count, 0.0
    for j in range(0, size, WIDTH):
        store(lost, j, zeros())
    least, gains = spare[TOGETHER], size + PANEL - size % PANEL
    for a in range(count):
        least[a] = 1e-14 * table[a, size + 1 + a]
    for a in range(count):
        row, pivot, done = table[a], size + 1 + a, a - a % TOGETHER
        # The first of a group takes the earlier groups off all of its rows. Then they go in pairs.
        first, group = (0, TOGETHER) if a == done else (a - 1, 1) if a % 2 else (done, 2)
        group = min(group, count - a)
        for g in range(group):
            for b in range(first, a):
                spare[g, b] = -table[b, pivot + g]
        # Between the gains and the diagonal there is nothing to work out.
        for left, right in (START, gains), (max(gains, pivot - pivot % PANEL), width):
            add_products(spare[:group], table, table[a : a + group], first, a, left, right)
        for b in range(a):
            row[size + 1 + b] = 0.0
        row[pivot] = rest = max(least[a], row[pivot])
        factor = 1.0 / math.sqrt(rest)
        pull = row[size] * factor
        saved += pull * pull
        for j in range(0, width, WIDTH):
            lanes = load(row, j) * factor
            store(row, j, lanes)
            store(outputs, j, load(outputs, j) - pull * lanes)
            store(lost, j, load(lost, j) + lanes * lanes)
    return saved


class Transform:
    """Multiplies each scaled and filled row by a matrix, for one thread at a time."""

    def __init__(
        self,
        scaling: tuple[Ints, Floats, Floats],
        precision: Floats,
        matrix: Floats,
        variances: Floats,
        floor: float,
    ) -> None:
        size = len(precision)
        lists = np.empty((TOGETHER, size + 1), np.int64)
        room = np.empty((TOGETHER, size)), lists, *tableau(size, size)
        fixed = *scaling, precision, aligned(matrix), variances, floor
        self._kernel = Bound(_transform, *fixed, *room)
        self._products = self._shares = np.empty((0, size))

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the products, NaN for a row with no tag at all. The next call overwrites them.

        Also return the share of their `variances` that the tags present supply, or `floor`.
        """
        if len(values) != len(self._products):
            self._products, self._shares = np.empty((2, len(values), self._products.shape[1]))
        self._kernel.run(np.ascontiguousarray(values, float), self._products, self._shares)
        return self._products, self._shares


@bindable
def _transform(
    columns: Ints,
    mean: Floats,
    scale: Floats,
    precision: Floats,
    matrix: Floats,
    variances: Floats,
    floor: float,
    scaled: Floats,
    absent: Ints,
    table: Floats,
    spare: Floats,
    values: Floats,
    products: Floats,
    shares: Floats,
) -> None:
    size, thread = len(columns), unlock(len(values))
    for row in range(len(values)):
        g = row % TOGETHER
        if g == 0:
            group = min(TOGETHER, len(values) - row)
            for k in range(group):  # each list of absent tags ends in their number
                absent[k, size] = scale_row(
                    values[row + k], columns, mean, scale, scaled[k], absent[k]
                )
            write_products(scaled[:group], matrix, products[row:])
        product, share, count = products[row], shares[row], absent[g, size]
        if 0 < count < size:
            set_up(table, absent[g], count, precision, scaled[g], matrix)
            eliminate(table, count, product, share, spare)
        for j in range(0, size, WIDTH):
            left = zeros() + 1.0
            if count == size:
                store(product, j, zeros() + np.nan)
            elif count:
                left = 1.0 - load(share, j) / load(variances, j)
            store(share, j, where(left > floor, left, floor))
    relock(thread)


@subroutine
def part(matrix: Floats, rows: Ints) -> Floats:
    """Return the square part of a matrix at these rows and the same columns."""
    out = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            out[i, j] = matrix[rows[i], rows[j]]
    return out


@subroutine
def cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular L with LL′ = matrix, which rounding cannot make fail."""
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] - dot(lower[i, :j], lower[j, :j])
            lower[i, j] = rest / lower[j, j] if j < i else np.sqrt(max(rest, 1e-14 * matrix[i, i]))
    return lower


@subroutine
def solve_lower(lower: Floats, vector: Floats) -> None:
    """Replace v by L⁻¹v."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(lower[i, :i], vector[:i])) / lower[i, i]


@subroutine
def solve_upper(lower: Floats, vector: Floats) -> None:
    """Replace v by L′⁻¹v."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]


@subroutine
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


def fill_rows(rows: Floats, centre: Floats, precision: Floats) -> Floats:
    """Fill each NaN in place, and return the sum of the rows' conditional covariances."""
    # A history with no gaps spares compiling the kernel.
    return _fill_rows(rows, centre, precision) if np.isnan(rows).any() else np.zeros_like(precision)


@kernel
def _fill_rows(rows: Floats, centre: Floats, precision: Floats) -> Floats:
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
