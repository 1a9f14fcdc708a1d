"""Fitting the process stages of one mode of operation."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from monitor.arrays import Floats
from monitor.history import History
from monitor.plant import Plant
from monitor.process.calibration import joint_factors
from monitor.stages.base import Block, Detector
from monitor.stages.registry import make_stages
from monitor.stored import Tree

FOLDS = 6


def make_detectors(plant: Plant) -> dict[str, Detector[Any]]:
    return {name: s for name, s in make_stages(plant).items() if isinstance(s, Detector)}


def fit_team(plant: Plant, history: History) -> tuple[Tree, Sequence[str]]:
    """Return what a `Team` needs, and warnings."""
    detectors = make_detectors(plant)
    warnings = [text for detector in detectors.values() for text in detector.fit(history)]
    ratios = _held_out_ratios(plant, history)
    baseline = history.baseline
    learned = {
        "stages": {name: detector.learned for name, detector in detectors.items()},
        "factors": joint_factors(ratios, plant.false_alarm_rate) if ratios else {},
        "diagnosis": {
            key: getattr(baseline, key) for key in ("columns", "mean", "scale", "precision")
        },
    }
    return learned, warnings


def _held_out_ratios(plant: Plant, history: History) -> dict[str, Floats]:
    detectors = {name: d for name, d in make_detectors(plant).items() if d.calibrated}
    ratios: dict[str, Floats] = {}
    usable = np.flatnonzero(history.usable)
    edges = [*usable[np.arange(FOLDS) * len(usable) // FOLDS], len(history.times)]
    for start, stop in pairwise(edges) if detectors else ():
        rest = history.without(slice(start, stop))
        block = Block(history.times[start:stop], history.values[start:stop])
        for name, detector in detectors.items():
            detector.fit(rest)
            detector.start()
            columns = detector.update(block).columns
            for statistic, limit in detector.charts.items():
                ratio = ratios.setdefault(
                    f"{name}.{statistic}", np.full(len(history.times), np.nan)
                )
                ratio[start:stop] = columns[statistic] / columns[limit]
    return {name: ratio[usable] for name, ratio in ratios.items()}
