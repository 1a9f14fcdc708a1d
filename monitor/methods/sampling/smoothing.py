"""Densities estimated from values."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from monitor.core.arrays import Floats


def bandwidth(values: Floats, count: float) -> float:
    """Return Silverman's width of a normal kernel, for values worth `count` independent ones."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = float(values.std())
    return float(0.9 * min(spread, (upper - lower) / 1.34 or spread) * count**-0.2)


def smoothed(values: Floats, low: float, high: float, width: float) -> tuple[Floats, Floats]:
    """Return the edges of bins, and in each a kernel estimate that is reflected at both ends."""
    bins = int(np.clip(8 * (high - low) / width, 256, 2**16))
    # Counted from `low`, so that a narrow range far from zero still has distinct edges.
    counts, edges = np.histogram(values - low, bins, (0.0, high - low))
    density = gaussian_filter1d(counts / (len(values) * edges[1]), width / edges[1], truncate=6.0)
    return low + edges, density
