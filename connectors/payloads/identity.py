"""Which tag each reading belongs to, and what is new."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

from connectors.payloads.collector import Collector
from connectors.payloads.names import Match, Names
from connectors.payloads.notices import Notices
from connectors.payloads.owners import Owners, Sender
from connectors.payloads.parts import Reading
from connectors.payloads.timing import Groups
from connectors.readings.values import HUGE, parse_value
from connectors.readings.vocabulary import UNIT, plain
from monitor.core.samples import fold
from monitor.core.stored import Tree
from monitor.plant import Plant

SETTLING = 2  # samples, within which the names that come are not new
_REMARKS = (*UNIT, "description", "descriptions", "labels", "meta", "metadata")

_plain = lru_cache(maxsize=4096)(plain)


class Identity:
    """Matches readings to tags, one device for each. With no tags named, it makes them."""

    def __init__(
        self,
        plant: Plant,
        topics: Sequence[str],
        collector: Collector,
        notices: Notices,
        reject: Callable[[str, str], None],
    ) -> None:
        self.names = Names(plant)
        self.owners = Owners(notices)
        self.clashed = False
        """Whether the last message had a reading for a tag that is another device's."""
        self._filters, self._collector = topics, collector
        self._notices, self._reject = notices, reject
        self._decimal = plant.input.decimal or "point"
        self._states = {
            column: {fold(state): number for state, number in plant.tags[tag].states.items()}
            for column, tag in enumerate(plant.inputs)
        }
        self._settled = SETTLING

    def number(self, value: object, column: int = -1) -> float:
        if type(value) is float:
            return value if -HUGE < value < HUGE else math.nan
        if isinstance(value, str):
            value = parse_value(value, self._decimal, self._states.get(column))
        return float(value) if isinstance(value, int | float) and abs(value) < HUGE else math.nan

    def group(self, readings: list[Reading], topic: str, *, live: bool = True) -> dict[str, Groups]:
        """Return the values of the unit's tags, by their source."""
        self.clashed = False
        if self.names.open:
            numeric = (r for r in readings if not math.isnan(self.number(r.value)))
            new = [r.name or self._topic_name(topic) for r in numeric if not self._find(r, topic)]
            self._adopt(new, topic)
        find = self.names.find
        matches = [find(topic, name, device + labels) for name, _, _, device, labels in readings]
        whole = len({match.column for match in matches if match}) == len(self.names.tags) > 1
        sources: dict[str, Groups] = {}
        admitted: dict[tuple[object, ...], int | None] = {}
        for reading, match in zip(readings, matches, strict=True):
            if match is None:
                self._note_stranger(reading, topic)
                continue
            name, time, value, device, labels = reading
            source = "/".join((topic, *device)) if device else topic
            if isinstance(value, str) and self._is_remark(reading, match, matches):
                continue
            if (key := (source, name, labels)) not in admitted:
                sender = Sender(source, _plain(name), ", ".join(labels), match.alias)
                admitted[key] = self._admit(reading, sender, match, live=live, whole=whole)
            if (column := admitted[key]) is not None:
                group = sources.setdefault(source, {}).setdefault(time, {})
                group[column] = self.number(value, column)
        return sources

    def lost(self, failed: list[Reading], topic: str) -> list[Reading]:
        """Return a missing value for each tag of the devices or series whose reads have failed."""
        return [
            one._replace(name=name)
            for one in {one[3:]: one for one in failed}.values()
            for name in self.owners.names("/".join((topic, *one.device)), ", ".join(one.labels))
        ]

    def keys(self, readings: list[Reading], topic: str) -> list[str]:
        """Return the names of the readings that are tags, in the tags' order."""
        found = {match.column: r.name for r in readings if (match := self._find(r, topic))}
        return [found[column] for column in sorted(found)]

    def owned(self, source: str, name: str) -> int | None:
        """Return a name's column, unless its tag is another device's."""
        if (match := self.names.find(source, name)) is None:
            return None
        owner = self.owners.of(self.names.tags[match.column])
        return match.column if owner is None or owner.source == source else None

    def _find(self, reading: Reading, topic: str) -> Match | None:
        return self.names.find(topic, reading.name, reading.device + reading.labels)

    def _is_remark(self, text: Reading, match: Match, matches: list[Match | None]) -> bool:
        """Whether it is only text about a tag that the message also has, as units.F1 is."""
        about = any(level in _REMARKS for level in text.name.lower().split(".")[:-1])
        return about and math.isnan(self.number(text.value)) and matches.count(match) > 1

    def _admit(
        self, reading: Reading, sender: Sender, match: Match, *, live: bool, whole: bool
    ) -> int | None:
        tag, period = self.names.tags[match.column], self._collector.assembler.period
        if self.owners.admit(tag, sender, period, live=live, whole=whole):
            return match.column
        owner = self.owners.of(tag) or sender
        ours = {*owner.source.split("/"), *owner.labels.split(", ")}
        levels = (*reversed(sender.source.split("/")), *reading.labels)
        lead = next((level for level in levels if level and level not in ours), "")
        if self.names.open and lead and not self.names.is_tag(name := f"{lead}/{tag}"):
            self._adopt([name], sender.source)
            if self.names.tags[-1] == name:
                return self._admit(
                    reading, sender, Match(len(self.names.tags) - 1), live=live, whole=False
                )
        example = f', such as "{lead}.{tag}"' if lead else ""
        shown = owner._replace(name=reading.name) if owner.name == sender.name else owner
        message = (
            f"Both {str(shown)!r} and {str(sender._replace(name=reading.name))!r} match the tag "
            f"{tag!r}, and the second is left out. Give the tag more of its name{example}."
        )
        self._notices.stand("ambiguous", tag, message, [tag])
        if not self.clashed:
            self._reject("ambiguous", message)
        self.clashed = True
        return None

    def _adopt(self, names: list[str], source: str) -> None:
        if names:
            before = len(self.names.tags)
            self.names.add(names)
            self._collector.widen(self.names.tags)
            self._note_new(self.names.tags[before:], source)

    def _note_stranger(self, reading: Reading, topic: str) -> None:
        name = (reading.name or topic)[:200]
        if self.names.open or self._notices.has_seen(subject := f"name {name}"):
            return
        numeric = reading.value is None or not math.isnan(self.number(reading.value))
        if numeric and self._notices.is_first(subject) and not self.names.is_ignored(name):
            self._note_new([name], topic)

    def _note_new(self, names: Sequence[str], source: str) -> None:
        if names and self._collector.count >= self._settled:
            self._notices.gather("new_tags", source, names, count=len(names))

    def _topic_name(self, topic: str) -> str:
        """Name a tag after the levels of its topic from the first wildcard on, or the last."""
        fixed = [pattern.replace("+", "#").partition("#")[0] for pattern in self._filters]
        starts = [start for start in fixed if topic.startswith(start) and start != topic]
        path = topic.removesuffix("/value")
        return path.removeprefix(max(starts, key=len)) if starts else path.rpartition("/")[2]

    def save(self) -> Tree:
        return {"owners": self.owners.save(), "settled": self._settled}

    def restore(self, state: Tree | None, *, same_tags: bool) -> None:
        """Go on from `save`. After an edit of the tags or topics, clashes are looked for afresh."""
        if state:
            self.owners.restore(state["owners"], self.names.tags, rivals=same_tags)
        if state and same_tags:
            self._settled = state["settled"]
        else:
            self._notices.end("ambiguous")
            self._settled = self._collector.count + SETTLING
