"""Page's two-sided CUSUM on each tag, allowing for serial correlation.

For a tag z in standard deviations, S = max(0, S ± z − k). In normal operation
P(S > τ·h) ≈ exp(−2k(h + 0.583)), with Siegmund's correction for overshoot, where τ is the tag's
correlation time. So S / τ puts all tags on one scale.

A mean learned from n rows is off by about √(τ / n), and a sum would count that error as a shift
for ever. So each tag's allowance k is widened by four times as much.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.compiled import kernel
from monitor.multivariate.missing import scale_row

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

    `state[tag, side]` holds S, the samples since S was 0, and the evidence that the shift is over.
    That evidence resets S, which would otherwise take as long to fall as it took to rise.
    """
    size = len(model.columns)
    out = np.full((4, len(values)), np.nan)
    scaled, absent = np.empty(size), np.empty(size, np.int64)
    pace = 1.0 / model.correlation_time
    allowances = allowance + _DOUBT * np.sqrt(model.correlation_time / model.rows)
    for row in range(len(values)):
        if scale_row(values[row], model.columns, model.mean, model.scale, scaled, absent) == size:
            continue
        best, best_tag, best_side = -1.0, 0, 0
        for j in range(size):
            if np.isnan(values[row, model.columns[j]]):
                continue
            for side in range(2):
                step = scaled[j] * (1 - 2 * side)
                total, age = state[j, side, 0], state[j, side, 1]
                shift = allowances[j] + total / max(age, 1.0)
                back = max(0.0, state[j, side, 2] + shift * (shift / 2 - step) * pace[j])
                total += step - allowances[j]
                alive = 1.0 if (total > 0) & (back < _RETURNED) else 0.0
                state[j, side, 0] = total = total * alive
                state[j, side, 1] = (age + 1) * alive
                state[j, side, 2] = back * alive
                if total * pace[j] > best:
                    best, best_tag, best_side = total * pace[j], j, side
        total, age = state[best_tag, best_side, 0], state[best_tag, best_side, 1]
        shift = (allowances[best_tag] + total / age) * (1 - 2 * best_side) if age else 0.0
        out[0, row], out[1, row] = abs(best), model.columns[best_tag]
        out[2, row], out[3, row] = age, shift * model.scale[best_tag]
    return out
