"""What normal operation looks like: means, scales, correlations and principal components."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.arrays import Bools, Floats, Ints
from monitor.errors import InputError
from monitor.multivariate.missing import fill_rows

FEWEST_ROWS = 10
SMALLEST_EIGENVALUE = 1e-8  # so that a relation may break by rounding, 1e-4 sigma, and no more
_EM_STEPS = 30


@dataclass(frozen=True)
class Baseline:
    """The first two moments of the columns that can be modelled."""

    columns: Ints
    """Those that are watched, vary, and have a value in at least half of the rows."""
    mean: Floats
    scale: Floats
    correlation: Floats
    rows: int

    @classmethod
    def fit(cls, values: Floats, watched: Bools) -> "Baseline":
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
        kept = values[np.ix_(present[:, columns].any(axis=1), columns)]
        mean, covariance = moments(kept)
        scale = np.sqrt(np.diag(covariance))
        return cls(columns, mean, scale, covariance / np.outer(scale, scale), len(kept))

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


def principal_components(correlation: Floats, rows: int) -> tuple[Floats, Floats]:
    """Decompose a correlation matrix, with every eigenvalue safe to divide by."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    eigenvalues, loadings = eigenvalues[::-1].copy(), vectors.T[::-1].copy()
    if rows <= len(eigenvalues):  # the rest are zero for want of rows, not by the plant's nature
        eigenvalues[rows - 1 :] = eigenvalues[rows - 2]
    return np.maximum(eigenvalues, SMALLEST_EIGENVALUE), loadings


def precision_of(eigenvalues: Floats, loadings: Floats) -> Floats:
    return (loadings.T / eigenvalues) @ loadings


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance, by expectation-maximisation where values are missing.

    Pairwise estimates would blur the plant's near-exact relations, which detect the most.
    """
    rows, size = values.shape
    mean = np.nanmean(values, axis=0)
    scaled = values - mean
    scale = np.sqrt(np.nanmean(scaled**2, axis=0))
    scale[scale == 0] = 1.0
    scaled /= scale
    gappy = np.isnan(scaled).any(axis=1)
    whole, partial = scaled[~gappy], scaled[gappy]
    whole_sum, whole_products = whole.sum(axis=0), whole.T @ whole
    centre, precision, fit = np.zeros(size), np.eye(size), np.inf
    if len(partial) and len(whole) > 3 * size:
        start = np.atleast_2d(np.cov(whole.T)) + 1e-6 * np.eye(size)
        precision = precision_of(*principal_components(start, len(whole)))
    for _ in range(_EM_STEPS):
        filled = partial.copy()
        spread = fill_rows(filled, centre, precision)
        centre = (whole_sum + filled.sum(axis=0)) / rows
        products = whole_products + filled.T @ filled + spread
        covariance = (products - rows * np.outer(centre, centre)) / (rows - 1)
        if not len(partial):
            break
        eigenvalues, loadings = principal_components(covariance, rows)
        fit, before = float(np.log(eigenvalues).sum()), fit
        if abs(fit - before) < 1e-3 * size:
            break
        precision = precision_of(eigenvalues, loadings)
    return mean + centre * scale, covariance * np.outer(scale, scale)
