"""What stands still in a history's imbalances: the meters' errors, biases, and offsets."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from monitor.core.arrays import Bools, Floats
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.methods.balances.elimination import Structure
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.gross import distinct, global_limit, serial_elimination, sidak_limit
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import standardised
from monitor.methods.balances.standing import WIDEST

SIGNIFICANT = 0.01
STRETCH = 10  # samples that are averaged to see how errors move
LEAST_WANDER = 0.25  # of its accuracy; a smaller change of a meter is no shift


@dataclass
class Learned:
    """What history taught."""

    learned: Tree
    warnings: list[str] = field(default_factory=list)


class Spreads(NamedTuple):
    """For each variable, the standard deviations of its errors."""

    sample: Floats
    mean: Floats
    """Of the noise in the mean of the whole history."""
    accuracy: Floats


def learn_standing(
    result: Learned,
    sheet: Flowsheet,
    structure: Structure,
    moves: Floats,
    spreads: Spreads,
    suspects: Bools | None,
) -> None:
    """Learn from each row's departures. With no `suspects`, all of them are taken for normal."""
    accuracy, always = np.where(structure.free, 0.0, spreads.accuracy), suspects is None
    fit = Fit(structure, np.hypot(spreads.mean, accuracy), sheet.correlation_root)
    standing = _standing(moves, fit)
    if result.learned["lags"]:  # what was held back in this history is no offset
        parts = np.array([part.mean(axis=0) for part in np.array_split(moves, 9)])
        unrest = np.median(fit.adjust((parts - standing).T)[2]) / structure.rank
        spreads = spreads._replace(mean=spreads.mean * np.sqrt(max(1.0, unrest)))
        fit = Fit(structure, np.hypot(spreads.mean, accuracy), sheet.correlation_root)
    if accuracy.any():
        result.learned["wander"] = _wander(moves - standing, fit, spreads.mean, accuracy)
    if suspects is not None:
        least = WIDEST if accuracy.any() else 0.0
        result.warnings += _remove_biases(standing, fit, sheet, spreads.sample, suspects, least)
    if accuracy.any():
        standing = _learn_errors(result, standing, fit, sheet, accuracy, always=always)
        fit = Fit(structure, spreads.mean, sheet.correlation_root)
    _learn_offsets(result, standing, fit, sheet, spreads.sample, always=always)


def _standing(moves: Floats, fit: Fit) -> Floats:
    """Average the stretches of history that agree, to shrug off spikes and passing faults."""
    parts = np.array([part.mean(axis=0) for part in np.array_split(moves, 9)])
    distances = np.array([fit.adjust((parts - part).T)[2] for part in parts])
    middle = distances[np.median(distances, axis=1).argmin()]
    reach = 2 * len(parts) * global_limit(SIGNIFICANT, fit.structure.rank)
    return np.asarray(parts[middle <= max(reach, np.quantile(middle, 0.35))].mean(axis=0))


def _remove_biases(
    standing: Floats, fit: Fit, sheet: Flowsheet, sigmas: Floats, suspects: Bools, least: float
) -> list[str]:
    """Take out of `standing` what a gross bias explains and no leak could, and return warnings.

    Where the rest does not close either, every meter errs, and a bias must stand out from that.
    """
    limit = max(sidak_limit(SIGNIFICANT, distinct(fit, suspects)), least)
    found = serial_elimination(fit, fit.adjust(standing[:, None])[1][:, 0], suspects, limit)
    biases = [
        error
        for error in found
        if error.members[-1] < len(sheet.tags) and abs(error.sizes[0]) > sigmas[error.members[0]]
    ]
    rest, freedom = standing.copy(), fit.structure.rank - len(biases)
    rest[[error.members[0] for error in biases]] -= [error.sizes[0] for error in biases]
    left = float(fit.adjust(rest[:, None])[2][0])
    if freedom > 0 and left > global_limit(SIGNIFICANT, freedom):
        limit = -stdtrit(freedom, ndtr(-limit)) * np.sqrt(left / freedom)
    warnings = []
    for error in biases:
        first, size = error.members[0], error.sizes[0]
        if abs(error.z) > limit:
            standing[first] -= size
            warnings.append(
                f"{' or '.join(sheet.names[i] for i in error.members[:6])} seems biased in this "
                f"history, by {size:+.3g}. That is not taken for normal: expect an alarm."
            )
    return warnings


def _learn_offsets(
    result: Learned, standing: Floats, fit: Fit, sheet: Flowsheet, sigmas: Floats, *, always: bool
) -> None:
    structure = fit.structure
    values, _, chi_square = fit.adjust(standing[:, None])
    if not always and chi_square[0] <= global_limit(SIGNIFICANT, structure.rank):
        return
    equations = structure.equations
    offsets = equations @ np.where(structure.free, 0.0, standing - values[:, 0])
    result.learned["offsets"] = dict(zip(sheet.equations, offsets.tolist(), strict=True))
    spread = np.sqrt((equations * equations) @ np.where(structure.free, 0.0, sigmas) ** 2)
    if not always and len(large := np.flatnonzero(np.abs(offsets) > spread)):
        shown = listing(f"{sheet.equations[i]} ({offsets[i]:+.3g})" for i in large)
        result.warnings.append(_taken_for_normal(shown))


def _wander(moves: Floats, fit: Fit, of_mean: Floats, accuracy: Floats) -> float:
    """Return the share of their accuracy by which the meters' errors moved about in the history."""
    parts = np.array_split(moves, min(max(len(moves) // STRETCH, 1), 50))
    scores = fit.adjust(np.array([part.mean(axis=0) for part in parts]).T)[1]
    noise = of_mean * np.sqrt(len(parts))
    of_noise, of_accuracy = (
        np.linalg.norm(fit.responses(np.where(fit.structure.free, 0.0, part))[2], axis=1)
        for part in (noise, accuracy)
    )
    excess = np.quantile(np.abs(scores), 0.95, axis=1) - 3 * of_noise
    seen = of_accuracy**2 > 0.01 * fit.information
    return float(np.clip((excess[seen] / of_accuracy[seen]).max(initial=0.0) / 2, LEAST_WANDER, 1))


def _learn_errors(
    result: Learned, standing: Floats, fit: Fit, sheet: Flowsheet, accuracy: Floats, *, always: bool
) -> Floats:
    """Lay standing imbalances to the meters that have an accuracy, and return what is left."""
    values, scores, _ = fit.adjust(standing[:, None])
    share = np.square(accuracy) / np.where(fit.sigma > 0, fit.sigma**2, np.inf)
    errors = share * (standing - values[:, 0])
    errors[len(sheet.tags) :] = 0.0
    which = np.flatnonzero(accuracy[: len(sheet.tags)])
    result.learned["errors"] = {sheet.names[i]: float(errors[i]) for i in which}
    z = np.abs(standardised(scores[:, 0], fit.information))[sheet.leaks]
    if not always and len(large := np.flatnonzero(z > WIDEST)):
        result.warnings.append(_taken_for_normal(listing(sheet.equations[i] for i in large)))
    return np.asarray(standing - errors)


def _taken_for_normal(balances: str) -> str:
    return (
        f"Left and right differ all through this history in {balances}. That is taken for "
        "normal. If it is a leak or a bias, set `offsets = false` in [stages.reconcile]."
    )
