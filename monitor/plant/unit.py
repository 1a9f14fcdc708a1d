"""What a plant file says of the unit itself."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import BeforeValidator, Field, field_validator, model_validator

from monitor.core.errors import InputError, SettingError, suggest
from monitor.core.times import SECOND, UNTIMED_START, clock_time, format_duration
from monitor.plant.archive import ArchiveSettings, RefitSettings
from monitor.plant.equations import Expression, names, parse_condition, parse_equation
from monitor.plant.inputs import InputSettings
from monitor.plant.monitoring import AdaptationSettings, AlarmSettings
from monitor.plant.settings import Duration, Settings
from monitor.plant.tags import Tag

MAX_TAGS = 20_000
MAX_NAME = 500

_LONGEST_PLAYED = 3650 * 86_400 * SECOND

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]


def _clock_time(value: object) -> object:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())):
        raise InputError(f'{str(value)[:30]!r} is not a time of day. Write it like "06:00".')
    return f"{int(found[1]):02}:{found[2]}"


ClockTime = Annotated[str, BeforeValidator(_clock_time)]


class Plant(Settings):
    """One unit: its tags, balances and stages."""

    name: Name = "unit"
    """The unit's name in events, metrics and topics. By default, the plant file's."""
    description: str = ""
    """Words for operators."""
    sample_period: Annotated[Duration, Field(gt=0)] | None = None
    """The time between samples. By default it is found from the data."""
    timezone: str = "UTC"
    """The zone of times in files that name none, and of times shown to operators."""
    model: str | None = None
    """The model file, relative to the plant file."""
    false_alarm_rate: float = Field(default=0.01, gt=0, lt=0.5)
    """The share of normal samples that may count as abnormal, all process stages together."""
    limit_margin: float = Field(default=1.0, ge=0.01, le=1000)
    """Multiplies every process limit: below 1 is keener, above 1 quieter. It needs no new fit."""
    robust: bool = True
    """Whether `fit` leaves upsets, shutdowns and spikes out of the process stages' history."""
    when: str | None = None
    """A condition such as "feed > 5". While it is false the unit is stopped, and not watched."""
    mode: str | None = None
    """A tag, such as the product grade, each of whose values has a process model of its own."""
    settle: Duration = 0.0
    """How long to wait after a start or a change of mode before watching again."""
    adaptation: AdaptationSettings | None = None
    """With this table, the process models follow slow drift."""
    correlations: tuple[tuple[str, str, Annotated[float, Field(gt=-1, lt=1)]], ...] = ()
    """Correlations between the errors of pairs of meters."""
    convert_units: bool = False
    """Whether the balances convert their tags' units, and refuse unlike dimensions."""
    shifts: Annotated[tuple[ClockTime, ...], Field(max_length=24)] = ()
    """When each shift starts, such as ["06:00", "18:00"]. The first starts the accounting day."""
    input: InputSettings = Field(default_factory=InputSettings)
    """How to read files and messages, where they do not say so themselves."""
    alarms: AlarmSettings = Field(default_factory=AlarmSettings)
    """Delays, priorities, and protection against chatter and floods."""
    archive: ArchiveSettings = Field(default_factory=ArchiveSettings)
    """What the service keeps of the samples, and for how long."""
    refit: RefitSettings = Field(default_factory=RefitSettings)
    """When the service fits a new model from its archive."""
    tags: dict[Name, Tag] = Field(default_factory=dict)
    """An entry for each tag. With no table, every numeric column is a tag."""
    balances: dict[Name, str] = Field(default_factory=dict)
    """Equations between tags, by name."""
    stages: dict[str, dict[str, Any]] | None = None
    """Each stage's settings. Exactly these stages run; with no table, the defaults."""

    _timed: bool = True
    _fitted_without_clock: bool = False

    @field_validator("tags", mode="before")
    @classmethod
    def _limit_tags(cls, tags: object) -> object:
        if isinstance(tags, dict) and len(tags) > MAX_TAGS:
            raise InputError(f"There are {len(tags):,} tags, and a unit may have {MAX_TAGS:,}.")
        return tags

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, zone: str) -> str:
        try:
            ZoneInfo(zone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            hint = suggest(zone, available_timezones()) or ' Write it like "Europe/Berlin".'
            raise InputError(f"{zone!r} is not a time zone.{hint}") from None
        return zone

    @field_validator("shifts")
    @classmethod
    def _check_shifts(cls, shifts: tuple[str, ...]) -> tuple[str, ...]:
        if sum(start <= shifts[i - 1] for i, start in enumerate(shifts)) > 1:
            raise InputError("List each shift once, in the order in which they follow each other.")
        return shifts

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for name, sides in self.equations.items():
            self.require_tags(names(*sides), ["balances", name])
        for position, (first, second, _) in enumerate(self.correlations):
            self.require_tags([first, second], ["correlations", position])
        used = {"when": names(self.condition), "mode": [self.mode] if self.mode else []}
        for key, tags in used.items():
            for tag in tags:
                self.require_tags([tag], [key])
                if self.tags and tag not in self.inputs:
                    raise SettingError([key], f"{tag!r} is not measured. Use a tag of the data.")
        return self

    @cached_property
    def condition(self) -> Expression:
        """`when`, parsed."""
        try:
            return parse_condition(self.when) if self.when else 1.0
        except InputError as error:
            raise SettingError(["when"], str(error)) from None

    def require_tags(self, wanted: Iterable[str], key: Sequence[str | int]) -> None:
        """Refuse unknown tags named at `key`. Without [tags], this waits for the data."""
        for tag in wanted if self.tags else ():
            if tag not in self.tags:
                hint = suggest(tag, self.tags) or " Add it to [tags]."
                raise SettingError(key, f"Unknown tag {tag!r}.{hint}")

    @cached_property
    def equations(self) -> dict[str, tuple[Expression, Expression]]:
        """The two sides of each balance."""
        parsed = {}
        for name, text in self.balances.items():
            try:
                parsed[name] = parse_equation(text)
            except InputError as error:
                raise SettingError(["balances", name], str(error)) from None
        return parsed

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The tags that come with the data: the columns of every block that a stage sees."""
        return tuple(name for name, tag in self.tags.items() if tag.is_input)

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each tag's values."""
        return {name: tag.reading_unit for name, tag in self.tags.items()}

    @property
    def period(self) -> float:
        """The sample period in seconds; one second if nothing has said otherwise."""
        return self.sample_period or 1.0

    def label(self, tag: str) -> str:
        """Name a tag for an operator."""
        description = self.tags[tag].description if tag in self.tags else ""
        return f"{description} ({tag})" if description else tag

    def moment(self, time: int, now: int) -> str:
        """Write a sample's time for an operator."""
        # A file with no clock is published with the times that stand for its rows.
        played = self._fitted_without_clock and 0 <= time - UNTIMED_START < _LONGEST_PLAYED
        if self._timed and not played:
            return clock_time(time, now, self.timezone)
        return f"row {round((time - UNTIMED_START) / SECOND / self.period):,}"

    def span(self, seconds: float) -> str:
        """Write how long something took, which data with no clock can say only in rows."""
        if self._timed or self.sample_period:
            return format_duration(seconds)
        return f"{seconds:,.0f} row{'s' * (round(seconds) != 1)}"

    def fitted_without_clock(self) -> "Plant":
        """Return this plant for a model whose history had no clock, as later data may not."""
        plant = self.model_copy()
        plant._fitted_without_clock = True
        return plant

    def without_clock(self) -> "Plant":
        """Return this plant for data whose times only count its rows."""
        plant = self.model_copy()
        plant._timed = False
        return plant

    def table(self) -> dict[str, Any]:
        """Return what was set, as plain data that `parse` takes."""
        return self.model_dump(mode="json", exclude_unset=True, by_alias=True)

    def changed(self, **keys: Any) -> "Plant":
        return Plant.parse(self.table() | keys)

    def completed(self, tags: Sequence[str], period: float | None) -> "Plant":
        """Take the tags and the sample period from the data, where the plant file gives none."""
        found: dict[str, Any] = {}
        if not self.tags:
            found["tags"] = {tag: {} for tag in tags}
        if period and not self.sample_period:
            found["sample_period"] = period
        return self.changed(**found) if found else self
