"""Hotelling's T² and the squared prediction error (SPE) of a PCA model, with their limits."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` when it is first used, and only a fit does

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import in_place
from monitor.methods.multivariate.baseline import Baseline
from monitor.methods.multivariate.missing import Transform


class Projection(NamedTuple):
    """From a row of readings to its scores on all principal components."""

    columns: Ints
    mean: Floats
    scale: Floats
    eigenvalues: Floats
    loadings: Floats
    """One component a column."""
    precision: Floats

    @classmethod
    def of(cls, baseline: Baseline) -> "Projection":
        eigenvalues, loadings = baseline.components
        scaling = baseline.columns, baseline.mean, baseline.scale
        return cls(*scaling, eigenvalues, loadings.T.copy(), baseline.precision)

    def transform(self) -> Transform:
        """Return what does the work of `project`, to keep for many calls."""
        return Transform(self[:3], self.precision, self.loadings, self.eigenvalues, 1e-6)


def smallest_biases(
    projection: Projection, limit: float, components: slice = slice(None)
) -> dict[int, float]:
    """Return the bias of each column that alone takes T² over some components to a limit."""
    weights = (projection.loadings[:, components] ** 2 / projection.eigenvalues[components]).sum(
        axis=1
    )
    biases = projection.scale * np.sqrt(max(limit, 0.0) / np.maximum(weights, 1e-30))
    return dict(zip(projection.columns.tolist(), biases.tolist(), strict=True))


def t2_limit(components: Ints, rows: int, alpha: float) -> Floats:
    """Return l(n² − 1) / (n(n − l)) · F(l, n − l), for l components from n rows."""
    spare = np.maximum(rows - components, 3)
    quantile = scipy.special.fdtri(components, spare, 1 - alpha)
    return np.asarray(components * (rows**2 - 1.0) / (rows * spare) * quantile)


def spe_limit(residual_eigenvalues: Floats, alpha: float) -> float:
    """Return the limit of Jackson and Mudholkar, or Pearson's where their power h₀ is too small."""
    first, second, third = (float((residual_eigenvalues**k).sum()) for k in (1, 2, 3))
    power = 1 - 2 * first * third / (3 * second**2)
    if power < 0.01:
        freedom = second**3 / third**2
        return float(first + third / second * (scipy.special.chdtri(freedom, alpha) - freedom))
    spread = scipy.special.ndtri(1 - alpha) * power * np.sqrt(2 * second) / first
    return float(first * (spread + second * power * (power - 1) / first**2 + 1) ** (1 / power))


def project(values: Floats, model: Projection) -> tuple[Floats, Floats]:
    """Return each row's scores, and the share of each score's variance that its tags supply.

    Missing tags are filled from those present, which shrinks a score's variance to that share.
    A row with no tag at all has NaN scores.
    """
    return model.transform().of(values)


def t2_and_spe(scores: Floats, shares: Floats, eigenvalues: Floats, components: int) -> Floats:
    """Return T², SPE, and the share of each one's usual size that the tags present supply."""
    out = np.zeros((4, len(scores)))
    _add_up(scores, shares, eigenvalues, components, float(eigenvalues[components:].sum()), out)
    return out


@in_place
def _add_up(
    scores: Floats,
    shares: Floats,
    eigenvalues: Floats,
    components: int,
    residual: float,
    out: Floats,
) -> None:
    for row in range(len(scores)):
        for i, eigenvalue in enumerate(eigenvalues):
            if i < components:
                out[0, row] += scores[row, i] ** 2 / eigenvalue
                out[2, row] += shares[row, i] / components
            else:
                out[1, row] += scores[row, i] ** 2
                out[3, row] += shares[row, i] * eigenvalue / residual
