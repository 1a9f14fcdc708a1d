"""Rows times a matrix, in kernels. Each row's result is the same however many go together."""

from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import inlined, subroutine
from monitor.core.lanes import BAND, WIDTH, Lanes, band, load, load_padded, store, zeros

PANEL = 3 * WIDTH
"""Columns that are summed together."""
TOGETHER = 16
"""Rows that share one pass over a matrix, which for a wide unit does not fit the cache."""
START: Any = np.int64(0)
"""A first column. For a plain 0, numba would compile `add_products` anew."""


@subroutine
def add_products(
    rows: Floats, matrix: Floats, out: Floats, first: int, last: int, left: int, right: int
) -> None:
    """Add rows[:, first:last] @ matrix[first:last] to `out`, in panels from `left` to `right`.

    The matrix is `aligned`. This takes two rows by three lanes at a time: each addition must wait
    for the one before, and more sums would not fit the registers of AVX2. An odd row is paired with
    itself, and lanes past the matrix's end repeat its last, to be dropped.
    """
    end = matrix.shape[1] - WIDTH
    for top in range(first, last, BAND):
        for j in range(left, right, PANEL):
            k, m = min(j + WIDTH, end), min(j + 2 * WIDTH, end)
            for one in range(0, len(rows), 2):
                other = one + (one + 1 < len(rows))
                a, b, c = _load(out, one, j)
                d, e, f = _load(out, other, j)
                for i in band(top, last):
                    upper, lower, lanes = rows[one, i], rows[other, i], load_padded(matrix, (i, j))
                    a, d, lanes = a + upper * lanes, d + lower * lanes, load_padded(matrix, (i, k))
                    b, e, lanes = b + upper * lanes, e + lower * lanes, load_padded(matrix, (i, m))
                    c, f = c + upper * lanes, f + lower * lanes
                _store(out, one, j, a, b, c)
                _store(out, other, j, d, e, f)


@inlined
def _load(matrix: Floats, i: int, j: int) -> tuple[Lanes, Lanes, Lanes]:
    return load(matrix, (i, j)), load(matrix, (i, j + WIDTH)), load(matrix, (i, j + 2 * WIDTH))


@inlined
def _store(matrix: Floats, i: int, j: int, a: Lanes, b: Lanes, c: Lanes) -> None:
    store(matrix, (i, j), a)
    store(matrix, (i, j + WIDTH), b)
    store(matrix, (i, j + 2 * WIDTH), c)


@inlined
def write_products(rows: Floats, matrix: Floats, out: Floats) -> None:
    """Write rows @ matrix into the first rows of `out`."""
    for r in range(len(rows)):
        for j in range(0, out.shape[1], WIDTH):
            store(out, (r, j), zeros())
    add_products(rows, matrix, out, START, len(matrix), START, out.shape[1])
