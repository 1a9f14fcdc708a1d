"""The Kalman filter that judges each sample's errors of prediction, whatever cells are missing.

Missing cells are the filter's state, so what is unknown about a tag's past widens just the
predictions that rest on it. At a start, the whole past is missing.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable, inlined
from monitor.core.lanes import WIDTH, aligned, highest, load, store, total, where, zeros
from monitor.core.products import START, TOGETHER, add_products, write_products
from monitor.methods.multivariate.dynamic import PER_TAG, POOLED, Predictor
from monitor.methods.multivariate.missing import eliminate, scale_row, set_up, tableau

# An average remembers no more than this many times its limit's height above normal, so that it
# falls soon after a great upset ends.
_CEILING = 2.5
_SPIKE = 36.0  # the first squared error above this is scored, but not remembered
_ROUNDING = 1e-13
_QUIET = 10  # samples with no such error, after which the next counts as a first
_USUAL = 2  # the row of the work space that holds the diagonal of K


class Prepared(NamedTuple):
    """A predictor as the filter uses it. Any number of filters may share one."""

    model: Predictor
    """With −B for its coefficients, and its matrices aligned."""
    joint: Floats
    """Q, with e′Ke = w′Qw for w = (z_t, z_{t−1}, …)."""
    limits: Floats
    """The nominal ones, for each statistic and number of tags present."""
    reach: Floats
    """The calibrated limits with all tags present."""

    @classmethod
    def of(cls, model: Predictor, limits: Floats, reach: Floats) -> "Prepared":
        to_error = np.vstack([np.eye(len(model.mean)), -model.coefficients])
        joint = to_error @ model.precision @ to_error.T
        coefficients, precision = aligned(-model.coefficients), aligned(model.precision)
        return cls(
            model._replace(coefficients=coefficients, precision=precision), joint, limits, reach
        )


class Filter(NamedTuple):
    """What the filter remembers."""

    cells: Floats
    """The latest rows, newest first, with estimates where values were missing."""
    unknown: Ints
    """The positions of those estimates among the cells, oldest first."""
    information: Floats
    """Their precision matrix."""
    averages: Floats
    """For each tag, and last for T²."""
    quiet: int

    @classmethod
    def fresh(cls, model: Predictor) -> "Filter":
        past, size = model.coefficients.shape
        unknown = np.arange(size + past - 1, size - 1, -1)
        return cls(np.zeros(size + past), unknown, model.past_precision, np.ones(size + 1), _QUIET)


class Tracker:
    """The filter at work, for one thread at a time.

    `kernel` takes rows of values. Into a second table it writes the three statistics, each followed
    by its limit. If a third has rows, each receives the tags' errors given the others, first raw
    and then standardised.
    """

    def __init__(self, prepared: Prepared, state: Filter) -> None:
        model = prepared.model
        size, past, old = len(model.mean), len(model.coefficients), len(state.unknown)
        self._cells, self._averages = state.cells, state.averages
        self._unknown, self._information = np.empty(size + past, np.int64), np.empty((past, past))
        self._unknown[:old] = state.unknown
        self._information[:old, :old] = state.information
        self._counts = np.array([old, state.quiet], np.int64)
        memory = self._cells, self._unknown, self._information, self._averages, self._counts
        work = np.empty((_USUAL + 1, size))
        work[_USUAL] = model.precision.diagonal()
        ahead = np.empty((TOGETHER, past)), *np.empty((2, TOGETHER, size)), np.empty(size, np.int64)
        room = work, *ahead, *tableau(size + past, size)
        self.kernel = Bound(_track, *model, *prepared[1:], *memory, *room)

    @property
    def state(self) -> Filter:
        old, quiet = self._counts.tolist()
        unknown, information = self._unknown[:old], self._information[:old, :old]
        return Filter(self._cells, unknown, information, self._averages, quiet)


@bindable
def _track(  # noqa: C901 - each subroutine more would add to the first start
    columns: Ints,
    mean: Floats,
    scale: Floats,
    coefficients: Floats,
    precision: Floats,
    past_precision: Floats,
    weights: Floats,
    joint: Floats,
    limits: Floats,
    reach: Floats,
    cells: Floats,
    unknown: Ints,
    information: Floats,
    averages: Floats,
    counts: Ints,
    work: Floats,
    pasts: Floats,
    errors: Floats,
    products: Floats,
    absent: Ints,
    table: Floats,
    spare: Floats,
    values: Floats,
    out: Floats,
    detail: Floats,
) -> None:
    size, past, old, quiet = len(columns), len(coefficients), counts[0], counts[1]
    lost, squares, usual = work[0], work[1], work[_USUAL]
    first = ready = 0  # the rows whose errors have been worked out
    thread = unlock(len(values))
    for row in range(len(values)):
        count = scale_row(values[row], columns, mean, scale, cells, unknown[old:])
        if count == size:
            old, ready = _forget(cells, unknown, information, past_precision), row
            for quantity in range(6):
                out[quantity, row] = np.nan
            continue
        sought = old + count
        while True:
            if row >= ready:
                first, ready = row, min(row + TOGETHER, len(values))
                for g in range(1, ready - row):
                    scale_row(values[row + g], columns, mean, scale, errors[g], absent)
                _line_up(cells, unknown, old, pasts, errors, ready - row)
                add_products(pasts[: ready - row], coefficients, errors, START, past, START, size)
                write_products(errors[: ready - row], precision, products)
            error, weighted, summed = errors[row - first], products[row - first], zeros()
            for j in range(0, size, WIDTH):
                summed += load(error, j) * load(weighted, j)
                store(lost, j, zeros())
            t2 = total(summed)
            if sought:
                set_up(table, unknown, sought, joint, error, joint)
                t2 += _add_estimates(table, size, cells, unknown, old, information)
                t2 -= eliminate(table, sought, weighted, lost, spare)
            if sought == old + size:  # the second time, after a spike
                break
            for a in range(old, sought):
                lost[unknown[a]] = np.nan
            wild = _square(weighted, lost, usual, weights, squares) > _SPIKE
            for j in range(size if len(detail) else 0):
                if squares[j] >= 0:
                    detail[row, j] = weighted[j] / (usual[j] - lost[j])
                    detail[row, size + j] = weighted[j] / math.sqrt(usual[j] - lost[j])
            spike, quiet = wild and quiet >= _QUIET, 0 if wild else quiet + 1
            smoothed, per_tag = _smooth(averages, squares, t2 / (size - count), reach, not spike)
            out[0, row], out[2, row], out[4, row] = abs(t2), smoothed, per_tag
            for chart in range(3):
                out[2 * chart + 1, row] = limits[chart, size - count]
            if not spike:
                break
            sought, ready = old + size, row  # take the whole row as missing
            for j in range(size):
                cells[j], unknown[old + j] = 0.0, j
        old = _estimate(table, sought, size, cells, unknown, information, spare[0])
        for j in range((past - 1) // WIDTH * WIDTH, -1, -WIDTH):
            store(cells, j + size, load(cells, j))
    counts[0], counts[1] = old, quiet
    relock(thread)


@inlined
def _forget(cells: Floats, unknown: Ints, information: Floats, past_precision: Floats) -> int:
    """Take the whole past as unknown, and return how many cells that is."""
    for j in range(0, len(cells), WIDTH):
        store(cells, j, zeros())
    for a in range(len(past_precision)):
        unknown[a] = len(cells) - 1 - a
        for b in range(0, len(past_precision), WIDTH):
            store(information, (a, b), load(past_precision, (a, b)))
    return len(past_precision)


@inlined
def _line_up(
    cells: Floats, unknown: Ints, old: int, pasts: Floats, rows: Floats, count: int
) -> None:
    """Write the newest cells into the first of some scaled rows, and give each row its past.

    Unknown cells are 0 in both, so that no row's error has to wait for the estimates before it.
    """
    size, past = rows.shape[1], pasts.shape[1]
    for j in range(0, size, WIDTH):
        store(rows, (0, j), load(cells, j))
    for j in range(0, past, WIDTH):
        store(pasts, (0, j), load(cells, size + j))
    for a in range(old):
        pasts[0, unknown[a] - size] = 0.0
    for g in range(1, count):
        for j in range(0, size, WIDTH):
            store(pasts, (g, j), load(rows, (g - 1, j)))
        for j in range(size, past, WIDTH):
            store(pasts, (g, j), load(pasts, (g - 1, j - size)))


@inlined
def _add_estimates(
    table: Floats, size: int, cells: Floats, unknown: Ints, old: int, information: Floats
) -> float:
    """Add what is known of the past's unknown cells to the table. Return what that adds to T²."""
    added = 0.0
    for a in range(old):
        pull = 0.0
        for b in range(old):
            pull += information[a, b] * cells[np.uint64(unknown[b])]
        table[a, size] -= pull
        added += pull * cells[unknown[a]]
        for b in range(a, old):
            table[a, size + 1 + b] += information[a, b]
    return added


