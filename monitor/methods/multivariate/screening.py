"""Finding what is not normal operation in a history: upsets, shutdowns and spikes.

Each row is judged by a model of the rows kept in *other* parts of the history, so an upset cannot
vouch for itself. Concentration steps, as in the minimum covariance determinant, first find a core
of calm rows. All rows that are not far from that core are then taken back.

On a rough plant some tag is nearly always doing something new, and that is its normal operation.
There only plant-wide upsets and gross errors are left out, and each tag gets its own tolerance.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_propagation, uniform_filter1d

from monitor.core.arrays import Bools, Floats, runs
from monitor.methods.multivariate import FOLDS, ROUGH_NOISE
from monitor.methods.multivariate.missing import fill_rows

MOST_LEFT_OUT = 0.3  # a plant with more odd rows than this is rough

_CORE = 0.65
# In standard deviations. Normal operation reaches 5, for one row and for a few.
_SPIKE, _FAR, _UNSETTLED = 8.0, 6.5, 3.5
_GROSS = 20.0  # times what the tag exceeds in 1% of the rows
_WIDE = 5.0  # times the usual mean square over all tags
_PLANT_WIDE = 0.5  # of the tags
_RECURRING = 4  # plant-wide upsets, beyond which they are a way of running
_NOISE = 1e-3  # variance added to every tag, so that no relation is exact
_REACH = 1e4  # scaled values are cut here, to keep the sums of squares precise
_ROUNDS = 6
_ROWS, _COLUMNS = 2048, 32  # at a time, since a long and wide history is too large to copy


class Upset(NamedTuple):
    """Rows that are left out."""

    start: int
    stop: int
    columns: list[int]
    """The tags that were furthest out, worst first."""
    share: float
    """The share of all tags that were far from their usual values."""


class Screening(NamedTuple):
    """What to leave out."""

    upsets: list[Upset]
    tolerance: Floats | None = None
    """On a rough plant, how many times further than a steady tag each column strays."""


def screen(values: Floats, columns: list[int], *, rough: bool = False) -> Screening:
    """Screen columns that vary, of a plant that may be known as rough. NaN is passed over."""
    rows = np.flatnonzero(~np.isnan(values)[:, columns].all(axis=1))
    if len(rows) < max(60, 3 * len(columns)):
        return Screening([])
    judge = _Judge(values[np.ix_(rows, np.array(columns))])
    keep = np.zeros(len(rows), bool) if rough else _core(judge)
    for _ in range(0 if rough else _ROUNDS):
        before, keep = keep, ~_odd_rows(judge.squares(keep))
        if (keep == before).all() or keep.mean() < 0.5:
            break
    if rough := bool(keep.mean() < 1 - MOST_LEFT_OUT):
        keep = ~_gross_rows(judge)
        judge.slack = ROUGH_NOISE * np.hstack(
            [part[keep].var(axis=0) for part in _strips(judge.scaled)]
        )
    squares = judge.squares(keep)
    upsets = []
    for start, stop in runs(keep):
        if not keep[start]:
            means = squares[start:stop].mean(axis=0)
            worst = [columns[j] for j in np.argsort(-means)[:5] if means[j] >= 0.1 * means.max()]
            share = float((np.abs(judge.scaled[start:stop]) > _FAR).mean())
            upsets.append(Upset(int(rows[start]), int(rows[stop - 1]) + 1, worst, share))
    if not rough:
        return Screening(upsets)
    tolerance = np.ones(values.shape[1])
    furthest = np.sqrt(np.hstack([_smooth(part[keep], 5).max(axis=0) for part in _strips(squares)]))
    tolerance[columns] = np.maximum(furthest / _UNSETTLED, 1.0)
    return Screening(upsets, tolerance)


class _Judge:
    """Scores each fold's rows against the kept rows of the other folds."""

    def __init__(self, values: Floats) -> None:
        self.scale = np.empty(values.shape[1])
        self.slack = np.zeros(values.shape[1])
        for j in range(values.shape[1]):
            centred = values[:, j].copy()
            centred -= np.nanmedian(centred)
            sizes = np.abs(centred[~np.isnan(centred)])
            self.scale[j] = np.median(sizes) / 0.6745
            if not self.scale[j]:  # it mostly holds one value, so its usual step is no surprise
                self.scale[j], self.slack[j] = np.median(sizes[sizes > 0]) / 2, 1.0
            reach = _REACH * self.scale[j]
            values[:, j] = np.clip(centred, -reach, reach) / self.scale[j]
        self.missing = np.isnan(values)
        values[self.missing] = 0.0
        self.scaled = values
        edges = np.arange(FOLDS + 1) * len(values) // FOLDS
        self.folds = [slice(*pair) for pair in pairwise(edges)]

    def squares(self, keep: Bools) -> Floats:
        """Return each cell's squared score, given the other tags or alone, whichever is larger."""
        counts, sums, products = [], [], []
        for fold in self.folds:
            part = self.scaled[fold][keep[fold]]
            counts.append(len(part))
            sums.append(part.sum(axis=0))
            products.append(part.T @ part)
        squares: Any = np.empty(self.scaled.shape, np.float32)
        for number, fold in enumerate(self.folds):
            count, total, product = (
                sum(x for i, x in enumerate(each) if i != number)
                for each in (counts, sums, products)
            )
            mean = np.asarray(total / count)
            covariance = product / count - np.outer(mean, mean) + np.diag(self.slack + _NOISE)
            precision = np.linalg.inv(covariance)
            for start in range(fold.start, fold.stop, _ROWS):
                some = slice(start, min(start + _ROWS, fold.stop))
                rows = self.scaled[some]
                rows[self.missing[some]] = np.nan
                fill_rows(rows, mean, precision)  # one step of expectation-maximisation per call
                given = ((rows - mean) @ precision) ** 2 / np.diag(precision)
                alone = (rows - mean) ** 2 / np.diag(covariance)
                squares[some] = np.maximum(given, alone)
        squares[self.missing] = 0.0
        return np.asarray(squares)


