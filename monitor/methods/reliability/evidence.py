"""Evidence for a fault of unknown size, sign and onset, summed period by period.

For each hypothesis and each of a few onsets, the scores D and information W since that onset give
z = D / √W. With the size integrated out, the likelihood ratio is m(z) / φ(z), where m is the
density of z under a fault. The odds of a fault are the sum over onsets of prior odds times that.
Errors that stand still enter the variance of D as one draw, and D counts only as far as it lies
beyond what meters within their accuracy can bring about. Onsets are kept one by one while they are
recent, and merged as they grow old.
"""

import math

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel
from monitor.methods.balances.standing import RELEASE

ONSETS = 14
SPREAD = 1 / 3  # of a fault's size, as a share of the typical size
WILD = 0.02  # the share of faults that may have any size at all
AGE_CAP = 8.0  # periods' worth of prior odds that one onset may bring to a flag
HORIZON = 20  # memories; no onset is kept apart for longer
HEALED = 9.0  # the log likelihood ratio that ends a flag

# What is kept for each hypothesis and onset. The last three are of standing errors: their part of
# the information, and their standard deviation and their reach in the sum of scores.
SCORE, INFORMATION, ODDS, LASTING, STANDING, REACH = range(PARTS := 6)
# What is kept for a flag: its sums, those since it may have healed, and its prior odds.
TOTAL, WEIGHT, PERIODS, DOUBT, LATE_TOTAL, LATE_WEIGHT, LATE_PERIODS, PRIOR = range(8)


@kernel
def fault_density(z: float, typical: float, variance: float) -> float:
    """Return √(2π)·m(z), for faults whose z is typically ±`typical`, seen with this noise."""
    spread = variance + (SPREAD * typical) ** 2
    near, far = (abs(z) - typical) ** 2 / (2 * spread), 2 * abs(z) * typical / spread
    mirror = math.exp(-far) if far < 37 else 0.0  # beyond that it is lost in rounding
    usual = math.exp(-near) * (1.0 + mirror) / (2 * math.sqrt(spread))
    width = 2 * math.sqrt(variance + typical * typical)
    return (1 - WILD) * usual + WILD * math.sqrt(2 / math.pi) * width / (width * width + z * z)


@kernel
def _open_onset(kept: Floats, since: Floats, ages: Ints, oldest: int) -> None:
    """Free the last place, by merging the two onsets that are nearest in proportion."""
    gone, nearest = 0, np.inf
    for k in range(1, ONSETS if ages[0] < oldest else 0):
        ratio = (ages[k - 1] + 1.0) / (ages[k] + 1.0)
        if ratio < nearest:
            gone, nearest = k, ratio
    heir = gone - 1 if gone else 1
    for h in range(kept.shape[0]):
        kept[h, heir, ODDS] += kept[h, gone, ODDS]
        for k in range(gone, ONSETS - 1):
            for part in range(PARTS):
                kept[h, k, part] = kept[h, k + 1, part]
        kept[h, ONSETS - 1] = 0.0
    for k in range(gone, ONSETS - 1):
        ages[k] = ages[k + 1]
        for i in range(since.shape[1]):
            since[k, i] = since[k + 1, i]
    ages[ONSETS - 1] = 0
    since[ONSETS - 1] = 0.0


@kernel
def judged(
    score: float, information: float, lasting: float, standing: float, reach: float, worth: float
) -> tuple[float, float]:
    """Return a sum's |z|, and the z of a bias of 1."""
    noise = max(information - lasting, 1e-12 * information) / worth
    spread = math.sqrt(noise + standing * standing)
    z = abs(score) / spread
    if reach > 0:
        z = min(z, max(abs(score) - reach, 0.0) / math.sqrt(noise))
    return z, information / spread


@kernel
def weigh(kept: Floats, worth: Floats, size: float, ratios: Floats) -> float:
    """Fill in one hypothesis's likelihood ratio at each onset, less the logarithm returned."""
    top = 0.0
    for turn in range(2):
        for k in range(ONSETS):
            if not kept[k, INFORMATION] > 0:
                ratios[k] = math.exp(-top) if turn else 0.0
                continue
            lasting, standing, reach = kept[k, LASTING], kept[k, STANDING], kept[k, REACH]
            z, root = judged(
                kept[k, SCORE], kept[k, INFORMATION], lasting, standing, reach, worth[k]
            )
            top = max(top, z * z / 2)
            if turn:
                ratios[k] = fault_density(z, size * root, 1.0)
                if z * z / 2 < top * (1 - 1e-13):  # rounding must not lose the best onset
                    ratios[k] *= math.exp(z * z / 2 - top)
    return top


@kernel
def _judged_as_now(
    score: float, weight: float, periods: float, lasting: float, reach: float, worth: Floats
) -> tuple[float, float]:
    """Judge a flag's sums, as if all their periods had this one's standing errors."""
    root, share = math.sqrt(weight * periods), worth[min(max(int(periods), 1), len(worth) - 1)]
    return judged(score, weight, lasting * weight, math.sqrt(lasting) * root, reach * root, share)


