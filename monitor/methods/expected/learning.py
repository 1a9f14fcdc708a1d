"""Learning each tag's expected value and limits from a history."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import in_place
from monitor.methods.expected.limits import caution_for, limits_of
from monitor.methods.expected.model import REACH, Learned, Limits
from monitor.methods.expected.predictors import choose
from monitor.methods.expected.regions import Regions, memberships, regions_of
from monitor.methods.expected.regression import (
    FURTHEST,
    MOST_PREDICTORS,
    WARM,
    Factors,
    Regressions,
    factorise,
    predict,
)
from monitor.methods.multivariate import FOLDS

_REGIONS = (1, 3, 8)
_GAIN = 0.95  # of the held-out error, at most, for more regions to be worth it
_ROWS_IN_A_REGION = 100
_MOST_ROWS, _MOST_CELLS = 6000, 2_000_000  # on which the regressions are fitted
_LONGEST_LAG = 1 / 100  # of the history
_CHANGE = 1 / 64  # of the history, over which changes are compared


class Fitted(NamedTuple):
    """One tag's regression, and what it made of rows that it had not seen."""

    predictors: list[tuple[int, float]]
    regions: Regions
    readings: Floats
    residuals: Floats
    scatter: Floats


def learn(values: Floats, columns: Ints, rate: float, *, steady: bool) -> Learned:
    """Learn from rows in their order, in which these columns vary. A row of NaN is a break."""
    centre, scale, steps, low, high = np.array([_scaling(values[:, j]) for j in columns]).T.copy()
    peaks = (np.column_stack([low, high]) - centre[:, None]) / scale[:, None]
    levels = np.empty((len(columns), len(values)))
    with np.errstate(over="ignore"):
        for j, column in enumerate(columns):
            np.clip((values[:, column] - centre[j]) / scale[j], -FURTHEST, FURTHEST, out=levels[j])
    rows = np.arange(len(values))
    ages = rows - 1 - np.maximum.accumulate(np.where(np.isnan(levels).all(axis=0), rows, -1))
    found, limits, caution = [], [], caution_for(rate, len(columns))
    for j, one in enumerate(regress(levels, ages, peaks + np.array([-REACH, REACH]))):
        found.append((one.predictors, one.regions))
        limits.append(limits_of(*one[2:], ages, steps[j] / scale[j], caution, steady=steady))
    tables = Limits._make(np.array(part) for part in zip(*limits, strict=True))
    return Learned(columns, centre, scale, peaks, {}, Regressions.of(found), tables)


