"""Predicting each sample from those before it, and judging the errors.

With scaled tags z, the error e = z_t − B′(z_{t−1}, …, z_{t−p}) has precision matrix K. Three
statistics watch it: T² = e′Ke; a moving average of T² per tag present; and the largest moving
average of (Ke)_j² / K_jj, the squared error of one tag given all the others.

Missing cells are the state of an exact Kalman filter, so what is unknown about a tag's past widens
just the predictions that rest on it. At a start, the whole past is missing.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` when it is first used, and only a fit does

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined, kernel
from monitor.core.lanes import WIDTH, aligned, highest, load, store, total, where, zeros
from monitor.methods.multivariate.baseline import precision_of, principal_components
from monitor.methods.multivariate.missing import (
    cholesky,
    dot,
    explained,
    multiply,
    part,
    scale_row,
    solve_lower,
    solve_upper,
)

RIDGE = 1.0  # rows' worth of belief that the past says nothing
POOLED, PER_TAG = 0.2, 0.1  # the weight of the newest sample in each moving average
# An average remembers no more than this many times its limit's height above normal, so that it
# falls soon after a great upset ends.
_CEILING = 2.5
_SPIKE = 36.0  # the first squared error above this is scored, but not remembered
_ROUNDING = 1e-13
_QUIET = 10  # samples with no such error, after which the next counts as a first


class Predictor(NamedTuple):
    """A vector autoregression on scaled tags."""

    columns: Ints
    mean: Floats
    scale: Floats
    coefficients: Floats
    precision: Floats
    past_precision: Floats
    """Of the lagged tags from the last to the first, when nothing is known of them."""
    weights: Floats
    """At most 1; less for a tag whose errors come in bursts, which would else set the limit."""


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


def regress(covariance: Floats, rows: int, size: int) -> tuple[Floats, Floats, Floats]:
    """Return the coefficients and both precisions, from the covariance of (z_t, z_{t−1}, …)."""
    now, cross, past = covariance[:size, :size], covariance[size:, :size], covariance[size:, size:]
    inverse = np.linalg.inv(past + RIDGE / rows * np.eye(len(past)))
    coefficients = inverse @ cross
    errors = now - 2 * cross.T @ coefficients + coefficients.T @ past @ coefficients
    used = min(float(np.sum(inverse * past)), rows - 2.0)
    errors = (
        (errors + errors.T) / 2 * (rows + used) / (rows - used)
    )  # on fresh rows they are larger
    precision = precision_of(*principal_components(errors, max(round(rows - used), 2)))
    return coefficients, precision, precision_of(*principal_components(past[::-1, ::-1], rows))


def joint_precision(model: Predictor) -> Floats:
    """Return Q, with e′Ke = w′Qw for w = (z_t, z_{t−1}, …)."""
    to_error = np.vstack([np.eye(len(model.mean)), -model.coefficients])
    return np.asarray(to_error @ model.precision @ to_error.T)


def nominal_limits(size: int, rate: float) -> Floats:
    """Return the limits of the three statistics for 0 to `size` tags present.

    A moving average of χ² variables is taken as a scaled χ² with the same mean and variance.
    """
    present = np.maximum(np.arange(size + 1), 1)
    pooled, per_tag = present * (2 - POOLED) / POOLED, (2 - PER_TAG) / PER_TAG
    return np.array(
        [
            scipy.special.chdtri(present, rate),
            scipy.special.chdtri(pooled, rate) / pooled,
            scipy.special.chdtri(per_tag, rate / present) / per_tag,
        ]
    )


def tag_weights(scores: Floats, tail: float) -> Floats:
    """Scale each tag's moving average so that its upper tail is that of independent errors."""
    squares = np.nan_to_num(scores[~np.isnan(scores).all(axis=1)] ** 2, nan=1.0)
    average = np.zeros(scores.shape[1])
    for square in squares:
        square[:] = average = average + PER_TAG * (square - 1 - average)
    freedom = (2 - PER_TAG) / PER_TAG
    usual = scipy.special.chdtri(freedom, tail) / freedom - 1
    furthest = np.quantile(squares, 1 - tail, axis=0) if len(squares) else average
    return np.asarray(usual / np.maximum(furthest, usual))


