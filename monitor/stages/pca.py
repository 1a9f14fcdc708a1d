"""The `pca` stage."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from monitor.core.errors import SettingError
from monitor.methods.multivariate.pca import (
    Projection,
    smallest_biases,
    spe_limit,
    t2_and_spe,
    t2_limit,
)
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import History


class PcaSettings(Settings):
    """The [stages.pca] table."""

    components: int | None = Field(default=None, ge=1)
    """By default, the fewest that explain `variance`."""
    variance: float = Field(default=0.85, gt=0, le=1)
    """The share of the variance that the components must explain."""
    limit: Literal["calibrated", "published"] = "calibrated"
    """A published limit is the textbook's, and stands outside the unit's false alarm rate."""


class Pca(Detector[PcaSettings]):
    """Classical PCA: T² watches the main components, and SPE what they leave unexplained."""

    settings_type = PcaSettings

    def __init__(self, settings: PcaSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        self.calibrated = settings.limit == "calibrated"

    @property
    def charts(self) -> Mapping[str, str]:
        return {"t2": "t2_limit", "spe": "spe_limit"}

    def fit(self, history: History) -> Sequence[str]:
        projection, rate = Projection.of(history.baseline), self.plant.false_alarm_rate
        eigenvalues = projection.eigenvalues
        explained = np.cumsum(eigenvalues) / eigenvalues.sum()
        count = self.settings.components or int((explained[:-1] < self.settings.variance).sum()) + 1
        if count > len(eigenvalues):
            raise SettingError(
                ["stages", "pca", "components"],
                f"Only {len(eigenvalues)} watched tags vary, too few for {count} components.",
            )
        self.learned = {
            "projection": projection._asdict(),
            "components": count,
            "explained": float(explained[count - 1]),
            "t2_limit": float(t2_limit(np.array(count), history.baseline.rows, rate)),
            "spe_limit": spe_limit(eigenvalues[count:], rate) if count < len(eigenvalues) else 0.0,
        }
        return ()

    def start(self) -> None:
        self._projection = Projection(**self.learned["projection"])
        self._transform = self._projection.transform()

    def update(self, block: Block) -> Result:
        t2, spe, t2_share, spe_share = t2_and_spe(
            *self._transform.of(block.values),
            self._projection.eigenvalues,
            self.learned["components"],
        )
        # With every component kept there is no residual: SPE is 0, under any limit.
        spe_limits = self.learned["spe_limit"] * spe_share if self.learned["spe_limit"] else spe + 1
        t2_limits = self.learned["t2_limit"] * t2_share
        return Result({"t2": t2, "t2_limit": t2_limits, "spe": spe, "spe_limit": spe_limits})

    def smallest_steps(self) -> Mapping[int, float]:
        projection, count = self._projection, self.learned["components"]
        limit = self.learned["t2_limit"] * self.factors["t2"] - count
        steps = smallest_biases(projection, limit, slice(count))
        if limit := self.learned["spe_limit"] * self.factors["spe"]:
            unscaled = projection._replace(eigenvalues=np.ones(len(projection.columns)))
            limit -= projection.eigenvalues[count:].sum()
            residual = smallest_biases(unscaled, limit, slice(count, None))
            steps = {column: min(step, residual[column]) for column, step in steps.items()}
        return steps

    def summary(self) -> Mapping[str, Any]:
        return {key: self.learned[key] for key in ("components", "explained")}
