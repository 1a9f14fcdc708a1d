"""The `cusum` stage."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from monitor.arrays import rounded
from monitor.history import History
from monitor.multivariate.cusum import CusumModel, accumulate, correlation_time, cusum_limit
from monitor.plant import Settings
from monitor.stages.base import Block, Detector, Result
from monitor.times import SECOND, iso


class CusumSettings(Settings):
    """The [stages.cusum] table."""

    shift: float = Field(default=1.0, gt=0, le=100)
    """The shift to catch soonest, in standard deviations."""


class Cusum(Detector[CusumSettings]):
    """Two-sided cumulative sums on each tag, for small shifts that last (Page, 1954)."""

    settings_type = CusumSettings

    @property
    def charts(self) -> Mapping[str, str]:
        return {"statistic": "limit"}

    @property
    def quantities(self) -> Sequence[str]:
        return ("statistic", "limit", "age", "shift")

    def fit(self, history: History) -> Sequence[str]:
        baseline = history.baseline
        times = np.array([correlation_time(history.values[:, j]) for j in baseline.columns])
        model = CusumModel(baseline.columns, baseline.mean, baseline.scale, times)
        limit = cusum_limit(self.settings.shift / 2, 2 * len(times), self.plant.false_alarm_rate)
        self.learned = {"model": model._asdict(), "limit": limit}
        return ()

    def start(self) -> None:
        self._model = CusumModel(**self.learned["model"])
        self.state = {"sums": np.zeros((len(self._model.columns), 2, 3))}

    def update(self, block: Block) -> Result:
        statistic, column, age, shift = accumulate(
            block.values, self._model, self.settings.shift / 2, self.state["sums"]
        )
        limit = np.full(len(statistic), self.learned["limit"])
        columns = {"statistic": statistic, "limit": limit, "age": age, "shift": shift}
        return Result(columns, shared=column)

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        before = (result.columns["age"][row] - 1) * self.plant.period
        return {
            "tag": self.plant.inputs[int(np.asarray(result.shared)[row])],
            "shift": rounded(result.columns["shift"][row]),
            "onset": iso(int(block.times[row]) - round(before * SECOND)),
        }