@inlined
def _errors(
    coefficients: Floats, precision: Floats, cells: Floats, error: Floats, weighted: Floats
) -> float:
    size, t2 = len(error), zeros()
    multiply(cells[size:], coefficients, error)
    for j in range(0, size, WIDTH):
        store(error, j, load(cells, j) - load(error, j))
    multiply(error, precision, weighted)
    for j in range(0, size, WIDTH):
        t2 += load(error, j) * load(weighted, j)
    return float(total(t2))


@kernel
def _estimate(
    model: Predictor, joint: Floats, cells: Floats, unknown: Ints, information: Floats
) -> tuple[Floats, float]:
    """Move the unknown cells to where this row puts them.

    Return the Cholesky factor of their precision, and the part of T² that moving them costs.
    """
    size, old = len(model.mean), len(information)
    matrix = part(joint, unknown)
    for a in range(old):
        for b in range(old):
            matrix[a, b] += information[a, b]
    lower, step = cholesky(matrix), np.empty(len(unknown))
    error, weighted = np.empty(size), np.empty(size)
    _errors(model.coefficients, model.precision, cells, error, weighted)
    for a in range(len(unknown)):
        step[a] = dot(joint[unknown[a], :size], error)
    solve_lower(lower, step)
    solve_upper(lower, step)
    cost = 0.0
    for a in range(len(unknown)):
        cells[unknown[a]] -= step[a]
        if a < old:
            cost += step[a] * dot(information[a], step)
    return lower, cost


