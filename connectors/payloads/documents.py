"""Readings from payloads that are text: JSON of any shape, a bare value, or Influx lines."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from pydantic_core import from_json

from connectors.payloads.names import Names
from connectors.payloads.parts import MAX_DEPTH, MAX_READINGS, Reading, RefusedError
from connectors.readings import vocabulary
from connectors.readings.timestamps import DAY, LATEST, epoch_unit, parse_time, zone_offsets
from connectors.readings.values import is_bad_word, is_good, is_state_word, quality_code
from connectors.readings.vocabulary import word
from monitor.plant import Plant
from monitor.plant.inputs import DateOrder

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_ROLES = {
    name: (role, rank)
    for role, names in {
        "time": vocabulary.TIME,
        "tag": ("displayname", *(name for name in vocabulary.TAG if name != "displayname")),
        "value": vocabulary.VALUE,
        "quality": vocabulary.QUALITY,
    }.items()
    for rank, name in enumerate(names)
}
_LINE = re.compile(
    r'((?:\\.|[^\\ ])++) ((?:\\.|"(?:\\.|[^\\"])*+"|[^\\ "])++)(?: (-?\d{1,19}))?\s*'
)
_PAIR = re.compile(r'((?:\\.|[^\\=,])++)=("(?:\\.|[^\\"])*+"|(?:\\.|[^\\,])*+)(?:,|$)')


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


class Clock:
    """Reads the times in messages. Where one could be two, it is the nearer to `near`."""

    def __init__(self, plant: Plant) -> None:
        self._zone, self._order = plant.timezone, plant.input.date_order
        self.near = 0

    def read(self, stamp: object) -> int:
        time = None
        if isinstance(stamp, str):
            time = self._from_text(stamp)
        elif isinstance(stamp, int | float) and not isinstance(stamp, bool) and 0 <= stamp < 1e20:
            unit = epoch_unit(stamp)
            time = stamp * unit if isinstance(stamp, int) else round(stamp * (unit / 1000)) * 1000
        if time is None or time < -DAY:
            raise RefusedError("bad_time", f"{stamp!r:.60} is not a time.")
        if time >= LATEST:
            raise RefusedError("future", f"Its time, {stamp!r:.60}, is centuries ahead.")
        return time

    def _from_text(self, text: str) -> int | None:
        if re.fullmatch(r"\d{1,19}(\.\d{1,12})?", text):
            return self.read(float(text) if "." in text else int(text))
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            found = self._spelled(text)
        else:
            aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            found = (aware - _EPOCH) // _MICROSECOND * 1000, moment.tzinfo is None
        if found is None:
            return None
        time, local = found
        if not local or self._zone == "UTC" or not 0 <= time < LATEST:
            return time
        first, second = (time - offset for offset in zone_offsets(time, self._zone))
        # In the repeated hour, the first reading holds until the stream has passed it.
        return second if first < second and self.near - first > (second - first) / 4 else first

    def _spelled(self, text: str) -> tuple[int, bool] | None:
        orders: list[DateOrder] = [self._order] if self._order else ["dmy", "mdy"]
        if re.match(r"\d\d?\.", text):
            orders = orders[:1]  # nobody puts the month first between points
        found = {time for order in orders if (time := parse_time(text, order))}
        if len(found) > 1 and not (found := {t for t in found if abs(t[0] - self.near) < 7 * DAY}):
            raise RefusedError(
                "bad_time", f"In {text!r:.60}, day and month are ambiguous. Set input.date_order."
            )
        return min(found, default=None)


@lru_cache(maxsize=256)
def _roles(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Return the keys that may have a role, the likeliest first. T, V and Q are tags."""
    found = [(_ROLES[word(k)], k) for k in keys if word(k) in _ROLES and k not in ("T", "V", "Q")]
    return [(role, key) for (role, _), key in sorted(found)]


