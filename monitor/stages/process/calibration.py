"""One false alarm rate for all charts together, set on history that the models have not seen."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_propagation

from monitor.core.arrays import Bools, Floats

_APART = 10  # rows between two bursts
_OUTLYING = 6.0  # times the nominal limit; normal operation reaches half of this
_RUN, _HEADROOM = 5, 1.25  # samples for which a chart holds a level, and the room above the highest
_TAIL = 4.0  # charts are put on one scale at this many times the rate, where rows are not so few


def joint_factors(ratios: Mapping[str, Floats], rate: float) -> dict[str, float]:
    """Raise each chart's nominal limit until any is exceeded in at most a share `rate` of rows.

    `ratios` holds each chart's held-out statistic over its nominal limit. No limit is lowered:
    a history quieter than theory allows was lucky, or too short.
    """
    known = {name: ratio for name, ratio in ratios.items() if not np.isnan(ratio).all()}
    if not known:
        return {}
    upper = 1 - min(max(_TAIL * rate, 0.02), 0.25)
    scales = {}
    for name, ratio in known.items():
        middle, high = np.nanquantile(ratio, [0.5, upper])
        scales[name] = middle, max(high - middle, 0.01 * middle, 1e-9)
    common = np.fmax.reduce([(known[name] - mid) / width for name, (mid, width) in scales.items()])
    common = common[~np.isnan(common)]
    # Rows exceed a limit in bursts, whose count is uncertain by its square root. Allow for that.
    over = np.flatnonzero(common >= np.quantile(common, 1 - rate))
    bursts = 1 + np.count_nonzero(np.diff(over) > _APART)
    level = np.quantile(common, 1 - rate / (1 + 2 / np.sqrt(bursts)))
    return {name: max(1.0, float(mid + level * width)) for name, (mid, width) in scales.items()}


def sustained(ratio: Floats) -> float:
    """Return the multiple of its limit at which a chart would have raised no alarm on these rows.

    A share of abnormal samples means ever more alarms the faster a plant is sampled. This does not.
    The square gives more room to a chart with a long tail, where the future outdoes the past.
    """
    if len(ratio) < _RUN:
        return 1.0
    held = sliding_window_view(np.nan_to_num(ratio), _RUN).min(axis=1)
    return max(1.0, _HEADROOM * float(held.max()) ** 2)


def outlying_rows(ratios: Mapping[str, Floats]) -> Bools:
    """Find stretches where a chart is far beyond both theory and its own usual values."""
    known = [ratio for ratio in ratios.values() if not np.isnan(ratio).all()]
    if not known:
        return np.zeros(0, bool)
    level = np.fmax.reduce([ratio / max(1.0, np.nanquantile(ratio, 0.75)) for ratio in known])
    far = level > _OUTLYING
    return np.asarray(binary_propagation(far, mask=level > _OUTLYING / 3))
