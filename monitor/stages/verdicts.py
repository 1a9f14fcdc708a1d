"""What stages tell the alarm manager."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Category = Literal["process", "drift", "instrument", "leak", "data"]


@dataclass(frozen=True, slots=True)
class Finding:
    """What is wrong, in words for an operator and in JSON for a program."""

    category: Category
    tags: tuple[str, ...]
    """Most suspect first."""
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)
    stages: tuple[str, ...] = ()
    """The stages behind it, if not just the one that gave the verdict."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Assessment(Finding):
    """A finding of the process stages, whose own policy sets its priority and says what is news."""

    priority: Literal["low", "medium", "high"]
    changed: bool
    """Whether it is to be told, if its alarm stands. If not, the alarm just takes its figures."""
    worse: bool
    """Whether it also wants acknowledging again."""


Explanation = Finding | Callable[[int], Finding]
"""A finding, or a function that works it out for a row of the block if an alarm is raised there."""


@dataclass(slots=True)  # freezing would triple the cost of making one
class Verdict:
    """A stage's judgement of `count` rows of a block, from `row` on.

    An alarm is known by a key such as "instrument:F2", and stages that use the same key share the
    alarm. Every key that is neither abnormal nor unknown is judged normal.
    """

    row: int
    abnormal: Mapping[str, Explanation]
    unknown: Container[str] = ()
    count: int = 1
    review: bool = False
    """Whether to explain again, at each of these rows, the alarms that stand."""
    ended: Mapping[str, str] | None = None
    """Alarms that end at `row` with no delay, each with the reason, or "" for normal readings."""


class _Everything:
    def __contains__(self, key: object) -> bool:
        return True


EVERYTHING: Container[str] = _Everything()
"""As `unknown`, it leaves alone all alarms that the verdict does not name."""


class Delays(NamedTuple):
    """The verdicts in a row that raise and clear an alarm. Unknown ones are passed over."""

    on: int
    off: int