@inlined
def _estimate(
    table: Floats,
    count: int,
    size: int,
    cells: Floats,
    unknown: Ints,
    information: Floats,
    steps: Floats,
) -> int:
    """Move the unknown cells to where this row puts them, and then one row into the past.

    Those that drop off come first, so the precision of the rest is the square of the last corner of
    the Cholesky factor in `table`. Return how many stay.
    """
    factor, gone = size + 1, 0
    for a in range(count - 1, -1, -1):
        step = table[a, size]
        for b in range(a + 1, count):
            step -= table[a, factor + b] * steps[b]
        steps[a] = step = step / table[a, factor + a]
        cells[unknown[a]] = -step
        gone += unknown[a] >= len(cells) - size
    for a in range(count - gone):
        unknown[a] = unknown[gone + a] + size
        for b in range(0, a + 1, WIDTH):
            product = zeros()
            for k in range(gone, gone + a + 1):
                product += table[k, factor + gone + a] * load(table, (k, factor + gone + b))
            store(information, (a, b), product)
        for b in range(a):
            information[b, a] = information[a, b]
    return count - gone


@inlined
def _square(
    weighted: Floats, lost: Floats, usual: Floats, weights: Floats, squares: Floats
) -> float:
    """Write each tag's squared error given the others, or -1 if unknown. Return the largest."""
    worst = zeros()
    for j in range(0, len(squares), WIDTH):
        error, spread = load(weighted, j), load(usual, j) - load(lost, j)
        square = 1.0 + (error * error / spread - 1.0) * load(weights, j)
        square = where(spread > _ROUNDING * load(usual, j), square, -1.0)
        store(squares, j, square)
        worst = where(square > worst, square, worst)
    return float(highest(worst))


@inlined
def _smooth(
    averages: Floats, squares: Floats, pooled: float, reach: Floats, remember: bool
) -> tuple[float, float]:
    """Return the moving average of T², and the largest of the tags'."""
    size, largest, ceiling = len(squares), zeros(), 1 + _CEILING * (reach[2] - 1)
    overall, of_tags = averages[size] + POOLED * (pooled - averages[size]), averages[:size]
    for j in range(0, size, WIDTH):
        square, before = load(squares, j), load(of_tags, j)
        average = where(square > -1.0, before + PER_TAG * (square - before), 0.0)
        largest = where(average > largest, average, largest)
        if remember:
            kept = where(average > ceiling, ceiling, average)
            store(of_tags, j, where(square > -1.0, kept, before))
    if remember:
        ceiling = 1 + _CEILING * (reach[1] - 1)
        averages[size] = min(ceiling, overall)
    return overall, highest(largest)
