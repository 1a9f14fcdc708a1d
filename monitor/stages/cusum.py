"""The `cusum` stage."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import Field

from monitor.core.arrays import Floats, filled, rounded
from monitor.core.times import SECOND, iso
from monitor.methods.latent.means import largest_normal_limit
from monitor.methods.latent.powers import SHORTEST, Powers, Sums, sum_powers
from monitor.methods.multivariate.cusum import (
    CusumModel,
    accumulate,
    correlation_time,
    cusum_limit,
    smallest_shifts,
)
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import TREND_DOUBT, History

_DIRECTIONS = ("forward", "backward")


class CusumSettings(Settings):
    """The [stages.cusum] table."""

    shift: float = Field(default=1.0, gt=0, le=100)
    """The shift to catch soonest, in standard deviations."""
    powers: tuple[Annotated[int, Field(ge=1, le=4)], ...] = ()
    """Powers to sum as well: 1 for the level, 2 the spread, 3 skew and 4 heavy tails."""
    direction: Literal["forward", "backward", "both"] = "both"
    """Whether the powers are summed from the start of a window, or back from the latest sample."""
    window: int = Field(default=80, ge=SHORTEST, le=10_000)
    """The samples in the longest sum of powers."""


class Cusum(Detector[CusumSettings]):
    """Two-sided cumulative sums on each tag, for small shifts that last (Page, 1954).

    On request it also charts forward and backward sums of the tags' powers (Höskuldsson).
    """

    settings_type = CusumSettings

    def __init__(self, settings: CusumSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        self._powers = sorted(set(settings.powers))
        self._power_charts = {
            f"{direction}{power}": (way, i)
            for (way, direction), (i, power) in product(
                enumerate(_DIRECTIONS), enumerate(self._powers)
            )
            if settings.direction in (direction, "both")
        }

    @property
    def charts(self) -> Mapping[str, str]:
        return {"statistic": "limit"} | {name: f"{name}_limit" for name in self._power_charts}

    @property
    def quantities(self) -> Sequence[str]:
        return (*super().quantities, "age", "shift")

    def fit(self, history: History) -> Sequence[str]:
        baseline = history.baseline
        times = np.array([correlation_time(history.values[:, j]) for j in baseline.columns])
        scale = baseline.scale * history.tolerance
        model = CusumModel(baseline.columns, baseline.mean, scale, times, baseline.rows)
        limit = cusum_limit(self.settings.shift / 2, 2 * len(times), self.plant.false_alarm_rate)
        self.learned = {"model": model._asdict(), "limit": limit}
        if self._powers:
            powers = Powers.fit(history.values, baseline, self._powers, self.settings.window)
            looks = len(self.charts) * len(baseline.columns) * np.array([1, len(powers.lengths)])
            limits = [largest_normal_limit(n, self.plant.false_alarm_rate) for n in looks]
            self.learned |= {"powers": powers._asdict(), "power_limits": limits}
        return ()

    def adapt(self, window: History) -> None:
        baseline = window.baseline
        moved = {"mean": baseline.mean, "scale": baseline.scale}
        doubted = {"scale": baseline.scale * window.tolerance, "rows": baseline.rows // TREND_DOUBT}
        self.learned = self.learned | {"model": self.learned["model"] | moved | doubted}
        if self._powers:
            self.learned["powers"] = self.learned["powers"] | moved

    def start(self) -> None:
        self._model = CusumModel(**self.learned["model"])
        self.state = {"sums": np.zeros((3, 2 * len(self._model.columns)))}
        if self._powers:
            self._power_model = Powers(**self.learned["powers"])
            self.state["powers"] = Sums.empty(self._power_model)._asdict()

    def update(self, block: Block) -> Result:
        found = accumulate(block.values, self._model, self.settings.shift / 2, self.state["sums"])
        limit = filled(len(block.values), self.learned["limit"])
        columns = {"statistic": found[0], "limit": limit, "age": found[2], "shift": found[3]}
        tags = {"statistic": found[1]}
        if self._powers:
            sums = sum_powers(block.values, self._power_model, Sums(**self.state["powers"]))
            for name, (way, i) in self._power_charts.items():
                columns[name], tags[name] = sums[way, i]
                columns[f"{name}_limit"] = np.full(len(limit), self.learned["power_limits"][way])
        return Result(columns, shared=tags)

    def smallest_steps(self) -> Mapping[int, float]:
        limit = self.learned["limit"] * self.factors["statistic"]
        steps = smallest_shifts(self._model, self.settings.shift / 2, limit)
        return dict(zip(self._model.columns.tolist(), steps.tolist(), strict=True))

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        tags = cast("Mapping[str, Floats]", result.shared)
        over = {
            name: self.plant.inputs[int(tags[name][row])]
            for name, limit in self.charts.items()
            if result.columns[name][row] > result.columns[limit][row]
        }
        if over and not over.pop("statistic", None):
            return {"sums": over}
        before = (result.columns["age"][row] - 1) * self.plant.period
        return {
            "tag": self.plant.inputs[int(tags["statistic"][row])],
            "shift": rounded(result.columns["shift"][row]),
            "onset": iso(int(block.times[row]) - round(before * SECOND)),
        } | ({"sums": over} if over else {})
