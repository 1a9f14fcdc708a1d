"""The [stages.soft_sensor] table."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.core.errors import InputError, SettingError, listing
from monitor.plant import Duration, Settings
from monitor.plant.equations import Expression, Operation, evaluate, names, parse_equation

AT = ("stages", "soft_sensor")

Lag = Annotated[int, Field(ge=0, le=10_000)]
Chance = Annotated[float, Field(ge=0.5, lt=1)]


class Constraint(NamedTuple):
    """Σ weight × the tag's coefficient = value."""

    weights: dict[str, float]
    value: float


class SoftSensorSettings(Settings):
    """The [stages.soft_sensor] table."""

    target: str | tuple[str, ...]
    """The tag to predict, or a list of them."""
    inputs: tuple[str, ...] | None = None
    """The tags to predict from. By default, all others that are watched."""
    method: Literal["pls", "pcr", "selection"] = "pls"
    """Partial least squares, principal component regression, or a choice of single inputs."""
    components: int | None = Field(default=None, ge=1)
    """By default the H-principle chooses."""
    scale: bool = True
    """Whether inputs are scaled to unit variance. Spectra are best left unscaled."""
    quadratic: bool = False
    """Whether squares and products of the scores may join the model."""
    constraints: tuple[str, ...] = ()
    """Linear equations in the inputs' coefficients, such as "F1 + F2 = 1"."""

    delay: Duration = 0.0
    """The time from taking a sample until its laboratory value is in the data."""
    layout: Literal["auto", "every", "sparse", "held"] = "auto"
    """Whether each value of the target is new, or it is empty or held between analyses."""
    lags: Lag | tuple[Lag, ...] = 0
    """How many earlier samples of the inputs are used too, or a list of just the lags to use."""
    past_values: int = Field(default=0, ge=0, le=100)
    """How many of the target's latest laboratory values are inputs (ARX)."""
    past_errors: int = Field(default=0, ge=0, le=100)
    """How many of the latest errors are inputs (ARMA)."""

    recursive: bool = False
    """Whether each laboratory value updates the coefficients, by a Kalman filter."""
    memory: float = Field(default=50, ge=1)
    """About how many laboratory values the recursive update remembers."""
    confidence: Chance = 0.95
    """The share of laboratory values that the prediction interval should hold."""
    alarm_confidence: Chance = 0.999
    """The same for the wider interval outside which a laboratory value raises an alarm."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        lists = {"target": self.targets, "inputs": self.inputs, "lags": self.lags}
        for key, entries in lists.items():
            if isinstance(entries, tuple) and not 0 < len(entries) == len(set(entries)):
                raise SettingError([key], "The list may not be empty, or hold anything twice.")
        if both := [tag for tag in self.targets if tag in (self.inputs or ())]:
            problem = f"{listing(both)} is also a target. To use its past, set past_values."
            raise SettingError(["inputs"], problem)
        if self.linear_constraints and len(self.targets) > 1:
            raise SettingError(["constraints"], "Constraints need a single target.")
        return self

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target

    @property
    def lag_list(self) -> list[int]:
        return list(range(self.lags + 1)) if isinstance(self.lags, int) else sorted(self.lags)

    @cached_property
    def linear_constraints(self) -> list[Constraint]:
        return list(self._parse_constraints())

    def _parse_constraints(self) -> Iterator[Constraint]:
        for position, text in enumerate(self.constraints):
            try:
                yield _constraint(text)
            except InputError as error:
                raise SettingError(["constraints", position], str(error)) from None


def _constraint(text: str) -> Constraint:
    left, right = parse_equation(text)
    tags = list(dict.fromkeys(names(left, right)))
    points = dict(zip(tags, np.eye(len(tags), len(tags) + 1), strict=True))  # the last is 0
    with np.errstate(all="ignore"):
        sides = evaluate(left, points) - evaluate(right, points)
    if not (tags and _linear(left) and _linear(right) and np.isfinite(sides).all()):
        raise InputError('It must be linear in the inputs\' coefficients, like "F1 + 2*F2 = 1".')
    return Constraint(dict(zip(tags, sides[:-1] - sides[-1], strict=True)), -sides[-1])


def _linear(expression: Expression) -> bool:
    if not isinstance(expression, Operation):
        return True
    varying = [any(names(operand)) for operand in expression.operands]
    allowed = {"+": True, "neg": True, "*": not all(varying), "/": not varying[-1]}
    return allowed.get(expression.name, not any(varying)) and all(map(_linear, expression.operands))
