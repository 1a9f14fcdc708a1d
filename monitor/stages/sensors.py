"""The `sensors` stage."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from monitor.core.arrays import Floats, Ints, rounded, runs
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import SECOND, iso
from monitor.methods.multivariate.repeats import Usual, describe_tag
from monitor.methods.multivariate.sensors import (
    FROZEN,
    MOVED,
    OUT_OF_RANGE,
    STALE,
    Bounds,
    Counts,
    checking,
)
from monitor.plant import Settings
from monitor.stages.base import Block, Result, Stage
from monitor.stages.history import History
from monitor.stages.verdicts import Delays, Explanation, Finding, Verdict
from monitor.stages.worksheet import form_for

_NAMES = {FROZEN: "frozen", OUT_OF_RANGE: "range", STALE: "stale", MOVED: "drift"}
_PATIENCE = 4  # times the longest run in the history
_REACH = 50  # times the span of the history, for a model of format 1
_FEWEST_ROWS = 100  # that show a tag to be constant
_MANY = 5  # tags that freeze or go stale together have a common cause, and share an alarm


class SensorsSettings(Settings):
    """The [stages.sensors] table."""

    frozen_after: int = Field(default=15, ge=2)
    """Equal readings in a row that are a frozen value; more where the history has long runs."""
    stale_after: int = Field(default=15, ge=1)
    """Missing readings in a row that are a stale value; more where the history has long gaps."""


class Sensors(Stage[SensorsSettings]):
    """Raises an alarm for each tag that is frozen, out of range, stale, or no longer constant.

    Without a model it cannot tell a frozen sensor from a setpoint, and checks only the other two.
    """

    settings_type = SensorsSettings
    delays = Delays(1, 3)

    @property
    def quantities(self) -> Sequence[str]:
        return ("faulty",)

    def fingerprint(self) -> Tree:
        return {}

    def fit(self, history: History) -> Sequence[str]:
        found = [describe_tag(column[history.usable]) for column in history.values.T]
        table = np.array([usual for usual, _ in found])
        self.learned = dict(zip(Usual._fields, table.T.copy(), strict=False))
        self.learned["constant"][~history.watched | (history.usable.sum() < _FEWEST_ROWS)] = np.nan
        shares = {
            tag: dead / history.usable.sum()
            for tag, (_, dead) in zip(history.tags, found, strict=True)
        }
        if dead := [f"{tag} ({share:.0%})" for tag, share in shares.items() if share]:
            warning = (
                f"These sensors were dead, or at rest, for much of the history: "
                f"{listing(dead, 6)}. They held one value, so what was learned of them is in doubt."
            )
            return [warning]
        return ()

    def start(self) -> None:
        tags, settings = [self.plant.tags[name] for name in self.plant.inputs], self.settings
        usual = {key: np.full(len(tags), value) for key, value in Usual()._asdict().items()}
        usual |= self.learned
        self._lowest, self._highest = lowest, highest = usual["lowest"], usual["highest"]
        span = np.where(highest > lowest, highest - lowest, np.nan)
        with np.errstate(over="ignore"):
            reach = self.learned.get("reach", _REACH * span)
            low, high = np.fmax(lowest - reach, -np.inf), np.fmin(highest + reach, np.inf)
        repeats, resting = (
            np.maximum(_PATIENCE * usual[key], settings.frozen_after)
            for key in ("repeats", "resting")
        )
        silences = np.maximum(_PATIENCE * usual["silences"], settings.stale_after)
        for j, tag in enumerate(tags):
            # `min` and `max` bound the true value, which noise lets a reading pass.
            sigma = tag.sigma if isinstance(tag.sigma, float) else 0.0
            slack = 4 * max(sigma, usual["noise"][j])
            low[j] = tag.range[0] if tag.range else low[j] if tag.min is None else tag.min - slack
            high[j] = tag.range[1] if tag.range else high[j] if tag.max is None else tag.max + slack
            if tag.max_age is not None:
                silences[j] = tag.max_age // self.plant.period + 1
        edges = usual["floor"], usual["ceiling"]
        stops = np.array([usual["low_stop"], usual["high_stop"]])
        constant = np.where([tag.condition for tag in tags], np.nan, usual["constant"])
        self._bounds = Bounds(repeats, silences, low, high, *edges, resting, stops, constant)
        self._status: Floats = np.empty((0, len(tags)))
        self.restore(Counts.fresh(len(tags))._asdict())

    def restore(self, state: Tree) -> None:
        self.state = self.state | state
        self._check = checking(self._bounds, Counts(**self.state))

    def carry_over(self, state: Tree) -> None:
        if len(state["last"]) == len(self.plant.inputs):
            self.restore(state)

    def update(self, block: Block) -> Result:
        before = self.state["last"].copy()
        if len(self._status) != len(block.values):
            self._status = np.empty(block.values.shape)
        if not self._check.run(block.values, self._status):
            form = form_for(self, block)
            form.table.fill(0.0)
            form.verdicts = form.all_normal
            return form
        status = self._status.astype(np.uint8)
        status[:, [tag in block.out_of_service for tag in self.plant.inputs]] = 0
        verdicts, distrusted = [], np.zeros(status.shape, bool)
        for start, stop in runs(status):
            abnormal: dict[str, Explanation] = {}
            unknown: set[str] = set()
            for bit, name in _NAMES.items():
                columns = np.flatnonzero(status[start] & bit).tolist()
                keys = [f"{name}:{self.plant.inputs[j]}" for j in columns]
                if len(columns) >= _MANY and bit in (FROZEN, STALE):
                    abnormal[name] = self._many(bit, columns)
                    unknown.update(keys)
                    continue
                for key, j in zip(keys, columns, strict=True):
                    abnormal[key] = partial(
                        self._finding, bit, j, block.times, block.values[:, j], before[j]
                    )
                if bit == FROZEN:
                    # At a value that it never had, it is more likely a valve at its stop.
                    held = block.values[start:stop, columns]
                    usual = (self._lowest[columns] <= held) & (held <= self._highest[columns])
                    distrusted[start:stop, columns] = usual
            verdicts.append(Verdict(start, abnormal, unknown, stop - start))
        faulty = np.count_nonzero(status & (MOVED - 1), axis=1).astype(float)
        return Result({"faulty": faulty}, verdicts, distrusted=distrusted)

    def _finding(
        self, bit: int, j: int, times: Ints, column: Floats, before: float, row: int
    ) -> Finding:
        tag, bounds = self.plant.inputs[j], self._bounds
        label, unit = self.plant.label(tag), f" {self.plant.units[tag]}".rstrip()
        if bit == STALE:
            span = self.plant.span(bounds.silences[j] * self.plant.period)
            return Finding("data", (tag,), f"{label} is stale: it has had no value for {span}.")
        known = column[: row + 1][~np.isnan(column[: row + 1])]
        value = known[-1] if len(known) else before
        if bit == MOVED:
            return self._moved(tag, value, bounds.constant[j], int(times[row]))
        if bit == FROZEN:
            inside = bounds.floor[j] < value < bounds.ceiling[j]
            span = self.plant.span(
                (bounds.repeats if inside else bounds.resting)[j] * self.plant.period
            )
            message = f"{label} is frozen: it has read exactly {value:g}{unit} for {span}."
        else:
            side, bound = (
                ("below", bounds.low[j]) if value < bounds.low[j] else ("above", bounds.high[j])
            )
            message = f"{label} is out of range: it reads {value:g}{unit}, {side} {bound:.4g}."
        return Finding("instrument", (tag,), message, {"value": rounded(value)})

    def _moved(self, tag: str, value: float, constant: float, time: int) -> Finding:
        unit, onset = self.plant.units[tag], time - round(2 * self.plant.period * SECOND)
        message = (
            f"{self.plant.label(tag)} was constant at {constant:g} in the history, and has moved "
            f"to {f'{value:g} {unit}'.rstrip()} since {self.plant.moment(onset, time)}. "
            "The process stages do not watch it until the model is fitted again."
        )
        details = {"onset": iso(onset), "direction": "up" if value > constant else "down"}
        figures = {"departure": rounded(value - constant), "swing": 0.0, "unit": unit}
        suspect = {"tag": tag, "value": rounded(value, 9), "expected": rounded(constant, 9)}
        suspects = [suspect | figures | {"pattern": "step", "onset": iso(onset)}]
        return Finding("drift", (tag,), message, details | figures | {"suspects": suspects})

    def _many(self, bit: int, columns: Iterable[int]) -> Finding:
        tags = tuple(self.plant.inputs[j] for j in columns)
        message = f"{len(tags)} tags are {_NAMES[bit]}: {listing(tags, 5)}. Check their source."
        return Finding("data", tags, message)

    def summary(self) -> Mapping[str, Any]:
        never = np.flatnonzero(np.isinf(self._bounds.repeats))
        return {"never_frozen": [self.plant.inputs[j] for j in never]}
