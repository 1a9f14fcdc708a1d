"""Each period's measured and reconciled values, with their uncertainties."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats
from monitor.methods.balances.solver import Solution, Solver
from monitor.methods.balances.standing import standing_uncertainty
from monitor.plant.equations import evaluate

if TYPE_CHECKING:
    from monitor.methods.balances.periods import Periods


class Estimates(NamedTuple):
    """A row for each period and a column for each variable; for a leak, left − right."""

    values: Floats
    sigmas: Floats
    standing: Floats
    """The part of each sigma that does not average away."""


def estimates(
    solver: Solver, periods: "Periods", sigmas: Floats, free: Bools, tested: Solution
) -> tuple[Estimates, Estimates]:
    """Return what was measured, and values that close the balances as they are written.

    The tests take fitted errors and offsets for granted, and skip transits. Values do neither, so
    such periods are solved again.
    """
    sheet, count = solver.sheet, len(periods.ends)
    plain = ~(periods.fitted.any(axis=1) | (periods.accuracy != periods.standing).any(axis=1))
    again = ~periods.shut & np.where(periods.steady, tested.solved[:count] & ~plain, True)
    again &= np.isfinite(sigmas[:, : len(sheet.names)]).any(axis=1)
    solutions = [(tested, plain & tested.solved[:count])]
    if again.any():
        weights = np.where(free, np.inf, sigmas)
        solutions.append((solver.solve(periods.readings, weights, wanted=again), again))
    measured = Estimates(periods.readings.copy(), sigmas.copy(), periods.accuracy.copy())
    reconciled = Estimates(*np.full((3, *sigmas.shape), np.nan))
    for solution, rows in solutions:
        lasting = standing_uncertainty(solution, periods.accuracy * rows[:, None])
        parts = solution.values, solution.uncertainty, lasting
        for whole, part in zip(reconciled, parts, strict=True):
            whole[rows] = part[:count][rows]
        for place in np.unique(solution.fit_of[:count][rows & solution.solved[:count]]):
            same = rows & (solution.fit_of[:count] == place)
            slopes = solution.fits[place].structure.equations
            for part in measured[1:]:
                variances = np.where(np.isfinite(part[same]), part[same], 0.0) ** 2
                part[same, sheet.leaks] = np.sqrt((slopes * slopes) @ variances.T).T
    columns = {**sheet.constants, **dict(zip(sheet.names, periods.readings.T, strict=False))}
    with np.errstate(all="ignore"):
        for leak, equation in enumerate(sheet.expressions.values(), len(sheet.names)):
            measured.values[:, leak] = evaluate(equation, columns)
    return measured, reconciled
