"""One unit's messages in, its samples out."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from connectors.payloads.clock import Clock, is_null
from connectors.payloads.collector import Collector
from connectors.payloads.documents import Document, load
from connectors.payloads.identity import Identity
from connectors.payloads.notices import Notices
from connectors.payloads.parts import MAX_BYTES, Message, Part, Reading, RefusedError, Role
from connectors.payloads.quality import Quality, looks_like_quality
from connectors.payloads.sources import Sources
from connectors.payloads.sparkplug import NAMESPACE, Sparkplug, Update
from connectors.payloads.timing import Groups, Timing
from connectors.readings.values import HUGE
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.renaming import renames

__all__ = ["MAX_BYTES", "Decoder", "Message"]


@dataclass(slots=True)
class _Flat:
    """The layout of flat samples that follow each other with the same keys, from one device."""

    topic: str
    source: str
    keys: tuple[str, ...]
    time_key: str
    columns: list[str]
    labels: dict[str, object]
    count: int = 0
    """The messages that took the short cut, and are yet to be noted."""
    received: int = 0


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
        self.late: list[Part] = []
        """What came too late to be judged, between the last two calls of `take`."""
        self.notices = notices = Notices()
        """What the caller should tell people."""
        self._plant, self._settings = plant, plant.input
        self._filters = topics
        self._clock = Clock(plant)
        self._quality = Quality(plant.input, notices)
        self._collector = collector = Collector(plant)
        self._identity = Identity(plant, topics, collector, notices, self._reject)
        self._names = self._identity.names
        self._sources = Sources(plant, collector, notices)
        self._timing = Timing(plant, collector, self._sources, notices, self._reject)
        self._timeline = self._timing.timeline
        self._sparkplug = Sparkplug(self._is_wanted, notices)
        self._problem = ""
        self._row_topic: str | None = None  # the topic whose messages are a sample each
        self._split = False  # whether the tags are known to come in separate messages
        self._stamped = False  # whether that topic's messages have times
        self._flat: _Flat | None = None
        self._strangers: set[int] = set()

    @property
    def tags(self) -> tuple[str, ...]:
        """The plant's; if it names none, those seen so far, in the order of their coming."""
        return self._names.tags

    @property
    def period(self) -> float | None:
        """The plant's sample period in seconds, or else what has been measured so far."""
        measure = self._timing.measure
        return (measure.found and measure.found / SECOND) if measure else self._plant.sample_period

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
        return self._problem

    def tick(self, now: int) -> None:
        """Let time pass on the clock of `Message.received`, to finish samples that wait no more."""
        self.notices.tick(now)
        self._timeline.tick(now)
        self._collector.tick(now)
        self._ask_for_births(now)

    def _ask_for_births(self, now: int) -> None:
        if self._sparkplug.unborn and self._settings.rebirth:
            self.requests += self._sparkplug.requests(now)

    def take(self) -> Samples:
        """Remove and return the finished samples, which may be none."""
        samples = self._collector.take()
        self.late, self._timeline.late = self._timeline.late, []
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
        if not ((flat := self._flat) and isinstance(content, dict)) or message.retained:
            return False
        if flat.topic != message.topic or flat.keys != tuple(content):
            return False
        if flat.labels and any(content[key] != label for key, label in flat.labels.items()):
            return False
        try:
            values = array(
                "d", [math.nan if (v := content[k]) is None else v for k in flat.columns]
            )
            time = self._clock.read(content[flat.time_key])
        except (TypeError, OverflowError, RefusedError):
            return False
        flat.count, flat.received = flat.count + 1, message.received
        self._timing.offer_row(flat.source, time, values, message)
        return True

    def _note_flat(self) -> None:
        """Note the messages that took the short cut."""
        if (flat := self._flat) and flat.count:
            self._identity.owners.repeat(flat.count, flat.received)
            self._sources[flat.source].same += flat.count
            flat.count = 0

    def _read_document(self, content: object, message: Message) -> None:
        self._note_flat()
        topic = message.topic
        document = Document(content, self._names, self._clock, self._quality, self._plant)
        if document.failed:
            document.readings += self._identity.lost(document.failed, topic)
        sources = self._identity.group(document.readings, topic, live=not message.retained)
        if sources or self._identity.clashed:
            self._flat = None
        if sources:
            self._take_document(document, sources, content, message)
        elif not (document.idle or self._identity.clashed):
            self._refuse_stranger(content, document.readings, topic)
        for device, kind in () if message.retained else document.frames:
            source = "/".join((topic, *device))
            if kind == "keepalive":
                self._timing.keep_alive(source, message)
            elif kind == "deltaframe":  # which tells that the rest has not changed
                self._sources.hold(source)

    def _take_document(
        self, document: Document, sources: dict[str, Groups], content: object, message: Message
    ) -> None:
        merged: Groups = {}
        for groups in sources.values():
            for time, group in groups.items():
                merged.setdefault(time, {}).update(group)
        # A key frame has all the tags of its writer, and says nothing of another's.
        some = bool(document.frames) and max(map(len, merged.values())) < len(self.tags)
        as_rows = self._are_rows(merged, message.topic, partial=document.partial or some)
        for source, groups in () if message.retained else sources.items():
            columns = {column for group in groups.values() for column in group}
            self._sources.assign(source, sorted(columns))
            if not (document.partial or self._settings.assemble):
                self._sources.compare(source, columns, rows=as_rows)
        source = next(iter(sources))
        self._offer(
            {source: merged} if as_rows else sources, "row" if as_rows else "piece", message
        )
        key = document.time_key
        if as_rows and key and isinstance(content, dict) and not self.notices.stands("ambiguous"):
            found = self._identity.keys(document.readings, message.topic)
            settled = len(content) == len({*found, *document.label_keys}) + 1
            timed = not is_null(content[key], inner=False)
            if timed and len(found) == len(self.tags) and (settled or not self._names.open):
                labels = {label: content[label] for label in document.label_keys}
                self._flat = _Flat(message.topic, source, tuple(content), key, found, labels)

    def _read_sparkplug(self, message: Message) -> None:
        self._note_flat()
        update = self._sparkplug.read(message)
        if update.problem:
            self._reject(update.problem.reason, str(update.problem))
        self._ask_for_births(message.received)
        self._end_values(update, message)
        self._pass_over_history(update, message)
        groups = self._identity.group(update.readings, update.source).get(update.source, {})
        columns = {column: value for group in groups.values() for column, value in group.items()}
        if not columns:
            return
        self._flat = None
        self._sources.assign(update.source, columns)
        self._sources[update.source].tells_death = True
        self.notices.end("source", update.source)
        self._sources.hold(update.source)  # a death tells when they are no longer good
        if not update.birth:
            role: Role = "row" if self._settings.assemble is False else "piece"
            self._offer({update.source: groups}, role, message)
        elif not all(map(math.isnan, columns.values())):
            time = max(groups, key=lambda time: time or 0)
            self._offer({update.source: {time: columns}}, "birth", message)

    def _end_values(self, update: Update, message: Message) -> None:
        found = [(source, self._identity.owned(source, name)) for source, name in update.dead]
        dead = [column for _, column in found if column is not None]
        if dead and (last := self._timeline.last) is not None:
            ending = Part("standing", last + 1, dead, [math.nan] * len(dead))
            self._collector.add(ending, message.received)
        for source in dict.fromkeys(source for source, column in found if column is not None):
            if update.death:
                self._sources.die(source)
            else:
                self._sources.vanish(source, dead)

    def _pass_over_history(self, update: Update, message: Message) -> None:
        for reading in update.historical:
            if (column := self._identity.owned(update.source, reading.name)) is not None:
                time = reading.time or message.received
                self._reject("late", "It has historical values, from before the last sample.")
                value = self._identity.number(reading.value, column)
                part = Part("piece", time, [column], [value], None, update.source)
                self._timeline.late.append(part)
                self._timeline.note_backfill(part, fewest=1)

    def _is_wanted(self, source: str, name: str) -> bool:
        return self._names.open or self._names.find(source, name) is not None

    def _refuse_stranger(self, content: object, readings: list[Reading], topic: str) -> None:
        above, _, last = topic.rpartition("/")
        apart = looks_like_quality(last[:100], leaf=False) and self._names.ends_in_tag(above)
        if apart and self.notices.is_first(f"quality topic {last[:100]}"):
            self.notices.tell(
                "quality",
                f"{topic:.200} looks like a quality, but one on a topic of its own is not read, "
                "and its values are used all the same. Send each quality with its value.",
                field=last[:60],
            )
        if not isinstance(content, dict | list) and math.isnan(self._identity.number(content)):
            raise RefusedError("malformed", "It is neither JSON with values nor a number.")
        # A wildcard may bring other units' tags all day, so the log hears of each topic once.
        new = hash(topic) not in self._strangers and len(self._strangers) < 10_000
        if new:
            self._strangers.add(hash(topic))
        names = ", ".join(repr((reading.name or topic)[:60]) for reading in readings[:3])
        text = f"It has none of the unit's tags{f', but {names}' if names else ''}."
        raise RefusedError("no_tags", text if new else "")

    def _are_rows(self, groups: Groups, topic: str, *, partial: bool) -> bool:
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

    def _completes_last(self, groups: Groups) -> bool:
        """Whether a message brings only what the last sample, of the same time, lacked."""
        columns = groups.get(self._collector.closed)
        return columns is not None and self._collector.lacked(columns)

    def _offer(self, sources: dict[str, Groups], role: Role, message: Message) -> None:
        if role == "row":
            (groups,) = sources.values()
            if None in groups and self._stamped:
                raise RefusedError("bad_time", "It has no time, unlike the messages before it.")
            self._stamped = None not in groups
        self._timing.offer(sources, role, message)

    def save(self) -> Tree:
        """Return the state, just after `take`."""
        self._note_flat()
        return {
            "tags": list(self.tags),
            "topics": list(self._filters),
            "rejected": dict(self.rejected),
            "rows": [self._row_topic, self._split, self._stamped],
            "collector": self._collector.save(),
            "timeline": self._timeline.save(),
            "sparkplug": self._sparkplug.save(),
            "notices": self.notices.save(),
            "identity": self._identity.save(),
            "sources": self._sources.save(),
            "timing": self._timing.save(),
        }

    def restore(self, state: Tree) -> None:
        """Go on from `save`, even if the plant's tags have changed since."""
        if self._names.open:
            self._names.add(state["tags"])
            self._collector.widen(self.tags)
        columns = {tag: column for column, tag in enumerate(self.tags)}
        names = renames(state["tags"], self._plant)
        places = [columns.get(names.get(tag, tag), -1) for tag in state["tags"]]

        def move(part: Part) -> Part:
            kept = [i for i, c in enumerate(part.columns) if places[c] >= 0]
            moved, values = [places[part.columns[i]] for i in kept], [part.values[i] for i in kept]
            return self._collector.shaped(part._replace(columns=moved, values=values))

        self.rejected = Counter(state["rejected"])
        self._row_topic, self._split, self._stamped = state["rows"]
        if "notices" in state:  # format 1 has none of these
            self.notices.restore(state["notices"])
            self._timing.restore(state["timing"], places, move)
            if state["topics"] == list(self._filters):
                self._sources.restore(state["sources"], places)
            else:
                self._timing.forget_clocks()
                self.notices.end("source")
        self._collector.restore(state["collector"], np.array(places, np.int64))
        identity = state["identity"] if state.get("topics") == list(self._filters) else None
        self._identity.restore(identity, same_tags=set(self.tags) == set(state["tags"]))
        self._timeline.restore(state["timeline"], move)
        self._sparkplug.restore(state["sparkplug"], same_tags=set(self.tags) <= set(state["tags"]))
