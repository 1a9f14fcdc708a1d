"""A named tag's present figures: its departure, onset and pattern, and where it is heading."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.times import DAY, SECOND
from monitor.methods.expected.blocks import KEPT, RESIDUAL, SWUNG
from monitor.stages.process.records import COUNT, Record, Tracks

STEP, TREND, SWING = "step", "trend", "swing"

_FEWEST_BLOCKS, _FEWEST_SAMPLES = 4, 16  # that show a trend
_SURE = 2.0  # standard errors in the range of a rate
_RISING = 0.25  # of a departure, which a trend has added in the latter half of its time
_SCATTERED = 3.0  # times a departure, which is then lost in a swing
_FURTHEST_AHEAD = 3650 * DAY


class Figures(NamedTuple):
    """In the tag's own unit. Times are in nanoseconds."""

    column: int
    value: float
    expected: float
    departure: float
    """The usual difference of the two, over the latest samples that show it clearly."""
    swing: float
    """The amplitude about that, if it swings."""
    ratio: float
    onset: int
    pattern: str
    averaged: bool
    """Whether the departure is that of more than the last few samples."""
    rate: float = np.nan
    """Of a trend, a day."""
    rate_error: float = np.nan


class _Course(NamedTuple):
    """The blocks of all scales that do not overlap, the latest first."""

    starts: Floats
    """In seconds before now."""
    middles: Floats
    samples: Floats
    departures: Floats


def figures_of(
    tag: Record, j: int, tracks: Tracks, value: float, expected: float, now: int
) -> Figures:
    course, scale = _course(tag, j, tracks), float(tag["scale"])
    departure, swing, pattern, rate = float(tag["departure"]), 0.0, STEP, (np.nan, np.nan)
    middle, amplitude = _swing(tag, j, tracks)
    # A chart may find more scatter before the tag's own test does.
    if tag["swings"] or (tag["ratio"] <= 1 and amplitude > _SCATTERED * abs(departure)):
        departure, swing, pattern = middle, amplitude, SWING
    ago, ramp = _onset(course) if len(course.starts) else (0.0, False)
    if pattern == SWING:  # the longer blocks hide a swing, so it is known only since it was found
        ago = _since(tracks, int(tag["onset"]))
    elif ramp and (found := _rate(course, ago, departure)):
        pattern, rate = TREND, (found[0] * scale * DAY, found[1] * scale * DAY)
    value = np.nan if np.isnan(tag["reading"]) else value  # another stage may distrust it
    sizes = departure * scale, swing * scale, float(tag["ratio"])
    onset = now - round(ago * 1000) * (SECOND // 1000)
    return Figures(
        int(tag["column"]), value, expected, *sizes, onset, pattern, bool(tag["time_scale"]), *rate
    )


def forecast(figures: Figures, peak: float, limit: float, now: int) -> list[int] | None:
    """Return when a trend takes the tag's usual peaks to a limit: likely, soonest and latest."""
    side = np.sign(figures.rate)
    left = float(np.fmin(side * (limit - peak - figures.departure), side * (limit - figures.value)))
    rates = abs(figures.rate) + figures.rate_error * np.array([0, _SURE, -_SURE])
    seconds = np.minimum(max(left, 0.0) / rates * DAY, _FURTHEST_AHEAD)
    return [now + round(one) * SECOND for one in seconds] if seconds[0] < _FURTHEST_AHEAD else None


def _course(tag: Record, j: int, tracks: Tracks) -> _Course:
    """Go back to well before the onset, in the shortest blocks that are kept."""
    count, rows = int(tracks.counts[COUNT]), []
    now, end = tracks.times[0, count % KEPT], count
    earliest = max(count - 4 * (count - int(tag["onset"])), 0)
    for scale in range(len(tracks.times)):
        width, last = 4**scale, count >> 2 * scale
        for number in range(end // width, max(last - KEPT + 1, earliest // width), -1):
            if number % 4 == 0 and number - 4 < last - KEPT + 1:
                break  # the next scale has this stretch whole
            end, ended = (number - 1) * width, tracks.times[scale, number % KEPT]
            began = tracks.times[scale, (number - 1) % KEPT] if number > 1 else ended
            began += (
                ended - began
            ) / width  # its first sample follows the last of the block before
            residual = tracks.blocks[j, scale, RESIDUAL, number % KEPT] - tag["held"]
            rows.append((now - began, now - (began + ended) / 2, width, residual))
    table = np.array(rows, float).reshape(-1, 4)
    return _Course(*table[~np.isnan(table[:, 3])].T)


def _since(tracks: Tracks, number: int) -> float:
    """Return about how many seconds ago a sample came."""
    count = int(tracks.counts[COUNT])
    for scale, times in enumerate(tracks.times):
        block, last = max((number >> 2 * scale) + 1, 1), count >> 2 * scale
        if block > last - KEPT or scale == len(tracks.times) - 1:
            place = min(max(block, last - KEPT + 1), last) % KEPT
            return float(tracks.times[0, count % KEPT] - times[place])
    return 0.0


def _onset(course: _Course) -> tuple[float, bool]:
    """Fit a step and a ramp from each block on. Return the best one's age, and if it is a ramp."""
    steps = np.tri(len(course.starts))
    ramps = steps * (course.starts[:, None] - course.middles)
    shapes = np.vstack([steps, ramps])
    explained = (shapes * course.samples @ course.departures) ** 2 / (
        shapes**2 @ course.samples + 1e-30
    )
    ramp, block = divmod(int(explained.argmax()), len(steps))
    return max(float(course.starts[block]), 0.0), bool(ramp)


def _rate(course: _Course, age: float, departure: float) -> tuple[float, float] | None:
    """Return the slope a second in the latter half of a ramp, and its error, if it still rises."""
    late = course.middles <= age / 2
    times, weights, sizes = -course.middles[late], course.samples[late], course.departures[late]
    if len(times) < _FEWEST_BLOCKS or weights.sum() < _FEWEST_SAMPLES or not np.ptp(times):
        return None
    times = times - np.average(times, weights=weights)
    slope = weights * times @ sizes / (weights @ times**2)
    errors = sizes - np.average(sizes, weights=weights) - slope * times
    # Residuals are correlated in time, so a long block counts as one observation, not as many.
    error = np.sqrt(np.average(errors**2, weights=weights) * (weights * times) @ (weights * times))
    error *= np.sqrt(len(times) / (len(times) - 2)) / (weights @ times**2)
    rising = slope * age / 2 / departure > _RISING if departure else False
    return (float(slope), float(error)) if rising and abs(slope) > 1.5 * _SURE * error else None


def _swing(tag: Record, j: int, tracks: Tracks) -> tuple[float, float]:
    """Return the mean and the amplitude of a swing, which the shortest blocks that show it know."""
    count, found = int(tracks.counts[COUNT]), []
    for scale in range(max(int(tag["swing_scale"]), 0) + 1):
        places = ((count >> 2 * scale) - np.arange(SWUNG)) % KEPT
        blocks = tracks.blocks[j, scale, RESIDUAL, places]
        if len(known := blocks[~np.isnan(blocks)] - tag["held"]):
            found.append((float(known.mean()), float(np.sqrt(2) * known.std())))
    return (found[-1][0], max(size for _, size in found)) if found else (0.0, 0.0)
