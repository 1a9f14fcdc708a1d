"""One false alarm rate for all charts together, set on history that the models have not seen."""

from collections.abc import Mapping

import numpy as np

from monitor.arrays import Floats


def joint_factors(ratios: Mapping[str, Floats], rate: float) -> dict[str, float]:
    """Scale each chart's nominal limit so that any is exceeded in a share `rate` of the rows.

    `ratios` holds each chart's held-out statistic over its nominal limit.
    """
    scales = {name: np.nanquantile(ratio, [0.5, 0.99]) for name, ratio in ratios.items()}
    common = [(ratios[name] - mid) / max(high - mid, 1e-9) for name, (mid, high) in scales.items()]
    level = np.nanquantile(np.fmax.reduce(common), 1 - rate)
    return {
        name: float(mid + level * max(high - mid, 1e-9)) for name, (mid, high) in scales.items()
    }
