"""Learning the meters' noise, and the balances' standing offsets, from history.

Noise is read from how the balances' imbalances change over a few samples. A change of throughput
leaves the imbalances alone, a standing bias does not change them, and a bias that comes or goes
spoils only the few differences that span it, which are left out.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from monitor.arrays import Bools, Floats
from monitor.balances.elimination import Structure
from monitor.balances.flowsheet import Flowsheet
from monitor.balances.gross import distinct, global_limit, serial_elimination, sidak_limit
from monitor.balances.linear import Fit
from monitor.balances.loops import ABSURD
from monitor.balances.noise import Noise, mean_inflation
from monitor.balances.solver import Solver, standardised
from monitor.errors import InputError, listing
from monitor.stored import Tree

FEWEST_ROWS = 20
MOST_CELLS = 1_000_000
LAGS = (1, 2, 4, 8, 16, 32)
ROUNDS = 12

_CORRELATIONS = np.concatenate([np.arange(0, 0.9, 0.01), np.arange(0.9, 0.981, 0.005)])
_SIGNIFICANT = 0.01


@dataclass
class Lesson:
    """What history taught."""

    learned: Tree
    warnings: list[str] = field(default_factory=list)


def learn(sheet: Flowsheet, values: Floats, suspects: Bools, offsets: bool | None) -> Lesson:
    """Learn from rows with a column for each of the plant's inputs.

    Offsets are learned if `offsets`, or if it is None and they are significant.
    """
    series, levels = _series(sheet, values)
    enough = (~np.isnan(series)).sum(axis=0) >= FEWEST_ROWS
    given = Noise(sheet, {})
    sources = [*sheet.tags, *sheet.inventories]
    if lacking := [sources[i] for i in np.flatnonzero(sheet.metered & ~enough & ~given.usable)]:
        raise InputError(
            f"There are fewer than {FEWEST_ROWS} readings of {listing(lacking)}, too few to learn "
            "a sigma from. Give more history, or a sigma in the plant file."
        )
    if not enough.any():
        return Lesson({}, ["There are too few rows to learn the meters' serial correlation."])
    centre = np.zeros(sheet.size)
    centre[enough] = np.nanmedian(series[:, enough], axis=0)
    stated = given.of_samples(centre)
    own = np.where(enough, _own_noise(series, centre), 0.0)
    for i, level in enumerate(levels.T, len(sheet.tags)):
        own[i] = _own_noise(level[:, None], centre[i : i + 1], order=2)[0]
    sigmas = np.where(np.isfinite(stated), stated, own)
    to_rate = np.ones(sheet.size)
    to_rate[given.rates] = np.sqrt(2) / sheet.plant.period
    free = ~enough
    free[sheet.leaks] = False
    solution = Solver(sheet).solve(
        centre[None], np.where(free, np.inf, sigmas * to_rate)[None], bounded=False
    )
    if not solution.solved[0]:
        raise InputError(
            f"The balances cannot be solved at the history's medians. {solution.problems[0]}"
        )
    structure = solution.fit(0).structure
    moves = _as_imbalances(sheet, _completed(series, enough & structure.checked), centre, enough)
    lags = [lag for lag in LAGS if lag == 1 or 20 * lag <= (~np.isnan(moves[:, 0])).sum()]
    variogram, weight = _variogram(sheet, structure, moves, own * to_rate, lags, given.rates)
    found, correlation = _autoregressions(variogram, weight, lags, len(moves))
    found[given.rates], correlation[given.rates] = own[given.rates], 0.0
    sigmas = np.where(np.isfinite(stated), stated, found)
    lesson = Lesson(
        {
            "sigma": {sources[i]: float(found[i]) for i in np.flatnonzero(enough)[::-1]},
            "correlation": {name: float(correlation[i]) for i, name in enumerate(sheet.tags)},
            "typical": {sheet.names[i]: float(centre[i]) for i in np.flatnonzero(enough)},
            "rows": int((~np.isnan(moves[:, 0])).sum()),
        }
    )
    if len(noisy := np.flatnonzero(enough & (found > 1.5 * stated) & (weight > 50))):
        shown = listing(f"{sources[i]} ({found[i]:.3g}, not {stated[i]:.3g})" for i in noisy)
        lesson.warnings.append(
            f"The history shows a larger sigma than the plant file for {shown}. Expect false "
            "flags, unless you raise those sigmas or leave them out to be learned."
        )
    if offsets is not False and structure.rank:
        lasting = sigmas * to_rate * np.sqrt(mean_inflation(correlation, np.inf))
        fit = Fit(
            structure, lasting / np.sqrt(max(lesson.learned["rows"], 1)), sheet.correlation_root
        )
        _learn_offsets(
            sheet,
            fit,
            _standing(sheet, series, enough, fit, solution.values[0]),
            sigmas,
            suspects,
            offsets,
            lesson,
        )
    return lesson


def _series(sheet: Flowsheet, values: Floats) -> tuple[Floats, Floats]:
    """Return a column for each variable, and one for each inventory, from stretches of history."""
    most = max(400, MOST_CELLS // sheet.size)
    usable = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(values) > most and len(usable):
        gap = np.full((1, values.shape[1]), np.nan)
        starts = usable[np.arange(4) * len(usable) // 4]
        ends = np.minimum(starts + most // 4, [*starts[1:], len(values)])
        values = np.vstack(
            [p for a, b in zip(starts, ends, strict=True) for p in (values[a:b], gap)]
        )
    values = np.column_stack(
        [np.where(np.abs(values) < ABSURD, values, np.nan), values[:, 0] * np.nan]
    )
    column = {name: j for j, name in enumerate(sheet.plant.inputs)}
    levels = values[:, [column.get(name, -1) for name in sheet.inventories]]
    rates = np.diff(levels, axis=0, prepend=np.nan) / sheet.plant.period
    tags = values[:, [column.get(name, -1) for name in sheet.tags]]
    return np.hstack([tags, rates, np.full((len(values), len(sheet.equations)), np.nan)]), levels


def _own_noise(series: Floats, centre: Floats, order: int = 1) -> Floats:
    """Return each column's sigma from its own differences, which hold the process's moves too."""
    sigmas = 1e-6 * np.abs(centre) + 1e-12  # for a reading that never changes
    for j, column in enumerate(np.diff(series, order, axis=0).T):
        sizes = np.abs(column[~np.isnan(column)])
        if len(sizes):
            kept = sizes[sizes <= 3 * (np.quantile(sizes, 0.9) or sizes.max())]
            sigmas[j] = max(sigmas[j], np.sqrt(np.mean(kept**2) / (2 if order == 1 else 6)))
    return sigmas


def _completed(series: Floats, needed: Bools) -> Floats:
    """Blank the rows that lack a reading; if that is most of them, interpolate instead."""
    missing = np.isnan(series[:, needed])
    empty, series = missing.all(axis=1), series.copy()
    if missing[~empty].any(axis=1).sum() > 0.5 * (~empty).sum():
        for column in (series[:, j] for j in np.flatnonzero(needed)):
            holes = np.isnan(column)
            column[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), column[~holes])
        series[empty] = np.nan
    else:
        series[missing.any(axis=1)] = np.nan
    return series


def _as_imbalances(sheet: Flowsheet, series: Floats, centre: Floats, enough: Bools) -> Floats:
    """Return each row's departure from the centre, or for nonlinear balances from its solution."""
    blank = np.isnan(series).all(axis=1)
    moves = np.nan_to_num(series - centre)
    if not sheet.linear:
        moves = _departures(sheet, np.where(enough, moves + centre, 0.0), enough, blank)
    moves[blank] = np.nan
    return moves


