"""Classical tests for gross errors: their limits, and serial elimination."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, owens_t

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import standardised

MOST_ELIMINATED = 20


class GrossError(NamedTuple):
    """One finding of serial elimination."""

    members: list[int]
    """Variables that no test can tell apart, meters before leaks."""
    z: float
    sizes: list[float]
    """For each member, by how much its reading is too high if it is the cause."""


def distinct(fit: Fit, suspects: Bools) -> int:
    """Count the different statistics among some variables."""
    return int(np.count_nonzero(np.bincount(fit.groups[suspects] + 1, minlength=1)[1:]))


def sidak_limit(alpha: float, tests: int) -> float:
    """Return the |z| that any of so many tests passes with probability at most alpha.

    >>> round(sidak_limit(0.05, 1), 2), round(sidak_limit(0.1, 7), 2)
    (1.96, 2.43)
    """
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / max(tests, 1)) / 2))


def global_limit(alpha: float, rank: int) -> float:
    return float(chdtri(rank, alpha)) if rank else np.nan


@lru_cache(256)
def two_of_three_alpha(rate: float, tests: int, correlation: float) -> float:
    """Return the level at which some test fails twice in three periods at half this rate.

    The other half is room for sigmas that are a little off.
    """
    limits, tests = np.linspace(0.5, 8, 1500), max(tests, 1)
    twice = np.zeros(len(limits))
    for r in (correlation, -correlation, correlation**2, -(correlation**2)):
        twice += 2 * (ndtr(-limits) - 2 * owens_t(limits, np.sqrt((1 - r) / (1 + r))))
    limit = limits[min(int((tests * twice > rate / 2).sum()), len(limits) - 1)]
    return float(min(0.5, -np.expm1(tests * np.log1p(-2 * ndtr(-limit)))))


def serial_elimination(fit: Fit, scores: Floats, suspects: Bools, limit: float) -> list[GrossError]:
    """Set free the variable with the largest statistic, and test again, until all pass.

    Setting a variable free is a rank-one change of the scores and their covariance.
    """
    information = np.where(suspects, fit.information, 0.0)
    rest, removed = scores.copy(), np.zeros((len(scores), 0))
    found: list[tuple[Ints, float, Floats]] = []
    while len(found) < MOST_ELIMINATED:
        z = standardised(rest, information)
        worst = int(np.argmax(np.abs(z) >= np.abs(z).max() * (1 - 1e-9)))
        if not abs(z[worst]) > limit:
            break
        column = fit.overlaps([worst])[:, 0] - removed @ removed[worst]
        step = column / np.sqrt(column[worst])
        alike = (information > 0) & (information - step**2 <= 1e-9 * fit.information)
        found.append((np.flatnonzero(alike), float(z[worst]), column[alike] / information[alike]))
        rest -= step * z[worst]
        information = np.where(alike | (information == 0), 0.0, information - step**2)
        removed = np.column_stack([removed, step])
    leaders = [int(members[0]) for members, _, _ in found]
    if not leaders:
        return []
    # Each size is estimated with all the others set free.
    inverse = np.linalg.pinv(_correlations(overlaps := fit.overlaps(leaders)[leaders]))
    scale = np.sqrt(overlaps.diagonal())
    sizes = inverse @ (scores[leaders] / scale)
    return [
        GrossError(members.tolist(), z, (size / unit * ratios / ratios[0]).tolist())
        for (members, z, ratios), size, unit, variance in zip(
            found, sizes, scale, inverse.diagonal(), strict=True
        )
        if size**2 > 4 * variance or len(found) == 1  # later findings may have explained it
    ]


def _correlations(covariance: Floats) -> Floats:
    scale = np.sqrt(covariance.diagonal())
    return np.asarray(covariance / np.outer(scale, scale))
