"""The tables of a plant file that say what the service keeps, and when it refits."""

import re
from typing import Annotated

from pydantic import BeforeValidator, ByteSize, Field

from monitor.core.errors import InputError
from monitor.core.times import DAY
from monitor.plant.settings import Duration, Settings


def _check_size(value: object) -> object:
    """Refuse what pydantic would cut short: it reads "10%" and "10,5GB" as 10 bytes."""
    if isinstance(value, str) and not re.fullmatch(r"(?i) *(\d*+\.)?\d++ *([kmgtp]i?)?b? *", value):
        raise InputError(f'{value[:30]!r} is not a size. Write it like "500MB" or "1.5GB".')
    return value


Size = Annotated[ByteSize, BeforeValidator(_check_size)]


class ArchiveSettings(Settings):
    """The service's record of samples, scores and reconciled values."""

    enabled: bool = True
    """Whether samples are added to it. `history`, `accept` and `refit` need them."""
    max_age: Annotated[Duration, Field(gt=0)] = 730 * DAY
    """How long a file is kept after it was last written."""
    max_size: Annotated[Size, Field(ge=100_000)] = ByteSize(5 * 10**9)
    """The most that the unit's files may take, such as "500MB". The oldest go first."""
    keep_free: Size = ByteSize(10**9)
    """With less free space than this on its disk, the archive grows no more."""


class RefitSettings(Settings):
    """New models from the archive."""

    every: Annotated[Duration, Field(gt=0)] | None = None
    """How often to try one, by the samples' clock. It takes over only if it is no worse."""
    window: Annotated[Duration, Field(gt=0)] = 365 * DAY
    """How far back a refit reaches, unless it is given a period."""
