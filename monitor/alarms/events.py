"""Events: the record of all that happens to a unit's alarms."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from monitor.plant.settings import Priority
from monitor.stages.verdicts import Category


@dataclass(frozen=True, slots=True)
class Event:
    """One line of `events.jsonl`, and one message on the events topic."""

    id: str
    """The same whenever this event is computed or sent again."""
    time: str
    """ISO 8601, in UTC."""
    unit: str
    kind: str
    category: Category
    alarm: str
    """The key by which operators acknowledge and shelve the alarm."""
    priority: Priority
    tags: tuple[str, ...]
    message: str
    stages: tuple[str, ...]
    sample: int
    """The number of the sample, from 0."""
    details: Mapping[str, Any]
    model: str | None = None
    """The id of the model in force, which is the same in a replay with that model."""

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__slots__}
        return fields | {"tags": list(self.tags), "stages": list(self.stages)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)


def as_json(value: Any) -> Any:
    """Copy what a stage gave into what JSON can hold.

    >>> as_json({"bias": np.float32("nan"), "rows": (np.int64(1), 2)})
    {'bias': None, 'rows': [1, 2]}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    return [as_json(item) for item in value] if isinstance(value, list | tuple) else str(value)
