"""One unit's messages in, its samples out."""

import math
import zlib
from array import array
from collections import Counter
from collections.abc import Sequence

import numpy as np

from connectors.payloads.collector import Collector
from connectors.payloads.documents import Clock, Document, load
from connectors.payloads.names import Names
from connectors.payloads.parts import MAX_BYTES, Message, Part, Reading, RefusedError, Role
from connectors.payloads.sparkplug import NAMESPACE, Sparkplug
from connectors.payloads.timeline import Timeline
from connectors.readings.timestamps import DAY
from connectors.readings.values import HUGE, parse_value
from monitor.core.samples import Samples, fold
from monitor.core.stored import Tree
from monitor.plant import Plant

__all__ = ["MAX_BYTES", "Decoder", "Message"]

_Groups = dict[int | None, dict[int, float]]
"""Values by time and column."""


class Decoder:
    """Builds samples from messages. It reads no clock, so the same calls give the same samples.

    Sample times rise, unless the source's clock is set back. A message that is delivered again
    changes nothing.
    """

    def __init__(self, plant: Plant, topics: Sequence[str] = ()) -> None:
        self.rejected: Counter[str] = Counter()
        """Messages or readings that were out of order or gave nothing, by a reason from a small
        fixed set."""
        self.requests: list[tuple[str, bytes]] = []
        """Topics and payloads that the caller should publish once, at QoS 0, and remove."""
        self._plant, self._settings = plant, plant.input
        self._filters = topics
        self._names = Names(plant)
        self._clock = Clock(plant)
        self._collector = Collector(plant)
        self._timeline = Timeline(plant, self._collector, self._reject)
        self._sparkplug = Sparkplug(self._is_wanted)
        self._states = {
            column: {fold(state): number for state, number in plant.tags[tag].states.items()}
            for column, tag in enumerate(plant.inputs)
        }
        self._problem = ""
        self._row_topic: str | None = None  # the topic whose messages are a sample each
        self._split = False  # whether the tags are known to come in separate messages
        self._stamped = False  # whether that topic's messages have times
        self._flat: tuple[str, tuple[str, ...], str, list[str]] | None = None
        self._strangers: set[int] = set()

    @property
    def tags(self) -> tuple[str, ...]:
        """The plant's; if it names none, those seen so far, in the order of their coming."""
        return self._names.tags

    def feed(self, message: Message) -> str:
        """Take a message. Return what is wrong with it, for the log, or nothing. Never raises."""
        self._problem = ""
        self.tick(message.received)
        self._clock.near = self._timeline.last or message.received
        try:
            if len(message.payload) > MAX_BYTES:
                raise RefusedError("too_large", f"It has more than {MAX_BYTES // 2**20} MB.")
            if message.topic.startswith(NAMESPACE):
                self._read_sparkplug(message)
            elif not self._read_flat(content := load(message.payload), message):
                self._read_document(content, message)
        except RefusedError as error:
            self._reject(error.reason, str(error))
        if self._names.clash:
            self.rejected["ambiguous"] += 1
            self._problem, self._names.clash = self._names.clash, ""
        return self._problem

    def tick(self, now: int) -> None:
        """Let time pass on the clock of `Message.received`, to finish samples that wait no more."""
        self._timeline.tick(now)
        self._collector.tick(now)

    def take(self) -> Samples:
        """Remove and return the finished samples, which may be none."""
        samples = self._collector.take()
        if len(samples):
            values = samples.values
            odd = np.abs(values) >= HUGE
            for sentinel in self._settings.sentinels:
                odd |= values == sentinel
            values[odd] = np.nan
        return samples

    def _reject(self, reason: str, text: str) -> None:
        self.rejected[reason] += 1
        self._problem = self._problem or text

    def _read_flat(self, content: object, message: Message) -> bool:
        """Take a short cut for a flat sample with the same keys as the last."""
        if not (self._flat and isinstance(content, dict)) or message.retained:
            return False
        topic, keys, time_key, columns = self._flat
        if topic != message.topic or keys != tuple(content):
            return False
        try:
            values = array("d", [math.nan if (v := content[k]) is None else v for k in columns])
        except (TypeError, OverflowError):
            return False
        time = self._clock.read(content[time_key])
        part = Part("row", time, range(len(values)), values, _digest(_checksum(message), time))
        self._timeline.offer(part, message.received)
        return True

    def _read_document(self, content: object, message: Message) -> None:
        document = Document(content, self._names, self._clock, self._plant)
        if self._names.open:
            self._adopt(document.readings, self._topic_name(message.topic))
        if not (groups := self._group(document.readings, message.topic)):
            if not document.idle:
                self._refuse_stranger(content, document.readings, message.topic)
            return
        as_rows = self._are_rows(groups, message.topic, partial=document.partial)
        self._offer(groups, "row" if as_rows else "piece", message)
        self._flat = None
        if as_rows and document.time_key and isinstance(content, dict):
            found = {self._names.find(message.topic, key): key for key in content}
            columns = [found[column] for column in range(len(self.tags)) if column in found]
            settled = len(content) == len(columns) + 1 or not self._names.open
            if len(columns) == len(self.tags) and settled:
                self._flat = message.topic, tuple(content), document.time_key, columns

    def _read_sparkplug(self, message: Message) -> None:
        update = self._sparkplug.read(message)
        if update.problem:
            self._reject(update.problem.reason, str(update.problem))
        if update.request and self._settings.rebirth:
            self.requests.append(update.request)
        dead = [c for key in update.dead if (c := self._names.find(*key)) is not None]
        if dead and (last := self._timeline.last) is not None:
            ending = Part("standing", last + 1, dead, [math.nan] * len(dead))
            self._collector.add(ending, message.received)
        if self._names.open:
            self._adopt(update.readings, "")
        groups = self._group(update.readings, update.source)
        columns = {column: value for group in groups.values() for column, value in group.items()}
        for column in columns:
            self._collector.assembler.hold(column)  # a death tells when it is no longer good
        if not update.birth:
            self._offer(groups, "row" if self._settings.assemble is False else "piece", message)
        elif not all(map(math.isnan, columns.values())):
            self._offer({max(groups, key=lambda time: time or 0): columns}, "birth", message)

    def _is_wanted(self, source: str, name: str) -> bool:
        return self._names.open or self._names.find(source, name) is not None

    def _adopt(self, readings: list[Reading], nameless: str) -> None:
        """Make a tag of each name that has a number."""
        new = (r.name or nameless for r in readings if not math.isnan(self._number(-1, r.value)))
        self._names.add([name for name in new if self._names.find("", name) is None])
        self._collector.widen(self.tags)

    def _topic_name(self, topic: str) -> str:
        """Name a tag after the levels of its topic from the first wildcard on, or the last."""
        fixed = [pattern.replace("+", "#").partition("#")[0] for pattern in self._filters]
        starts = [start for start in fixed if topic.startswith(start) and start != topic]
        path = topic.removesuffix("/value")
        return path.removeprefix(max(starts, key=len)) if starts else path.rpartition("/")[2]

    def _number(self, column: int, value: object) -> float:
        if isinstance(value, str):
            value = parse_value(value, self._settings.decimal or "point", self._states.get(column))
        return float(value) if isinstance(value, int | float) and abs(value) < HUGE else math.nan

    def _group(self, readings: list[Reading], source: str) -> _Groups:
        groups: _Groups = {}
        for name, time, value in readings:
            if (column := self._names.find(source, name)) is not None:
                groups.setdefault(time, {})[column] = self._number(column, value)
        return groups

    def _refuse_stranger(self, content: object, readings: list[Reading], topic: str) -> None:
        if not isinstance(content, dict | list) and math.isnan(self._number(-1, content)):
            raise RefusedError("malformed", "It is neither JSON with values nor a number.")
        # A wildcard may bring other units' tags all day, so the log hears of each topic once.
        new = hash(topic) not in self._strangers and len(self._strangers) < 10_000
        if new:
            self._strangers.add(hash(topic))
        names = ", ".join(repr((reading.name or topic)[:60]) for reading in readings[:3])
        text = f"It has none of the unit's tags{f', but {names}' if names else ''}."
        raise RefusedError("no_tags", text if new else "")

    def _are_rows(self, groups: _Groups, topic: str, *, partial: bool) -> bool:
        """Say whether a message is whole samples, in which an absent tag is missing."""
        if self._settings.assemble is not None:
            return not self._settings.assemble
        share = max(map(len, groups.values())) / len(self.tags)
        scattered = len(groups) > 1 and sum(map(len, groups.values())) <= len(self.tags)
        if partial or scattered:
            return False
        if share == 1:
            self._row_topic, self._split = topic, False
        elif self._row_topic is None:
            alone = self._filters in ((), (topic,))
            if not self._split and len(self._filters) < 2 and share > (0.5 if alone else 0.75):
                self._row_topic = topic
        elif topic != self._row_topic or self._completes_last(groups):
            self._row_topic, self._split = None, True
        return topic == self._row_topic

    def _completes_last(self, groups: _Groups) -> bool:
        """Whether a message brings only what the last sample, of the same time, lacked."""
        columns = groups.get(self._collector.closed)
        return columns is not None and self._collector.lacked(columns)

    def _offer(self, groups: _Groups, role: Role, message: Message) -> None:
        if role == "row":
            if None in groups and self._stamped:
                raise RefusedError("bad_time", "It has no time, unlike the messages before it.")
            self._stamped = None not in groups
        newest = max((time for time in groups if time is not None), default=0)
        counts = Counter(column for group in groups.values() for column in group)
        checksum = _checksum(message)
        for stamp in sorted(groups, key=lambda time: message.received if time is None else time):
            group = groups[stamp]
            time = stamp if stamp is not None else message.received
            if stamp is None and 0 <= self._collector.front - time < 10**6:
                time = self._collector.front + 1  # the wall clock is too coarse to tell them apart
            digest = None if stamp is None else _digest(checksum, time)
            part = self._shaped(Part(role, time, list(group), list(group.values()), digest))
            # A value that has not changed for long may come with the time of its last change.
            old = time < newest - self._timeline.leap and all(counts[c] == 1 for c in group)
            if role != "row" and (old or message.retained):
                self._stand(part, message, stamped=stamp is not None)
            elif message.retained and self._timeline.last is not None:
                self._reject("repeated", "")
            else:
                self._timeline.offer(part, message.received)

    def _stand(self, part: Part, message: Message, *, stamped: bool) -> None:
        """Take values that say nothing of the time now."""
        if stamped and part.time > max(message.received, self._timeline.last or 0) + DAY:
            self._reject("future", "One of its times is far ahead.")
        elif stamped or not any(map(self._collector.heard, part.columns)):
            self._collector.add(part._replace(role="standing"), message.received)

    def _shaped(self, part: Part) -> Part:
        if part.role != "row":
            return part
        values = [math.nan] * len(self.tags)
        for column, value in zip(part.columns, part.values, strict=True):
            values[column] = value
        return part._replace(columns=range(len(values)), values=values)

    def save(self) -> Tree:
        """Return the state, just after `take`."""
        return {
            "tags": list(self.tags),
            "rejected": dict(self.rejected),
            "rows": [self._row_topic, self._split, self._stamped],
            "collector": self._collector.save(),
            "timeline": self._timeline.save(),
            "sparkplug": self._sparkplug.save(),
        }

    def restore(self, state: Tree) -> None:
        """Go on from `save`, even if the plant's tags have changed since."""
        if self._names.open:
            self._names.add(state["tags"])
            self._collector.widen(self.tags)
        columns = {tag: column for column, tag in enumerate(self.tags)}
        places = [columns.get(tag, -1) for tag in state["tags"]]

        def move(part: Part) -> Part:
            kept = [i for i, c in enumerate(part.columns) if places[c] >= 0]
            moved = [places[part.columns[i]] for i in kept]
            return self._shaped(part._replace(columns=moved, values=[part.values[i] for i in kept]))

        self.rejected = Counter(state["rejected"])
        self._row_topic, self._split, self._stamped = state["rows"]
        self._collector.restore(state["collector"], np.array(places, np.int64))
        self._timeline.restore(state["timeline"], move)
        self._sparkplug.restore(state["sparkplug"], same_tags=set(self.tags) <= set(state["tags"]))


def _checksum(message: Message) -> int:
    return zlib.crc32(message.payload, zlib.crc32(message.topic.encode(errors="replace")))


def _digest(checksum: int, time: int) -> int:
    return checksum ^ (time % 4_294_967_291)
