"""On- and off-delays, and the longer off-delay of an alarm that chatters."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from monitor.core.arrays import Ints
from monitor.core.stored import Tree
from monitor.stages.verdicts import Delays, Explanation, Verdict

CHATTER_HOLD = 5  # times the usual off-delay


class Change(NamedTuple):
    """A source takes hold of an alarm at a row or, with no explanation, lets go of it."""

    row: int
    source: str
    key: str
    explanation: Explanation | None
    why: str = ""


class Debouncer:
    """Turns one source's verdicts into changes that have lasted long enough."""

    def __init__(self, source: str, chatter_count: int, chatter_window: int) -> None:
        self.source = source
        self.chatter_count = chatter_count
        self.chatter_window = chatter_window
        self.held: dict[str, int] = {}  # key: normal verdicts in a row
        self.pending: dict[str, int] = {}  # key: abnormal verdicts in a row
        self.raised: dict[str, list[int]] = {}  # key: its latest times of raising

    def changes(self, verdicts: Iterable[Verdict], delays: Delays, times: Ints) -> Iterator[Change]:
        for verdict in verdicts:
            for key, why in (verdict.ended or {}).items():
                self.forget(key)
                yield Change(verdict.row, self.source, key, None, why)
            for key, explanation in verdict.abnormal.items():
                if key in self.held:
                    self.held[key] = 0
                    for row in range(verdict.row, verdict.row + verdict.count * verdict.review):
                        yield Change(row, self.source, key, explanation)
                    continue
                wait = max(1, delays.on - self.pending.get(key, 0))
                if wait > verdict.count:
                    self.pending[key] = self.pending.get(key, 0) + verdict.count
                    continue
                row = verdict.row + wait - 1
                self.pending.pop(key, None)
                self.held[key] = 0
                recent = [*self.raised.get(key, ()), int(times[row])]
                self.raised[key] = recent[-self.chatter_count :]
                yield Change(row, self.source, key, explanation)
            if self.held or self.pending:
                yield from self._count_normal(verdict, delays.off)

    def _count_normal(self, verdict: Verdict, off_delay: int) -> Iterator[Change]:
        for key in [*self.pending, *self.held]:
            if key in verdict.abnormal or key in verdict.unknown or self.pending.pop(key, 0):
                continue
            delay = off_delay * (CHATTER_HOLD if self.chatters(key) else 1)
            wait = max(1, delay - self.held[key])
            if wait > verdict.count:
                self.held[key] += verdict.count
            else:
                del self.held[key]
                yield Change(verdict.row + wait - 1, self.source, key, None)

    def chatters(self, key: str) -> bool:
        times = self.raised.get(key, [])
        return len(times) >= self.chatter_count and times[-1] - times[0] <= self.chatter_window

    def forget(self, key: str) -> None:
        self.held.pop(key, None)
        self.pending.pop(key, None)

    def save(self) -> Tree:
        return {"held": self.held, "pending": self.pending, "raised": self.raised}

    def restore(self, state: Tree) -> None:
        self.held, self.pending, self.raised = state["held"], state["pending"], state["raised"]