def _smooth(series: Floats, width: int) -> Floats:
    return np.asarray(uniform_filter1d(series, width, axis=0, mode="nearest"))


def _strips(table: Floats) -> Iterator[Floats]:
    return (table[:, j : j + _COLUMNS] for j in range(0, table.shape[1], _COLUMNS))


def _worst(squares: Floats, width: int) -> Floats:
    """Return each row's largest moving mean."""
    return np.asarray(np.max([_smooth(part, width).max(axis=1) for part in _strips(squares)], 0))


def _core(judge: _Judge) -> Bools:
    keep = _near_the_median(np.abs(judge.scaled, dtype=np.float32))
    for _ in range(3):
        keep = _calmest(judge.squares(keep))
    return keep


def _near_the_median(sizes: Floats) -> Bools:
    worst = sizes.max(axis=1)
    distance = _smooth(np.log1p(sizes, out=sizes).mean(axis=1), 15)
    tame = worst <= max(2 * _SPIKE, np.quantile(worst, 0.8))
    return np.asarray(tame & (distance <= np.quantile(distance, _CORE)))


def _calmest(squares: Floats) -> Bools:
    distance = _smooth(np.log1p(squares.max(axis=1)) + np.log1p(squares.mean(axis=1)), 9)
    return np.asarray(distance <= np.quantile(distance, _CORE))


def _odd_rows(squares: Floats) -> Bools:
    """Find rows that are far out, and widen each stretch to where things have settled."""
    spikes = squares.max(axis=1) > _SPIKE**2
    lone = np.flatnonzero(spikes[1:-1] & ~spikes[:-2] & ~spikes[2:]) + 1
    squares[lone] = np.maximum(squares[lone - 1], squares[lone + 1])
    np.minimum(squares, 2 * _FAR**2, out=squares)  # so that smoothing hardly widens a stretch
    overall = _smooth(squares.mean(axis=1), 15)
    far = (_worst(squares, 5) > _FAR**2) | (overall > _WIDE * np.median(overall))
    unsettled = _worst(squares, 15) > _UNSETTLED**2
    odd: Bools = binary_propagation(far, mask=far | unsettled)
    stretches = [(start, stop) for start, stop in runs(odd) if odd[start]]
    for (first, lull), (again, last) in pairwise(stretches):
        if 2 * (again - lull) < min(lull - first, last - again):
            odd[lull:again] = True
    return np.asarray(odd | spikes)


def _gross_rows(judge: _Judge) -> Bools:
    """Find plant-wide upsets, and values far beyond all else that their tag ever does."""
    sizes = np.abs(judge.scaled, dtype=np.float32)
    wide = (sizes > _FAR).mean(axis=1) > _PLANT_WIDE
    if sum(stop - start > 2 and wide[start] for start, stop in runs(wide)) > _RECURRING:
        wide[:] = False  # such as a plant that stops each night
    usual = np.maximum(
        np.hstack([np.quantile(part[~wide], 0.99, axis=0) for part in _strips(sizes)]), 1.0
    )
    return np.asarray(wide | (sizes > _GROSS * usual).any(axis=1))
