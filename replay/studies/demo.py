"""The simulated plant of config/demo.toml, and what goes wrong in it."""

from collections.abc import Iterator

import numpy as np

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from replay.studies.simulation import Follower, Network, Simulator

NETWORK = Network(
    feeds={"FI101": 60.0, "FI102": 20.0},
    nodes={
        "mixer": (["FI101", "FI102", "FI107"], {"FI103": 1.0}),
        "reactor": (["FI103"], {"FI104": 1.0}),
        "separator": (["FI104"], {"FI105": 0.2, "FI106": 0.8}),
        "splitter": (["FI106"], {"FI107": 0.25, "FI108": 0.75}),
    },
    sigmas={"FI101": 0.4, "FI102": 0.2, "FI103": 0.6, "FI104": 0.6}
    | {"FI105": 0.2, "FI106": 0.5, "FI107": 0.2, "FI108": 0.4}
    | {"TI201": 0.15, "TI202": 0.1, "PI301": 0.8},
    followers={
        "TI201": Follower(142.0, {"FI101": 0.5, "FI102": -0.6}),
        "TI202": Follower(38.0, {"FI101": 0.25}, lag=8.0),
        "PI301": Follower(410.0, {"FI105": 9.0}, lag=3.0),
    },
)

HISTORY = 3000
"""Samples of normal operation that come first, to learn from."""

POOR_COOLING = {"TI201": 2.5, "TI202": -0.8}
METER, BIAS = "FI104", 2.4


def simulator(present: int) -> Simulator:
    """Return the plant, with its history ending at a time. It is the same plant each time."""
    start = (present // SECOND - HISTORY) * SECOND
    return Simulator(NETWORK, np.random.default_rng(1), start=start)


def for_ever(plant: Simulator) -> Iterator[Samples]:
    """Yield samples one by one. Every twenty minutes there is an upset, and then a biased meter."""
    script: list[tuple[int, dict[str, float], dict[str, float]]] = [
        (120, {}, {}),
        (180, POOR_COOLING, {}),
        (300, {}, {}),
        (300, {}, {METER: BIAS}),
        (300, {}, {}),
    ]
    while True:
        for count, upsets, biases in script:
            plant.upsets, plant.biases = dict(upsets), dict(biases)
            for _ in range(count):
                yield plant.run(1).samples
