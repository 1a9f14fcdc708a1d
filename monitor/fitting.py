"""From a plant and its history to a model."""

import numpy as np

from monitor.errors import InputError
from monitor.history import History
from monitor.model import Model
from monitor.operation import find_gaps
from monitor.plant import Plant
from monitor.samples import Samples
from monitor.stages.base import Detector
from monitor.stages.registry import make_stages
from monitor.stored import Tree
from monitor.times import iso


def fit_model(plant: Plant, samples: Samples) -> Model:
    """Learn normal operation."""
    if not len(samples):
        raise InputError("There are no rows to learn from.")
    plant = plant.completed(samples.tags, None)
    history = _history(plant, samples.select(plant.inputs))
    stages = make_stages(plant)
    others = {name: stage for name, stage in stages.items() if not isinstance(stage, Detector)}
    warnings = [text for stage in others.values() for text in stage.fit(history)]
    learned: Tree = {"stages": {name: s.learned for name, s in others.items()}, "modes": {}}
    if len(others) < len(stages):
        from monitor.process.training import fit_team

        learned["modes"][""], more = fit_team(plant, history)
        warnings += more
    for name, stage in stages.items():
        if name not in others:
            stage.learned = learned["modes"][""]["stages"][name]
        stage.start()
    summary = {
        "rows": len(samples),
        "from": iso(samples.times[0]),
        "until": iso(samples.times[-1]),
        "tags": list(plant.inputs),
        "stages": {name: dict(stage.summary()) for name, stage in stages.items()},
        "warnings": warnings,
    }
    return Model(plant, learned, {name: s.fingerprint() for name, s in stages.items()}, summary)


def _history(plant: Plant, samples: Samples) -> History:
    gaps = find_gaps(samples.times, None, plant.sample_period)
    values = np.insert(samples.values, gaps, np.nan, axis=0)
    values[np.isinf(values)] = np.nan
    times = np.insert(samples.times, gaps, samples.times[gaps] - 1)
    watched = np.array([plant.tags[tag].watch for tag in plant.inputs], bool)
    return History(plant.inputs, times, values, watched)
