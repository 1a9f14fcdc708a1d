"""From a plant and its history to a model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from monitor.core.arrays import Bools, Ints
from monitor.core.errors import InputError, SettingError
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.known_faults import Fault, during, with_faults
from monitor.model import Model
from monitor.plant import Plant
from monitor.stages.history import History
from monitor.stages.operation import RUNNING, Operation, mode_label
from monitor.stages.process import EXPECTED, SIMILARITY
from monitor.stages.process.settings import unused_settings
from monitor.stages.registry import is_process_stage, make_stages
from monitor.stages.totalisers import recognise

if TYPE_CHECKING:
    from monitor.stages.process.training import Training

MOST_MODES = 50
FEWEST_ROWS_IN_A_MODE = 50


def fit_model(plant: Plant, samples: Samples, known: Sequence[Fault] = ()) -> Model:
    """Learn normal operation, and apart from it any known faults."""
    if not len(samples):
        raise InputError("There are no rows to learn from.")
    plant = plant.completed(samples.tags, None)
    plant, samples, warnings = recognise(plant, samples.select(plant.inputs))
    history, numbers, modes = _history(plant, samples)
    idle = len(samples) - sum(int(rows.sum()) for rows in modes.values())
    if known:
        history = history.without(faulty := during(known, history.times))
        modes = {mode: rows & ~faulty for mode, rows in modes.items()}
        if not history.usable.any():
            raise InputError("The known faults cover all of the data, so nothing is normal.")
    stages = make_stages(plant)
    others = {name: stage for name, stage in stages.items() if not is_process_stage(name, stage)}
    summary: Tree = {
        "rows": len(samples),
        "from": iso(samples.times[0]),
        "until": iso(samples.times[-1]),
        "tags": list(plant.inputs),
        "not_running": idle,
        "left_out": [],
        "expected": None,
        "warnings": warnings,
    }
    learned: Tree = {"modes": {}}
    trainings: dict[str, Training] = {}
    normal = history
    if any(is_process_stage(name, stage) for name, stage in stages.items()):
        from monitor.stages.process.summary import summarise
        from monitor.stages.process.training import fit_process_model, left_out
        from monitor.stages.process.trust import allow_for_curves
        from monitor.stages.similarity import Similarity, SimilaritySettings

        trainings = {
            mode: fit_process_model(plant, part)
            for mode, part in _by_mode(plant, history, modes, summary)
        }
        learned["modes"] = {mode: training.learned for mode, training in trainings.items()}
        if upsets := [upset for training in trainings.values() for upset in training.upsets]:
            normal = history.without(left_out(upsets, len(numbers)))
        expected = Similarity(SimilaritySettings(), plant)
        steady = not any(training.learned["trust"]["moving"] for training in trainings.values())
        expected.fit_modes(normal, modes, steady=steady)
        learned[EXPECTED] = expected.learned
        for own in learned["modes"].values() if plant.stages is None else ():
            allow_for_curves(own["trust"], expected.learned["regressions"]["first"])
        summarise(plant, trainings, numbers, summary)
    for stage in others.values():
        summary["warnings"] += stage.fit(history)
    learned["stages"] = {name: stage.learned for name, stage in others.items()}
    for name, stage in stages.items():
        if name not in others:
            first = next(iter(learned["modes"].values()))["stages"]
            stage.learned = learned[EXPECTED] if name == SIMILARITY else first[name]
        stage.start()
    summary["stages"] = {name: dict(stage.summary()) for name, stage in stages.items()}
    if trainings:
        from monitor.stages.process.sensitivity import assess

        assess(plant, learned, normal, summary)
    summary["warnings"] += unused_settings(plant, learned)
    model = Model(plant, learned, {name: s.fingerprint() for name, s in stages.items()}, summary)
    return with_faults(model, known, samples) if known else model


def _history(plant: Plant, samples: Samples) -> tuple[History, Ints, dict[str, Bools]]:
    """Return the history, its rows' numbers among the samples, and each mode's rows."""
    values = np.require(samples.values, np.float64, ["C", "W"])  # a long one is large to copy
    if np.isinf(values).any():
        values = np.where(np.isinf(values), np.nan, values)
    stretches = list(Operation(plant).split(replace(samples, values=values)))
    running = [stretch for stretch in stretches if stretch.state == RUNNING]
    if not running:
        raise SettingError(
            ["when" if plant.when else "mode"],
            "The unit is never running and settled in this data.",
        )
    if len(names := dict.fromkeys(stretch.mode for stretch in running)) > MOST_MODES:
        raise SettingError(
            ["mode"], f"The tag takes {len(names):,} values, and there may be {MOST_MODES} modes."
        )
    codes = {mode: code for code, mode in enumerate(names)}
    mode = np.full(len(samples), -1)
    for stretch in running:
        mode[stretch.rows] = codes[stretch.mode]
    if (mode < 0).any():
        values = np.where(mode[:, None] < 0, np.nan, values)
    breaks = [stretch.rows.start for stretch in running if stretch.broken and stretch.rows.start]
    if breaks:
        values, mode = np.insert(values, breaks, np.nan, axis=0), np.insert(mode, breaks, -1)
    numbers = np.insert(np.arange(len(samples)), breaks, breaks)
    watched = np.array([plant.tags[tag].watch and tag != plant.mode for tag in plant.inputs], bool)
    history = History(plant.inputs, samples.times[numbers], values, watched)
    return history, numbers, {name: mode == code for name, code in codes.items()}


def _by_mode(
    plant: Plant, history: History, modes: dict[str, Bools], summary: Tree
) -> Iterator[tuple[str, History]]:
    """Yield the modes with enough rows, the commonest first."""
    for rank, (mode, rows) in enumerate(sorted(modes.items(), key=lambda item: -item[1].sum())):
        if rank and rows.sum() < FEWEST_ROWS_IN_A_MODE:
            summary["warnings"].append(
                f"Mode {mode_label(plant, mode)} has only {rows.sum()} rows, and gets no model. "
                f"It needs {FEWEST_ROWS_IN_A_MODE}."
            )
        else:
            yield mode, history.without(~rows) if len(modes) > 1 else history
