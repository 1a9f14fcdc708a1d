"""The `sensors` stage."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from monitor.core.arrays import Bools, Floats, rounded, runs
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import format_duration
from monitor.methods.multivariate.sensors import (
    FROZEN,
    OUT_OF_RANGE,
    STALE,
    Bounds,
    Counts,
    check,
    run_lengths,
)
from monitor.plant import Settings
from monitor.stages.base import Block, Result, Stage
from monitor.stages.history import History
from monitor.stages.verdicts import Delays, Explanation, Finding, Verdict

_NAMES = {FROZEN: "frozen", OUT_OF_RANGE: "range", STALE: "stale"}
_PATIENCE = 4  # times the longest run in the history
_FEWEST_CHANGES = 20  # a tag with fewer in its history is a setpoint, or too slow to judge
_ABSURD = 50  # times the span of the history
_EDGE = 0.1  # of that span, at either end
_MANY = 5  # tags that freeze or go stale together have a common cause, and share an alarm


class SensorsSettings(Settings):
    """The [stages.sensors] table."""

    frozen_after: int = Field(default=15, ge=2)
    """Equal readings in a row that are a frozen value; more where the history has long runs."""
    stale_after: int = Field(default=15, ge=1)
    """Missing readings in a row that are a stale value; more where the history has long gaps."""


class Sensors(Stage[SensorsSettings]):
    """Raises an alarm for each tag that is frozen, out of range or stale.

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
        found = [_usual(column[history.usable]) for column in history.values.T]
        self.learned = dict(zip(_Usual._fields, np.array(found).T.copy(), strict=False))
        return ()

    def start(self) -> None:
        tags, settings = [self.plant.tags[name] for name in self.plant.inputs], self.settings
        usual = {key: np.full(len(tags), value) for key, value in _Usual()._asdict().items()}
        usual |= self.learned
        self._lowest, self._highest = lowest, highest = usual["lowest"], usual["highest"]
        span = np.where(highest > lowest, highest - lowest, np.nan)
        with np.errstate(over="ignore"):
            low = np.fmax(lowest - _ABSURD * span, -np.inf)
            high = np.fmin(highest + _ABSURD * span, np.inf)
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
        self._bounds = Bounds(repeats, silences, low, high, *edges, resting)
        self.state = Counts.fresh(len(tags))._asdict()

    def carry_over(self, state: Tree) -> None:
        if len(state["last"]) == len(self.plant.inputs):
            self.state = state

    def update(self, block: Block) -> Result:
        before = self.state["last"].copy()
        status, any_faulty = check(block.values, self._bounds, Counts(**self.state))
        if not any_faulty:
            size = len(status)
            return Result({"faulty": np.zeros(size)}, [Verdict(0, {}, (), size)])
        status[:, [tag in block.out_of_service for tag in self.plant.inputs]] = 0
        verdicts, distrusted = [], np.zeros(status.shape, bool)
        for start, stop in runs(status):
            abnormal: dict[str, Explanation] = {}
            unknown: set[str] = set()
            for bit, name in _NAMES.items():
                columns = np.flatnonzero(status[start] & bit).tolist()
                keys = [f"{name}:{self.plant.inputs[j]}" for j in columns]
                if len(columns) >= _MANY and bit != OUT_OF_RANGE:
                    abnormal[name] = self._many(bit, columns)
                    unknown.update(keys)
                    continue
                for key, j in zip(keys, columns, strict=True):
                    abnormal[key] = partial(self._finding, bit, j, block.values[:, j], before[j])
                if bit == FROZEN:
                    # At a value that it never had, it is more likely a valve at its stop.
                    held = block.values[start:stop, columns]
                    usual = (self._lowest[columns] <= held) & (held <= self._highest[columns])
                    distrusted[start:stop, columns] = usual
            verdicts.append(Verdict(start, abnormal, unknown, stop - start))
        faulty = np.count_nonzero(status, axis=1).astype(float)
        return Result({"faulty": faulty}, verdicts, distrusted=distrusted)

    def _finding(self, bit: int, j: int, column: Floats, before: float, row: int) -> Finding:
        tag, bounds = self.plant.inputs[j], self._bounds
        label, unit = self.plant.label(tag), f" {self.plant.tags[tag].unit}".rstrip()
        if bit == STALE:
            span = format_duration(bounds.silences[j] * self.plant.period)
            return Finding("data", (tag,), f"{label} is stale: it has had no value for {span}.")
        known = column[: row + 1][~np.isnan(column[: row + 1])]
        value = known[-1] if len(known) else before
        if bit == FROZEN:
            inside = bounds.floor[j] < value < bounds.ceiling[j]
            span = format_duration(
                (bounds.repeats if inside else bounds.resting)[j] * self.plant.period
            )
            message = f"{label} is frozen: it has read exactly {value:g}{unit} for {span}."
        else:
            side, bound = (
                ("below", bounds.low[j]) if value < bounds.low[j] else ("above", bounds.high[j])
            )
            message = f"{label} is out of range: it reads {value:g}{unit}, {side} {bound:.4g}."
        return Finding("instrument", (tag,), message, {"value": rounded(value)})

    def _many(self, bit: int, columns: Iterable[int]) -> Finding:
        tags = tuple(self.plant.inputs[j] for j in columns)
        message = f"{len(tags)} tags are {_NAMES[bit]}: {listing(tags, 5)}. Check their source."
        return Finding("data", tags, message)

    def summary(self) -> Mapping[str, Any]:
        never = np.flatnonzero(np.isinf(self._bounds.repeats))
        return {"never_frozen": [self.plant.inputs[j] for j in never]}


class _Usual(NamedTuple):
    """What a tag did in the history. Runs are the longest, in samples."""

    repeats: float = np.inf
    resting: float = np.inf
    silences: float = 0.0
    lowest: float = np.nan
    highest: float = np.nan
    floor: float = -np.inf
    ceiling: float = np.inf
    noise: float = 0.0


def _usual(column: Floats) -> _Usual:
    missing = np.isnan(column)
    present = column[~missing]
    if len(present) < 2:
        return _Usual(silences=np.inf)
    lowest, low, high, highest = np.quantile(present, [0.002, 0.4, 0.6, 0.998], method="nearest")
    # An end of its span is a resting place, unless that is where the tag mostly is.
    edge = _EDGE * (highest - lowest)
    floor = lowest + edge if lowest + edge < high else -np.inf
    ceiling = highest - edge if highest - edge > low else np.inf
    resting = max(_longest(present <= floor), _longest(present >= ceiling))
    repeats = run_lengths(present[1:] != present[:-1])
    held = present[np.cumsum(repeats) - 1]
    longest = repeats[(floor < held) & (held < ceiling)].max(initial=1)
    if len(repeats) <= _FEWEST_CHANGES:
        longest = np.inf
    noise = float(np.median(np.abs(np.diff(present))))  # 0.95 sigma
    lengths = longest, max(longest, resting), _longest(missing)
    return _Usual(*lengths, lowest, highest, floor, ceiling, noise)


def _longest(flags: Bools) -> int:
    return int(run_lengths(flags[1:] != flags[:-1])[int(not flags[0]) :: 2].max(initial=0))
