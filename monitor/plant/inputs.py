"""A plant file's [input] table."""

from typing import Literal

from pydantic import Field, field_validator

from monitor.core.errors import InputError
from monitor.plant.settings import Duration, Settings

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]


class InputSettings(Settings):
    """How to read the unit's files and messages, where they do not say so themselves."""

    ignore: tuple[str, ...] = ()
    """Columns that are not tags, such as labels."""
    time_column: str | None = None
    """The column, or the key of a JSON message, that holds the time."""
    date_order: DateOrder | None = None
    """How to read 01/02/03, if the data does not tell."""
    decimal: DecimalMark | None = None
    """The decimal mark, if the data does not tell how to read 1,234."""
    encoding: str | None = None
    """The code page of files that are not Unicode, such as "cp1251"."""
    sheet: str | None = None
    """The sheet of a workbook. By default, the first that holds a table."""
    sentinels: tuple[float, ...] = (-999.0, -999.25, -9999.0, -32768.0, -99999.0, -999999.0)
    """Numbers that stand for a missing value."""
    good_quality: tuple[int, ...] | None = None
    """The numeric quality codes that mean good. By default the convention is recognised."""
    quality: dict[str, tuple[bool | int | str, ...]] = Field(default_factory=dict)
    """Further fields of a message that hold a quality, each with the values that mean good."""
    assemble: bool | None = None
    """Whether messages are parts to put on the time grid (true) or a sample each (false)."""
    max_delay: Duration = 5.0
    """How long a sample waits for tags that arrive in separate messages."""
    rebirth: bool = True
    """Whether to ask a Sparkplug node for a new birth when its messages cannot be followed."""

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f'{name!r} is not an encoding. Write it like "cp1252".') from None
        return name
