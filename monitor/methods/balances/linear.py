"""Weighted least squares on linear equations.

With checks B, error covariance Q and readings y (Iordache, Mah and Tamhane, 1985):

    score d = B′(BQB′)⁻¹By,   reconciled x = y − Qd,   information W = cov(d) = B′(BQB′)⁻¹B

A bias b in variable i adds b·W[:, i] to the score, and the measurement test is d / √diag(W).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.elimination import LARGEST_DENSE, Matrix, Structure, dense
from monitor.methods.balances.factors import factorise

PROBES = 32


class Fit:
    """A structure with weights, factorised once for any number of periods.

    Readings and results have a row for each variable and a column for each period.
    """

    def __init__(
        self, structure: Structure, sigma: Floats, correlation_root: sparse.csr_array | None
    ) -> None:
        self.structure = structure
        self.sigma = np.where(structure.free, 0.0, sigma)
        self._root = correlation_root
        root = self._rooted(structure.checks)
        self._spread = np.sqrt((root * root).sum(axis=1))
        self._factor = factorise(root)
        self._responses: dict[bytes, tuple[Floats, Floats, Floats]] = {}

    def adjust(self, readings: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the reconciled values, the scores and the global test's χ²."""
        structure = self.structure
        imbalances = structure.checks @ readings
        multipliers = self._factor.solve(imbalances)
        scores = structure.checks.T @ multipliers
        values = readings - self._covary(scores)
        values[structure.solved] = structure.rules @ values
        return values, scores, (imbalances * multipliers).sum(axis=0)

    @cached_property
    def information(self) -> Floats:
        """The diagonal of W."""
        return self._factor.norms(self.structure.checks)

    def overlaps(self, variables: Sequence[int] | Ints) -> Floats:
        """Return these columns of W."""
        checks = self.structure.checks
        return np.asarray(checks.T @ self._factor.solve(dense(checks[:, variables])))

    @cached_property
    def groups(self) -> Ints:
        """Labels that are equal for variables whose errors look alike; −1 if they do not show."""
        return self.structure.group(self._spread)

    @cached_property
    def uncertainty(self) -> Floats:
        """The standard deviation of each reconciled value; NaN if it is unobservable."""
        structure, checks = self.structure, self._rooted(self.structure.checks)
        if self._root is None:
            explained = self.sigma**2 * (self.sigma**2 * self.information)
        else:
            explained = self._factor.norms((checks @ self._root.T) * self.sigma)
        variance = self.sigma**2 - explained
        if len(structure.solved):
            rules = self._rooted(structure.rules)
            whole = (rules * rules).sum(axis=1)
            variance[structure.solved] = whole - self._factor.norms(checks @ rules.T)
        return np.where(structure.known, np.sqrt(np.maximum(variance, 0.0)), np.nan)

    def covariances(self, variables: Sequence[int] | Ints) -> Floats:
        """Return these columns of the reconciled values' covariance."""
        return self.adjust(self._covary(self._gradients(variables)))[0]

    def influences(self, variables: Sequence[int] | Ints) -> Floats:
        """Return a column for each variable: how its reconciled value moves with each reading."""
        gradients = self._gradients(variables)
        moves = gradients - self.adjust(self._covary(gradients))[1]
        return np.where(self.structure.free[:, None], 0.0, moves)

    def responses(self, sigmas: Floats) -> tuple[Floats, Floats, Floats]:
        """Return errors with these sigmas, and what they do to the values and to the scores.

        There is a column for each error or, in a large flowsheet, a few with random signs. Either
        way the sum of squares along a row is a variance.
        """
        if (key := sigmas.tobytes()) not in self._responses:
            if len(sigmas) <= LARGEST_DENSE:
                draws = np.eye(len(sigmas))[:, sigmas > 0]
            else:
                signs = np.random.default_rng(0).choice([-1, 1], (len(sigmas), PROBES))
                draws = signs / np.sqrt(PROBES)
            errors = sigmas[:, None] * (draws if self._root is None else self._root @ draws)
            values, scores, _ = self.adjust(np.where(self.structure.free[:, None], 0.0, errors))
            self._responses = {key: (errors, values, scores)}
        return self._responses[key]

    def noise(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw the errors of so many periods."""
        draws = rng.normal(size=(count, len(self.sigma))).T
        return self.sigma[:, None] * (draws if self._root is None else self._root @ draws)

    def _gradients(self, variables: Sequence[int] | Ints) -> Floats:
        """Return a column for each variable: how it follows from those that are not solved."""
        picks = np.zeros((len(self.sigma), len(variables)))
        picks[variables, np.arange(len(variables))] = 1.0
        return np.asarray(picks + self.structure.rules.T @ picks[self.structure.solved])

    def nodal(self, readings: Floats) -> Floats:
        """Return each equation's imbalance over its standard deviation; NaN if it lacks a meter."""
        return np.asarray(self.structure.equations @ readings / self._nodal_spread[:, None])

    @cached_property
    def _nodal_spread(self) -> Floats:
        equations = self.structure.equations
        root = self._rooted(equations)
        spread = np.sqrt((root * root).sum(axis=1))
        return np.where((abs(equations) @ self.structure.free == 0) & (spread > 0), spread, np.nan)

    def _rooted(self, rows: Matrix) -> Matrix:
        """Multiply by the square root of Q."""
        return rows * self.sigma if self._root is None else (rows * self.sigma) @ self._root

    def _covary(self, columns: Floats) -> Floats:
        scaled = self.sigma[:, None] * columns
        if self._root is not None:
            scaled = self._root @ (self._root.T @ scaled)
        return self.sigma[:, None] * scaled


def within_bounds(fit: Fit, values: Floats, low: Floats, high: Floats) -> Floats | None:
    """Move one period's reconciled values as little as the bounds demand, if they can be met.

    This is least-distance programming (Lawson and Hanson, 1974), over the bounds that have been
    crossed so far.
    """
    from scipy.optimize import nnls

    sides: dict[int, float] = {}  # +1 for a lower bound and −1 for an upper one
    moved, slack = values, 1e-7 * fit.uncertainty + 1e-12 * np.abs(values)
    for _ in range(50):
        under, over = moved < low - slack, moved > high + slack
        if not (under | over).any():
            return np.where(fit.structure.known, np.clip(moved, low, high), moved)
        sides |= {int(i): 1.0 if under[i] else -1.0 for i in np.flatnonzero(under | over)}
        which, signs = list(sides), np.array(list(sides.values()))
        if not (fit.uncertainty[which] > 0).all():
            return None
        scale = signs / fit.uncertainty[which]
        columns = fit.covariances(which) * scale
        gaps = (np.where(signs > 0, low[which], high[which]) - values[which]) * scale
        if not np.isfinite(widest := np.abs(gaps).max()):
            return None
        sizes, axes = np.linalg.eigh(columns[which] * scale[:, None])
        system = np.vstack([(axes * np.sqrt(np.maximum(sizes, 0))).T, gaps / widest])
        weights, distance = nnls(system, np.eye(len(system))[-1])
        if distance < 1e-6:
            return None
        moved = values + columns @ weights * widest / distance**2
    return None
