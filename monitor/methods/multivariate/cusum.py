"""Page's two-sided CUSUM on each tag, allowing for serial correlation.

For a tag z in standard deviations, S = max(0, S ± z − k). In normal operation
P(S > τ·h) ≈ exp(−2k(h + 0.583)), with Siegmund's correction for overshoot, where τ is the tag's
correlation time. So S / τ puts all tags on one scale.

A mean learned from n rows is off by about √(τ / n), and a sum would count that error as a shift
for ever. So each tag's allowance k is widened by four times as much.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel
from monitor.methods.multivariate.missing import scale_row

_OVERSHOOT = 0.583
_DOUBT = 4.0
_RETURNED = 9.0  # the log-likelihood ratio at which a shift is taken to be over


class CusumModel(NamedTuple):
    """The tags' normal behaviour."""

    columns: Ints
    mean: Floats
    scale: Floats
    correlation_time: Floats
    rows: int


def cusum_limit(allowance: float, sums: int, rate: float) -> float:
    """Return the h that the largest of `sums` sums exceeds in a share `rate` of normal samples."""
    return max(float(np.log(sums / rate)) / (2 * allowance) - _OVERSHOOT, 0.1)


def smallest_shifts(model: CusumModel, allowance: float, limit: float, rows: int = 60) -> Floats:
    """Return the shift of each tag that takes its sum to the limit within some rows."""
    doubt = _DOUBT * np.sqrt(model.correlation_time / model.rows)
    return np.asarray((allowance + doubt + limit * model.correlation_time / rows) * model.scale)


def correlation_time(series: Floats) -> float:
    """Return τ = 1 + 2Σρ, at least 1, summing while ρ is positive. NaN is skipped."""
    present = ~np.isnan(series)
    centred = np.where(present, series - np.nanmean(series), 0.0)
    spectrum = np.fft.rfft(centred, 2 * len(centred))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(centred)]
    end = int(np.argmax(covariances <= 0))
    return max(1.0, float(2 * covariances[:end].sum() / covariances[0] - 1)) if end else 1.0


@kernel
def accumulate(values: Floats, model: CusumModel, allowance: float, state: Floats) -> Floats:
    """Return for each row the largest S / τ, its tag, its samples since 0, and the shift's size.

    The rows of `state` are S, the samples since S was 0, and the evidence that the shift is over.
    That evidence resets S, which would otherwise take as long to fall as it took to rise. Its
    columns are the tags' upward sums, and then their downward ones.
    """
    size = len(model.columns)
    out = np.full((4, len(values)), np.nan)
    steps, absent, heights = np.empty(2 * size), np.empty(size, np.int64), np.empty(2 * size)
    pace, allowances = np.empty(2 * size), np.empty(2 * size)
    for k in range(2 * size):
        pace[k] = 1.0 / model.correlation_time[k % size]
        allowances[k] = allowance + _DOUBT * np.sqrt(model.correlation_time[k % size] / model.rows)
    totals, ages, backs = state[0], state[1], state[2]
    for row in range(len(values)):
        count = scale_row(values[row], model.columns, model.mean, model.scale, steps, absent)
        if count == size:
            continue
        for k in range(count):
            steps[absent[k]] = np.nan
        for j in range(size):
            steps[size + j] = -steps[j]
        for k in range(2 * size):  # with no branch, so that it is vectorised
            shift = allowances[k] + totals[k] / max(ages[k], 1.0)
            back = max(0.0, backs[k] + shift * (shift / 2 - steps[k]) * pace[k])
            total = totals[k] + steps[k] - allowances[k]
            alive, there = (total > 0) & (back < _RETURNED), steps[k] == steps[k]
            total, age, back = total * alive, (ages[k] + 1) * alive, back * alive
            totals[k] = total if there else totals[k]
            ages[k] = age if there else ages[k]
            backs[k] = back if there else backs[k]
            heights[k] = total * pace[k] if there else -1.0
        best, height = 0, heights[0]
        for k in range(1, 2 * size):
            best, height = (k, heights[k]) if heights[k] > height else (best, height)
        shift = allowances[best] + totals[best] / ages[best] if ages[best] else 0.0
        out[0, row], out[1, row], out[2, row] = abs(height), model.columns[best % size], ages[best]
        out[3, row] = shift * model.scale[best % size] * (1 if best < size else -1)
    return out