def _departures(sheet: Flowsheet, rows: Floats, enough: Bools, blank: Bools) -> Floats:
    """Tangents at the centre would take a large move for an imbalance, so each row is solved."""
    centre = np.median(rows[~blank], axis=0) if not blank.all() else rows[0]
    sigmas = np.where(enough, _own_noise(np.where(blank[:, None], np.nan, rows), centre), np.inf)
    sigmas[sheet.leaks] = 0.0
    chosen = np.flatnonzero(~blank)[:2000]
    moves = np.full(rows.shape, np.nan)
    found = Solver(sheet).solve(rows[chosen], np.tile(sigmas, (len(chosen), 1)), bounded=False)
    moves[chosen] = np.where(enough, rows[chosen] - found.values, 0.0)
    moves[np.isnan(moves).any(axis=1)] = np.nan
    return moves


def _variogram(
    sheet: Flowsheet,
    structure: Structure,
    moves: Floats,
    own: Floats,
    lags: list[int],
    rates: slice,
) -> tuple[Floats, Floats]:
    """Return each meter's half mean squared change over each lag, and the rows' worth behind it.

    The variances are those of restricted maximum likelihood, by fixed-point iteration. Where the
    balances hardly see a meter, its estimate stays near where it started.
    """
    variance, found, weight = own**2, [], np.zeros(len(own))
    for lag in lags:
        changes = (moves[lag:] - moves[:-lag]) / np.sqrt(2)
        changes = changes[~np.isnan(changes[:, 0])].T
        variance[rates] = own[rates] ** 2 * (1.5 if lag == 1 else 1.0)
        start = variance.copy()
        for turn in range(
            ROUNDS * (2 if lag == 1 else 1) if structure.rank and changes.size else 0
        ):
            fit = Fit(structure, np.sqrt(variance), sheet.correlation_root)
            _, scores, chi_square = fit.adjust(changes)
            typical = np.median(chi_square) or chi_square.mean()
            kept = chi_square <= typical * chdtri(structure.rank, 1e-4) / chdtri(
                structure.rank, 0.5
            )
            ratios = np.mean(standardised(scores[:, kept].T, fit.information) ** 2, axis=0)
            seen = variance * fit.information
            worth = kept.sum() * seen**2
            if turn == 0:  # first, all meters together
                growth = max(chi_square[kept].mean() / structure.rank, 1e-2)
                start = np.where(
                    structure.checked,
                    variance * (growth if lag > 1 else min(growth, 1.0)),
                    variance,
                )
                updated = start
            else:
                trust = worth / (worth + (2.0 if lag == 1 else 30.0))
                updated = (variance * np.clip(ratios, 0.1, 10)) ** trust * start ** (1 - trust)
            updated[rates] = variance[rates]
            variance = np.maximum(updated, 1e-6 * own**2)
            weight = worth if lag == 1 else weight
        found.append(variance.copy())
    return np.array(found), weight


