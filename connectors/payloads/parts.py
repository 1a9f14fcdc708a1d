"""What messages are taken apart into."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 32
MAX_READINGS = 100_000

Role = Literal["row", "piece", "birth", "standing"]
"""A sample as it is; readings to assemble; readings that others of the same time may replace;
or values that stand from some time before, and say nothing of the time now."""


class Message(NamedTuple):
    """An MQTT message, as the store keeps it."""

    topic: str
    payload: bytes
    received: int
    """When it arrived, in nanoseconds since 1970."""
    retained: bool = False


class Reading(NamedTuple):
    """One value in a message. None is a missing value, and text is yet to be read."""

    name: str
    time: int | None
    value: object
    device: tuple[str, ...] = ()
    """What its message names as its device."""
    labels: tuple[str, ...] = ()
    """Other text in its message that may tell devices apart."""


class Part(NamedTuple):
    """The readings of one message that share a time. A row has every column, in order."""

    role: Role
    time: int
    columns: Sequence[int]
    values: Sequence[float]
    digest: int | None = None
    """Tells the same part when it comes again."""
    source: str = ""
    """The topic, and any device on it."""


def save_part(part: Part) -> list[Any]:
    role, time, columns, values, *rest = part
    return [role, time, np.array(columns, np.int32), np.array(values), *rest]


def load_part(saved: list[Any]) -> Part:
    role, time, columns, values, *rest = saved
    return Part(role, time, columns.tolist(), values.tolist(), *rest)


class RefusedError(Exception):
    """A message gives nothing. `reason` is a metric's label, and the text is for the log."""

    def __init__(self, reason: str, text: str) -> None:
        super().__init__(text)
        self.reason = reason
