"""Rows times a matrix, in kernels. Each row's result is the same however many go together."""

from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import inlined, subroutine
from monitor.core.lanes import BAND, WIDTH, Lanes, band, load, store, zeros

Five = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]

TOGETHER = 16
"""Rows that share one pass over a matrix, which for a wide unit does not fit the cache."""
START: Any = np.int64(0)
"""A first column. For a plain 0, numba would compile `add_products` anew."""


@subroutine
def add_products(
    rows: Floats, matrix: Floats, out: Floats, first: int, last: int, columns: int
) -> None:
    """Add rows[:, first:last] @ matrix[first:last] to `out`, for at least so many columns.

    It takes two rows by five lanes at a time: each addition must wait for the one before, and
    reading the matrix costs more than multiplying. An odd row is paired with itself.
    """
    for top in range(first, last, BAND):
        for j in range(0, columns, 5 * WIDTH):
            for one in range(0, len(rows), 2):
                other = one + (one + 1 < len(rows))
                upper, lower = _load(out, one, j), _load(out, other, j)
                for i in band(top, last):
                    lanes = _load(matrix, np.int64(i), j)
                    upper, lower = (
                        _add(upper, rows[one, i], lanes),
                        _add(lower, rows[other, i], lanes),
                    )
                _store(out, one, j, upper)
                _store(out, other, j, lower)


@inlined
def _load(matrix: Floats, i: int | np.int64, j: int) -> Five:
    a, b, c = load(matrix, (i, j)), load(matrix, (i, j + WIDTH)), load(matrix, (i, j + 2 * WIDTH))
    return a, b, c, load(matrix, (i, j + 3 * WIDTH)), load(matrix, (i, j + 4 * WIDTH))


@inlined
def _store(matrix: Floats, i: int, j: int, five: Five) -> None:
    store(matrix, (i, j), five[0])
    store(matrix, (i, j + WIDTH), five[1])
    store(matrix, (i, j + 2 * WIDTH), five[2])
    store(matrix, (i, j + 3 * WIDTH), five[3])
    store(matrix, (i, j + 4 * WIDTH), five[4])


@inlined
def _add(sums: Five, by: float, five: Five) -> Five:
    a, b, c, d, e = sums
    return a + by * five[0], b + by * five[1], c + by * five[2], d + by * five[3], e + by * five[4]


@inlined
def write_products(rows: Floats, matrix: Floats, out: Floats) -> None:
    """Write rows @ matrix into the first rows of `out`."""
    for r in range(len(rows)):
        for j in range(0, out.shape[1], WIDTH):
            store(out, (r, j), zeros())
    add_products(rows, matrix, out, START, len(matrix), out.shape[1])
