"""What normal operation looks like: means, scales, correlations and principal components."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.errors import InputError
from monitor.methods.multivariate.missing import fill_rows

FEWEST_ROWS = 10
SMALLEST_EIGENVALUE = 1e-8  # so that a relation may break by rounding, 1e-4 sigma, and no more
_EM_STEPS = 30
_CHUNK = 2048


@dataclass(frozen=True)
class Baseline:
    """The first two moments of the columns that can be modelled."""

    columns: Ints
    mean: Floats
    scale: Floats
    correlation: Floats
    rows: int

    @classmethod
    def fit(cls, values: Floats, watched: Bools, slack: Floats | None = None) -> "Baseline":
        """Fit, as if each column had white noise of the variance `slack` added to it."""
        columns = modelled_columns(values, watched)
        counts = sum(np.count_nonzero(~np.isnan(part), axis=0) for part in _parts(values, columns))
        mean = np.sum([np.nansum(part, axis=0) for part in _parts(values, columns)], 0) / counts
        low, high = np.fmin.reduce(values)[columns], np.fmax.reduce(values)[columns]
        reach = np.fmax(high - mean, mean - low)  # so that no square overflows
        squares = (np.nansum(((part - mean) / reach) ** 2, 0) for part in _parts(values, columns))
        scale = reach * np.sqrt(sum(squares) / counts)
        centre, covariance, rows = moments(values, (columns, mean, scale))
        if slack is not None:
            covariance += np.diag(slack[columns] / scale**2)
        return cls.of(columns, mean + centre * scale, scale, covariance, rows)

    @classmethod
    def of(
        cls, columns: Ints, mean: Floats, scale: Floats, covariance: Floats, rows: int
    ) -> "Baseline":
        """Make one from a covariance matrix in units of `scale`."""
        spread = np.sqrt(np.maximum(np.diag(covariance), SMALLEST_EIGENVALUE))
        return cls(columns, mean, scale * spread, covariance / np.outer(spread, spread), rows)

    def scaled(self, values: Floats) -> Floats:
        scaled = values.take(self.columns, axis=1)
        scaled -= self.mean
        scaled /= self.scale
        return scaled

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """The eigenvalues, largest first, and the loadings, one component a row."""
        return principal_components(self.correlation, self.rows)

    @cached_property
    def precision(self) -> Floats:
        return precision_of(*self.components)


def _parts(values: Floats, columns: Ints) -> Iterator[Floats]:
    """Yield some columns a few rows at a time, since a long history is too large to copy."""
    for start in range(0, len(values), _CHUNK):
        yield values[start : start + _CHUNK].take(columns, axis=1)


def modelled_columns(values: Floats, watched: Bools) -> Ints:
    """Return the columns that are watched, vary, and have a value in at least half of the rows."""
    present = ~np.isnan(values) & watched
    rows = int(present.any(axis=1).sum())
    if rows < FEWEST_ROWS:
        raise InputError(
            f"There are {rows} usable rows, and the process stages need at least "
            f"{FEWEST_ROWS}. Give a longer history."
        )
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    varies = high - low > 1e-12 * np.abs(high)
    columns = np.flatnonzero(varies & (2 * present.sum(axis=0) >= rows))
    if not len(columns):
        raise InputError("Every watched tag is constant or mostly missing in this history.")
    return columns


def principal_components(correlation: Floats, rows: int) -> tuple[Floats, Floats]:
    """Decompose a correlation matrix, with every eigenvalue safe to divide by."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    eigenvalues, loadings = eigenvalues[::-1].copy(), vectors.T[::-1].copy()
    if rows <= len(eigenvalues):  # the rest are zero for want of rows, not by the plant's nature
        eigenvalues[rows - 1 :] = eigenvalues[rows - 2]
    return np.maximum(eigenvalues, SMALLEST_EIGENVALUE), loadings


def precision_of(eigenvalues: Floats, loadings: Floats) -> Floats:
    return (loadings.T / eigenvalues) @ loadings


def at_least(covariance: Floats, axes: Floats) -> Floats:
    """Widen a covariance in just those directions in which it falls short of axes @ axes.T."""
    ratios, directions = np.linalg.eigh(np.linalg.solve(axes, np.linalg.solve(axes, covariance).T))
    directions = axes @ directions
    return np.asarray((directions * np.maximum(ratios, 1.0)) @ directions.T)


def moments(
    values: Floats, scaling: tuple[Ints, Floats, Floats], lags: int = 0
) -> tuple[Floats, Floats, int]:
    """Return the mean and covariance of scaled rows, and the number of rows behind them.

    `scaling` holds the columns to take, with their means and scales.
    With lags, each row is joined with those before it, newest first. Rows of NaN are passed over.
    Missing cells are handled by expectation-maximisation: pairwise estimates would blur the
    plant's near-exact relations, which detect the most.
    """
    columns, mean, scale = scaling
    size = len(columns) * (lags + 1)
    absent = np.concatenate([np.isnan(part).sum(axis=1) for part in _parts(values, columns)])
    empty, gappy = (
        sliding_window_view(np.concatenate([np.ones(lags, bool), flags]), lags + 1).any(axis=1)
        for flags in (absent == len(columns), absent > 0)
    )
    whole, partial = np.flatnonzero(~gappy), np.flatnonzero(gappy & ~empty)
    rows = len(whole) + len(partial)
    if rows < 3:
        raise InputError("Too few usable rows follow each other. Is the sample period right?")
    centre, precision, fit = np.zeros(size), np.eye(size), np.inf

    def sums(chosen: Ints) -> tuple[Floats, Floats]:
        first, second = np.zeros(size), np.zeros((size, size))
        for start in range(0, len(chosen), _CHUNK):
            chunk = chosen[start : start + _CHUNK]
            lagged = chunk[:, None] - np.arange(lags + 1)
            needed, places = np.unique(lagged, return_inverse=True)
            scaled = (values[needed].take(columns, axis=1) - mean) / scale
            joined = scaled[places].reshape(len(chunk), size)
            second += fill_rows(joined, centre, precision)
            first += joined.sum(axis=0)
            second += joined.T @ joined
        return first, second

    whole_sum, whole_products = sums(whole)
    if len(partial) and len(whole) > 3 * size:
        start = whole_products / len(whole) + 1e-6 * np.eye(size)
        precision = precision_of(*principal_components(start, len(whole)))
    for _ in range(_EM_STEPS):
        total, products = sums(partial)
        centre = (whole_sum + total) / rows
        covariance = (whole_products + products - rows * np.outer(centre, centre)) / (rows - 1)
        if not len(partial):
            break
        eigenvalues, loadings = principal_components(covariance, rows)
        fit, before = float(np.log(eigenvalues).sum()), fit
        if abs(fit - before) < 1e-3 * size:
            break
        precision = precision_of(eigenvalues, loadings)
    return centre, covariance, rows
