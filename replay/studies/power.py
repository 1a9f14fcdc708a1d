"""The power of the measurement test, by Monte Carlo (Iordache, Mah and Tamhane, 1985)."""

from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from monitor.core.arrays import Bools, Floats, rounded
from monitor.core.errors import InputError
from monitor.methods.balances.design import Design
from monitor.methods.balances.gross import distinct, sidak_limit
from monitor.methods.balances.suspects import Suspects

MOST_WORK = 2e10  # trials × meters²
CONFIDENCE = 0.95


def study(
    plan: Design,
    suspects: Suspects,
    ratios: tuple[float, float],
    alpha: float,
    trials: int,
    rng: np.random.Generator,
    *,
    exact: bool = False,
) -> dict[str, Any]:
    """Put a bias into each meter in turn, on the same random errors, and count the catches.

    By definition A (eq. 42) the meter has the largest statistic and passes the limit. By B (eq. 43)
    no other passes it, except meters that cannot be told from it. The bias, in sigmas, is uniform
    between the `ratios`; a sigma holds the meter's noise and its standing error, which is drawn
    anew for each trial. With `exact`, the limit is set so that a share alpha of clean trials pass.
    """
    fit, meters = plan.fit, suspects.variables[: len(suspects.meters)]
    if trials * len(meters) ** 2 > MOST_WORK or trials * suspects.sheet.size > 5e7:
        most = min(MOST_WORK / len(meters) ** 2, 5e7 / suspects.sheet.size)
        raise InputError(f"With {len(meters):,} meters there may be at most {int(most):,} trials.")
    checked = fit.information[meters] > 0
    seen, labels = meters[checked], fit.groups[meters[checked]]
    scale = np.sqrt(fit.information[seen])[:, None]
    batches = np.diff([*range(0, trials, 2000), trials])
    clean = np.hstack([fit.adjust(fit.noise(rng, n))[1][seen] / scale for n in batches])
    tests = distinct(fit, suspects.mask & suspects.sheet.metered)
    largest = np.abs(clean).max(axis=0, initial=0.0)
    limit = float(np.quantile(largest, 1 - alpha)) if exact else sidak_limit(alpha, tests)
    sizes = rng.uniform(*ratios, trials)
    caught = np.zeros((2, len(meters), trials), bool)
    for place, (h, i) in enumerate(zip(np.flatnonzero(checked), seen, strict=True)):
        z = np.abs(clean + fit.overlaps([i])[seen] / scale * plan.sample_sigmas[i] * sizes)
        others = z[labels != labels[place]].max(axis=0, initial=0.0)
        caught[:, h] = (z[place] > limit) & (others <= [z[place], np.full(trials, limit)])
    powers, alike = caught.mean(axis=2), _same_power(caught[0])
    low, high = _wilson(powers, trials)
    names = suspects.meters
    return {
        "tags": {
            name: {
                "pa": float(powers[0, h]),
                "pb": float(powers[1, h]),
                "pa_interval": [round(float(end[0, h]), 4) for end in (low, high)],
                "pb_interval": [round(float(end[1, h]), 4) for end in (low, high)],
                "same_power_as": [names[j] for j in np.flatnonzero(alike[h]) if j != h],
            }
            for h, name in enumerate(names)
        },
        "mean_pa": rounded(powers[0].mean()),
        "mean_pb": rounded(powers[1].mean()),
        "limit": rounded(limit),
        "distinct_statistics": tests,
        "false_alarm_rate": float((largest > limit).mean()),
        "trials": trials,
    }


def _wilson(shares: Floats, trials: int) -> tuple[Floats, Floats]:
    """Return Wilson's interval, which unlike eq. 53 holds for powers near 0 and 1."""
    pull = ndtri((1 + CONFIDENCE) / 2) ** 2 / trials
    half = np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)
    return (shares + pull / 2 - half) / (1 + pull), (shares + pull / 2 + half) / (1 + pull)


def _same_power(caught: Bools) -> Bools:
    """Return for each pair of meters whether McNemar's test finds no difference (eq. 55)."""
    hits = caught.astype(np.float64)
    only = hits.sum(axis=1)[:, None] - hits @ hits.T
    return np.asarray((only - only.T) ** 2 <= chdtri(1, 1 - CONFIDENCE) * (only + only.T))
