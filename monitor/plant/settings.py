"""The base of every table in a plant file, and how a mistake in one is worded."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from monitor.core.errors import SettingError, listing, suggest
from monitor.core.times import DAY, parse_duration


def _seconds(value: object) -> object:
    return parse_duration(value) if isinstance(value, str) else value


Duration = Annotated[
    float,
    Field(ge=0, le=36_525 * DAY),
    BeforeValidator(_seconds, json_schema_input_type=float | str),
]
"""Seconds, written as a number or as text such as "3min"."""

Priority = Literal["low", "medium", "high"]


class Settings(BaseModel):
    """A table of settings: frozen, and refusing keys that it does not know."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: object) -> object:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table if isinstance(table, Mapping) else ():
            if key not in known:
                hint = suggest(str(key), known) or f" The keys here are {listing(known, 30)}."
                raise SettingError([key], f"Unknown key.{hint}")
        return table

    @classmethod
    def parse(cls, table: Mapping[str, Any], at: Sequence[str] = ()) -> Self:
        """Validate a table, and report its first mistake with the key, found under `at`."""
        try:
            return cls.model_validate(table)
        except ValidationError as failure:
            error = failure.errors(include_url=False)[0]
        key = [*at, *_keys_in(table, error["loc"], missing=error["type"] == "missing")]
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, SettingError):
            raise SettingError([*key, *cause.key], cause.problem)
        if cause is not None:
            raise SettingError(key, str(cause))
        if error["type"] == "missing":
            raise SettingError(key, "This is required. Add it.")
        wanted = re.sub(r"a valid dictionary.*", "a table", error["msg"])
        wanted = re.sub(r"a valid tuple", "a list in [brackets]", wanted)
        wanted = re.sub(r", unable to .*", "", wanted).replace("Input should", "It should")
        raise SettingError(key, f"{wanted}, but it is {str(error['input'])[:60]!r}.")


def _keys_in(table: Any, location: Sequence[str | int], *, missing: bool) -> list[str | int]:
    """Drop the names that pydantic gives to the members of a union."""
    keys = []
    for part in location:
        try:
            table = table[part]
        except (LookupError, TypeError):
            if not (missing and part == location[-1]):
                continue
        keys.append(part)
    return keys
