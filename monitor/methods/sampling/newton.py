"""Solving nonlinear balances for their dependent variables, for many draws at once.

Points have a row for each of the flowsheet's variables, and a column for each draw.
"""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.flowsheet import Flowsheet

MOST_STEPS = 25
STAGES = 8  # of the path from the origin, where Newton's method alone fails


class Newton:
    """Damped Newton steps from the tangent plane, and continuation where they fail."""

    def __init__(self, sheet: Flowsheet, solved: Ints, origin: Floats, scale: Floats) -> None:
        """Solve for these variables, near `origin`. A leak among them drops its equation."""
        self._functions, self._named, self._origin = sheet.functions, len(sheet.names), origin
        self.unknown = solved[solved < self._named]
        self._leaks = np.setdiff1d(np.arange(self._named, sheet.size), solved)
        slopes = self.tangents(origin[:, None])[1]
        self._side = self._sides(slopes)[0]
        precision = (1e-7 * scale + 1e-13 * np.abs(origin))[: self._named]
        self._tolerance = np.abs(slopes[0]) @ precision + 1e-300

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """Return each draw's imbalances and Jacobian, draws first."""
        gaps, slopes = self._functions.at_many(points[: self._named], self._leaks - self._named)
        return gaps - points[self._leaks].T, slopes

    def solve(self, points: Floats) -> None:
        """Move the unknowns from the tangent plane onto the balances, or else make them NaN."""
        planned = points.copy()
        sides = self._iterate(points)
        points[np.ix_(self.unknown, sides == 0)] = np.nan
        # A long step can end on another branch of solutions, and miss the one near the origin.
        if len(doubtful := np.flatnonzero(sides != self._side)):
            cells = np.ix_(self.unknown, doubtful)
            followed = self._follow(planned[:, doubtful])[self.unknown]
            points[cells] = np.where(np.isnan(followed), points[cells], followed)

    def _sides(self, slopes: Floats) -> Floats:
        """Return the determinant's sign, which changes where the solutions fold over."""
        return np.asarray(np.linalg.slogdet(slopes[:, :, self.unknown])[0])

    def _follow(self, planned: Floats) -> Floats:
        """Go from the origin in small stages, each starting from the solution of the last."""
        stride = (planned - self._origin[:, None]) / STAGES
        points, alive = np.tile(self._origin[:, None], len(stride.T)), np.arange(len(stride.T))
        stride[self.unknown] = 0.0
        for _ in range(STAGES):
            moved = points[:, alive] + stride[:, alive]
            done = self._iterate(moved) != 0
            points[:, alive] = np.where(done, moved, np.nan)
            if not len(alive := alive[done]):
                break
        return points

    def _iterate(self, points: Floats) -> Floats:
        """Improve the points in place. Return each solution's side, and 0 where there is none."""
        count = points.shape[1]
        found, active = np.zeros(count), np.arange(count)
        best, pace = np.full(count, np.inf), np.ones(count)
        steps = np.zeros((len(self.unknown), count))
        for _ in range(MOST_STEPS):
            gaps, slopes = self.tangents(points[:, active])
            errors = np.linalg.norm(gaps / self._tolerance, axis=1)
            found[active[errors <= 1]] = self._sides(slopes[errors <= 1])
            better = (errors < best[active]) & (errors > 1)
            # A step that did not help, or left the domain of a root, is cut to a quarter.
            back = active[~(errors < best[active]) & (pace[active] > 0.01)]
            back = back[np.isfinite(best[back])]
            points[np.ix_(self.unknown, back)] -= 0.75 * pace[back] * steps[:, back]
            pace[back] /= 4
            on = active[better]
            best[on], pace[on] = errors[better], 1.0
            square = slopes[better][:, :, self.unknown]
            steps[:, on] = -solve_each(square, gaps[better, :, None])[:, :, 0].T
            points[np.ix_(self.unknown, on)] += steps[:, on]
            if not len(active := np.concatenate([on, back])):
                break
        return found


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve a stack of linear systems, with NaN for those that are singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, right), np.float64)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        found = np.full(right.shape, np.nan)
        found[regular] = np.linalg.solve(matrices[regular], right[regular])
        return found
