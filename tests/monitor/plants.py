"""A made-up plant whose normal moves."""

import numpy as np
from scipy.signal import lfilter

from monitor.core.samples import Samples
from monitor.core.times import SECOND

MOVING_TAGS = ("load", "fuel", "exhaust", "bearing", "ambient", "valve")


def moving_plant_data(rows, seed):
    """A machine whose load steps and whose weather wanders, with curved and switching relations."""
    rng = np.random.default_rng(seed)
    targets = np.repeat(rng.uniform(20, 100, rows), rng.integers(20, 120, rows))[:rows]
    load = lfilter([0.3], [1, -0.7], targets - 60) + 60
    ambient = (
        15 + lfilter([0.12], [1, -0.999], rng.normal(size=rows)) + 2 * np.sin(np.arange(rows) / 23)
    )
    true = [
        load,
        5 + 0.3 * load + 0.002 * load**2,
        400 + 0.02 * (load - 65) ** 2 + 0.2 * ambient,
        40 + 0.15 * load + 0.5 * ambient,
        ambient,
        np.clip(4 * (load - 70), 0, 100),
    ]
    noise = rng.normal(size=(rows, 6)) * [0.3, 0.2, 0.5, 0.2, 0.1, 0.0]
    return Samples(
        MOVING_TAGS, (1_700_000_000 + np.arange(rows)) * SECOND, np.column_stack(true) + noise
    )
