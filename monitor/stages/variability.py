"""The `variability` stage."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.core.arrays import rounded
from monitor.core.errors import SettingError
from monitor.methods.latent.axes import leading_components
from monitor.methods.latent.divergence import Scatter, Whitening, diverge, divergence_limits, whiten
from monitor.plant import Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import History

_MOST_BY_DEFAULT = 10
_ROWS_PER_COMPONENT = 5


class VariabilitySettings(Settings):
    """The [stages.variability] table."""

    window: int = Field(default=50, ge=10, le=100_000)
    """The samples in the moving window."""
    components: int | None = Field(default=None, ge=1)
    """The rank of the covariance. By default up to 10, and a fifth of the window."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.components and 2 * self.components > self.window:
            problem = (
                f"{self.components} components need a window of {2 * self.components} or more."
            )
            raise SettingError(["components"], problem)
        return self


class Variability(Detector[VariabilitySettings]):
    """The J-divergence of a moving window's covariance from that of normal operation.

    The window starts out holding rows of the history, so the first sample already has a verdict.
    """

    settings_type = VariabilitySettings

    @property
    def charts(self) -> Mapping[str, str]:
        return {"divergence": "limit", "single": "single_limit"}

    def fit(self, history: History) -> Sequence[str]:
        settings, baseline = self.settings, history.baseline
        model, length = Whitening.of(baseline), settings.window
        size = model.rotation.shape[1]
        asked = settings.components or min(size, _MOST_BY_DEFAULT, length // _ROWS_PER_COMPONENT)
        count = leading_components(baseline.components[0][:size], asked, ["stages", "variability"])
        usable = np.flatnonzero(~np.isnan(history.values)[:, baseline.columns].all(axis=1))
        reference = history.values[np.resize(usable[-length:], length)]
        self.learned = {
            "model": model._asdict(),
            "components": count,
            "reference": whiten(reference, model, np.zeros(1, np.int64)),
            "limits": divergence_limits(length, count, size, self.plant.false_alarm_rate),
        }
        if len(usable) < 6 * length:
            return [
                (
                    f"The history has {len(usable)} rows, too few to set a sure limit for a "
                    f"variability window of {length}. Give at least six windows."
                )
            ]
        return ()

    def adapt(self, window: History) -> None:
        """Follow the mean alone: a change of covariance is what this stage is there to find."""
        self.learned = self.learned | {
            "model": self.learned["model"] | {"mean": window.baseline.mean}
        }

    def start(self) -> None:
        self._model = Whitening(**self.learned["model"])
        window = Scatter.holding(self.learned["reference"], self.learned["components"])
        self.state = {"window": window._asdict(), "drawn": np.zeros(1, np.int64)}

    def update(self, block: Block) -> Result:
        scores = whiten(block.values, self._model, self.state["drawn"])
        found = diverge(scores, Scatter(**self.state["window"]))
        limit, single_limit = (np.full(len(scores), limit) for limit in self.learned["limits"])
        columns = {"divergence": found[0], "single": found[1]}
        return Result(columns | {"limit": limit, "single_limit": single_limit}, shared=found)

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        component, ratio = np.asarray(result.shared)[2:, row]
        weights = np.abs(self._model.rotation[:, int(component)])
        order = np.argsort(-weights, kind="stable")[:3]
        heavy = self._model.columns[order[weights[order] >= weights.max() / 2]]
        return {
            "component": int(component) + 1,
            "variance_ratio": rounded(ratio),
            "tags": [self.plant.inputs[j] for j in heavy],
        }

    def summary(self) -> Mapping[str, Any]:
        return {"components": self.learned["components"]}
