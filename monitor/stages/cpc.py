"""The `cpc` stage."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from monitor.core.stored import Tree
from monitor.methods.multivariate.cpc import Window, sliding
from monitor.methods.multivariate.pca import Projection, project, smallest_biases, t2_limit
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import History
from monitor.stages.worksheet import form_for


class CpcSettings(Settings):
    """The [stages.cpc] table."""

    window: int = Field(default=50, ge=3, le=100_000)
    """The samples in the moving window."""
    share: float = Field(default=0.7, gt=0, le=1)
    """The share of the window's change that the chosen components must hold."""
    limit: Literal["calibrated", "published"] = "calibrated"
    """A published limit is the textbook's, and stands outside the unit's false alarm rate."""


class Cpc(Detector[CpcSettings]):
    """T² over the principal components that have changed most (Tong, Yan and Ma, 2013).

    The window starts out holding the reference rows, so the first sample already has a verdict.
    """

    settings_type = CpcSettings

    def __init__(self, settings: CpcSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        self.calibrated = settings.limit == "calibrated"

    @property
    def charts(self) -> Mapping[str, str]:
        return {"t2": "limit"}

    @property
    def quantities(self) -> Sequence[str]:
        return ("t2", "limit", "components")

    def fit(self, history: History) -> Sequence[str]:
        baseline, length = history.baseline, self.settings.window
        projection = Projection.of(baseline)
        usable = np.flatnonzero(~np.isnan(history.values[:, baseline.columns]).all(axis=1))
        counts = np.arange(1, len(baseline.columns) + 1)
        self.learned = {
            "projection": projection._asdict(),
            "reference": project(history.values[np.resize(usable, length)], projection)[0],
            "limits": t2_limit(counts, baseline.rows, self.plant.false_alarm_rate),
        }
        if len(usable) < length:
            return [f"The history has {len(usable)} rows, fewer than the cpc window of {length}."]
        return ()

    def start(self) -> None:
        self._projection = Projection(**self.learned["projection"])
        self._transform = self._projection.transform()
        window = Window.holding(self.learned["reference"])
        self._reference = window.products
        self.restore(window._asdict())

    def restore(self, state: Tree) -> None:
        fixed = self._projection.eigenvalues, self.settings.share, self.learned["limits"]
        window, self._slide = sliding(Window(**state), self._reference, *fixed)
        self.state = window._asdict()

    def smallest_steps(self) -> Mapping[int, float]:
        """A lasting bias chooses the few components that hold `share` of it."""
        limit = self.learned["limits"][:3][-1] * self.factors["t2"]
        return smallest_biases(self._projection, limit / self.settings.share)

    def update(self, block: Block) -> Result:
        form = form_for(self, block)
        scores, supplied = self._transform.of(block.values)
        self._slide.run(scores, supplied, form.table)
        return form