def _autoregressions(
    variogram: Floats, weight: Floats, lags: list[int], rows: int
) -> tuple[Floats, Floats]:
    """Fit σ²(1 − ρ^lag) to each meter's variogram, and return σ and ρ.

    A meter takes the correlation of all meters together, unless its own is clearly different.
    """
    logs = np.log(np.maximum(variogram, 1e-300)).T
    shapes = np.log(1 - _CORRELATIONS[:, None] ** np.array(lags))
    trust = 1 / np.sqrt(lags) / (1 / np.sqrt(lags)).sum()
    misfits = logs[:, None, :] - shapes
    levels = misfits @ trust
    errors = (misfits - levels[..., None]) ** 2 @ trust
    pooled = weight @ errors
    common = int(pooled.argmin()) if pooled[0] - pooled.min() > 3 else 0
    gains = weight * (errors[:, common] - errors.min(axis=1))
    chosen = np.where(
        gains > 6 * mean_inflation(_CORRELATIONS[common], np.inf), errors.argmin(axis=1), common
    )
    sigmas = np.exp(levels[np.arange(len(logs)), chosen] / 2)
    # A meter that no balance checks has shown nothing but its own changes.
    return np.where(
        weight > 0, sigmas, np.sqrt(variogram[0] / (1 - _CORRELATIONS[common]))
    ), _CORRELATIONS[chosen]


def _standing(sheet: Flowsheet, series: Floats, enough: Bools, fit: Fit, solved: Floats) -> Floats:
    """Return departures from the balances whose imbalances are the history's typical ones."""
    complete = _completed(series, enough & fit.structure.checked)
    if sheet.linear:
        moves = np.nan_to_num(complete) - sheet.origin
        moves[np.isnan(complete).all(axis=1)] = np.nan
    else:
        moves = _departures(sheet, np.nan_to_num(complete), enough, np.isnan(complete).all(axis=1))
    moves = moves[~np.isnan(moves[:, 0])]
    if not len(moves):
        return np.zeros(sheet.size)
    # Medians of stretches' means shrug off spikes, and faults that last for part of the time.
    parts = np.array([part.mean(axis=0) for part in np.array_split(moves, min(9, len(moves)))])
    distances = np.array([fit.adjust((parts - part).T)[2] for part in parts])
    middle = distances[np.median(distances, axis=1).argmin()]
    near = middle <= max(
        18 * global_limit(_SIGNIFICANT, fit.structure.rank), np.quantile(middle, 0.35)
    )
    return np.asarray(parts[near].mean(axis=0))


def _learn_offsets(
    sheet: Flowsheet,
    fit: Fit,
    standing: Floats,
    sigmas: Floats,
    suspects: Bools,
    wanted: bool | None,
    lesson: Lesson,
) -> None:
    """Take the standing imbalances for normal, except those that one meter's bias explains."""
    rank = fit.structure.rank
    limit = sidak_limit(_SIGNIFICANT, distinct(fit, suspects))
    scores = fit.adjust(standing[:, None])[1][:, 0]
    for error in () if wanted else serial_elimination(fit, scores, suspects, limit):
        first, size = error.members[0], error.sizes[0]
        if error.members[-1] < len(sheet.tags) and abs(size) > sigmas[first]:
            standing[first] -= size
            lesson.warnings.append(
                f"{' or '.join(sheet.names[i] for i in error.members[:6])} seems biased in this "
                f"history, by {size:+.3g}. That is not taken for normal: expect an alarm."
            )
    values, _, chi_square = fit.adjust(standing[:, None])
    if not wanted and chi_square[0] <= global_limit(_SIGNIFICANT, rank):
        return
    adjustments = np.where(fit.structure.free, 0.0, standing - values[:, 0])
    equations = fit.structure.equations
    offsets = equations @ adjustments
    lesson.learned["offsets"] = dict(zip(sheet.equations, offsets.tolist(), strict=True))
    spread = np.sqrt((equations * equations) @ np.where(fit.structure.free, 0.0, sigmas) ** 2)
    if not wanted and len(large := np.flatnonzero(np.abs(offsets) > spread)):
        shown = listing(f"{sheet.equations[i]} ({offsets[i]:+.3g})" for i in large)
        lesson.warnings.append(
            f"Left exceeds right all through this history in {shown}. That is taken for normal. "
            "If it is a leak or a bias, set `offsets = false` in [stages.reconcile]."
        )
