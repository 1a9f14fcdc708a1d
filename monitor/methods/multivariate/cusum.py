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
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable
from monitor.core.lanes import WIDTH, highest, load, store, where, zeros
from monitor.methods.multivariate.missing import scale_row

_OVERSHOOT = 0.583
_DOUBT = 4.0
_FEW_LAGS = 64  # which cost less one by one than all lags do by Fourier transform
_RETURNED = 9.0  # the log-likelihood ratio at which a shift is taken to be over
_STEP, _PACE, _ALLOWANCE, _HEIGHT = range(4)  # the rows of the work space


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
    centred = series.copy()  # a column of a wide table is slow to read, so do it once
    absent = np.isnan(centred)
    centred[absent] = 0.0
    centred -= centred.sum() / (len(centred) - np.count_nonzero(absent))
    centred[absent] = 0.0
    size, found = len(centred), []
    for lag in range(min(_FEW_LAGS, size)):
        found.append(np.einsum("i,i", centred[lag:], centred[: size - lag]))
        if found[-1] <= 0:
            covariances = np.array(found)
            break
    else:
        spectrum = np.fft.rfft(centred, length := 1 << (2 * size - 1).bit_length())
        covariances = np.fft.irfft(np.abs(spectrum) ** 2, length)[:size]
    end = int(np.argmax(covariances <= 0))
    return max(1.0, float(2 * covariances[:end].sum() / covariances[0] - 1)) if end else 1.0


def accumulating(model: CusumModel, allowance: float, limit: float, state: Floats) -> Bound:
    """Return the kernel that adds rows of values to the sums.

    Into a second table it writes the largest S / τ and the limit, and into that table's last two
    rows the sum's samples since 0 and the shift's size. A third receives the sum's tag.

    The rows of `state` are S, the samples since S was 0, and the evidence that the shift is over.
    That evidence resets S, which would otherwise take as long to fall as it took to rise. Its
    columns are the tags' upward sums, and then their downward ones.
    """
    times = np.tile(model.correlation_time, 2)
    work, absent = np.empty((4, len(times))), np.empty(len(model.columns), np.int64)
    work[_PACE], work[_ALLOWANCE] = 1.0 / times, allowance + _DOUBT * np.sqrt(times / model.rows)
    return Bound(_accumulate, *model[:3], limit, state, work, absent)


@bindable
def _accumulate(
    columns: Ints,
    mean: Floats,
    scale: Floats,
    limit: float,
    state: Floats,
    work: Floats,
    absent: Ints,
    values: Floats,
    out: Floats,
    tags: Floats,
) -> None:
    size, steps = len(columns), work[_STEP]
    thread = unlock(len(values))
    for row in range(len(values)):
        count = scale_row(values[row], columns, mean, scale, steps, absent)
        out[1, row] = limit
        if count == size:
            out[0, row] = out[-2, row] = out[-1, row] = tags[0, row] = np.nan
            continue
        for k in range(count):
            steps[absent[k]] = np.nan
        for j in range(size):
            steps[size + j] = -steps[j]
        heights = zeros() - 1.0
        for k in range(0, 2 * size, WIDTH):
            step, pace, slack = load(steps, k), load(work, (_PACE, k)), load(work, (_ALLOWANCE, k))
            total, age, back = load(state, (0, k)), load(state, (1, k)), load(state, (2, k))
            shifts = slack + total / where(age > 1.0, age, 1.0)
            returned = back + shifts * (shifts * 0.5 - step) * pace
            summed = total + step - slack
            alive, there = (summed > 0.0) * (returned < _RETURNED), (abs(step) > -1.0) * pace
            store(state, (0, k), where(there, summed * alive, total))
            store(state, (1, k), where(there, (age + 1.0) * alive, age))
            store(state, (2, k), where(there, where(returned > 0.0, returned * alive, 0.0), back))
            lanes = where(there, summed * alive * pace, -1.0)
            store(work, (_HEIGHT, k), lanes)
            heights = where(lanes > heights, lanes, heights)
        best, height = 0, highest(heights)
        while work[_HEIGHT, best] < height:
            best += 1
        since = state[1, best]
        shift = work[_ALLOWANCE, best] + state[0, best] / since if since else 0.0
        j = best if best < size else best - size
        out[0, row], out[-2, row], tags[0, row] = abs(height), since, columns[j]
        out[-1, row] = shift * scale[j] * (1 if best < size else -1)
    relock(thread)