def regress(levels: Floats, ages: Ints, reach: Floats) -> Iterator[Fitted]:
    """Fit each row of `levels`. `ages` counts the samples since a break, and is -1 at one."""
    usable = np.flatnonzero(ages >= 0)
    lags = [0.0, *(4.0**k for k in range(8) if 4**k <= _LONGEST_LAG * len(usable))]
    stride = -(-len(usable) // min(_MOST_ROWS, max(_MOST_CELLS // len(levels), 1000)))
    places = np.arange(0, len(usable), stride)
    # Evenly spaced rows could all fall on the same phase of a cycle.
    places = np.minimum(
        places + np.random.default_rng(0).integers(stride, size=len(places)), len(usable) - 1
    )
    rows, earlier = (
        usable[places],
        usable[np.maximum(places - max(int(_CHANGE * len(usable)), 4), 0)],
    )
    now, changes = np.empty((2, len(lags), len(rows), len(levels)), np.float32)
    for j, column in enumerate(levels):
        for k, lag in enumerate(lags):
            series = _lagged(np.clip(column, *reach[j]), ages, lag)
            now[k, :, j], changes[k, :, j] = series[rows], series[rows] - series[earlier]
    for j, column in enumerate(levels):
        own = np.flatnonzero(~np.isnan(column[rows]))
        chosen = choose(now, changes, own, j) if len(own) >= 2 * FOLDS else []
        inputs, used = np.zeros((len(column), MOST_PREDICTORS)), np.zeros(len(column), np.int64)
        for a, (k, source) in enumerate(chosen):
            credible = (reach[source, 0] <= levels[source]) & (levels[source] <= reach[source, 1])
            inputs[:, a] = _lagged(np.where(credible, levels[source], np.nan), ages, lags[k])
            used |= (credible & (ages >= WARM * lags[k])) << a
        whole = own[used[rows[own]] == 2 ** len(chosen) - 1]
        own = whole if 2 * len(whole) > len(own) else own
        table = np.column_stack([now[k, own, source] for k, source in [*chosen, (0, j)]])
        regions, implied, scatter = _best(table.astype(float), rows[own], inputs, used)
        predictors = [(source, lags[k]) for k, source in chosen]
        yield Fitted(predictors, regions, column, column - np.clip(implied, *reach[j]), scatter)


def _scaling(column: Floats) -> tuple[float, ...]:
    """Return a tag's median, spread, smallest usual step, and 1st and 99th percentiles."""
    present = column[~np.isnan(column)]
    low, centre, high = np.quantile(present, [0.01, 0.5, 0.99])
    if high == low:  # it seldom leaves one value
        low, high = present.min(), present.max()
    width = high - low
    spread = width * max(((np.clip(present, low, high) - low) / width).std(), 0.1)
    steps = np.abs(np.diff(present))
    return centre, spread, np.quantile(steps[steps > 0], 0.01), low, high


def _lagged(column: Floats, ages: Ints, lag: float) -> Floats:
    """Return a column through a first-order lag, which holds its value while that is missing."""
    out = np.empty(len(column))
    _lag(column, ages, lag, out)
    return out


@in_place
def _lag(column: Floats, ages: Ints, lag: float, out: Floats) -> None:
    smoothed = 0.0
    for row in range(len(column)):
        if not math.isnan(column[row]):
            smoothed += (column[row] - smoothed) / (1 + min(lag, ages[row]))
        out[row] = smoothed


def _best(table: Floats, rows: Ints, inputs: Floats, used: Ints) -> tuple[Regions, Floats, Floats]:
    """Return the regions that predict best, and every row's held-out mean and scatter."""
    edges = np.arange(FOLDS + 1) * len(table) // FOLDS
    best, least = np.ones((1, len(table))), np.inf
    for count in _REGIONS if table.shape[1] > 1 else ():
        if count == 1 or count * _ROWS_IN_A_REGION <= len(table):
            shares = memberships(table, count)
            implied = _held_out(table, shares, edges, edges, inputs[rows], used[rows])[0]
            if (error := np.mean((table[:, -1] - implied) ** 2) ** 0.5) < _GAIN * least:
                best, least = shares, error
    spans = np.array([0, *rows[edges[1:-1]], len(inputs)])
    return regions_of(table, best), *_held_out(table, best, edges, spans, inputs, used)


def _held_out(
    table: Floats, shares: Floats, edges: Ints, spans: Ints, inputs: Floats, used: Ints
) -> tuple[Floats, Floats]:
    """Predict each span of the inputs from the rows of the table outside the matching edges."""
    implied, scatter = np.empty((2, len(inputs)))
    predictors = [(0, 0.0)] * (table.shape[1] - 1)
    for (a, b), (start, stop) in zip(pairwise(edges), pairwise(spans), strict=True):
        rest, part = np.r_[:a, b : len(table)], slice(start, stop)
        model = Regressions.of([(predictors, regions_of(table[rest], shares[:, rest]))])
        _predict(
            model, Factors.unset(model), inputs[part], used[part], implied[part], scatter[part]
        )
    return implied, scatter


@in_place
def _predict(
    model: Regressions, factors: Factors, inputs: Floats, used: Ints, means: Floats, scatter: Floats
) -> None:
    for row in range(len(inputs)):
        if used[row] != factors.used[0]:
            factorise(model, factors, 0, used[row])
        means[row], scatter[row] = predict(model, factors, 0, inputs[row : row + 1])
