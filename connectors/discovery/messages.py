"""The signals in a broker's messages, with names and topic filters that a plant file can use."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from connectors.discovery.signals import MOST_VALUES, Signal
from connectors.payloads import Message
from connectors.payloads.clock import Clock
from connectors.payloads.documents import Document, load
from connectors.payloads.names import Names, loose
from connectors.payloads.notices import Notices
from connectors.payloads.parts import MAX_BYTES, Reading, RefusedError
from connectors.payloads.quality import Quality
from connectors.payloads.sparkplug import NAMESPACE, Sparkplug, birth_properties
from connectors.readings.values import HUGE, parse_number, parse_value
from connectors.readings.vocabulary import UNIT, VALUE, word
from monitor.plant import Plant
from monitor.plant.unit import MAX_NAME, MAX_TAGS

_PARTS = (*VALUE, "pv", "sp", "op", "cv", "out", "state", "status", "mode")
"""Last levels of a topic that say nothing without the level before."""


@dataclass
class Heard(Signal):
    """A signal in messages."""

    source: str = ""
    """What the decoder matches it by, with its name and its `marks`."""
    marks: tuple[str, ...] = ()
    """Its device and labels, as its messages give them."""
    style: str = ""


class _WithUnits(Document):
    """Also notes the units that stand beside values, which the service has no use for."""

    def __init__(self, *arguments: Any) -> None:
        self.units: dict[int, str] = {}
        super().__init__(*arguments)

    def _object(self, node: dict[str, Any], *others: Any) -> None:
        start = len(self.readings)
        super()._object(node, *others)
        labels = node["tags"] if isinstance(node.get("tags"), dict) else node
        unit = next((v for k, v in labels.items() if word(k) in UNIT and isinstance(v, str)), "")
        places = range(start, len(self.readings))
        numbers = [i for i in places if not isinstance(self.readings[i].value, str)]
        if unit and len(places) == 1:
            self.units.setdefault(start, unit)
        elif unit and len(numbers) == 1 and (len(unit) < 5 or re.search("[/°]", unit)):
            self.units.setdefault(numbers[0], unit)  # a longer word may name the plant's unit


class Survey:
    """Takes messages of any format, and keeps every name in them."""

    def __init__(self, plant: Plant) -> None:
        self.topics: Counter[str] = Counter()
        self.unreadable: dict[str, str] = {}
        """What was wrong with a topic's messages."""
        self._plant = plant
        notices = Notices()
        self._tools = Names(plant), Clock(plant), Quality(plant.input, notices), plant
        self.sparkplug = Sparkplug(lambda *_: True, notices)
        self._heard: dict[tuple[object, ...], Heard] = {}

    def feed(self, message: Message) -> None:
        topic = message.topic
        self.topics[topic] += 1
        self._tools[1].near = message.received
        try:
            if len(message.payload) > MAX_BYTES:
                raise RefusedError("too_large", f"It has more than {MAX_BYTES // 2**20} MB.")
            if topic.startswith(NAMESPACE):
                self._read_sparkplug(message)
                return
            content = load(message.payload)
            document = _WithUnits(content, *self._tools)
        except RefusedError as error:
            self.unreadable.setdefault(topic, str(error))
            return
        for place, reading in enumerate(document.readings):
            if one := self._note(reading, topic, message):
                one.unit = document.units.get(place, one.unit)
                one.held |= any(kind == "deltaframe" for _, kind in document.frames)
                named = "Influx lines" if isinstance(content, str) else "JSON documents"
                one.style = named if reading.name else "a topic for each tag"

    def _read_sparkplug(self, message: Message) -> None:
        update = self.sparkplug.read(message)
        properties = birth_properties(message.payload) if update.birth else {}
        for reading in update.readings:
            if one := self._note(reading, update.source, message, new=not update.birth):
                one.style, one.held, given = "Sparkplug B", True, properties.get(reading.name, {})
                one.unit = str(given.get("engUnit", one.unit))
                one.description = str(given.get("Documentation", one.description))
                low, high = given.get("engLow"), given.get("engHigh")
                if isinstance(low, int | float) and isinstance(high, int | float):
                    one.range = float(low), float(high)

    def _note(
        self, reading: Reading, source: str, message: Message, *, new: bool = True
    ) -> Heard | None:
        name, time, value, device, labels = reading
        if (one := self._heard.get(key := (source, name, device, labels))) is None:
            if len(self._heard) >= 5 * MAX_TAGS or len(name) + len(source) > MAX_NAME:
                self.unreadable.setdefault(message.topic, "It has too many names, or too long.")
                return None
            one = self._heard[key] = Heard(message.topic, name, "", source=source)
            one.marks = device + labels
            one.device = "/".join((source, *device)) if name else _parent(source)
        if isinstance(value, str):
            mark = self._plant.input.decimal or "point"
            text, value = value, parse_value(value, mark)
            one.text = text if value is None else one.text
            switch = value in (0, 1) and parse_number(text, mark) is None
            one.discrete |= switch
        one.discrete |= isinstance(value, bool)
        if len(one.values) < MOST_VALUES:
            number = isinstance(value, int | float) and abs(value) < HUGE
            one.values.append(float(value) if number else math.nan)  # type: ignore[arg-type]
            if new and not message.retained:
                one.times.append(time or message.received)
        return one

    def signals(self) -> list[Heard]:
        """Return what was heard, without the names that only give another's unit."""
        variants: dict[tuple[object, ...], list[Heard]] = defaultdict(list)
        for key, one in self._heard.items():
            variants[key[:3]].append(one)
        found = [one for group in variants.values() for one in _merged(group)]
        places = {(one.device, loose(one.name or one.source)): one for one in found}
        kept = []
        for one in found:
            owner = _owner_of_unit(one, places) if one.text and not len(one.known) else None
            if owner:
                owner.unit = owner.unit or one.text or ""
            else:
                kept.append(one)
        return named(kept)


