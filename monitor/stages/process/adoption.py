"""Taking over the alarms that were raised under another model, or by a release before format 3."""

import math
from collections.abc import Sequence
from datetime import datetime

from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import to_nanoseconds
from monitor.methods.expected.blocks import CHANGE, LEVEL
from monitor.stages.base import Block
from monitor.stages.process import PROCESS
from monitor.stages.process.policy import POLICY
from monitor.stages.process.records import LASTING, PENDING, UPSET, Record
from monitor.stages.similarity import Similarity

_GRADES = {"low": 0, "medium": 1, "high": 2}
_BEFORE = -POLICY.together_if_slow - 1  # a sample so early that nothing new is a part of them


def adopt(stage: Similarity, alarms: Sequence[Tree], last: Samples) -> list[str]:
    """Let each alarm's tags stand until they return, and return the keys of those that have none.

    Given the `last` sample, a tag that wanders is held where its alarm says that it was before.
    """
    if alarms and len(last):
        stage.update(Block(last.times, last.values))
    tags, teller, lost = stage.tags, stage.teller, []
    places = {stage.plant.inputs[column]: j for j, column in enumerate(stage.model.columns)}
    scale = min(1, stage.limits.shape[2] - 1)
    for alarm in sorted(alarms, key=lambda alarm: alarm["key"] == PROCESS):
        urgent, details = alarm["key"] == PROCESS, alarm["details"]
        own = [tag for tag in alarm["tags"] if tag in places]
        own = [tag for tag in own if tags["state"][places[tag]] <= PENDING]
        if not own or not (urgent or own[0] == alarm["tags"][0]):
            lost.append(alarm["key"])
            continue
        said = {one["tag"]: one for one in details.get("suspects", ())}
        for name in own:
            tag, figures = tags[places[name]], said.get(name) or (details if name == own[0] else {})
            limit = float(stage.limits[places[name], : CHANGE + 1, scale].min())
            _stand(
                tag, figures, limit if math.isfinite(limit) else tag["band"], known=bool(len(last))
            )
            tag["state"], tag["grade"] = (
                (UPSET, 1) if urgent else (LASTING, _GRADES[alarm["priority"]])
            )
            tag["time_scale"] = scale
            if onset := figures.get("onset"):
                teller.onsets[str(places[name])] = to_nanoseconds(datetime.fromisoformat(onset))
        teller.upsets.begin([places[name] for name in own], _BEFORE)
    list(teller.upsets.alarms())  # they have been told already
    return lost


def _stand(tag: Record, figures: Tree, limit: float, *, known: bool) -> None:
    """Fill in a tag's evidence from what its alarm said. Its residual is `known` or not."""
    departure, swing = ((figures.get(key) or 0.0) / tag["scale"] for key in ("departure", "swing"))
    residual = tag["reading"] - tag["implied"]
    moved = known and tag["own_past"] and not math.isnan(residual)
    tag["held"], tag["test"] = (residual - departure, CHANGE) if moved else (0.0, LEVEL)
    tag["departure"], tag["swing_scale"], tag["large"] = departure, -1, POLICY.large_spreads
    tag["told_size"] = tag["faintest"] = max(abs(departure), swing, limit)
    tag["told_swing"], tag["told_at"] = swing > abs(departure), _BEFORE
