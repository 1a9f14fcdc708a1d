"""Predicting each sample from those before it, and judging the errors.

With scaled tags z, the error e = z_t − B′(z_{t−1}, …, z_{t−p}) has precision matrix K. Three
statistics watch it: T² = e′Ke; a moving average of T² per tag present; and the largest moving
average of (Ke)_j² / K_jj, the squared error of one tag given all the others.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` when it is first used, and only a fit does

from monitor.core.arrays import Floats, Ints
from monitor.methods.multivariate.baseline import precision_of, principal_components

RIDGE = 1.0  # rows' worth of belief that the past says nothing
POOLED, PER_TAG = 0.2, 0.1  # the weight of the newest sample in each moving average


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
