"""The posterior density of the free variables, up to a constant: π(w) ∝ f(h(w), w)·V(w).

The joint prior f is the product of the priors, times a Gaussian copula's density (eq. 2.46).
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from monitor.core.arrays import Floats
from monitor.core.errors import InputError, listing
from monitor.methods.sampling import Metric
from monitor.methods.sampling.problem import Problem
from monitor.methods.sampling.surface import Surface


class SamplingError(InputError):
    """There are no draws that could be trusted."""


class ConflictError(SamplingError):
    """No values satisfy the balances and lie within the priors and bounds of these variables."""

    def __init__(self, message: str, variables: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.variables = variables


class Target:
    """The logarithm of π, as a term for each variable and a term that joins them."""

    def __init__(self, problem: Problem, metric: Metric, free: Sequence[int] | None = None) -> None:
        self.problem, self.surface = problem, Surface(problem, metric, free)
        self.sheet = sheet = problem.snapshot.sheet
        self.kept = np.flatnonzero(problem.least_squares[0].structure.known[: len(sheet.names)])
        """The variables that have a posterior."""
        # Rounding must not put out of bounds a variable that the balances fix at one.
        slack = np.where(self.surface.scale, 0.0, 1e-9 * np.abs(self.surface.origin) + 1e-12)
        self.low, self.high = problem.bounds[0] - slack, problem.bounds[1] + slack
        root = sheet.correlation_root
        self.correlations = np.eye(sheet.size) if root is None else (root @ root.T).toarray()
        among = self.correlations[np.ix_(problem.observed, problem.observed)]
        self.linked = problem.observed[np.count_nonzero(among, axis=1) > 1]
        """The variables that the copula joins."""
        among = self.correlations[np.ix_(self.linked, self.linked)]
        self._coupling = np.linalg.inv(among) - np.eye(len(among))

    def term(self, variable: int, values: Floats) -> Floats:
        """Return the log of one variable's prior, or of 1 without one; −∞ out of bounds."""
        prior = self.problem.priors.get(variable)
        heights = prior.log_density(values) if prior else 0.0
        inside = (values >= self.low[variable]) & (values <= self.high[variable])
        return np.where(inside & (heights < np.inf), heights, -np.inf)

    def joint_term(self, points: Floats) -> Floats:
        """Return the logs of the volume term and of the copula's density (eq. 2.45)."""
        total = self.surface.log_volume(points)
        if len(self.linked):
            scores = np.array([self.problem.priors[i].scores(points[i]) for i in self.linked])
            total -= (scores * (self._coupling @ scores)).sum(axis=0) / 2
        return np.where(np.isfinite(total), total, -np.inf)

    def log_density(self, points: Floats) -> Floats:
        total = self.joint_term(points)
        for variable in self.kept.tolist():
            total += self.term(variable, points[variable])
        return total

    def inner_point(self) -> tuple[Floats, float]:
        """Return a point well inside all bounds, and by how many sigmas; or name those that clash.

        This is a linear programme, whose multipliers show the bounds that hold it back. With
        nonlinear balances it is repeated on the tangents' errors.
        """
        surface = self.surface
        sigmas, origin = self.problem.snapshot.sigmas[surface.free], surface.origin
        which = np.concatenate([np.flatnonzero(np.isfinite(end)) for end in (self.low, self.high)])
        signs = np.where(np.arange(len(which)) < np.isfinite(self.low).sum(), -1.0, 1.0)
        limits = np.where(signs < 0, self.low[which], self.high[which])
        moving = surface.scale[which] > 0
        if len(stuck := which[~moving & (signs * (origin[which] - limits) > 0)]):
            raise self._conflict(stuck.tolist())
        which, signs, limits = which[moving], signs[moving], limits[moving]
        factors = signs / surface.scale[which]
        rows = np.column_stack([surface.slopes[which] * sigmas * factors[:, None], np.abs(signs)])
        costs, ranges = -np.eye(len(sigmas) + 1)[-1], [(None, None)] * len(sigmas) + [(None, 1.0)]
        errors, clash = np.zeros(len(origin)), self.problem.observed
        for _ in range(8 if surface.newton else 1):
            room = (limits - (origin + errors)[which]) * factors
            found = linprog(costs, rows, room, bounds=ranges)
            if found.x is None:
                break
            move, margin = found.x[:-1] * sigmas, float(found.x[-1])
            point = surface.through((origin[surface.free] + move)[:, None])
            if margin > 1e-9 and np.isfinite(self.log_density(point)[0]):
                return point, margin
            if len(holding := which[np.abs(found.ineqlin.marginals) > 1e-9]):
                clash = holding
            if not np.isfinite(errors := point[:, 0] - origin - surface.slopes @ move).all():
                break
        raise self._conflict(clash.tolist())

    def _conflict(self, variables: list[int]) -> ConflictError:
        variables, (low, high) = sorted(set(variables)), self.problem.bounds
        ranges = [f"{self.sheet.names[i]} ({_range(low[i], high[i])})" for i in variables]
        return ConflictError(
            f"The priors cannot be reconciled: the balances leave no room for {listing(ranges)}. "
            "One of them is wrong or too narrow.",
            variables,
        )


def _range(low: float, high: float) -> str:
    if low > high:
        return "whose prior lies outside its min and max"
    if np.isfinite(low):
        return f"{low:g} to {high:g}" if np.isfinite(high) else f"at least {low:g}"
    return f"at most {high:g}" if np.isfinite(high) else "any value"
