"""Readings from payloads that are text: JSON of any shape, a bare value, or Influx lines."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic_core import from_json

from connectors.payloads import quality
from connectors.payloads.clock import Clock, is_null
from connectors.payloads.influx import influx_lines
from connectors.payloads.names import Names
from connectors.payloads.parts import MAX_DEPTH, MAX_READINGS, Reading, RefusedError
from connectors.payloads.quality import Quality, companions, looks_like_quality
from connectors.readings import vocabulary
from connectors.readings.vocabulary import word
from monitor.plant import Plant

_DEVICES = """device deviceid devicename deveui asset assetid assetname machine machineid equipment
equipmentid station stationid plc slaveid serialnumber publisherid datasetwriterid
datasetwritername"""
_LABELS = ("source", "host", "location", "line", "site", "area")
_TYPED = ("doubleValue", "integerValue", "booleanValue", "stringValue", "nullValue")  # SiteWise's
_KINDS: dict[str, type | tuple[type, ...]] = {"tag": str, "label": str, "device": (str, int)}
_HOLDERS = (*vocabulary.WRAPPERS, "entries", "vals", "records")
_DESCRIBING = ("type", "uatype", "datatype", "sourcepicoseconds", "serverpicoseconds")
_STATUS_CODE = 19  # OPC UA's type of a status, which stands in for a bad value
_ROLES = {
    name: (role, rank)
    for role, names in {
        "time": vocabulary.TIME,
        "tag": dict.fromkeys(("displayname", "propertyalias", *vocabulary.TAG, "propertyid")),
        "value": (*vocabulary.VALUE, "propertyvalues"),
        "quality": quality.KEYS,
        "device": _DEVICES.split(),
        "label": _LABELS,
    }.items()
    for rank, name in enumerate(names)
}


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


@lru_cache(maxsize=256)
def _roles(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Return the keys that may have a role, the likeliest first. T, V and Q are tags."""
    found = [(_ROLES[word(k)], k) for k in keys if word(k) in _ROLES and k not in ("T", "V", "Q")]
    return [(role, key) for (role, _), key in sorted(found)]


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
        self._names, self._clock, self._settings = names, clock, plant.input
        self._quality = judge
        if isinstance(content, str) and "=" in content and " " in content:
            content = list(influx_lines(content))
        self._walk(content, "", _Place())

    def _walk(self, node: object, path: str, place: _Place) -> None:
        if not isinstance(node, dict | list):
            self.partial |= not path
            value = node if place.good else None
            self.readings.append(Reading(path, place.time, value, place.device, place.labels))
            if len(self.readings) > MAX_READINGS:
                raise RefusedError("too_many_tags", f"It has more than {MAX_READINGS:,} values.")
        elif place.depth >= MAX_DEPTH:
            raise RefusedError("too_deep", f"It is nested more than {MAX_DEPTH} deep.")
        elif len(node) > MAX_READINGS or len(path) > 2000:
            raise RefusedError("too_many_tags", "It has too many values, or too long a name.")
        elif isinstance(node, dict):
            self._object(node, path, place._replace(depth=place.depth + 1))
        else:
            place = place._replace(depth=place.depth + 1)
            for item in node:
                if isinstance(item, dict | list):
                    self._walk(item, path, place)

    def _parts(self, node: dict[str, Any]) -> dict[str, list[str]]:
        """Return the keys that hold the object's time, tag, value and so on, the best first."""
        keys = tuple(node)
        parts: dict[str, list[str]] = {}
        for role, key in (_roles if len(keys) < 200 else _roles.__wrapped__)(keys):
            if role not in ("time", "value") and (
                not isinstance(node[key], _KINDS.get(role, object)) or self._names.is_ignored(key)
            ):
                continue
            if not self._names.is_tag(key):
                parts.setdefault(role, []).append(key)
        if self._settings.time_column in node:
            parts["time"] = [str(self._settings.time_column)]
        for key in self._quality.named:
            if key in node and key not in parts.setdefault("quality", []):
                parts["quality"].append(key)
        if "Body" in node and "Type" in node:  # an OPC UA variant
            parts["value"] = ["Body"]
        elif "values" in node and ("propertyId" in node or "propertyAlias" in node):  # SiteWise
            parts["value"] = ["values"]
        elif len(node) == 1 and keys[0] in _TYPED:
            parts["value"] = [keys[0]]
        if "value" in parts and any(self._names.is_tag(key) for key in keys):
            del parts["value"]
        return parts

    def _object(self, node: dict[str, Any], path: str, place: _Place) -> None:
        kind = node.get("MessageType")
        kind = kind[3:] if isinstance(kind, str) and kind.startswith("ua-") else ""
        if kind not in ("", "data", "keyframe", "deltaframe", "event", "keepalive"):
            self.idle = True  # metadata, or a publisher's status
            return
        parts = self._parts(node)
        leaf = "value" in parts or self._is_valueless(node, parts, path)
        place = self._entered(node, parts, place, leaf=leaf)
        writer = "DataSetWriterId" in node or "DataSetWriterName" in node
        if kind == "keepalive" or (writer and "Payload" not in node and "Timestamp" in node):
            self.idle = True
            self.frames += [(place.device, "keepalive")] if place.good else []
        elif leaf:
            self._leaf(node, parts, path, place)
        elif isinstance(node.get("fields"), dict) and isinstance(node.get("name"), str):
            self._telegraf(node, place)
        elif isinstance(node.get("Messages"), dict | list):  # OPC UA, whose other keys are headers
            self._walk(node["Messages"], path, place)
        elif isinstance(node.get("Payload"), dict | list):
            self.partial |= kind != "keyframe"
            self.frames.append((place.device, kind))
            self._walk(node["Payload"], path, place)
        else:
            self._members(node, parts, path, place)

    def _entered(
        self, node: dict[str, Any], parts: dict[str, list[str]], place: _Place, *, leaf: bool
    ) -> _Place:
        """Add what an object says of the values in it."""
        if not parts.keys() - {"value"}:
            return place
        inner = place.time is not None or place.depth > 1
        key = next((k for k in parts.get("time", ()) if not is_null(node[k], inner=inner)), None)
        flags = [self._quality.is_good(k, node[k], leaf=leaf) for k in parts.get("quality", ())]
        labels = [*parts.get("label", ()), *(() if leaf else parts.get("tag", ()))]
        devices = parts.get("device", [])
        self.label_keys += devices + labels
        return _Place(
            place.time if key is None else self._time(node, key),
            place.good and all(flags),
            (*place.device, *(str(node[key])[:200] for key in devices)),
            (*place.labels, *(node[key][:200] for key in labels)),
            place.depth,
        )

    def _leaf(
        self, node: dict[str, Any], parts: dict[str, list[str]], path: str, place: _Place
    ) -> None:
        if "tag" in parts and not self._names.ends_in_tag(path):
            self.partial, path = True, self._named(node, parts["tag"], path)
        key = parts.get("value", [""])[0]
        status = node.get("UaType", node.get("Type")) == _STATUS_CODE
        self._look_for_quality(node, parts, leaf=True)
        self._walk(None if status or key == "nullValue" else node.get(key), path, place)

    def _named(self, node: dict[str, Any], keys: list[str], path: str) -> str:
        """Name a reading. It may have both a name and an id, and the plant may use either."""
        names = [_join(path, node[key]) for key in keys]
        if len(names) == 1 or self._names.open:
            return names[0]
        return next(filter(self._names.ends_in_tag, names), names[0])

    def _members(
        self, node: dict[str, Any], parts: dict[str, list[str]], path: str, place: _Place
    ) -> None:
        keys = tuple(node)
        paired = (companions if len(keys) < 200 else companions.__wrapped__)(keys)
        paired = {key: tag for key, tag in paired.items() if not self._names.is_tag(key)}
        bad = {
            tag
            for key, tag in paired.items()
            if not self._names.is_ignored(key)
            and not self._quality.is_good(key, node[key], leaf=True, ending=key[len(tag) :])
        }
        taken = {*parts.get("time", ())[:1], *parts.get("device", ()), *paired}
        # With no tags named, a number under a word such as "status" may be a tag.
        taken.update(k for k in parts.get("quality", ()) if not self._may_be_tag(k, node[k]))
        self._look_for_quality(node, {**parts, "paired": list(paired)}, leaf=False)
        for key, child in node.items():
            if key not in taken:
                holder = isinstance(child, dict | list) and key.lower() in _HOLDERS
                within = place._replace(good=False) if key in bad else place
                self._walk(child, path if holder else _join(path, key), within)
        if place.depth == 1 and not (self.partial or paired or "quality" in parts):
            flat = not any(isinstance(child, dict | list) for child in node.values())
            timed = place.time is not None and "date" not in node
            self.time_key = parts["time"][0] if flat and timed else None

    def _may_be_tag(self, key: str, flag: object) -> bool:
        number = isinstance(flag, int | float) and not isinstance(flag, bool)
        code = flag == 192 or key in self._quality.named
        return self._names.open and number and not code

    def _look_for_quality(
        self, node: dict[str, Any], parts: dict[str, list[str]], *, leaf: bool
    ) -> None:
        known = {key for keys in parts.values() for key in keys}
        for key, flag in node.items():
            if key in known or not looks_like_quality(key[:100], leaf=leaf):
                continue
            if flag in (None, "") or isinstance(flag, dict | list | float):
                continue
            if not (self._names.ends_in_tag(key) or self._names.is_ignored(key)):
                self._quality.doubt(key, flag)

    def _time(self, node: dict[str, Any], key: str) -> int:
        stamp = node[key]
        day = node.get("date") or node.get("Date")
        if day and isinstance(stamp, str) and re.match(r"\d\d?:", stamp):
            stamp = f"{day} {stamp}"
        return self._clock.read(stamp)

    def _is_valueless(self, node: dict[str, Any], parts: dict[str, list[str]], path: str) -> bool:
        """A bad reading may come with no value, or with a status in its place."""
        if len(node) > 20 or any(map(self._names.is_tag, node)):
            return False
        if path and node.keys() <= {"Code", "Symbol"}:
            return self._names.ends_in_tag(path)
        if "quality" not in parts and not (path and "UaType" in node):
            return False
        if any(isinstance(node.get(key), dict | list) for key in ("Payload", "Messages", "fields")):
            return False
        known = {key for keys in parts.values() for key in keys}
        others = [key for key in node if key not in known and word(key) not in _DESCRIBING]
        if not others:
            return bool(path) or "tag" in parts or len(node) <= 3
        name = self._named(node, parts["tag"], path) if "tag" in parts else path
        return self._names.ends_in_tag(name)

    def _telegraf(self, node: dict[str, Any], place: _Place) -> None:
        self.partial, fields = True, node["fields"]
        tags = node["tags"] if isinstance(node.get("tags"), dict) else {}
        parts, words = self._parts(tags), [word(key) for key in tags]
        flags = [self._quality.is_good(k, tags[k], leaf=True) for k in parts.get("quality", ())]
        apart = {*parts.get("quality", ()), *parts.get("device", ())}
        labels = [k for k, w in zip(tags, words, strict=True) if w not in vocabulary.UNIT]
        place = place._replace(
            good=place.good and all(flags),
            device=(*place.device, *(str(tags[key])[:200] for key in parts.get("device", ()))),
            labels=(*place.labels, *(str(tags[k])[:200] for k in labels[:20] if k not in apart)),
        )
        name = self._telegraf_name(node)
        # A read that failed has only its quality, and a label that tells the tag.
        if (only := self._parts(fields)).get("quality") == list(fields) and only:
            name = next(filter(self._names.ends_in_tag, place.labels), name)
            self._walk(None, name, place)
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


def _join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key