@kernel
def _follow(
    flag: Floats, period: tuple[float, float, float, float], size: float, worth: Floats
) -> float:
    """Add a period to a flag, and return its log odds; −inf once the fault has gone."""
    score, information, lasting, reach = period
    if information > 0:
        bias = flag[TOTAL] / flag[WEIGHT]
        flag[DOUBT] += (bias * bias * information / 2 - bias * score) * worth[0]
        flag[LATE_TOTAL] += score
        flag[LATE_WEIGHT] += information
        flag[LATE_PERIODS] += 1
        if flag[DOUBT] <= 0:
            keep = min(1.0, len(worth) / HORIZON / (flag[PERIODS] + flag[LATE_PERIODS]))
            for part in range(3):
                flag[TOTAL + part] = keep * (flag[TOTAL + part] + flag[LATE_TOTAL + part])
            flag[DOUBT:PRIOR] = 0.0
        elif flag[DOUBT] > HEALED and flag[LATE_PERIODS] >= 3:
            total, weight, periods = flag[LATE_TOTAL], flag[LATE_WEIGHT], flag[LATE_PERIODS]
            if _judged_as_now(total, weight, periods, lasting, reach, worth)[0] < 3:
                return -np.inf
            flag[TOTAL:DOUBT] = flag[LATE_TOTAL:PRIOR]  # still there, but of another size
            flag[DOUBT:PRIOR] = 0.0
    total, weight = flag[TOTAL] + flag[LATE_TOTAL], flag[WEIGHT] + flag[LATE_WEIGHT]
    periods = flag[PERIODS] + flag[LATE_PERIODS]
    z, root = _judged_as_now(total, weight, periods, lasting, RELEASE * reach, worth)
    if information > 0 and z < 2:
        return -np.inf
    return float(math.log(flag[PRIOR] * fault_density(z, size * root, 1.0)) + z * z / 2)


@kernel
def _compete(log_odds: Floats, prior: Floats, probability: Floats) -> None:
    """Turn odds into probabilities. What the data added is for one hypothesis to explain."""
    top = max(0.0, log_odds.max())
    one = math.exp(-top)
    excess = np.maximum(np.exp(log_odds - top) - prior * one, 0.0)
    total = excess.sum()
    for h in range(len(prior)):
        odds = min(math.exp(min(log_odds[h], 700.0)), prior[h])
        if excess[h] > 0:
            odds += excess[h] / (one + max(total - excess[h], 0.0))
        probability[h] = 1 / (1 + 1 / odds)


@kernel
def accumulate(
    data: tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats],
    memory: tuple[Floats, Floats, Ints, Floats, Floats],
    flags: tuple[Ints, Floats, Bools],
    worth: Floats,
    limit: float,
    out: tuple[Floats, Floats, Floats],
) -> tuple[int, Floats]:
    """Take periods until the statistic passes the limit or a flag ends.

    `data` holds by period and hypothesis: scores, information, typical sizes, the hazard since the
    last period, that of a usual period, and the two parts of an `Exposure`; then errors that are
    only summed since each onset. `worth` scales a sum's information by its age.
    Return the periods taken, and each hypothesis's log share of the last statistic.
    """
    scores, information, sizes, hazards, usual, lasting, reach, errors = data
    kept, since, ages, estimates, size = memory
    leaders, followed, flagged = flags
    probability, statistic, flag_odds = out
    count = kept.shape[0]
    ratios, now = np.zeros(ONSETS), np.zeros(ONSETS)
    log_odds, prior, shares = np.zeros(count), np.zeros(count), np.zeros(count)
    for t in range(len(scores)):
        _open_onset(kept, since, ages, len(worth) - 1)
        for k in range(ONSETS):
            ages[k] += 1
            now[k] = worth[min(ages[k], len(worth) - 1)]
            for i in range(since.shape[1]):
                since[k, i] += errors[t, i]
        scale = usual[t].sum()
        for h in range(count):
            size[h] = sizes[t, h] if information[t, h] > 0 else size[h]
            growth = math.expm1(hazards[t, h])
            root = math.sqrt(information[t, h])
            standing = math.sqrt(lasting[t, h]) * root
            for k in range(ONSETS):
                kept[h, k, ODDS] = min(kept[h, k, ODDS] * (1 + growth), 1e6)
                if not flagged[h]:
                    kept[h, k, SCORE] += scores[t, h]
                    kept[h, k, INFORMATION] += information[t, h]
                    kept[h, k, LASTING] += standing * standing
                    kept[h, k, STANDING] += standing
                    kept[h, k, REACH] += reach[t, h] * root
            kept[h, ONSETS - 1, ODDS] = min(growth, 1e6)
            top = weigh(kept[h], now, size[h], ratios)
            odds = capped = shift = prior[h] = 0.0
            for k in range(ONSETS):
                part = kept[h, k, ODDS] * ratios[k]
                odds += part
                shift += part * kept[h, k, SCORE] / (kept[h, k, INFORMATION] + size[h] ** -2)
                capped += min(kept[h, k, ODDS], AGE_CAP * usual[t, h]) * ratios[k]
                prior[h] += kept[h, k, ODDS]
            log_odds[h], estimates[h] = np.log(odds) + top, shift / odds if odds > 0 else 0.0
            seen = information[t, h] > 0 and capped > 0 and not flagged[h]
            shares[h] = math.log(capped / scale) + top if seen else -np.inf
        _compete(log_odds, prior, probability[t])
        best = shares.max()
        statistic[t] = best + math.log(np.exp(shares - best).sum()) if best > -np.inf else np.nan
        stop = statistic[t] > limit
        for f in range(len(leaders)):
            h = leaders[f]
            period = scores[t, h], information[t, h], lasting[t, h], reach[t, h]
            flag_odds[t, f] = _follow(followed[f], period, size[h], worth)
            stop = stop or flag_odds[t, f] == -np.inf
        if stop:
            return t + 1, shares
    return len(scores), shares
