"""Estimating the meters' variances and serial correlation from the balances.

Noise is read from how the imbalances change over a few samples. A change of throughput leaves the
imbalances alone, a standing bias does not change them, and a bias that comes or goes spoils only
the few differences that span it, which are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from monitor.core.arrays import Floats
from monitor.methods.balances.elimination import Structure
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.noise import HELD_RUN, mean_inflation
from monitor.methods.balances.solver import standardised

LAGS = (1, 2, 4, 8, 16, 32)
ROUNDS = 12

_CORRELATIONS = np.concatenate([np.arange(90) / 100, np.arange(180, 197) / 200])


class Variogram(NamedTuple):
    """Half the mean squared change of each meter's error, with a row for each lag."""

    lags: list[int]
    values: Floats
    worth: Floats
    """For each meter, the rows' worth of evidence that the balances gave."""


def own_noise(series: Floats, order: int = 1) -> Floats:
    """Return each column's sigma from its own differences, which hold the process's moves too."""
    least = np.fmin.reduce(np.abs(series), axis=0, initial=np.inf)
    sigmas = 1e-6 * np.nan_to_num(least, posinf=0.0) + 1e-12  # for a reading that never changes
    for j, column in enumerate(np.diff(series, order, axis=0).T):
        sizes = np.abs(column[~np.isnan(column)])
        if not len(sizes):  # no two readings are neighbours
            sizes = np.abs(np.diff(series[~np.isnan(series[:, j]), j], order))
        if sizes.any():
            kept = sizes[sizes <= 3 * (np.quantile(sizes, 0.9) or sizes.max())]
            sigmas[j] = np.sqrt(np.mean(kept**2) / (2 if order == 1 else 6))
    return np.asarray(sigmas)


def held_sigma(column: Floats) -> float | None:
    """If a value is held between analyses, return the sigma of one, from their differences."""
    known = column[np.abs(column) > 0]
    steps = np.diff(known)[np.diff(known) != 0]
    if not 0 < len(steps) <= len(known) / HELD_RUN:
        return None
    return float(own_noise(np.cumsum(np.append(0.0, steps))[:, None])[0])


def variogram(sheet: Flowsheet, structure: Structure, moves: Floats, own: Floats) -> Variogram:
    """Estimate by restricted maximum likelihood, starting from each meter's `own` noise.

    Where the balances hardly see a meter, its estimate stays near its start.
    """
    rows = (~np.isnan(moves[:, 0])).sum()
    lags = [lag for lag in LAGS if lag == 1 or 20 * lag <= rows]
    rates = slice(len(sheet.tags), len(sheet.names))
    variance, found, evidence = own**2, [], np.zeros(len(own))
    for lag in lags:
        changes = (moves[lag:] - moves[:-lag]) / np.sqrt(2)
        changes = changes[~np.isnan(changes[:, 0])].T
        # Neighbouring rates share one reading of their inventory.
        fixed = variance[rates] = own[rates] ** 2 * (1.5 if lag == 1 else 1.0)
        start = variance
        for turn in range(ROUNDS * (1 + (lag == 1)) if structure.rank and changes.size else 0):
            fit = Fit(structure, np.sqrt(variance), sheet.correlation_root)
            kept, scores, growth = _trimmed(fit, changes)
            worth = kept.shape[1] * (variance * fit.information) ** 2
            if turn == 0 and lag == 1:
                start = variance = _first_guess(fit, kept, scores, growth)
            elif turn == 0:
                start = variance = np.where(structure.checked, variance * growth, variance)
            else:
                ratios = np.mean(standardised(scores.T, fit.information) ** 2, axis=0)
                trust = worth / (worth + (2.0 if lag == 1 else 30.0))
                variance = (variance * np.clip(ratios, 0.1, 10)) ** trust * start ** (1 - trust)
            variance = np.maximum(variance, 1e-8 * own**2)
            variance[rates] = fixed
            evidence = worth if lag == 1 else evidence
        found.append(variance.copy())
    return Variogram(lags, np.array(found), evidence)


def _trimmed(fit: Fit, changes: Floats) -> tuple[Floats, Floats, float]:
    """Return the changes that are no outliers, their scores, and their variance over the fit's."""
    _, scores, chi_square = fit.adjust(changes)
    rank, typical = fit.structure.rank, np.median(chi_square)
    if typical < 1e-12:  # coarse readings, which mostly stay the same
        typical = chi_square.mean()
    kept = chi_square <= typical * chdtri(rank, 1e-4) / chdtri(rank, 0.5)
    return changes[:, kept], scores[:, kept], max(float(chi_square[kept].mean()) / rank, 1e-8)


def _first_guess(fit: Fit, changes: Floats, scores: Floats, growth: float) -> Floats:
    """Scale the meters' own variances to the imbalances, and then correct each if it can be.

    The process does not move with the imbalances, so a meter's covariance with its score is its
    variance times its information. That holds for meters that look alike, too.
    """
    own, checked = fit.sigma**2, fit.information > 0
    information = np.where(checked, fit.information, 1.0)
    direct = (changes * scores).mean(axis=1) / information
    error = 3 * np.sqrt(own * growth / information / changes.shape[1])
    guess = np.clip(own * min(growth, 1.0), direct - error, direct + error)
    return np.where(checked, np.clip(guess, 0.01 * growth * own, own * max(growth, 1.0)), own)


def autoregressions(changes: Variogram) -> tuple[Floats, Floats]:
    """Fit σ²(1 − ρ^lag) to each meter's variogram, and return σ and ρ.

    A meter takes the correlation of all meters together, unless its own is clearly different.
    """
    lags, worth = np.array(changes.lags), changes.worth
    logs = np.log(np.maximum(changes.values, 1e-300)).T
    misfits = logs[:, None, :] - np.log(1 - _CORRELATIONS[:, None] ** lags)
    trust = lags**-0.5 / (lags**-0.5).sum()
    levels = misfits @ trust
    errors = (misfits - levels[..., None]) ** 2 @ trust
    pooled = worth @ errors
    common = int(pooled.argmin()) if pooled[0] - pooled.min() > 3 else 0
    gains = worth * (errors[:, common] - errors.min(axis=1))
    apart = gains > 6 * mean_inflation(_CORRELATIONS[common], np.inf)
    chosen = np.where(apart, errors.argmin(axis=1), common)
    # A meter that no balance checks has shown nothing but its own changes.
    unchecked = np.sqrt(changes.values[0] / (1 - _CORRELATIONS[common]))
    sigmas = np.where(worth > 0, np.exp(levels[np.arange(len(logs)), chosen] / 2), unchecked)
    return sigmas, _CORRELATIONS[chosen]
