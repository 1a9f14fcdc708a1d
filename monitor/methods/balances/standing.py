"""How far errors that stand still can move the tests and the reconciled values.

A period's weights hold each meter's noise and its standing error together, as in VDI 2048. Noise
averages away over periods, and a standing error is one draw however long it is watched.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.balances.elimination import LARGEST_DENSE
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import Solution

WIDEST = 4.0  # standard deviations; many meters are not all at their limits in the worst way
RELEASE = 0.8  # of the reach; a flag ends only well within it, and so does not chatter


class Exposure(NamedTuple):
    """A row for each period, and a column for each variable's test."""

    lasting: Floats
    """The share of the statistic's variance that stands still."""
    reach: Floats
    """The largest z that meters within their limits can bring about."""

    def limit(self, z: float) -> Floats:
        """Return the |z| at which `beyond` reaches this one."""
        return np.maximum(z, self.reach + z * np.sqrt(1 - self.lasting))

    def beyond(self, z: Floats, share: float = 1.0) -> Floats:
        """Return |z|, or if that is less, how far it lies beyond the reach in sigmas of noise."""
        excess = np.maximum(np.abs(z) - share * self.reach, 0.0)
        return np.minimum(np.abs(z), excess / np.sqrt(np.maximum(1 - self.lasting, 1e-12)))


def exposure(solution: Solution, sigmas: Floats, standing: Floats, limits: Floats) -> Exposure:
    """Judge the measurement tests; for a variable set free, its reading less its estimate."""
    lasting, reach = np.zeros((2, *sigmas.shape))
    for t in np.flatnonzero(solution.solved & standing.any(axis=1)).tolist():
        estimated = sigmas[t] ** 2 + solution.uncertainty[t] ** 2
        lasting[t], reach[t] = exposure_of(solution.fit(t), standing[t], limits[t], estimated)
    return Exposure(lasting, reach)


def exposure_of(fit: Fit, standing: Floats, limits: Floats, estimated: Floats) -> Exposure:
    """Judge one period. `estimated` is the variance of a free variable's reading less its value."""
    errors, values, scores = fit.responses(standing)
    free = fit.structure.free
    variance = np.where(free, estimated, fit.information)
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    moves = np.where(free[:, None], errors - values, scores) / scale[:, None]
    lasting = np.minimum(np.square(moves).sum(axis=1), 1.0)
    reach = WIDEST * np.sqrt(lasting)
    if len(free) <= LARGEST_DENSE:
        which = standing > 0
        reach = np.minimum(reach, np.abs(moves) @ (limits[which] / standing[which]))
    return Exposure(lasting, reach)


def standing_uncertainty(solution: Solution, standing: Floats) -> Floats:
    """Return the part of each reconciled value's standard deviation that stands still."""
    found, count = np.zeros(standing.shape), len(standing)
    for t in np.flatnonzero(solution.solved[:count] & standing.any(axis=1)).tolist():
        found[t] = np.linalg.norm(solution.fit(t).responses(standing[t])[1], axis=1)
    return np.asarray(np.minimum(found, solution.uncertainty[:count]))
