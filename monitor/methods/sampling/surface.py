"""The values that satisfy the balances, as a function of the free variables w.

The dependent observed variables are u = h(w), with slopes H = ∂u/∂w. A piece of the surface has
the size V(w)·dw, where V = √det(I + H′H) (eq. 2.28).
"""

from collections.abc import Sequence

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.errors import InputError, listing
from monitor.methods.balances.elimination import Structure, dense, eliminate
from monitor.methods.sampling import Metric
from monitor.methods.sampling.newton import Newton, solve_each
from monitor.methods.sampling.problem import Problem

BATCH_NUMBERS = 2**19  # in the largest array of one batch


class Surface:
    """Points have a row for each of the flowsheet's variables, and a column for each draw."""

    def __init__(self, problem: Problem, metric: Metric, free: Sequence[int] | None) -> None:
        sheet, (fit, self.origin) = problem.snapshot.sheet, problem.least_squares
        self.free: Ints = np.array(sorted(_choose(problem) if free is None else free), np.int64)
        self.dependent: Ints = np.setdiff1d(problem.observed, self.free)
        structure = _solving_for(fit.structure, self.dependent)
        if structure.rank or not structure.known[self.dependent].all():
            raise InputError(
                f"{listing(sheet.names[i] for i in self.free) or 'No tags'} cannot be the free "
                f"variables: there must be {len(problem.priors) - fit.structure.rank}, and the "
                "balances must give all other measured tags from them."
            )
        self.slopes = _slopes(structure, self.free)
        """How each variable moves with each free one, at the least-squares solution."""
        self._sigmas = problem.snapshot.sigmas
        self.scale: Floats = np.linalg.norm(self.slopes * self._sigmas[self.free], axis=1)
        """How far each variable moves when the free ones follow their priors."""
        self._units = self._sigmas if metric == "scaled" else np.ones(sheet.size)
        self.newton = None
        numbers = sheet.size
        if not sheet.linear:
            self.newton = Newton(sheet, structure.solved, self.origin, self.scale)
            numbers = len(sheet.equations) * len(sheet.names) // 4
        self.curved = bool(self.newton and len(self.dependent) and len(self.free))
        self.batch = int(np.clip(BATCH_NUMBERS // max(numbers, 1), 16, 16_384))
        """How many draws to work on at a time."""

    def through(self, free: Floats) -> Floats:
        """Return the points with these free values, with NaN where there is no solution."""
        points = self.slopes @ (free - self.origin[self.free, None])
        points += self.origin[:, None]
        points[self.free] = free
        if self.newton:
            self.newton.solve(points)
        return points

    def log_volume(self, points: Floats) -> Floats:
        """Return log V, or zero if it is the same everywhere."""
        if not self.curved:
            return np.zeros(points.shape[1])
        h = self._tilts(points, self._units)
        h = h if len(self.dependent) <= len(self.free) else h.transpose(0, 2, 1)
        return np.asarray(np.linalg.slogdet(np.eye(h.shape[1]) + h @ h.transpose(0, 2, 1))[1] / 2)

    def steepest(self, points: Floats) -> tuple[int, int, float]:
        """Return the dependent and the free variable with the steepest slope, and it, in sigmas.

        Each slope is the one that only a few of these points exceed.
        """
        slopes = np.quantile(
            np.nan_to_num(np.abs(self._tilts(points, self._sigmas))), 0.998, axis=0
        )
        u, w = np.unravel_index(slopes.argmax(), slopes.shape)
        return int(self.dependent[u]), int(self.free[w]), float(slopes[u, w])

    def _tilts(self, points: Floats, units: Floats) -> Floats:
        """Return H for each draw, with each variable measured in these units."""
        assert self.newton  # noqa: S101
        slopes, unknown = self.newton.tangents(points)[1], self.newton.unknown
        rows = [unknown.tolist().index(i) for i in self.dependent]
        h = -solve_each(slopes[:, :, unknown], slopes[:, :, self.free])[:, rows]
        return np.asarray(h * units[self.free] / units[self.dependent, None])


def _choose(problem: Problem) -> list[int]:
    """Choose free variables such that the dependent ones have the widest priors.

    The thesis sorts by variance. Exchanges then go on until no dependent variable moves by more
    than its own width for one width of a free one, which means the same in any units.
    """
    structure = problem.least_squares[0].structure
    widths = np.zeros(len(structure.free))
    widths[problem.observed] = [prior.width for prior in problem.priors.values()]
    widest = sorted(problem.priors, key=lambda i: -widths[i])
    _, checks = eliminate(structure.rows, np.flatnonzero(structure.free).tolist())
    dependent = np.array(list(eliminate(checks, widest, in_order=True)[0]), np.int64)
    free = np.setdiff1d(problem.observed, dependent)
    h = _slopes(_solving_for(structure, dependent), free)[dependent]
    h *= widths[free] / widths[dependent, None]
    while h.size and np.abs(h).max() > 1.001:
        u, w = np.unravel_index(np.abs(h).argmax(), h.shape)
        pivot, row, column = h[u, w], h[u].copy(), h[:, w].copy()
        h -= np.outer(column, row) / pivot
        h[u], h[:, w], h[u, w] = -row / pivot, column / pivot, 1 / pivot
        dependent[u], free[w] = free[w], dependent[u]
    return list(free)


def _solving_for(structure: Structure, dependent: Ints) -> Structure:
    unknown = structure.free.copy()
    unknown[dependent] = True
    return Structure(structure.rows, unknown, structure.dependent)


def _slopes(structure: Structure, free: Ints) -> Floats:
    slopes = np.zeros((len(structure.free), len(free)))
    slopes[structure.solved] = dense(structure.rules)[:, free]
    slopes[free, np.arange(len(free))] = 1.0
    return slopes
