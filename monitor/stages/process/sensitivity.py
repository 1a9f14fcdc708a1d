"""What a fitted model can see, and what it would have said of the end of its history."""

from dataclasses import replace

import numpy as np

from monitor.core.arrays import rounded
from monitor.core.errors import InputError, listing
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Block
from monitor.stages.history import History
from monitor.stages.process import PROCESS, SIMILARITY
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.summary import expectation
from monitor.stages.registry import stage_names
from monitor.stages.similarity import Similarity, SimilaritySettings

_BLUNT = 8.0  # standard deviations of a tag, beyond which a step hardly needs a monitor
_FEWEST_ROWS = 300  # for a trial on the last third
_MOST_ROWS = 30_000


def assess(plant: Plant, learned: Tree, history: History, summary: Tree) -> None:
    """Add each tag's smallest step to a fit's summary, with warnings of what it cannot see."""
    following = SIMILARITY in stage_names(plant)
    steps = _smallest_steps(plant, learned, following=following)
    summary["smallest_steps"], blunt = {}, []
    for j in np.flatnonzero(history.watched).tolist():
        tag, step, column = plant.inputs[j], steps.get(j, np.inf), history.values[:, j]
        sigmas = step / float(np.nanstd(column)) if np.isfinite(step) else np.inf
        entry = {
            "step": rounded(step, 3),
            "sigmas": rounded(sigmas, 3),
            "unit": plant.units[tag],
        }
        summary["smallest_steps"][tag] = entry
        blunt += [tag] if np.isfinite(step) and sigmas > _BLUNT else []
    if 2 * len(blunt) > len(steps):
        summary["warnings"].append(
            f"This model can see next to nothing: {len(blunt)} of its {len(steps)} tags must step "
            f"by more than {_BLUNT:g} times their spread to raise an alarm."
        )
    elif blunt:
        summary["warnings"].append(
            f"The model can see next to nothing of {listing(blunt, 6)}: a step must be more than "
            f"{_BLUNT:g} times the tag's spread to raise an alarm."
        )
    if following and not summary["expected"] and history.usable.sum() >= _FEWEST_ROWS:
        summary["expected"] = _trial(plant, history)


def _smallest_steps(plant: Plant, learned: Tree, *, following: bool) -> dict[int, float]:
    """Take each tag's least over the stages, in the commonest mode."""
    model = ProcessModel(plant, next(iter(learned["modes"].values())))
    found = [detector.smallest_steps() for detector in model.detectors.values() if model.trusted]
    if following:
        stage = Similarity(SimilaritySettings(), plant)
        stage.learned = learned["stages"][SIMILARITY]
        stage.start()
        found.append(stage.smallest_steps())
    return {j: min(steps.get(j, np.inf) for steps in found) for one in found for j in one}


def _trial(plant: Plant, history: History) -> Tree | None:
    """Run the similarity tests on the last third of the history, fitted on what came before."""
    rows = np.flatnonzero(history.usable)[-_MOST_ROWS:]
    first, cut = int(rows[0]), int(rows[2 * len(rows) // 3])
    stage = Similarity(SimilaritySettings(), plant)
    try:
        stage.fit(
            replace(history, times=history.times[first:cut], values=history.values[first:cut])
        )
    except InputError:  # every tag was constant until then
        return None
    stage.start()
    result = stage.update(Block(history.times[cut:], np.ascontiguousarray(history.values[cut:])))
    scores, alarms, stands = result.columns["score"], 0, False
    for verdict in result.verdicts:
        alarms += PROCESS in verdict.abnormal and not stands
        stands = PROCESS in verdict.abnormal or (stands and PROCESS not in (verdict.ended or ()))
    judged = int(np.count_nonzero(~np.isnan(scores)))
    return (
        expectation(plant, judged, int((scores > 1).sum()), alarms) | {"enough_history": True}
        if judged
        else None
    )
