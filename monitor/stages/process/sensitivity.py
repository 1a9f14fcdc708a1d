"""What a fitted model can see, and what it would have said of the end of its history."""

from dataclasses import replace

import numpy as np

from monitor.core.arrays import rounded, runs
from monitor.core.errors import InputError, listing
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Block
from monitor.stages.history import History
from monitor.stages.process import SIMILARITY
from monitor.stages.process.model import ProcessModel
from monitor.stages.process.summary import expectation
from monitor.stages.registry import stage_names
from monitor.stages.similarity import Similarity, SimilaritySettings, opened
from monitor.stages.verdicts import Assessment

_BLUNT = 8.0  # standard deviations of a tag, beyond which a step hardly needs a monitor
_UNSETTLED = 0.2  # of a trial's samples, which are abnormal
_FEWEST_ROWS = 300  # for a trial on the last third
_MOST_ROWS = 30_000


def assess(plant: Plant, learned: Tree, history: History, summary: Tree) -> None:
    """Add each tag's predictors and smallest step to a fit's summary, and warn of blunt tags."""
    stage = opened(plant, learned, votes=SIMILARITY in stage_names(plant))
    model = ProcessModel(plant, next(iter(learned["modes"].values())))
    found = [model.detectors[name].smallest_steps() for name in model.votes if model.trusted]
    found += [stage.smallest_steps()] if stage.votes else []
    steps = {j: min(steps.get(j, np.inf) for steps in found) for one in found for j in one}
    summary["expected_from"] = {
        plant.inputs[column]: {
            "predictors": [plant.inputs[source] for source in stage.model.predictors(j)],
            "own_past": bool(stage.model.limits.own_past[j]),
            "band": rounded(
                stage.model.limits.bands[j, int(stage.model.limits.own_past[j])]
                * stage.model.scale[j],
                3,
            ),
        }
        for j, column in enumerate(stage.model.columns)
    }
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
    steady = not any(own["trust"]["moving"] for own in learned["modes"].values())
    if (
        stage.votes
        and history.usable.sum() >= _FEWEST_ROWS
        and (trial := _trial(plant, history, steady=steady))
    ):
        charts = summary["expected"] or {"false_alarm_rate": 0.0, "enough_history": True}
        rate = max(trial["false_alarm_rate"], charts["false_alarm_rate"])
        summary["expected"] = charts | trial | {"false_alarm_rate": rate}
        if rate > _UNSETTLED:
            summary["warnings"].append(
                f"Fitted on the first two thirds of this history, the model found {rate:.0%} of "
                "the last third abnormal. So the history does not show all that the plant does, "
                "or it holds a fault. Expect alarms that stand until you accept them or refit."
            )


def _trial(plant: Plant, history: History, *, steady: bool) -> Tree | None:
    """Run the tags' own tests on the last third of the history, fitted on what came before."""
    rows = np.flatnonzero(history.usable)[-_MOST_ROWS:]
    first, cut = int(rows[0]), int(rows[2 * len(rows) // 3])
    stage = Similarity(SimilaritySettings(), plant)
    try:
        before = replace(history, times=history.times[first:cut], values=history.values[first:cut])
        stage.fit_modes(before, {}, steady=steady)
    except InputError:  # every tag was constant until then
        return None
    stage.start()
    judged = abnormal = alarms = 0
    for start, stop in runs(history.usable[cut:]):
        if history.usable[cut + start]:
            part = slice(cut + start, cut + stop)
            stage.interrupt()
            result = stage.update(Block(history.times[part], history.values[part]))
            scores = result.columns["score"]
            judged, abnormal = (
                judged + int((~np.isnan(scores)).sum()),
                abnormal + int((scores > 1).sum()),
            )
            found = (one for verdict in result.verdicts for one in verdict.abnormal.values())
            alarms += sum(isinstance(one, Assessment) and one.worse for one in found)
    return expectation(plant, judged, abnormal, alarms) if judged else None
