"""What `fit` learns for the balances: the meters' noise and standing errors, offsets and lags."""

import numpy as np

from monitor.core.arrays import Bools, Floats
from monitor.core.errors import InputError, listing
from monitor.core.times import SECOND
from monitor.methods.balances.delays import Delays, suggest_delays
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.loops import ABSURD
from monitor.methods.balances.meters import TURNDOWN
from monitor.methods.balances.noise import FAR_BELOW, Noise, mean_inflation
from monitor.methods.balances.offsets import STRETCH, Learned, Spreads, learn_standing
from monitor.methods.balances.periods import Averager
from monitor.methods.balances.solver import Solver
from monitor.methods.balances.variances import autoregressions, held_sigma, own_noise, variogram

FEWEST_ROWS = 20
MOST_CELLS = 1_000_000
MOST_NONLINEAR_ROWS = 2000
LONG_MEAN = 40  # samples


def learn(sheet: Flowsheet, values: Floats, suspects: Bools, offsets: bool | None) -> Learned:
    """Learn from rows with a column for each of the plant's inputs.

    Offsets are learned if `offsets`, or if it is None and they are significant.
    """
    delays = Delays(sheet)
    series, levels = _series(sheet, _running(sheet, delays.align(delays.fresh(), values)))
    stepping = _stepping(sheet, series)
    late = suggest_delays(sheet, np.where(np.isnan(stepping), series, np.nan))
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
    sizes = centre.copy()
    sizes[given.rates] = [np.median(np.abs(c[~np.isnan(c)]).tolist() or 0.0) for c in levels.T]
    stated, own = given.of_samples(sizes), np.where(enough, own_noise(series), 0.0)
    stated[: len(sources)][[not any(sheet.plant.tags[name].spread) for name in sources]] = np.inf
    held = {i: sigma for i in np.flatnonzero(enough) if (sigma := held_sigma(series[:, i]))}
    held = {i: sigma for i, sigma in held.items() if i < len(sheet.tags) and np.isnan(stepping[i])}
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
    found[list(held)], correlation[list(held)] = list(held.values()), 0.0
    found, correlation = np.fmin(found, stepping), correlation * np.isnan(stepping)
    learned, plain = np.flatnonzero(enough), enough & ~np.isin(np.arange(sheet.size), list(held))
    doubted = np.flatnonzero(
        (plain & given.stated & (found < FAR_BELOW * stated))[: len(sheet.tags)]
    )
    result = Learned(
        {
            "sigma": {sources[i]: float(found[i]) for i in learned},
            "correlation": {name: float(correlation[i]) for i, name in enumerate(sheet.tags)},
            "typical": dict(zip(sheet.inventories, sizes[given.rates].tolist(), strict=True))
            | {sheet.names[i]: float(centre[i]) for i in learned},
            "rows": rows,
            "standing": [sources[i] for i in doubted],
            "held": {sources[i]: 1.0 for i in held},
        },
        late,
    )
    if len(doubted):
        shown = listing(f"{sources[i]} ({found[i]:.2g}, not {stated[i]:.2g})" for i in doubted)
        result.warnings.append(
            f"The history shows a far smaller scatter than the sigma of {shown}. Such a sigma is "
            "taken for an error that stands still. Write a data sheet's figure as `accuracy`."
        )
    if len(
        noisy := np.flatnonzero(
            plain & np.isnan(stepping) & (found > 1.5 * stated) & (changes.worth > 50)
        )
    ):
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
    noise = Noise(sheet, result.learned)
    result.learned["lags"] = _lags(noise, values[-max(1, 4 * MOST_CELLS // sheet.size) :])
    if offsets is not False and structure.rank:
        sigmas = np.where(np.isfinite(stated), stated, found) * to_rate
        sigmas[doubted] = found[doubted]
        draws = rows / mean_inflation(correlation, np.inf)
        draws[list(held)] = [2 * np.count_nonzero(np.diff(series[:, i]) > 0) + 1 for i in held]
        spreads = Spreads(sigmas, sigmas / np.sqrt(draws), noise.of_accuracy(centre))
        moves = moves[~np.isnan(moves[:, 0])]
        learn_standing(result, sheet, structure, moves, spreads, None if offsets else suspects)
    return result


def _lags(noise: Noise, values: Floats) -> dict[str, float]:
    """Return the lags, in samples, that a stream would have learned from this history."""
    averager = Averager(noise, STRETCH)
    times = np.arange(len(values)) * round(noise.sheet.plant.period * SECOND)
    averager.take(state := averager.fresh(), times, np.ascontiguousarray(values))
    lags = zip(noise.sheet.equations, averager.holdup.lags(state["holdup"]).tolist(), strict=True)
    return {name: lag for name, lag in lags if lag}


def _running(sheet: Flowsheet, values: Floats) -> Floats:
    """Blank the rows of a shutdown, whose noise and errors are not those of the running plant."""
    flows = {sheet.names[i] for i in sheet.plain_checks.indices}
    sizes = np.abs(values[:, [name in flows for name in sheet.plant.inputs]])
    if sizes.shape[1] < 2 or not len(sizes):
        return values
    usual = np.quantile(np.where(sizes < ABSURD, sizes, 0.0), 0.95, axis=0)
    # By their sum, since a standby meter reads as little whether the plant runs or not.
    shut = np.nansum(sizes, axis=1) < TURNDOWN * (~np.isnan(sizes) @ usual)
    return np.where(shut[:, None], np.nan, values) if shut.any() else values


def _stepping(sheet: Flowsheet, series: Floats) -> Floats:
    """Return the sigma of each totaliser whose scatter is mostly its steps, and else NaN.

    Steps cancel in a long mean, far faster than noise does.
    """
    counters = [i for i, tag in enumerate(sheet.tags.values()) if tag.counter]
    found, count = np.full(sheet.size, np.nan), len(series) // LONG_MEAN
    if not counters or count < 5:
        return found
    means = series[: count * LONG_MEAN].reshape(count, LONG_MEAN, -1).mean(axis=1)
    checks = sheet.plain_checks
    for i in counters:
        rows = checks[checks[:, [i]].nonzero()[0]]
        bounds = np.column_stack([means[:, i], (rows @ means.T).T / rows[:, [i]].toarray().T])
        if (known := (~np.isnan(bounds)).sum(axis=0) >= 5).any():
            sigma = own_noise(bounds[:, known]).min() * np.sqrt(LONG_MEAN)
            scatter = own_noise(series[:, [i]], order=2)[0]
            if sigma < scatter / 2.5 and _in_steps(series[:, i]):
                found[i] = sigma
    return found


def _in_steps(rates: Floats) -> bool:
    """Whether a rate often comes back to what it was, as one of whole counts or of waits does."""
    known = rates[~np.isnan(rates)].astype(np.float32)
    return bool(len(np.unique(known)) < 0.7 * len(known))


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
