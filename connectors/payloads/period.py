"""Measuring the sample period of a unit whose plant file gives none."""

from statistics import median_low

from connectors.payloads.parts import Part
from monitor.core.stored import Tree
from monitor.core.times import SECOND

LOOKS = (3, 12, 48)  # steps of the fastest tag, at which the period is measured
_MOST_COLUMNS = 20  # of a message
_MOST_STEPS = 500
_AT_ONCE = SECOND // 100  # untimed messages that come closer than this were queued
_ROUND = (1, 2, 3, 5, 10, 15, 20, 30)


class Period:
    """Finds the usual step between a tag's readings."""

    def __init__(self) -> None:
        self.found: int | None = None
        self.settled = False
        self._tags: dict[int, list[int]] = {}  # the last time, and the steps so far
        self._steps: list[int] = []
        self._most = 0

    def observe(self, part: Part) -> bool:
        """Take readings, and say whether they have changed what is `found`."""
        before = self._most
        for column in [-1] if part.role == "row" else part.columns[:_MOST_COLUMNS]:
            seen = self._tags.setdefault(column, [part.time, 0])
            step, seen[0] = part.time - seen[0], part.time
            if step > (_AT_ONCE if part.digest is None else 0):
                seen[1] += 1
                self._steps.append(step)
                self._most = max(self._most, seen[1])
        del self._steps[:-_MOST_STEPS]
        if self._most == before or self._most not in LOOKS:
            return False
        period = rounded(median_low(self._steps))
        if self._most == LOOKS[-1]:
            self.settled, self._tags, self._steps = True, {}, []
        if self.found and abs(period - self.found) < self.found / 20:
            return False
        self.found = period
        return True

    def save(self) -> Tree:
        marks = [self.found, self.settled, self._most]
        return {"marks": marks, "tags": list(self._tags.items()), "steps": self._steps}

    def restore(self, state: Tree) -> None:
        self.found, self.settled, self._most = state["marks"]
        self._tags, self._steps = dict(state["tags"]), state["steps"]


def rounded(step: int) -> int:
    """Take a step that jitters for the round one that was meant.

    >>> rounded(59_300_000_000) / SECOND, rounded(7_013_000_000) / SECOND
    (60.0, 7.0)
    """
    units = (SECOND // 100, SECOND // 10, SECOND, 60 * SECOND, 3600 * SECOND)
    nearest = min((n * unit for n in _ROUND for unit in units), key=lambda one: abs(one - step))
    return nearest if abs(nearest - step) <= step / 20 else round(step, 2 - len(str(step)))
