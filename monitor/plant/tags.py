"""One entry of a plant file's [tags] table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from monitor.core.errors import InputError, SettingError
from monitor.plant.priors import Prior
from monitor.plant.settings import Duration, Priority, Settings


def _check_sigma(value: object) -> object:
    if isinstance(value, str):
        value = value.strip().removeprefix("±").removeprefix("+/-")
    relative = isinstance(value, str) and value.strip().endswith("%")
    try:
        size = float(str(value).strip().removesuffix("%"))
    except ValueError:
        size = 0.0
    if not 0 < size < float("inf"):
        raise InputError(
            f'It should be a positive number or a share of the reading such as "2%", '
            f"but it is {value!r}."
        )
    if not 1e-30 <= size <= 1e30:
        raise InputError("It must lie between 1e-30 and 1e30. Use another unit.")
    return f"{size}%" if relative else size


Sigma = Annotated[float | str, BeforeValidator(_check_sigma)]

ALARM_KEYS = ("limit_margin", "high_limit", "low_limit")
"""The keys of a tag that only its process and drift alarms use."""

COVERAGE = 1.96  # standard deviations in an `accuracy`, as in VDI 2048


def _parts(size: float | str | None) -> tuple[float, float]:
    if isinstance(size, str):
        return 0.0, float(size.removesuffix("%")) / 100
    return size or 0.0, 0.0


class Tag(Settings):
    """A measured value, an unmeasured stream or a constant."""

    description: str = ""
    """Words for operators, used in messages in place of the name."""
    unit: str = ""
    """The engineering unit."""
    priority: Priority | None = None
    """The priority of alarms on this instrument."""

    aliases: tuple[str, ...] = ()
    """Other names under which the tag's values come, such as its name before a rename."""
    max_age: Duration | None = None
    """How long a reading stands in for later samples before it is stale."""
    states: dict[str, float] = Field(default_factory=dict)
    """Numbers for the words that this tag takes, such as product grades."""
    range: tuple[float, float] | None = None
    """The instrument's span. A reading outside it raises an alarm."""
    watch: bool = True
    """Whether the process stages use this tag."""
    condition: bool = False
    """Whether it only predicts other tags, as the weather does, and raises no alarm of its own."""
    limit_margin: Annotated[float, Field(ge=0.01, le=1000)] | None = None
    """In place of the unit's `limit_margin`, for any alarm that this tag would lead."""
    high_limit: float | None = None
    """An engineering limit. The alarm of a rising trend says when the tag will reach it."""
    low_limit: float | None = None
    """The same for a falling trend."""
    counter: bool | None = None
    """Whether it is a totaliser, read as its rate per hour. By default `fit` recognises one."""

    sigma: Sigma | None = None
    """The standard deviation of one sample's error, or a share such as "2%"."""
    accuracy: Sigma | None = None
    """The data sheet's ± at 95%, or a share such as "1%": an error that never averages away."""
    delay: Duration = 0.0
    """How late this meter sees the flow, for the balances."""
    mtbf: Annotated[Duration, Field(gt=0)] | None = None
    """The mean time between failures, as a first guess."""
    age: Duration = 0.0
    """The time since the instrument was last checked, when monitoring starts."""
    ageing: Annotated[Duration, Field(gt=0)] | None = None
    """The age at which the failure rate is twice that of a new instrument."""
    measures: str | None = None
    """What a further meter reads, in terms of other tags, such as "F1" or "F1 + F2"."""
    measured: bool = True
    """False for a quantity that has no meter, and is worked out from the balances."""
    constant: float | None = None
    """A value that is known exactly."""
    min: float | None = None
    """The least that the reconciled value may be."""
    max: float | None = None
    """The most that the reconciled value may be."""
    start: float | None = None
    """A starting value for a nonlinear solve."""
    value: float | None = None
    """The reading, for `plantwatch reconcile`."""
    prior: Prior | None = None
    """The reading as a distribution. Data move it; on an unmeasured tag it is an estimate."""
    distribution: Literal["normal", "lognormal", "gamma", "beta", "uniform", "triangular"] = (
        "normal"
    )
    """For sampling, the shape of the distribution that has the reading's value and sigma."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise SettingError(["max"], f"It must be above min, which is {self.min:g}.")
        if self.range and self.range[0] >= self.range[1]:
            raise SettingError(["range"], "Write the low end first, then the high end.")
        if None not in (self.low_limit, self.high_limit) and self.low_limit >= self.high_limit:  # type: ignore[operator]
            raise SettingError(
                ["high_limit"], f"It must be above low_limit, which is {self.low_limit:g}."
            )
        return self

    @model_validator(mode="after")
    def _check_alarm_keys(self) -> Self:
        why = "is not measured" if not self.is_input else "is not watched" if not self.watch else ""
        given = [key for key in ALARM_KEYS if getattr(self, key) is not None]
        if why and self.condition:
            raise SettingError(["condition"], f"This tag {why}, so it predicts no other.")
        if given and (why or self.condition):
            problem = f"This tag {why or 'is a condition'}, so it raises no process alarm."
            raise SettingError(given[:1], f"{problem} Remove one key or the other.")
        return self

    @model_validator(mode="after")
    def _check_role(self) -> Self:
        given = [k for k in ("value", "prior", "sigma", "accuracy") if getattr(self, k) is not None]
        if not self.is_input:
            given += [key for key in ("counter", "delay") if getattr(self, key)]
        estimate = given == ["prior"] and self.constant is None
        if given and not (self.is_input or estimate):
            role = "a constant" if self.measured else "not measured"
            raise SettingError(given[:1], f"This tag is {role}. Remove one or the other.")
        if self.prior and (len(given) > 1 or self.distribution != "normal"):
            problem = "Give either a prior, or a value with its sigma and distribution."
            raise SettingError(["prior"], problem)
        return self

    @property
    def spread(self) -> tuple[float, float]:
        """`sigma` as an amount and a share of the reading. One is 0; with no sigma, both."""
        return (self.prior.moments()[1], 0.0) if self.prior else _parts(self.sigma)

    @property
    def tolerance(self) -> tuple[float, float]:
        """`accuracy`, in the same way."""
        return _parts(self.accuracy)

    @property
    def reading_unit(self) -> str:
        """The unit of the values that stages see, which for a totaliser is that of its rate."""
        return f"{self.unit}/h" if self.counter and self.unit else self.unit

    @property
    def shape(self) -> Prior:
        """A distribution like that of a reading, but for its mean and sigma."""
        return self.prior or Prior.standard(self.distribution)

    @property
    def is_input(self) -> bool:
        """Whether the tag's values come with the data."""
        return self.measured and self.constant is None
