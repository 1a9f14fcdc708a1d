"""Each tag's limits, from its residuals in blocks of the history that were held out.

A limit is twice what its statistic exceeds in a hundredth of the history. Faults in the history
must not blind a tag, so that stops at a ceiling, unless the plant is steady and its history has
been screened. But what the plant does again and again is normal, however brief, so the limit also
clears the peaks of most stretches of the history.
"""

from statistics import NormalDist

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import in_place
from monitor.methods.expected.blocks import (
    AGREEMENT,
    BRIEF,
    CHANGE,
    LATEST,
    LEVEL,
    MOVE,
    READING,
    RESIDUAL,
    SCATTER,
    SWING,
    SWUNG,
    add,
    agreed_change,
    beyond,
    change,
    closing,
    empty_blocks,
    extremes,
    forget,
    mean,
    past,
    swing,
)
from monitor.methods.expected.model import Limits
from monitor.methods.multivariate.cusum import correlation_time

# Sizes are in spreads of the tag.
MARGIN = 2.0  # times the rare value; for normal noise and the default rate, five sigma
CEILING = 1.5  # a change that is larger is worth knowing of, whatever the history held
COMMON = 3.0  # but no ceiling is under this many of the statistic's robust standard deviations
STRETCHES = 24  # into which the history is cut
RECURRING, HEADROOM = 0.85, 1.5  # the stretches whose peaks a limit clears, and by how much
SELDOM = 2.5  # a peak that is larger, in under half of the stretches, was a fault
WANDER = 0.3  # a residual whose slow part is larger is no yardstick without its own past
SLOW = 1.5  # over the correlation times in the history: the share by which limits are wider
FLOOR, OWN_FLOOR = 0.1, 0.75  # the least that is worth a word; and of a tag that wanders
USUAL_ROOM = 0.5  # beyond the 1st and 99th percentiles, which a residual's usual range takes in
_RATE, _TAGS = 0.01, 10  # the false alarm rate and the size of unit for which all this holds
_BLOCKS = 16  # of a time scale that the history must hold
_RESOLUTION = 1.5  # times the smallest step of a rounded reading
_BAND = 1.25  # times the 99th percentile, so that the band holds on fresh samples too
_TYPICAL, _TESTED = range(2)


def caution_for(rate: float, tags: int) -> float:
    """Return the factor on the limits for a false alarm rate, as it would be for normal noise."""
    share = rate / max(tags / _TAGS, 1.0)
    return NormalDist().inv_cdf(share / 2) / NormalDist().inv_cdf(_RATE / 2)


def limits_of(
    readings: Floats,
    residuals: Floats,
    scatter: Floats,
    ages: Ints,
    step: float,
    caution: float,
    *,
    steady: bool,
) -> Limits:
    """Return one tag's limits. `ages` counts the samples since a break."""
    usual = float(np.median(scatter[~np.isnan(residuals)]))
    scatter = np.maximum(scatter / usual, 1.0)
    rows = int((ages >= 0).sum())
    found = _tables(
        readings, residuals, scatter, ages, max(int(np.log2(rows / _BLOCKS) / 2), 0) + 1
    )
    # A regression that leaves a quick residual is known well, however slow the tag itself is.
    clipped = (np.clip(one, *np.nanquantile(one, [0.01, 0.99])) for one in (readings, residuals))
    swings = rows / min(correlation_time(one) for one in clipped)
    slow = _known(found[max(len(found) - 2, 0)][_TYPICAL, -1])
    wander = np.quantile(slow, 0.9) / 1.64 if len(slow) else 0.0  # a robust standard deviation
    own_past = bool(wander > WANDER)
    tests = np.full((4, len(found)), np.inf)
    for scale, (typical, tested) in enumerate(found):
        for test in (LEVEL, CHANGE, SWING, MOVE):
            fewest = LATEST if test == LEVEL else _BLOCKS * (4 if test == SWING else 1)
            if len(known := _known(typical[test])) < fewest:
                continue
            limit = MARGIN * float(np.quantile(known, 1 - _RATE))
            if not steady and test != SWING and not (test == LEVEL and own_past):
                limit = min(limit, max(CEILING, COMMON * float(np.quantile(known, 0.68))))
            floor = OWN_FLOOR if own_past or test == MOVE else FLOOR
            limit = max(limit, floor, _recurring(tested[test])) * (1 + SLOW / swings) * caution
            tests[test, scale] = max(limit, _RESOLUTION * step)
    recent = np.abs(residuals - _own_past(residuals))
    bands = [_BAND * np.nanquantile(one / scatter, 0.99) for one in (np.abs(residuals), recent)]
    # A fault in the history widens no band beyond what raises an alarm.
    bands = np.minimum(bands, [tests[LEVEL, 0], tests[CHANGE, :2].max()]).tolist()
    ends = np.nanquantile(residuals, [0.01, 0.99]) + np.array([-USUAL_ROOM, USUAL_ROOM])
    return Limits(
        tests, np.array(usual), np.maximum(bands, step), np.array(own_past), ends, np.zeros(2)
    )


