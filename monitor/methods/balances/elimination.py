"""Sparse Gaussian elimination, which reveals rank and classifies variables (Cencic, 2016).

An entry counts as zero when it is tiny beside the two numbers whose difference it is. That test
does not depend on the scale of any row or column, so neither do the classes.
"""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from monitor.core.arrays import Bools, Ints

KINDS = ("redundant", "nonredundant", "observable", "unobservable")
CANCELLED = 1e-9
LARGEST_DENSE = 400  # variables; below this, sparse matrices cost more than they save

Row = dict[int, float]
Matrix = Any
"""A NumPy array if it is small, else a SciPy sparse array."""


def to_matrix(rows: Sequence[Row], width: int) -> Matrix:
    lines = [i for i, row in enumerate(rows) for _ in row]
    columns = [j for row in rows for j in row]
    values = [value for row in rows for value in row.values()]
    if width > LARGEST_DENSE:
        return sparse.csr_array((values, (lines, columns)), (len(rows), width), np.float64)
    matrix = np.zeros((len(rows), width))
    matrix[lines, columns] = values
    return matrix


def dense(matrix: Matrix) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def eliminate(
    given: Iterable[Row], columns: Iterable[int], *, in_order: bool = False
) -> tuple[dict[int, Row], list[Row]]:
    """Return the pivot row of each column that has one, in order, and the rows left without any.

    Unless `in_order`, the shortest columns and rows go first, which keeps the rest sparse.
    """
    rows = {i: dict(row) for i, row in enumerate(given)}
    holders: dict[int, set[int]] = {column: set() for column in columns}
    for i, row in rows.items():
        for column in row.keys() & holders.keys():
            holders[column].add(i)
    scale = {i: max(map(abs, row.values()), default=1.0) for i, row in rows.items()}
    queue = [(n if in_order else len(held), c) for n, (c, held) in enumerate(holders.items())]
    heapq.heapify(queue)
    pivots = {}
    while queue:
        count, column = heapq.heappop(queue)
        if not in_order and len(holders[column]) > count:
            heapq.heappush(queue, (len(holders[column]), column))
            continue
        if not (sizes := {i: abs(rows[i][column]) / scale[i] for i in holders.pop(column)}):
            continue
        least = 0.1 * max(sizes.values())
        _, chosen = min((len(rows[i]), i) for i, size in sizes.items() if size >= least)
        pivot = pivots[column] = rows.pop(chosen)
        shared = [other for other in pivot if other in holders]
        for i in sizes:
            row = _subtract(rows[i], pivot, column) if i != chosen else {}
            for other in shared:
                (holders[other].add if other in row else holders[other].discard)(i)
    return pivots, list(rows.values())


def _subtract(row: Row, pivot: Row, column: int) -> Row:
    factor = row[column] / pivot[column]
    for other, value in pivot.items():
        old = row.get(other, 0.0)
        new = old - factor * value
        if abs(new) > CANCELLED * abs(old):
            row[other] = new
        else:
            row.pop(other, None)
    return row


def dependencies(rows: Sequence[Row], first_leak: int) -> dict[int, Row]:
    """Find the equations that follow from earlier ones, each by its leak, with their sum."""
    _, sums = eliminate(rows, range(first_leak))
    latest_first = sorted({leak for row in sums for leak in row}, reverse=True)
    return eliminate(sums, latest_first, in_order=True)[0]


class Structure:
    """Homogeneous linear equations, as checks on known variables and rules for free ones."""

    def __init__(self, rows: Sequence[Row], free: Bools, dependent: Mapping[int, Row]) -> None:
        self.rows, self.dependent = rows, dependent
        self.free = free.copy()
        self.free[list(dependent)] = True
        unknown = set(np.flatnonzero(self.free).tolist())
        pivots, checks = eliminate(rows, sorted(unknown))
        rules: dict[int, Row] = {}
        for column, row in reversed(pivots.items()):
            for other in [other for other in row if other in rules]:
                _subtract(row, rules[other], other)
            rules[column] = row
        self.rank = len(checks)
        self.checks = to_matrix(checks, len(free))
        """Independent equations in known variables alone."""
        self.solved: Ints = np.array(list(rules), np.int64)
        self.rules = to_matrix(
            [{j: -v / row[i] for j, v in row.items() if j != i} for i, row in rules.items()],
            len(free),
        )
        """Each of the `solved` variables, in terms of variables that are not solved."""
        self.known = ~self.free
        """Whether a variable's value is determined."""
        self.known[self.solved] = [len(row.keys() & unknown) == 1 for row in rules.values()]
        self.checked: Bools = np.zeros(len(free), bool)
        self.checked[[j for row in checks for j in row]] = True

    @cached_property
    def kinds(self) -> Ints:
        """Each variable's place in `KINDS`."""
        return np.where(self.free, 3 - self.known, 1 - self.checked)

    @cached_property
    def equations(self) -> Matrix:
        return to_matrix(self.rows, len(self.free))

    def group(self, spread: Any) -> Ints:
        """Label variables alike if their columns are proportional, and unchecked ones with −1.

        No test can tell such variables apart (Iordache, Mah and Tamhane, 1985, theorem 3). They are
        found by the direction of two random sums of the checks, each divided by its `spread`.
        """
        weights = np.random.default_rng(0).normal(size=(self.rank, 2)) / spread[:, None]
        which = np.flatnonzero(self.checked)
        first, second = (self.checks.T @ weights)[which].T
        angles = np.arctan2(first, second) % np.pi
        order = np.argsort(angles)
        labels = np.full(len(self.free), -1)
        labels[which[order]] = np.cumsum(np.diff(angles[order], prepend=-1.0) > 1e-11) - 1
        return labels
