"""The `cusum` stage."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import Field

from monitor.core.arrays import Floats, rounded
from monitor.core.stored import Tree
from monitor.core.times import SECOND, iso
from monitor.methods.latent.means import largest_normal_limit
from monitor.methods.latent.powers import SHORTEST, Powers, Sums, sum_powers
from monitor.methods.multivariate.cusum import (
    CusumModel,
    accumulating,
    correlation_time,
    cusum_limit,
    smallest_shifts,
)
from monitor.plant import Plant, Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import TREND_DOUBT, History
from monitor.stages.worksheet import form_for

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
        state: Tree = {"sums": np.zeros((3, 2 * len(self._model.columns)))}
        if self._powers:
            self._power_model = Powers(**self.learned["powers"])
            state["powers"] = Sums.empty(self._power_model)._asdict()
        self.restore(state)

    def restore(self, state: Tree) -> None:
        self.state, limit = state, self.learned["limit"]
        self._accumulate = accumulating(self._model, self.settings.shift / 2, limit, state["sums"])

    def update(self, block: Block) -> Result:
        """The result shares, for each chart, the column of the tag that leads."""
        form = form_for(self, block)
        self._accumulate.run(block.values, form.table, form.shared)
        if not self._powers:
            return form
        sums = sum_powers(block.values, self._power_model, Sums(**self.state["powers"]))
        tags = [form.shared[0]]
        for name, (way, i) in self._power_charts.items():
            form.columns[name][:] = sums[way, i, 0]
            form.columns[f"{name}_limit"][:] = self.learned["power_limits"][way]
            tags.append(sums[way, i, 1])
        return Result(form.columns, shared=tags)

    def smallest_steps(self) -> Mapping[int, float]:
        limit = self.learned["limit"] * self.factors["statistic"]
        steps = smallest_shifts(self._model, self.settings.shift / 2, limit)
        return dict(zip(self._model.columns.tolist(), steps.tolist(), strict=True))

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        tags = dict(zip(self.charts, cast("Sequence[Floats]", result.shared), strict=True))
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