def largest_statistics(readings: Floats, residuals: Floats, scales: int) -> Floats:
    """Return the largest that each test reaches at each scale, in samples with no break."""
    found = _tables(readings, residuals, np.ones(len(readings)), np.arange(len(readings)), scales)
    return np.array([np.nan_to_num(np.abs(one[_TYPICAL, :-1])).max(axis=1) for one in found]).T


def _known(statistic: Floats) -> Floats:
    return np.abs(statistic[~np.isnan(statistic)])


def _recurring(statistic: Floats) -> float:
    sizes = _known(statistic)
    peaks = [part.max() for part in np.array_split(sizes, min(STRETCHES, len(sizes)))]
    middle, high = np.quantile(peaks, [0.5, RECURRING])
    return float(min(HEADROOM * high, max(SELDOM, 1.2 * middle)))


def _own_past(residuals: Floats) -> Floats:
    """Return the residual of some 40 samples before, or 0, which stands for the tag's own past."""
    return np.nan_to_num(np.concatenate([np.zeros(40), residuals])[: len(residuals)])


def _tables(
    readings: Floats, residuals: Floats, scatter: Floats, ages: Ints, scales: int
) -> list[Floats]:
    """Return a table for each scale: typical and tested, then each test, then each block.

    A tested statistic asks that three blocks agree, and is mostly 0. The typical one takes their
    median, and so has a distribution to set a limit on. After the tests comes the plain residual.
    """
    starts = np.cumsum([0, *((len(residuals) >> 2 * k) + 1 for k in range(scales))])
    out = np.full((2, 5, starts[-1]), np.nan, np.float32)
    _statistics(readings, residuals, scatter, ages, empty_blocks(1, scales), starts, out)
    return np.split(out, starts[1:-1], axis=2)


@in_place
def _statistics(
    readings: Floats,
    residuals: Floats,
    scatter: Floats,
    ages: Ints,
    blocks: Floats,
    starts: Ints,
    out: Floats,
) -> None:
    scales = blocks.shape[1] - 1
    for row in range(len(residuals)):
        count = row + 1
        closed = closing(count, scales)
        if ages[row] == 0:
            forget(blocks, 0, row, 0, BRIEF)
        add(blocks, 0, count, closed, (residuals[row], readings[row], scatter[row]))
        for k in range(min(closed + 1, scales)):
            least, middle, most, known = extremes(blocks, 0, k, RESIDUAL, count, 0, LATEST)
            if known < LATEST:
                continue
            at, width = (
                starts[k] + (count >> 2 * k),
                extremes(blocks, 0, k, SCATTER, count, 0, LATEST)[1],
            )
            reading = extremes(blocks, 0, k, READING, count, 0, LATEST)[1]
            out[_TYPICAL, LEVEL, at], out[_TYPICAL, -1, at] = middle / width, middle
            out[_TYPICAL, CHANGE, at] = (middle - past(blocks, 0, k, RESIDUAL, count)) / width
            out[_TYPICAL, MOVE, at] = reading - past(blocks, 0, k, READING, count)
            out[_TESTED, LEVEL, at] = beyond(least, most, 0.0, 0.0) / width
            out[_TESTED, CHANGE, at] = agreed_change(blocks, 0, k, count, AGREEMENT) / width
            out[_TESTED, MOVE, at] = change(blocks, 0, k, READING, count)
            size = swing(blocks, 0, k, count) / mean(blocks, 0, k, SCATTER, count, SWUNG)
            out[_TYPICAL, SWING, at] = out[_TESTED, SWING, at] = size