@inlined
def _shift(cells: Floats, size: int) -> None:
    for j in range((len(cells) - size - 1) // WIDTH * WIDTH, -1, -WIDTH):
        store(cells, j + size, load(cells, j))


@kernel
def _age(unknown: Ints, lower: Floats, size: int, cells: int) -> tuple[Ints, Floats]:
    """Move the unknown cells one row into the past, and integrate out those that drop off.

    Those come first, so the precision of the rest is the square of the factor's last corner.
    """
    gone = 0
    for position in unknown:
        gone += position >= cells - size
    stay = len(unknown) - gone
    aged, information = np.empty(stay, np.int64), np.empty((stay, stay))
    for a in range(stay):
        aged[a] = unknown[gone + a] + size
        for b in range(a + 1):
            span = slice(gone, gone + b + 1)
            information[a, b] = information[b, a] = dot(
                lower[gone + a, span], lower[gone + b, span]
            )
    return aged, information


@kernel
def _joined(first: Ints, second: Ints) -> Ints:
    both = np.empty(len(first) + len(second), np.int64)
    for i in range(len(both)):
        both[i] = first[i] if i < len(first) else second[i - len(first)]
    return both


@inlined
def _square(
    weighted: Floats, variance: Floats, usual: Floats, weights: Floats, squares: Floats
) -> float:
    """Write each tag's squared error given the others, or -1 if unknown. Return the largest."""
    worst = zeros()
    for j in range(0, len(squares), WIDTH):
        error, spread = load(weighted, j), load(variance, j)
        square = 1.0 + (error * error / spread - 1.0) * load(weights, j)
        square = where(spread > _ROUNDING * load(usual, j), square, -1.0)
        store(squares, j, square)
        worst = where(square > worst, square, worst)
    return float(highest(worst))


@inlined
def _remember(
    averages: Floats, squares: Floats, pooled: float, reach: Floats
) -> tuple[float, float]:
    size, largest, ceiling = len(squares), zeros(), 1 + _CEILING * (reach[2] - 1)
    overall = averages[size] + POOLED * (pooled - averages[size])
    for j in range(0, size, WIDTH):
        square, before = load(squares, j), load(averages[:size], j)
        average = where(square > -1.0, before + PER_TAG * (square - before), 0.0)
        largest = where(average > largest, average, largest)
        store(averages, j, where(square > -1.0, where(average > ceiling, ceiling, average), before))
    averages[size] = min(overall, 1 + _CEILING * (reach[1] - 1))
    return overall, highest(largest)


@inlined
def _write(
    out: Floats, row: int, t2: float, smoothed: tuple[float, float], limits: Floats, present: int
) -> None:
    out[0, row], out[2, row], out[4, row] = abs(t2), smoothed[0], smoothed[1]
    for chart in range(3):
        out[2 * chart + 1, row] = limits[chart, present]


@kernel
def _track_plain(
    values: Floats,
    start: int,
    model: Predictor,
    usual: Floats,
    limits: Floats,
    reach: Floats,
    cells: Floats,
    averages: Floats,
    out: Floats,
) -> int:
    """Score rows for as long as nothing is missing or wild, and return the first that is left.

    This is `track` without its branches, which make numba count references at every row.
    """
    size = len(usual)
    error, weighted, squares = np.empty(size), np.empty(size), np.empty(size)
    absent, row = np.empty(size, np.int64), start
    columns, mean, scale, coefficients, precision, _, weights = model
    while row < len(values):
        count = scale_row(values[row], columns, mean, scale, cells, absent)
        t2 = _errors(coefficients, precision, cells, error, weighted)
        if (_square(weighted, usual, usual, weights, squares) > _SPIKE) | (count > 0):
            break
        _write(out, row, t2, _remember(averages, squares, t2 / size, reach), limits, size)
        _shift(cells, size)
        row += 1
    return row


@kernel
def track(
    values: Floats,
    model: Predictor,
    joint: Floats,
    limits: Floats,
    reach: Floats,
    state: Filter,
    detail: Floats,
) -> tuple[Floats, Ints, Floats, int]:
    """Return the three statistics, each followed by its limit, and the state's new parts.

    These are `unknown`, `information` and `quiet`; the rest is changed in place.
    `limits` are nominal, and `reach` holds the calibrated ones with all tags present.
    If `detail` has rows, it receives each tag's error given the others, raw and standardised.
    """
    cells, unknown, information, averages, quiet = state
    size = len(model.mean)
    out = np.full((6, len(values)), np.nan)
    absent, none = np.empty(size, np.int64), np.zeros((0, 0))
    error, weighted, squares = np.empty(size), np.empty(size), np.empty(size)
    usual = np.array([model.precision[j, j] for j in range(size)])
    coefficients = aligned(model.coefficients, len(values))
    precision = aligned(model.precision, len(values))
    fast = Predictor(*model[:3], coefficients, precision, *model[5:])
    row = -1
    while (row := row + 1) < len(values):
        if not (len(unknown) or len(detail)):
            stop = _track_plain(values, row, fast, usual, limits, reach, cells, averages, out)
            quiet, row = quiet + stop - row, stop
            if row == len(values):
                break
        count = scale_row(values[row], model.columns, model.mean, model.scale, cells, absent)
        if count == size:
            cells[:] = 0.0
            unknown, information = np.arange(len(cells) - 1, size - 1, -1), model.past_precision
            continue
        sought, lower, t2, variance = unknown, none, 0.0, usual
        before = cells
        if count or len(unknown):
            sought, before = _joined(unknown, absent[:count]), cells.copy()
            lower, t2 = _estimate(model, joint, cells, sought, information)
            variance = usual - explained(lower, joint[:size], sought)
            for j in absent[:count]:
                variance[j] = np.nan
        t2 += _errors(coefficients, precision, cells, error, weighted)
        worst = _square(weighted, variance, usual, model.weights, squares)
        for j in range(size if len(detail) else 0):
            if squares[j] >= 0:
                detail[row, j, 0] = weighted[j] / variance[j]
                detail[row, j, 1] = weighted[j] / np.sqrt(variance[j])
        spike = worst > _SPIKE and quiet >= _QUIET
        memory = averages.copy() if spike else averages
        smoothed = _remember(memory, squares, t2 / (size - count), reach)
        _write(out, row, t2, smoothed, limits, size - count)
        if spike:  # take the whole row as missing
            for j in range(len(cells)):
                cells[j] = before[j] if j >= size else 0.0
            sought = _joined(unknown, np.arange(size))
            lower, _ = _estimate(model, joint, cells, sought, information)
        quiet = 0 if worst > _SPIKE else quiet + 1
        if len(sought):
            unknown, information = _age(sought, lower, size, len(cells))
        _shift(cells, size)
    return out, unknown, information, quiet
