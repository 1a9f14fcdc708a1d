"""Taking over the alarms that were raised under another model, or by a release before format 3."""

from collections.abc import Sequence

from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.methods.expected.blocks import CHANGE, LEVEL
from monitor.stages.base import Block
from monitor.stages.process import PROCESS
from monitor.stages.process.policy import POLICY
from monitor.stages.process.records import LASTING, UPSET
from monitor.stages.similarity import Similarity

_GRADES = {"low": 0, "medium": 1, "high": 2}


def adopt(stage: Similarity, alarms: Sequence[Tree], last: Samples) -> list[str]:
    """Let each alarm's tags stand until they return, and return the keys of those that have none.

    Given the `last` sample, a tag that wanders is held where its alarm says that it was before.
    """
    if alarms and len(last):
        stage.update(Block(last.times, last.values))
    tags, upsets, lost = stage.tags, stage.teller.upsets, []
    places = {stage.plant.inputs[column]: j for j, column in enumerate(stage.model.columns)}
    for alarm in sorted(alarms, key=lambda alarm: alarm["key"] == PROCESS):
        urgent, details = alarm["key"] == PROCESS, alarm["details"]
        said = (
            {one["tag"]: one for one in details.get("suspects", ())} or {alarm["tags"][0]: details}
            if alarm["tags"]
            else {}
        )
        own = [places[name] for name in alarm["tags"] if name in places]
        own = [j for j in own if tags["state"][j] not in (UPSET, LASTING)]
        if not own or not (urgent or own[0] == places.get(alarm["tags"][0])):
            lost.append(alarm["key"])
            continue
        for j in own:
            tag = tags[j]
            figures = said.get(stage.plant.inputs[tag["column"]], {})
            departure, swing = (
                (figures.get(key) or 0.0) / tag["scale"] for key in ("departure", "swing")
            )
            residual = tag["reading"] - tag["implied"]
            moved = bool(len(last) and tag["own_past"] and residual == residual)
            tag["held"], tag["test"] = (residual - departure, CHANGE) if moved else (0.0, LEVEL)
            tag["time_scale"], tag["swing_scale"] = min(1, stage.limits.shape[2] - 1), -1
            tag["large"], tag["departure"], tag["faintest"] = POLICY.large_spreads, departure, 0.1
            size = max(abs(departure), swing) / tag["large"]
            tag["state"], tag["told_size"] = UPSET if urgent else LASTING, max(size, 0.1)
            tag["grade"], tag["told_swing"] = (
                1 if urgent else _GRADES[alarm["priority"]],
                swing > abs(departure),
            )
        upsets.begin(own, -POLICY.longest_spread)
    list(upsets.alarms())  # they have been told already
    return lost
