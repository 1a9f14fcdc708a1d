"""The course of a replay's alarms, for scoring."""

import numpy as np

from monitor.alarms.events import Event
from monitor.core.samples import Samples
from monitor.model import Model
from monitor.pipeline import Pipeline

URGENT = ("medium", "high")


class Course:
    """A replay's alarms other than data alarms, as the stretches for which each wording stood."""

    def __init__(self, model: Model, samples: Samples) -> None:
        self.rows, self.news = len(samples), []
        self.stood: list[tuple[Event, int]] = []
        """Each piece of news, with the sample at which it was replaced or ended."""
        latest: dict[str, Event] = {}
        for event in Pipeline(model.plant, model).update(samples).events:
            if event.category == "data":
                continue
            if before := latest.pop(event.alarm, None):
                self.stood.append((before, event.sample))
            if event.kind in ("raised", "updated", "suppressed"):
                self.news.append(latest.setdefault(event.alarm, event))
        self.stood += [(event, self.rows) for event in latest.values()]

    def told(self, tag: str, start: int, stop: int, among: int) -> list[Event]:
        return [e for e in self.news if start <= e.sample < stop and tag in e.tags[:among]]

    def shows(self, tag: str, row: int) -> bool:
        return any(e.sample <= row < until and tag in e.tags[:3] for e, until in self.stood)

    def standing(self, *, urgent: bool) -> np.ndarray:
        """Return the rows at which any alarm stands, or an urgent one."""
        rows = np.zeros(self.rows, bool)
        for event, until in self.stood:
            rows[event.sample : until] |= event.priority in URGENT or not urgent
        return rows
