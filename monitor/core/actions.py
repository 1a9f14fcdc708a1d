"""What people do: the inputs to a pipeline other than samples."""

from dataclasses import dataclass
from typing import Literal

Verb = Literal["acknowledge", "shelve", "unshelve", "remove_from_service", "return_to_service"]


@dataclass(frozen=True, slots=True)
class Action:
    """An operator's action on an alarm. The two about service take an alarm or a tag."""

    time: int
    verb: Verb
    target: str
    duration: float = 0.0
    """The seconds for which to shelve."""
    by: str = ""
    note: str = ""


@dataclass(frozen=True, slots=True)
class Inspection:
    """What a technician found. An instrument that had failed is taken to be repaired."""

    time: int
    tag: str
    failed: bool
    by: str = ""
    note: str = ""
