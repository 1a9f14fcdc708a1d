"""One unit's messages in, its samples out."""

import json
from collections import Counter
from datetime import datetime
from typing import NamedTuple

import numpy as np

from monitor.plant import Plant
from monitor.samples import Samples
from monitor.stored import Tree
from monitor.times import SECOND, to_nanoseconds

MAX_BYTES = 4 * 2**20


class Message(NamedTuple):
    """An MQTT message, as the store keeps it."""

    topic: str
    payload: bytes
    received: int
    """When it arrived, in nanoseconds since 1970."""
    retained: bool = False


class Decoder:
    """Builds samples from messages. It reads no clock, so the same calls give the same samples.

    Sample times only rise. A message that is delivered again changes nothing.
    """

    def __init__(self, plant: Plant) -> None:
        self.tags = plant.inputs
        """The plant's; if it names none, those seen so far, in the order of their coming."""
        self.rejected: Counter[str] = Counter()
        """Messages or readings that gave nothing, by a reason from a small fixed set."""
        self.requests: list[tuple[str, bytes]] = []
        """Topics and payloads that the caller should publish once, at QoS 0, and remove."""
        self._open = not plant.inputs
        self._rows: list[tuple[int, dict[str, float]]] = []
        self._last: int | None = None

    def feed(self, message: Message) -> str:
        """Take a message. Return what is wrong with it, for the log, or nothing. Never raises."""
        try:
            fields = json.loads(message.payload)
            stamp = fields.pop("timestamp")
            if isinstance(stamp, str):
                time = to_nanoseconds(datetime.fromisoformat(stamp))
            else:
                time = round(stamp * SECOND)
            row = {tag: float(value) for tag, value in fields.items() if value is not None}
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            self.rejected["malformed"] += 1
            return repr(error)
        if self._last is not None and time <= self._last:
            self.rejected["repeated" if time == self._last else "late"] += 1
            return "Its time is not after the last sample's."
        if self._open:
            self.tags = tuple(dict.fromkeys([*self.tags, *row]))
        self._last = time
        self._rows.append((time, row))
        return ""

    def tick(self, now: int) -> None:
        """Let time pass on the clock of `Message.received`, to finish samples that wait no more."""

    def take(self) -> Samples:
        """Remove and return the finished samples, which may be none."""
        rows, self._rows = self._rows, []
        times = np.array([time for time, _ in rows], np.int64)
        values = np.array([[row.get(tag, np.nan) for tag in self.tags] for _, row in rows], float)
        return Samples(self.tags, times, values.reshape(len(rows), len(self.tags)))

    def save(self) -> Tree:
        """Return the state, just after `take`."""
        return {"last": self._last, "rejected": dict(self.rejected)}

    def restore(self, state: Tree) -> None:
        """Go on from `save`, even if the plant's tags have changed since."""
        self._last, self.rejected = state["last"], Counter(state["rejected"])
