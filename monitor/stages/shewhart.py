"""The `shewhart` stage."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.core.arrays import Floats, rounded
from monitor.core.errors import SettingError, listing
from monitor.methods.latent.axes import leading_components
from monitor.methods.latent.means import Subgroup, farthest, largest_normal_limit, moving_means
from monitor.methods.multivariate.missing import LARGEST
from monitor.methods.multivariate.pca import Projection
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import History

_AT = ("stages", "shewhart")


class ShewhartSettings(Settings):
    """The [stages.shewhart] table."""

    on: Literal["tags", "scores"] = "tags"
    """Whether to chart each tag, or each principal component's score."""
    components: int | None = Field(default=None, ge=1)
    """The scores to chart. By default, the fewest that explain 90% of the variance."""
    centre: Literal["mean", "median", "target"] = "mean"
    """The centre line. With "target", a tag that is not in `targets` has its mean."""
    targets: dict[str, float] = Field(default_factory=dict)
    """The value at which each tag should be."""
    subgroup: int = Field(default=1, ge=1, le=1000)
    """The latest samples that are averaged."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.centre == "target" and not self.targets:
            raise SettingError(["targets"], "Give the targets, like targets = { F1 = 10.0 }.")
        if self.targets and self.centre != "target":
            raise SettingError(["centre"], 'Set centre = "target" to use the targets.')
        if self.components and self.on != "scores":
            raise SettingError(["on"], 'Set on = "scores" to chart components.')
        return self


class Shewhart(Detector[ShewhartSettings]):
    """A chart of means on each tag or score. Its statistic is the one furthest from its centre."""

    settings_type = ShewhartSettings

    def __init__(self, settings: ShewhartSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        plant.require_tags(settings.targets, [*_AT, "targets"])

    @property
    def charts(self) -> Mapping[str, str]:
        return {"statistic": "limit"}

    def fit(self, history: History) -> Sequence[str]:
        settings, baseline = self.settings, history.baseline
        tags = [history.tags[j] for j in baseline.columns]
        self.learned = {"columns": baseline.columns, "mean": baseline.mean, "scale": baseline.scale}
        count = len(tags)
        if settings.on == "scores":
            count = leading_components(baseline.components[0], settings.components, _AT)
            self.learned["projection"] = Projection.of(baseline)._asdict()
        self.learned["centres"] = np.zeros(count)
        self.start()
        series, aim = self._series(history.values), np.full((1, len(history.tags)), np.nan)
        aim[0, baseline.columns] = [
            settings.targets.get(tag, mean) for tag, mean in zip(tags, baseline.mean, strict=True)
        ]
        centres = np.nanmedian(series, 0) if settings.centre == "median" else self._series(aim)[0]
        means = moving_means(series - centres, Subgroup(**self.state))
        self.learned |= {
            "centres": centres,
            # About the centre, so that one tag off its target does not widen the others' limits.
            "spreads": np.maximum(np.sqrt(np.nanmean(means**2, axis=0)), 1e-4),
            "limit": largest_normal_limit(count, self.plant.false_alarm_rate),
        }
        warnings = []
        if idle := [tag for tag in settings.targets if tag not in tags]:
            warnings.append(f"shewhart cannot chart {listing(idle)}: unwatched or constant.")
        away = np.abs(aim[0, baseline.columns] - baseline.mean) > baseline.scale
        if off := [tags[j] for j in np.flatnonzero(away)]:
            warnings.append(
                f"The history of {listing(off)} is off target, which widens shewhart's limits."
            )
        return warnings

    def adapt(self, window: History) -> None:
        spreads = self.learned["spreads"]
        self.fit(window)
        if len(spreads) == len(self.learned["spreads"]):
            self.learned["spreads"] = np.maximum(self.learned["spreads"], spreads)

    def start(self) -> None:
        stored = self.learned.get("projection")
        self._projection = Projection(**stored).transform() if stored else None
        size = len(self.learned["centres"])
        self.state = Subgroup.centred(self.settings.subgroup, size)._asdict()

    def _series(self, values: Floats) -> Floats:
        learned = self.learned
        if self._projection:
            return self._projection.of(values)[0][:, : len(learned["centres"])].copy()
        mean, reach = learned["mean"], LARGEST * learned["scale"]
        series = values.take(learned["columns"], axis=1) - mean
        return np.asarray(np.minimum(np.maximum(series, -reach), reach) / learned["scale"])

    def update(self, block: Block) -> Result:
        departures = self._series(block.values) - self.learned["centres"]
        found = farthest(moving_means(departures, Subgroup(**self.state)), self.learned["spreads"])
        limit = np.full(len(departures), self.learned["limit"])
        return Result({"statistic": found[0], "limit": limit}, shared=found)

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        _, position, departure = np.asarray(result.shared)[:, row]
        j, learned = int(position), self.learned
        if self._projection:
            return {"component": j + 1, "departure": rounded(departure)}
        return {
            "tag": self.plant.inputs[learned["columns"][j]],
            "centre": rounded(learned["mean"][j] + learned["centres"][j] * learned["scale"][j]),
            "departure": rounded(departure * learned["scale"][j]),
        }
