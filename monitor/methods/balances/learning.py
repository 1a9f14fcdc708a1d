"""What `fit` learns for the balances: the meters' noise, and standing offsets."""

from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Bools, Floats
from monitor.core.errors import InputError, listing
from monitor.core.stored import Tree
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.gross import distinct, global_limit, serial_elimination, sidak_limit
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.loops import ABSURD
from monitor.methods.balances.noise import Noise, mean_inflation
from monitor.methods.balances.solver import Solver
from monitor.methods.balances.variances import autoregressions, own_noise, variogram

FEWEST_ROWS = 20
MOST_CELLS = 1_000_000
MOST_NONLINEAR_ROWS = 2000
SIGNIFICANT = 0.01


@dataclass
class Learned:
    """What history taught."""

    learned: Tree
    warnings: list[str] = field(default_factory=list)


def learn(sheet: Flowsheet, values: Floats, suspects: Bools, offsets: bool | None) -> Learned:
    """Learn from rows with a column for each of the plant's inputs.

    Offsets are learned if `offsets`, or if it is None and they are significant.
    """
    series, levels = _series(sheet, values)
    enough = (~np.isnan(series)).sum(axis=0) >= FEWEST_ROWS
    given, sources = Noise(sheet, {}), [*sheet.tags, *sheet.inventories]
    if lacking := [sources[i] for i in np.flatnonzero(sheet.metered & ~enough & ~given.usable)]:
        raise InputError(
            f"There are fewer than {FEWEST_ROWS} readings of {listing(lacking)}, too few to learn "
            "a sigma from. Give more history, or a sigma in the plant file."
        )
    if not enough.any():
        return Learned({}, ["There are too few rows to learn the meters' serial correlation."])
    centre, to_rate = np.zeros(sheet.size), np.ones(sheet.size)
    centre[enough] = np.nanmedian(series[:, enough], axis=0)
    to_rate[given.rates] = np.sqrt(2) / sheet.plant.period
    stated, own = given.of_samples(centre), np.where(enough, own_noise(series), 0.0)
    own[given.rates] = own_noise(levels, order=2)
    weights = np.where(enough, np.where(np.isfinite(stated), stated, own) * to_rate, np.inf)
    weights[sheet.leaks] = 0.0
    solution = Solver(sheet).solve(centre[None], weights[None], bounded=False)
    if problem := solution.problems.get(0):
        raise InputError(f"The balances cannot be solved at the history's medians. {problem}")
    structure = solution.fit(0).structure
    moves = _departures(sheet, _completed(series, enough & structure.checked), centre, weights)
    if (rows := int((~np.isnan(moves[:, 0])).sum())) < FEWEST_ROWS // 2:
        raise InputError(
            "The balances can be solved in too few rows of this history to learn from."
        )
    changes = variogram(sheet, structure, moves, own * to_rate)
    found, correlation = autoregressions(changes)
    found[given.rates], correlation[given.rates] = own[given.rates], 0.0
    learned = np.flatnonzero(enough)
    result = Learned(
        {
            "sigma": {sources[i]: float(found[i]) for i in learned},
            "correlation": {name: float(correlation[i]) for i, name in enumerate(sheet.tags)},
            "typical": {sheet.names[i]: float(centre[i]) for i in learned},
            "rows": rows,
        }
    )
    if len(noisy := np.flatnonzero(enough & (found > 1.5 * stated) & (changes.worth > 50))):
        shown = listing(f"{sources[i]} ({found[i]:.3g}, not {stated[i]:.3g})" for i in noisy)
        result.warnings.append(
            f"The history shows a larger sigma than the plant file for {shown}. Expect false "
            "flags, unless you raise those sigmas or leave them out to be learned."
        )
    flat = (i for i in learned if np.nanmax(series[:, i]) == np.nanmin(series[:, i]))
    if frozen := [sources[i] for i in flat if not given.usable[i]]:
        result.warnings.append(
            f"The balances take {listing(frozen)} for all but exact, because this history shows "
            "no change. Give a sigma in the plant file."
        )
    if offsets is not False and structure.rank:
        sigmas = np.where(np.isfinite(stated), stated, found) * to_rate
        of_all = sigmas * np.sqrt(mean_inflation(correlation, np.inf) / rows)
        fit = Fit(structure, of_all, sheet.correlation_root)
        standing = _standing(moves[~np.isnan(moves[:, 0])], fit)
        if not offsets:
            result.warnings += _remove_biases(standing, fit, sheet, sigmas, suspects)
        _learn_offsets(result, standing, fit, sheet, sigmas, always=bool(offsets))
    return result


