"""Readings from payloads that are text: JSON of any shape, a bare value, or Influx lines."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic_core import from_json

from connectors.payloads.clock import Clock, is_null
from connectors.payloads.influx import influx_lines
from connectors.payloads.names import Names
from connectors.payloads.parts import MAX_DEPTH, MAX_READINGS, Reading, RefusedError
from connectors.payloads.quality import Quality, companions, looks_like_quality
from connectors.payloads.roles import HOLDERS, Roles, names_sender, roles_of
from connectors.readings import vocabulary
from connectors.readings.vocabulary import word
from monitor.plant import Plant

_HEADERS = {
    *("DataSetWriterId", "DataSetWriterName", "PublisherId", "WriterGroupName", "SequenceNumber"),
    *("MetaDataVersion", "MinorVersion", "MessageType", "Status", "Payload"),
}
_DESCRIBING = ("type", "uatype", "datatype", "sourcepicoseconds", "serverpicoseconds")
_NESTED = (dict, list)
_STATUS_CODE = 19  # OPC UA's type of a status, which stands in for a bad value


def load(payload: bytes) -> object:
    """Parse a payload. Text that is not JSON comes back as it is."""
    try:
        return from_json(payload, cache_strings="keys")
    except ValueError as error:
        problem = str(error)
    if "recursion limit" in problem:
        raise RefusedError("too_deep", f"It is nested more than {MAX_DEPTH} deep.")
    try:
        wide = payload[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = payload.decode("utf-16" if wide else "utf-8-sig").strip("\0 \t\r\n")
    except UnicodeError:
        text = payload.decode("cp1252", errors="replace")
    with suppress(ValueError):
        return from_json(text)
    if not text or text[0] in '{"' or re.match(r"\[(?!-\d+\] )", text) or "\0" in text:
        raise RefusedError("malformed", f"It is not valid JSON: {problem}.")
    return text


class _Place(NamedTuple):
    """What the objects around a value say of it."""

    time: int | None = None
    good: bool = True
    device: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    depth: int = 0


class Document:
    """The readings in one payload."""

    def __init__(
        self, content: object, names: Names, clock: Clock, judge: Quality, plant: Plant
    ) -> None:
        self.readings: list[Reading] = []
        self.partial = False
        """Whether its format may leave out the tags that have not changed."""
        self.time_key: str | None = None
        """The key of its time, if it is one flat object with nothing but values besides."""
        self.label_keys: list[str] = []
        """The keys that tell which device it is from."""
        self.idle = False
        """Whether it is of a kind that carries no data, such as a keep-alive."""
        self.frames: list[tuple[tuple[str, ...], str]] = []
        """Each OPC UA writer in it, and whether it sent a keyframe, deltaframe or keepalive."""
        self.failed: list[Reading] = []
        """Reads that failed and name no tag, but only the device or series that they were of."""
        self._names, self._clock, self._settings = names, clock, plant.input
        self._quality = judge
        if isinstance(content, str) and "=" in content and " " in content:
            content = list(influx_lines(content))
        self._walk(content, "", _Place())

    def _walk(self, node: object, path: str, place: _Place) -> None:
        if not isinstance(node, _NESTED):
            self.partial |= not path
            value = node if place.good else None
            self.readings.append(Reading(path, place.time, value, place.device, place.labels))
            if len(self.readings) > MAX_READINGS:
                raise RefusedError("too_many_tags", f"It has more than {MAX_READINGS:,} values.")
        elif place.depth >= MAX_DEPTH:
            raise RefusedError("too_deep", f"It is nested more than {MAX_DEPTH} deep.")
        elif len(node) > MAX_READINGS or len(path) > 2000:
            raise RefusedError("too_many_tags", "It has too many values, or too long a name.")
        else:
            place = _Place(*place[:4], place.depth + 1)
            if isinstance(node, dict):
                self._object(node, path, place)
            for item in () if isinstance(node, dict) else node:
                if isinstance(item, _NESTED):
                    self._walk(item, path, place)

    def _roles(self, node: dict[str, Any]) -> Roles:
        return roles_of(node, self._names, self._settings)

    def _object(self, node: dict[str, Any], path: str, place: _Place) -> None:
        kind = node.get("MessageType")
        kind = kind[3:] if isinstance(kind, str) and kind.startswith("ua-") else ""
        if kind not in ("", "data", "keyframe", "deltaframe", "event", "keepalive"):
            self.idle = True  # metadata, or a publisher's status
            return
        roles = self._roles(node)
        leaf = bool(roles.value) or self._is_valueless(node, roles, path)
        place = self._entered(node, roles, place, leaf=leaf)
        bare = _is_writer(node) and not node.get("Payload")
        if kind == "keepalive" or (bare and ("Timestamp" in node or node.keys() <= _HEADERS)):
            self.idle = True
            if place.good:
                self.frames.append((place.device, "keepalive"))
            else:
                self._fail(place)
        elif leaf:
            self._leaf(node, roles, path, place)
        elif isinstance(node.get("fields"), dict) and isinstance(node.get("name"), str):
            self._telegraf(node, place)
        elif isinstance(node.get("Messages"), _NESTED):  # OPC UA, whose other keys are headers
            self._walk(node["Messages"], path, place)
        elif isinstance(node.get("Payload"), _NESTED):
            self.partial |= kind != "keyframe"
            self.frames.append((place.device, kind))
            self._walk(node["Payload"], path, place)
        else:
            self._members(node, roles, path, place)

    def _fail(self, place: _Place) -> None:
        self.partial = True
        self.failed.append(Reading("", place.time, None, place.device, place.labels))

    def _entered(self, node: dict[str, Any], roles: Roles, place: _Place, *, leaf: bool) -> _Place:
        """Add what an object says of the values in it."""
        time, good, device, labels, depth = place
        inner = time is not None or depth > 1 or len(roles.time) > 1 or _is_writer(node)
        for key in roles.quality:
            good &= self._quality.is_good(key, node[key], leaf=leaf)
        for key in roles.time:
            if not is_null(node[key], inner=inner):
                time = self._time(node, key)
                break
        if roles.device or roles.label or roles.sender or (roles.tag and not leaf):
            keys = [*roles.label, *(() if leaf else roles.tag), *_senders(node, roles)]
            self.label_keys += (*roles.device, *keys)
            device += tuple(str(node[key])[:200] for key in roles.device)
            labels += tuple(str(node[key])[:200] for key in keys)
        for key in () if "fields" in node else roles.about:  # Telegraf's are read with its fields
            told = self._roles(about := node[key])
            keys = [*told.device, *told.label, *_senders(about, told)]
            keys += (name for name in told.tag if names_sender(name, about[name]))
            labels += tuple(str(about[name])[:200] for name in keys if name != "unit")
            for name in told.quality if leaf else ():
                good &= self._quality.is_good(name, about[name], leaf=True)
        return _Place(time, good, device, labels, depth)

    def _leaf(self, node: dict[str, Any], roles: Roles, path: str, place: _Place) -> None:
        if roles.tag and not self._names.ends_in_tag(path):
            self.partial, path = True, self._named(node, roles.tag, path)
        key = roles.value[0] if roles.value else ""
        status = node.get("UaType", node.get("Type")) == _STATUS_CODE
        for other in roles.other:
            if not self._quality.is_unmarked(other[:100], node[other]):
                place = place._replace(good=False)
        self._walk(None if status or key == "nullValue" else node.get(key), path, place)

    def _named(self, node: dict[str, Any], keys: tuple[str, ...], path: str) -> str:
        """Name a reading. It may have both a name and an id, and the plant may use either."""
        if len(keys) == 1 or self._names.open:
            return _join(path, str(node[keys[0]]))
        names = [_join(path, node[key]) for key in keys]
        return next(filter(self._names.ends_in_tag, names), names[0])

    def _members(self, node: dict[str, Any], roles: Roles, path: str, place: _Place) -> None:
        keys = tuple(node)
        paired = (companions if len(keys) < 200 else companions.__wrapped__)(keys)
        paired = {key: pair for key, pair in paired.items() if not self._names.is_tag(key)}
        bad = {
            tag
            for key, (tag, ending) in paired.items()
            if not self._names.is_ignored(key)
            and not self._quality.is_good(key, node[key], leaf=True, ending=ending)
        }
        taken = {*roles.time[:1], *roles.device, *roles.flags, *paired}
        taken.update(k for k in _senders(node, roles) if type(node[k]) is int and len(k) > 2)
        # With no tags named, a number under a word such as "status" may be a tag.
        taken.update(k for k in roles.quality if not self._may_be_tag(k, node[k]))
        for key in roles.other:
            plain = node[key] not in (None, "") and not isinstance(node[key], dict | list | float)
            if plain and key not in paired and looks_like_quality(key[:100], leaf=False):
                self._quality.doubt(key, node[key])
        start = len(self.readings)
        for key, child in node.items():
            if key not in taken:
                holder = isinstance(child, _NESTED) and key.lower() in HOLDERS
                within = place._replace(good=False) if key in bad else place
                self._walk(child, path if holder else _join(path, key), within)
        for key in roles.flags:
            kind = key if key in self._quality.named else "quality"
            for at, reading in enumerate(self.readings[start:], start):
                flag = node[key].get(reading.name.removeprefix(path).lstrip("."))
                if flag is not None and not self._quality.is_good(kind, flag, leaf=True):
                    self.readings[at] = reading._replace(value=None)
        if place.depth == 1 and not (self.partial or paired or roles.quality):
            flat = not any(isinstance(child, _NESTED) for child in node.values())
            timed = place.time is not None and "date" not in node
            self.time_key = roles.time[0] if flat and timed else None

    def _may_be_tag(self, key: str, flag: object) -> bool:
        number = isinstance(flag, int | float) and not isinstance(flag, bool)
        code = flag == 192 or key in self._quality.named
        return self._names.open and number and not code

    def _time(self, node: dict[str, Any], key: str) -> int:
        stamp = node[key]
        day = isinstance(stamp, str) and (node.get("date") or node.get("Date"))
        if day and re.match(r"\d\d?:", stamp):
            stamp = f"{day} {stamp}"
        return self._clock.read(stamp)

    def _is_valueless(self, node: dict[str, Any], roles: Roles, path: str) -> bool:
        """A bad reading may come with no value, or with a status in its place."""
        if len(node) > 20 or roles.tagged:
            return False
        if path and node.keys() <= {"Code", "Symbol"}:
            return self._names.ends_in_tag(path)
        if not (roles.quality or (roles.tag and node.get("error")) or (path and "UaType" in node)):
            return False
        if any(isinstance(node.get(key), _NESTED) for key in ("Payload", "Messages", "fields")):
            return False
        known = {*roles.time, *roles.tag, *roles.quality, *roles.device, *roles.label}
        if all(key in known or word(key) in _DESCRIBING for key in node):
            return bool(path or roles.tag) or len(node) <= 3
        return self._names.ends_in_tag(self._named(node, roles.tag, path) if roles.tag else path)

    def _telegraf(self, node: dict[str, Any], place: _Place) -> None:
        self.partial, fields = True, node["fields"]
        tags = node["tags"] if isinstance(node.get("tags"), dict) else {}
        roles, words = self._roles(tags), [word(key) for key in tags]
        flags = [self._quality.is_good(key, tags[key], leaf=True) for key in roles.quality]
        apart = {*roles.quality, *roles.device}
        labels = [k for k, w in zip(tags, words, strict=True) if w not in vocabulary.UNIT]
        place = place._replace(
            good=place.good and all(flags),
            device=(*place.device, *(str(tags[key])[:200] for key in roles.device)),
            labels=(*place.labels, *(str(tags[k])[:200] for k in labels[:20] if k not in apart)),
        )
        name = self._telegraf_name(node)
        # A read that failed has only its quality, and labels that tell the tag or its series.
        said = self._roles(fields).quality
        if not said or fields.keys() - {*said, "DataType"}:
            self._walk(fields, name, place)
        elif found := next(filter(self._names.ends_in_tag, (*place.labels, name)), ""):
            self._walk(None, found, place)
        elif "Quality" in said and not self._quality.is_good(
            "Quality", fields["Quality"], leaf=True
        ):
            self._fail(place)
        else:
            self._walk(fields, name, place)

    def _telegraf_name(self, node: dict[str, Any]) -> str:
        """Return what stands before the fields' names, or names a lone field called "value"."""
        labels = node["tags"] if isinstance(node.get("tags"), dict) else {}
        first = next(iter(node["fields"]), "")
        if self._names.open:
            named = [str(text) for key, text in labels.items() if word(key) in vocabulary.TAG]
            return [*named, node["name"]][0] if "value" in node["fields"] else ""
        choices = [node["name"], *map(str, labels.values())]
        for choice in choices:
            if self._names.is_tag(_join(choice, first)):
                return str(choice)
        if "value" in node["fields"]:
            return str(next(filter(self._names.ends_in_tag, choices), node["name"]))
        return str(node["name"])


def _is_writer(node: dict[str, Any]) -> bool:
    return "DataSetWriterId" in node or "DataSetWriterName" in node


def _senders(node: dict[str, Any], roles: Roles) -> list[str]:
    return [key for key in roles.sender if names_sender(key, node[key])]


def _join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key