def _merged(group: list[Heard]) -> list[Heard]:
    """Labels that take turns are devices. One that gives way to the next is a batch's, say."""
    spans = sorted((min(one.times), max(one.times)) for one in group if one.times)
    if len(group) > 1 and any(b[0] <= a[1] for a, b in pairwise(spans)):
        for one in group:
            shared = {mark for mark in one.marks if all(mark in other.marks for other in group)}
            one.device = "/".join((one.device, *(m for m in one.marks if m not in shared)))
        return group
    times, values = ([x for one in group for x in getattr(one, key)] for key in ("times", "values"))
    return [replace(group[-1], times=times, values=values)]


def _parent(topic: str) -> str:
    levels = topic.split("/")
    return "/".join(levels[: -2 if levels[-1].lower() in _PARTS else -1])


def _owner_of_unit(text: Heard, places: dict[tuple[str, str], Heard]) -> Heard | None:
    """Find the signal whose unit this is, as in F1_unit, units.F1, or the topic F1/$unit."""
    name, words = loose(text.name or text.source), "|".join(UNIT)
    bare = re.sub(rf"^({words})\.|[._ ]\$?({words})$", "", name)
    devices = (text.device, _parent(text.device), text.device.rpartition("/")[0])
    choices = ((device, bare + ending) for device in devices for ending in ("", ".value", ".pv"))
    return next((places[key] for key in choices if key in places), None) if bare != name else None


def named(signals: Sequence[Heard]) -> list[Heard]:
    """Give each its own name, with as much of its device or topic as tells it from the others."""
    namesakes: dict[str, list[Heard]] = defaultdict(list)
    for one in signals:
        levels = one.source.split("/")
        last = levels[-2:] if levels[-1].lower() in _PARTS or not levels[-1] else levels[-1:]
        own = one.name or ".".join(last).removesuffix(".value").strip(".")
        namesakes[loose(own)].append(replace(one, tag=own))
    found = []
    for group in namesakes.values():
        choices = [_longer_names(one) for one in group] if len(group) > 1 else []
        for names in zip(*choices, strict=False):
            if len(set(map(loose, names))) == len(group):
                for one, name in zip(group, names, strict=True):
                    one.tag = name
                break
        found += group
    order = {(one.source, one.name, one.marks): place for place, one in enumerate(signals)}
    return sorted(found, key=lambda one: order[one.source, one.name, one.marks])


def _longer_names(one: Heard) -> list[str]:
    """Return a list of fixed length, so that namesakes are all lengthened in the same way."""
    levels = one.source.removesuffix("/value").split("/")
    above = levels if one.name else levels[: -len(one.tag.split("."))] or levels[:-1]

    def padded(leads: Iterable[str]) -> list[str]:
        return [*(f"{lead}.{one.tag}" if lead else one.tag for lead in leads), *[one.tag] * 12][:12]

    paths = (".".join(above[-count:]) for count in range(1, 13))
    return [*padded(one.marks), *padded(reversed(above)), *padded(paths)]


def filters(wanted: Collection[str], heard: Collection[str]) -> list[str]:
    """Return few topic filters that bring the wanted topics, and no other that was heard."""
    nodes = [topic.split("/") for topic in wanted if topic.startswith(NAMESPACE)]
    found = sorted({f"{NAMESPACE}{levels[1]}/+/{levels[3]}/#" for levels in nodes})
    rest = {topic for topic in wanted if not topic.startswith(NAMESPACE)}
    others = [topic.split("/") for topic in heard if topic not in wanted]
    depth = max((topic.count("/") for topic in rest), default=0)
    for place in range(depth, 0, -1):  # never the first level, which would bring anything
        families: dict[str, set[str]] = defaultdict(set)
        for levels in (topic.split("/") for topic in rest):
            if place < len(levels):
                pattern = "/".join([*levels[:place], "+", *levels[place + 1 :]])
                families[pattern].add("/".join(levels))
        for pattern, family in families.items():
            if len(family) > 1 and not any(_fits(pattern.split("/"), one) for one in others):
                rest = rest - family | {pattern}
    wide = [one.split("/") for one in rest if "+" in one]
    covered = {t for t in rest for w in wide if w != t.split("/") and _fits(w, t.split("/"))}
    return found + sorted(rest - covered)


def _fits(pattern: list[str], levels: list[str]) -> bool:
    same = (wanted in ("+", level) for wanted, level in zip(pattern, levels, strict=False))
    return len(pattern) == len(levels) and all(same)