def _series(sheet: Flowsheet, values: Floats) -> tuple[Floats, Floats]:
    """Return a column for each variable, and one for each inventory, from stretches of history."""
    most = max(400, MOST_CELLS // sheet.size) if sheet.linear else MOST_NONLINEAR_ROWS
    usable = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(values) > most and len(usable):
        gap = np.full((1, values.shape[1]), np.nan)
        starts = usable[np.arange(4) * len(usable) // 4]
        ends = np.minimum(starts + most // 4, [*starts[1:], len(values)])
        stretches = [values[start:end] for start, end in zip(starts, ends, strict=True)]
        values = np.vstack([part for stretch in stretches for part in (stretch, gap)])
    nothing = np.full((len(values), len(sheet.equations)), np.nan)
    values = np.hstack([np.where(np.abs(values) < ABSURD, values, np.nan), nothing[:, :1]])
    column = {name: j for j, name in enumerate(sheet.plant.inputs)}
    tags, levels = (
        values[:, [column.get(name, -1) for name in names]]
        for names in (sheet.tags, sheet.inventories)
    )
    rates = np.diff(levels, axis=0, prepend=np.nan) / sheet.plant.period
    return np.hstack([tags, rates, nothing]), levels


def _completed(series: Floats, needed: Bools) -> Floats:
    """Blank the rows that lack a reading; if that is most of them, interpolate instead."""
    missing, series = np.isnan(series[:, needed]), series.copy()
    empty = missing.all(axis=1) & needed.any()
    if missing[~empty].any(axis=1).sum() > 0.5 * (~empty).sum():
        for column in (series[:, j] for j in np.flatnonzero(needed)):
            holes = np.isnan(column)
            column[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), column[~holes])
        series[empty] = np.nan
    else:
        series[missing.any(axis=1)] = np.nan
    return series


def _departures(sheet: Flowsheet, series: Floats, centre: Floats, sigmas: Floats) -> Floats:
    """Return how far each row lies from a point that satisfies the balances.

    Tangents would take a large move for an imbalance, so a nonlinear row gets a point of its own.
    """
    readings = np.where(np.isnan(series), centre, series)
    wanted, points = np.asarray(~np.isnan(series).all(axis=1)), sheet.origin
    if not sheet.linear:
        weights = np.tile(sigmas, (len(series), 1))
        solution = Solver(sheet).solve(readings, weights, wanted=wanted, bounded=False)
        wanted, points = solution.solved, solution.values
    return np.where(wanted[:, None], np.where(np.isinf(sigmas), 0.0, readings - points), np.nan)


def _standing(moves: Floats, fit: Fit) -> Floats:
    """Average the stretches of history that agree, to shrug off spikes and passing faults."""
    parts = np.array([part.mean(axis=0) for part in np.array_split(moves, 9)])
    distances = np.array([fit.adjust((parts - part).T)[2] for part in parts])
    middle = distances[np.median(distances, axis=1).argmin()]
    reach = 2 * len(parts) * global_limit(SIGNIFICANT, fit.structure.rank)
    return np.asarray(parts[middle <= max(reach, np.quantile(middle, 0.35))].mean(axis=0))


def _remove_biases(
    standing: Floats, fit: Fit, sheet: Flowsheet, sigmas: Floats, suspects: Bools
) -> list[str]:
    """Take out of `standing` what a gross bias explains and no leak could, and return warnings."""
    limit = sidak_limit(SIGNIFICANT, distinct(fit, suspects))
    warnings = []
    for error in serial_elimination(fit, fit.adjust(standing[:, None])[1][:, 0], suspects, limit):
        first, size = error.members[0], error.sizes[0]
        if error.members[-1] < len(sheet.tags) and abs(size) > sigmas[first]:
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
        result.warnings.append(
            f"Left and right differ all through this history in {shown}. That is taken for "
            "normal. If it is a leak or a bias, set `offsets = false` in [stages.reconcile]."
        )