class Document:
    """The readings in one payload."""

    def __init__(self, content: object, names: Names, clock: Clock, plant: Plant) -> None:
        self.readings: list[Reading] = []
        self.partial = False
        """Whether its format may leave out the tags that have not changed."""
        self.time_key: str | None = None
        """The key of its time, if it is one flat object with nothing but values besides."""
        self.idle = False
        """Whether it is of a kind that carries no data, such as a keep-alive."""
        self._names, self._clock, self._settings = names, clock, plant.input
        if isinstance(content, dict | list):
            self._walk(content, "", None, 0, good=True)
        elif isinstance(content, str) and "=" in content and " " in content:
            self._walk(list(_influx_lines(content)), "", None, 0, good=True)
        else:
            self._add("", None, content)

    def _add(self, name: str, time: int | None, value: object) -> None:
        self.partial |= not name
        self.readings.append(Reading(name, time, value))
        if len(self.readings) > MAX_READINGS:
            raise RefusedError("too_many_tags", f"It has more than {MAX_READINGS:,} values.")

    def _walk(self, node: object, path: str, time: int | None, depth: int, *, good: bool) -> None:
        if not isinstance(node, dict | list):
            self._add(path, time, node if good else None)
        elif depth >= MAX_DEPTH:
            raise RefusedError("too_deep", f"It is nested more than {MAX_DEPTH} deep.")
        elif len(node) > MAX_READINGS or len(path) > 2000:
            raise RefusedError("too_many_tags", "It has too many values, or too long a name.")
        elif isinstance(node, dict):
            self._object(node, path, time, depth + 1, good=good)
        else:
            for item in node:
                if isinstance(item, dict | list):
                    self._walk(item, path, time, depth + 1, good=good)

    def _parts(self, node: dict[str, Any]) -> dict[str, str]:
        """Return the keys that hold the object's time, tag, value and quality."""
        keys = tuple(node)
        parts: dict[str, str] = {}
        for role, key in (_roles if len(keys) < 200 else _roles.__wrapped__)(keys):
            if not self._names.is_tag(key) and (role != "tag" or isinstance(node[key], str)):
                parts.setdefault(role, key)
        if self._settings.time_column in node:
            parts["time"] = str(self._settings.time_column)
        if "Body" in node and "Type" in node:  # an OPC UA variant
            parts["value"] = "Body"
        if "value" in parts and any(self._names.is_tag(key) for key in keys):
            del parts["value"]
        return parts

    def _object(
        self, node: dict[str, Any], path: str, time: int | None, depth: int, *, good: bool
    ) -> None:
        kind = node.get("MessageType")
        if (
            isinstance(kind, str)
            and kind.startswith("ua-")
            and not kind.endswith(("data", "frame"))
        ):
            self.idle = True
        if kind == "ua-metadata" or (self.idle and kind):
            self.idle = True
            return
        parts = self._parts(node)
        if "time" in parts:
            time = self._time(node, parts["time"])
        leaf = "value" in parts or self._is_valueless(node, parts, path)
        if "quality" in parts:
            good = good and self._is_good(node[parts["quality"]], parts["quality"], leaf=leaf)
        if leaf:
            if "tag" in parts and not self._names.ends_in_tag(path):
                self.partial, path = True, _join(path, node[parts["tag"]])
            self._walk(node.get(parts.get("value", "")), path, time, depth, good=good)
            return
        for name, child in self._children(node, parts, path):
            self._walk(child, name, time, depth, good=good)
        if depth == 1 and not self.partial and not {"quality", "value"} & parts.keys():
            flat = not any(isinstance(child, dict | list) for child in node.values())
            self.time_key = parts.get("time") if flat and "date" not in node else None

    def _time(self, node: dict[str, Any], key: str) -> int:
        stamp = node[key]
        day = node.get("date") or node.get("Date")
        if day and isinstance(stamp, str) and re.match(r"\d\d?:", stamp):
            stamp = f"{day} {stamp}"
        return self._clock.read(stamp)

    def _is_valueless(self, node: dict[str, Any], parts: dict[str, str], path: str) -> bool:
        """OPC UA leaves the value out of a bad reading."""
        described = "quality" in parts and (bool(path) or "tag" in parts or len(node) <= 3)
        if not described or len(node) > 9 or len(_roles(tuple(node))) < len(node):
            return False
        return not any(map(self._names.is_tag, node))

    def _children(
        self, node: dict[str, Any], parts: dict[str, str], path: str
    ) -> Iterator[tuple[str, object]]:
        if isinstance(node.get("fields"), dict) and isinstance(node.get("name"), str):
            self.partial = True
            yield self._telegraf_name(node), node["fields"]
            return
        for key in ("Messages", "Payload"):  # OPC UA, whose other keys are headers
            if isinstance(node.get(key), dict | list):
                self.partial |= key == "Payload" and node.get("MessageType") != "ua-keyframe"
                yield path, node[key]
                return
        taken = parts.get("time"), parts.get("quality")
        for key, child in node.items():
            if key in taken and (key == taken[0] or not self._names.open):
                continue
            holder = isinstance(child, dict | list) and key.lower() in vocabulary.WRAPPERS
            yield (path if holder else _join(path, key)), child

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

    def _is_good(self, flag: object, key: str, *, leaf: bool) -> bool:
        if isinstance(flag, dict):  # an OPC UA status in full
            flag = flag.get("Code", flag.get("Symbol", 0))
        text = "" if flag is None else str(flag)[:100]
        code = quality_code(text)
        if not leaf:  # here it may be anything, such as a machine's status
            return not (2**30 <= code < 2**32 or (isinstance(flag, str) and is_bad_word(text)))
        if code == -1 and word(key) == "status":
            return not (is_bad_word(text) or is_state_word(text))
        return is_good(code, key, self._settings.good_quality)


def _join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key


def _influx_lines(text: str) -> Iterator[dict[str, object]]:
    """Turn Influx's line protocol, Telegraf's default, into Telegraf's JSON."""
    for line in text.splitlines():
        if not line.strip() or line.startswith("#"):
            continue
        if not (found := _LINE.fullmatch(line)) or not _PAIR.match(found[2]):
            raise RefusedError("malformed", "It is neither JSON nor Influx's line protocol.")
        name, *labels = re.split(r"(?<!\\),", found[1], maxsplit=1)
        fields = {key: _influx_value(value) for key, value in _pairs(found[2])}
        metric = {"name": _unescaped(name), "tags": dict(_pairs("".join(labels))), "fields": fields}
        yield {**metric, "timestamp": int(found[3])} if found[3] else {**metric}


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    position = 0
    while found := _PAIR.match(text, position):
        yield _unescaped(found[1]), _unescaped(found[2])
        position = found.end()


def _influx_value(text: str) -> object:
    if text in ("t", "T", "f", "F"):
        return text in "tT"
    return text[:-1] if re.fullmatch(r"-?\d+[iu]", text) else text.strip('"')


def _unescaped(text: str) -> str:
    return re.sub(r'\\([ ,="\\])', r"\1", text)
