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


PUMP_TAGS = ("speed", "water", "head", "flow", "power", "oil", "bearing", "vibration", "level")


def pump_data(days, period, seed):
    """A pump that slows at night, with curves and thermal lags. Nothing predicts the level."""
    rng, rows = np.random.default_rng(seed), days * 86_400 // period
    day = np.arange(rows) * period / 86_400

    def wander(hours):
        keep = np.exp(-period / 3600 / hours)
        start = [keep * rng.normal()]
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows), zi=start)[0]

    def lagged(values, hours):
        keep = np.exp(-period / 3600 / hours)
        return lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]

    demand = rng.uniform(40, 100, 8 * days + 1)[(8 * day).astype(int)]
    speed = lagged(demand * np.where((day % 1 > 0.2) & (day % 1 < 0.9), 1.0, 0.35), 0.03)
    water, head = 15 + 2 * wander(12) + 2 * np.sin(2 * np.pi * day), 30 + 4 * wander(4)
    flow = 2.6 * speed * np.sqrt(1.3 - head / 100)
    power = 2 + 6e-5 * speed**3 + 0.002 * flow * head
    true = [
        *(speed, water, head, flow, power),
        lagged(water + 20 + 0.25 * power, 0.6),
        lagged(0.8 * water + 30 + 0.35 * power, 0.3),
        1.2 + 1e-4 * speed**2,
        50 + 5 * wander(12),
    ]
    noise = rng.normal(size=(rows, 9)) * [0.2, 0.1, 0.2, 1.5, 0.5, 0.1, 0.15, 0.06, 0.2]
    times = (1_700_006_400 + period * np.arange(rows)) * SECOND
    return Samples(PUMP_TAGS, times, np.column_stack(true) + noise)
