"""Reconciling the values that are written in a plant file."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from monitor.core.arrays import Floats, rounded
from monitor.core.errors import SettingError
from monitor.methods.balances import gross
from monitor.methods.balances.elimination import KINDS
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.solver import Solution, Solver, UnsolvedError
from monitor.methods.balances.suspects import Suspects
from monitor.plant import Plant, Tag
from monitor.plant.tags import COVERAGE

DIGITS = 12


@dataclass(frozen=True)
class Snapshot:
    """One reading of each variable: NaN with an infinite sigma where there is none."""

    sheet: Flowsheet
    readings: Floats
    sigmas: Floats

    @classmethod
    def of(cls, plant: Plant) -> "Snapshot":
        """Take each tag's value and sigma, or its prior's mean and standard deviation."""
        sheet = Flowsheet(plant)
        if not sheet.equations:
            raise SettingError(["balances"], 'There are none. Add lines like a = "F1 + F2 = F3".')
        readings, sigmas = np.zeros((2, sheet.size))
        readings[: len(sheet.names)], sigmas[: len(sheet.names)] = np.nan, np.inf
        for name, tag in plant.tags.items():
            if tag.prior or tag.value is not None:
                moments = _moments(name, tag)
                readings[sheet.index[name]], sigmas[sheet.index[name]] = moments
        if np.isnan(readings[sheet.metered]).all() and sheet.metered.any():
            raise SettingError(
                ["tags"],
                "No tag has a reading. Write them like F1 = { value = 100, sigma = 2 }, or use "
                "`plantwatch replay` to reconcile a data file.",
            )
        return cls(sheet, readings, sigmas)

    def solve(self) -> Solution:
        """Return the least-squares solution, as the one period of a `Solution`."""
        solution = Solver(self.sheet).solve(self.readings[None], self.sigmas[None])
        if solution.problems:
            raise UnsolvedError(solution.problems[0])
        return solution


def _moments(name: str, tag: Tag) -> tuple[float, float]:
    if tag.prior:
        mean, sigma = tag.prior.moments()
    else:
        mean, (amount, share) = tag.value or 0.0, tag.spread
        sigma = amount + share * abs(mean)
        sigma = math.hypot(sigma, (tag.tolerance[0] + tag.tolerance[1] * abs(mean)) / COVERAGE)
    if not sigma:
        problem = (
            "A share of a zero reading is no sigma."
            if tag.sigma or tag.accuracy
            else "A value needs a sigma."
        )
        raise SettingError(
            ["tags", name], f"{problem} Give a number, or use `constant` if it is exact."
        )
    if not (abs(mean) < 1e50 and 1e-50 < sigma < 1e50):
        raise SettingError(["tags", name], "Its numbers are beyond 1e±50. Use another unit.")
    return mean, sigma


def least_squares(snapshot: Snapshot, suspects: Suspects, alpha: float) -> dict[str, Any]:
    """Return JSON with the reconciled values and the tests. No reading is left out for failing."""
    sheet, solution = snapshot.sheet, snapshot.solve()
    fit, chi_square = solution.fit(0), float(solution.chi_square[0])
    structure, values = fit.structure, solution.values[0]
    z = np.where(fit.information > 0, solution.z[0], np.nan)
    at_bound = np.minimum(values - sheet.low, sheet.high - values) <= 1e-6 * fit.uncertainty
    found = {
        name: {
            "value": rounded(values[i], DIGITS),
            "sigma": rounded(fit.uncertainty[i], DIGITS),
            "class": KINDS[structure.kinds[i]],
            "measured": rounded(snapshot.readings[i], DIGITS),
            "measured_sigma": rounded(snapshot.sigmas[i], DIGITS),
            "z": rounded(z[i]),
            "at_bound": bool(at_bound[i]),
        }
        for i, name in enumerate(sheet.names)
    }
    blank = dict.fromkeys(("value", "sigma", "class", "measured", "measured_sigma", "z"))
    for name, tag in sheet.plant.tags.items():
        known = {"value": tag.constant, "sigma": 0.0, "class": "constant"}
        rest = {"class": "unobservable"} if tag.constant is None else known
        found.setdefault(name, blank | rest | {"at_bound": False})
    limit = gross.sidak_limit(alpha, gross.distinct(fit, suspects.mask))
    errors = gross.serial_elimination(fit, solution.scores[0], suspects.mask, limit)
    return {
        "method": "wls",
        "tags": {name: found[name] for name in (*sheet.plant.tags, *sheet.names)},
        "global_test": {
            "statistic": rounded(chi_square),
            "degrees_of_freedom": structure.rank,
            "limit": rounded(gross.global_limit(alpha, structure.rank)),
            "p_value": rounded(float(chdtrc(structure.rank, chi_square)))
            if structure.rank
            else None,
        },
        "measurement_limit": rounded(limit),
        "nodal_test": dict(zip(sheet.equations, map(rounded, solution.nodal[0]), strict=True)),
        "nodal_limit": rounded(gross.sidak_limit(alpha, int(np.isfinite(solution.nodal).sum()))),
        "gross_errors": [
            {
                **suspects.named(error.members),
                "z": rounded(error.z),
                "size": rounded(error.sizes[0]),
            }
            for error in errors
        ],
        "dropped": [sheet.equation(leak) for leak in sorted(structure.dependent)],
    }
