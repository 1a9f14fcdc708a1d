"""Sparkplug B: births, aliases, sequence numbers, deaths and requests for a rebirth."""

import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from connectors.payloads.notices import Notices
from connectors.payloads.parts import MAX_BYTES, MAX_READINGS, Message, Reading, RefusedError
from connectors.readings.timestamps import LATEST
from connectors.readings.values import quality_code
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant.unit import MAX_TAGS

NAMESPACE = "spBv1.0/"
REBIRTH_INTERVAL = 30 * SECOND

_MILLISECOND = 10**6
_BOOLEAN = 11
_COMPRESSED = "SPBV1.0_COMPRESSED"
_UNANSWERED = 3  # requests for a rebirth, after which people are told
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_CONTROL = re.compile(r"bdSeq$|(Node|Device) Control/|Properties/")
# The specification's field numbers, for the fields that are read. * repeats; | is one of a kind.
_SCHEMA = {
    "Payload": "1 timestamp uint64, 2 metrics *Metric, 3 seq uint64, 4 uuid string, 5 body bytes",
    "Metric": "1 name string, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
    "5 is_historical bool, 7 is_null bool, 9 properties PropertySet, 10 int_value |uint32, "
    "11 long_value |uint64, 12 float_value |float, 13 double_value |double, "
    "14 boolean_value |bool, 15 string_value |string, 18 template_value |Template",
    "PropertySet": "1 keys *string, 2 values *PropertyValue",
    "PropertyValue": "3 int_value uint32, 4 long_value uint64, 5 float_value float, "
    "6 double_value double, 8 string_value string",
    "Template": "2 metrics *Metric, 5 is_definition bool",
}


@cache
def _payload_class() -> Any:
    """Build the message in a pool of its own, so that it suits any release of protobuf."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for title, fields in _SCHEMA.items():
        message = file.message_type.add(name=title)
        if "|" in fields:
            message.oneof_decl.add(name="value")
        for number, name, form in map(str.split, fields.split(",")):
            label = kinds.LABEL_REPEATED if form[0] == "*" else kinds.LABEL_OPTIONAL
            entry = message.field.add(name=name, number=int(number), label=label)
            if (kind := form.lstrip("*|")) in _SCHEMA:
                entry.type, entry.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                entry.type = getattr(kinds, f"TYPE_{kind.upper()}")
            if form[0] == "|":
                entry.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


@dataclass
class Node:
    """What is known of an edge node."""

    seq: int | None = None
    """The next sequence number; None until a birth, and after a death."""
    session: int | None = None
    latest: int = 0
    asked: int = -REBIRTH_INTERVAL
    requests: int | None = None
    """How often a rebirth has been asked for; None while none is needed."""
    births: dict[str, int] = field(default_factory=dict)
    """A checksum of the last birth of the node and of each device."""
    metrics: dict[str, dict[str, int]] = field(default_factory=dict)
    """By device, the data types of the metrics that are tags."""
    aliases: dict[str, dict[str, str]] = field(default_factory=dict)
    """By device, the names behind aliases; empty for metrics that are no tags."""


@dataclass
class Update:
    """What a message says."""

    source: str
    readings: list[Reading] = field(default_factory=list)
    historical: list[Reading] = field(default_factory=list)
    """What the node stored while it was away, which says nothing of the present."""
    birth: bool = False
    death: bool = False
    dead: list[tuple[str, str]] = field(default_factory=list)
    """The sources and names of metrics that have lost their values."""
    problem: RefusedError | None = None


class Sparkplug:
    """Follows the edge nodes that a unit hears."""

    def __init__(self, wanted: Callable[[str, str], bool], notices: Notices) -> None:
        self._wanted, self._notices = wanted, notices
        self.unborn: set[str] = set()
        """The nodes from which a rebirth is needed."""
        self._nodes: dict[str, Node] = {}

    def read(self, message: Message) -> Update:
        levels = message.topic.split("/")
        if len(levels) not in (4, 5) or not re.fullmatch("[ND](BIRTH|DATA|DEATH)", levels[2]):
            return Update("")  # a command, or a host's state
        payload = _parse(message.payload)
        _, group, verb, name, *rest = levels
        key, device = f"{group}/{name}", "".join(rest)
        if key not in self._nodes and len(self._nodes) >= MAX_TAGS:
            raise RefusedError("too_many_tags", f"A unit may hear {MAX_TAGS:,} edge nodes.")
        node = self._nodes.setdefault(key, Node())
        update = Update(_source(key, device), birth=verb.endswith("BIRTH"))
        update.death = verb.endswith("DEATH")
        if verb == "NDEATH":
            if _session(payload) in (node.session, None) or node.session is None:
                update.dead, node.seq = _metrics(key, node, node.metrics), None
                node.births.clear()
                self._need_birth(key, needed=False)  # it is born when it is back
            return update
        if update.birth:
            self._bear(key, node, device, payload, message, update)
        if verb != "NBIRTH":
            _count(key, node, payload, update)
        if verb == "DDEATH":
            update.dead = _metrics(key, node, [device])
            node.births.pop(device, None)
        else:
            _read(node, device, payload, update)
        if verb == "DDATA" and device not in node.metrics and not update.problem:
            text = f"The birth of {update.source!r} has not been seen."
            update.problem = RefusedError("no_birth", text)
        if update.problem or verb == "NBIRTH":
            self._need_birth(key, needed=bool(update.problem))
        return update

    def _need_birth(self, key: str, *, needed: bool) -> None:
        node = self._nodes[key]
        node.requests = (node.requests or 0) if needed else None
        (self.unborn.add if needed else self.unborn.discard)(key)
        if not needed:
            self._notices.end("rebirth", key)

    def requests(self, now: int) -> Iterator[tuple[str, bytes]]:
        """Yield the requests for a rebirth that are due. They are at QoS 0, and may be lost."""
        for key in sorted(self.unborn):
            node = self._nodes[key]
            if abs(now - node.asked) < REBIRTH_INTERVAL:
                continue
            if (node.requests or 0) >= _UNANSWERED:
                self._notices.stand(
                    "rebirth",
                    key,
                    f"{key:.200} does not answer requests for a rebirth, so its values may be "
                    "missing or old. Let plantwatch publish on its NCMD topic, and subscribe to "
                    "its births; or restart the node.",
                )
            node.asked, node.requests = now, (node.requests or 0) + 1
            group, _, name = key.partition("/")
            yield f"{NAMESPACE}{group}/NCMD/{name}", _rebirth(now)

    def _bear(
        self, key: str, node: Node, device: str, payload: Any, message: Message, update: Update
    ) -> None:
        checksum = zlib.crc32(message.payload)
        if node.births.get(device) == checksum and (message.retained or payload.timestamp):
            raise RefusedError("repeated", "This birth has come before.")
        if not device:
            node.seq, node.session = (payload.seq + 1) % 256, _session(payload)
            node.latest = payload.timestamp
            node.aliases.clear()  # its devices are born again too, perhaps with other aliases
            node.births.clear()
        node.births[device] = checksum
        before = node.metrics.get(device, {})
        node.metrics[device], node.aliases[device] = {}, {}
        for name, prefix, metric in _flattened(
            payload.metrics, lambda at, m: m.name and at + m.name
        ):
            wanted = not _CONTROL.match(name) and self._wanted(update.source, name)
            if wanted:
                node.metrics[device][name] = metric.datatype
            if metric.HasField("alias"):
                template = metric.HasField("template_value")
                meant, aliases = name if wanted or template else "", node.aliases[device]
                aliases.setdefault(str(metric.alias), meant)
                aliases[f"{prefix}{metric.alias}"] = meant  # members may count from 1 in each
        update.dead = [(update.source, name) for name in before if name not in node.metrics[device]]

    def save(self) -> Tree:
        return {key: vars(node) for key, node in self._nodes.items()}

    def restore(self, state: Tree, *, same_tags: bool) -> None:
        self._nodes = {key: Node(**saved) for key, saved in state.items()}
        for node in () if same_tags else self._nodes.values():
            node.seq = None  # new tags' aliases come only with a birth
            node.births = {}
        if not same_tags:
            self._notices.end("rebirth")
        self.unborn = {key for key, node in self._nodes.items() if node.requests is not None}


def birth_properties(payload: bytes) -> dict[str, dict[str, object]]:
    """Return what a birth says of each metric, such as its engUnit."""
    metrics = _flattened(_parse(payload).metrics, lambda at, m: m.name and at + m.name)
    return {
        name: {
            key: value
            for key, given in zip(metric.properties.keys, metric.properties.values, strict=False)
            for kind, value in given.ListFields()
            if not isinstance(value, bytes) and not (kind.name == "int_value" and value >= 2**31)
        }
        for name, _, metric in metrics
    }


def _parse(data: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        payload = _payload_class().FromString(data)
        if payload.uuid == _COMPRESSED:
            outer, payload = payload, _payload_class().FromString(_inflated(payload.body))
            for key in ("timestamp", "seq"):
                if outer.HasField(key) and not payload.HasField(key):
                    setattr(payload, key, getattr(outer, key))
    except DecodeError:
        raise RefusedError("malformed", "It is not a Sparkplug B payload.") from None
    if len(payload.metrics) > MAX_READINGS:
        raise RefusedError("too_many_tags", f"It has more than {MAX_READINGS:,} metrics.")
    return payload


def _inflated(body: bytes) -> bytes:
    """GZIP and DEFLATE tell themselves apart, but some senders leave out DEFLATE's header."""
    for bits in (32 + zlib.MAX_WBITS, -zlib.MAX_WBITS):
        stream = zlib.decompressobj(bits)
        with suppress(zlib.error):
            data = stream.decompress(body, MAX_BYTES + 1)
            if len(data) > MAX_BYTES:
                raise RefusedError("too_large", f"It unpacks to over {MAX_BYTES // 2**20} MB.")
            if stream.eof:
                return data
    raise RefusedError("malformed", "It is compressed, but not with GZIP or DEFLATE, or cut short.")


def _source(key: str, device: str) -> str:
    return f"{key}/{device}" if device else key


def _session(payload: Any) -> int | None:
    numbers = (m.long_value or m.int_value for m in payload.metrics if m.name == "bdSeq")
    return next(numbers, None)


def _metrics(key: str, node: Node, devices: Iterable[str]) -> list[tuple[str, str]]:
    return [(_source(key, d), name) for d in devices for name in node.metrics.get(d, ())]


def _count(key: str, node: Node, payload: Any, update: Update) -> None:
    """Check the sequence number, which a node shares with its devices."""
    if node.seq is None:
        update.problem = RefusedError("no_birth", f"The birth of {key!r} has not been seen.")
    elif payload.HasField("seq"):
        if payload.seq != node.seq:
            if 0 < payload.timestamp < node.latest or (payload.seq + 1) % 256 == node.seq:
                return  # delivered again
            text = f"{key!r} went from sequence number {(node.seq - 1) % 256} to {payload.seq}."
            update.problem = RefusedError("sequence_gap", text)
        node.seq, node.latest = (payload.seq + 1) % 256, payload.timestamp


def _flattened(
    metrics: Iterable[Any], naming: Callable[[str, Any], str], prefix: str = ""
) -> Iterator[tuple[str, str, Any]]:
    """Yield each metric with its whole name and its template's, and after it its members."""
    for metric in metrics:
        name = naming(prefix, metric) if isinstance(metric.name, str) else ""
        if name and not metric.template_value.is_definition:
            yield name, prefix, metric
            if metric.HasField("template_value"):
                members = metric.template_value.metrics
                for member in members:  # what holds for a template holds for its members
                    member.timestamp = member.timestamp or metric.timestamp
                    member.is_historical |= metric.is_historical
                    member.is_null |= metric.is_null or not _is_good(metric)
                yield from _flattened(members, naming, f"{name}/")


def _read(node: Node, device: str, payload: Any, update: Update) -> None:
    aliases, types = node.aliases.get(device, {}), node.metrics.get(device, {})

    def naming(prefix: str, metric: Any) -> str:
        if metric.name:
            return f"{prefix}{metric.name}"
        name = aliases.get(f"{prefix}{metric.alias}", aliases.get(str(metric.alias)))
        if name is None and not update.problem:
            text = f"No birth of {update.source!r} has named the alias {metric.alias}."
            update.problem = RefusedError("no_birth", text)
        return name or ""

    for name, _, metric in _flattened(payload.metrics, naming):
        kind = metric.WhichOneof("value")
        if kind == "template_value" or _CONTROL.match(name):
            continue
        time = (metric.timestamp or payload.timestamp) * _MILLISECOND
        if time >= LATEST:
            raise RefusedError("future", "Its time is centuries ahead.")
        known = kind and not metric.is_null and _is_good(metric)
        value = _value(metric, kind, metric.datatype or types.get(name, 0)) if known else None
        found = update.historical if metric.is_historical else update.readings
        found.append(Reading(name, time or None, value))


def _is_good(metric: Any) -> bool:
    """The property Quality is 192 for good, 0 for bad and 500 for stale. Some send words."""
    if not metric.HasField("properties"):
        return True
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    flags = (value for key, value in pairs if key in ("Quality", "quality"))
    codes = (v.int_value or v.long_value or quality_code(str(v.string_value) or "0") for v in flags)
    return all(192 <= code < 256 or code == math.inf for code in codes)


def _value(metric: Any, kind: str, datatype: int) -> object:
    value = getattr(metric, kind)
    if kind == "float_value":  # 0.1, and not 0.10000000149
        return float(str(np.float32(value)))
    if kind in ("int_value", "long_value") and (bits := _SIGNED_BITS.get(datatype)):
        return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    if kind in ("int_value", "long_value") and not datatype:
        # Only the birth tells whether it is large or negative. Some send an Int16 in 16 bits.
        sizes = (16, 32) if kind == "int_value" else (32, 64)
        return None if value.bit_length() in sizes else value
    return value


def _rebirth(now: int) -> bytes:
    payload = _payload_class()(timestamp=max(now, 0) // _MILLISECOND)
    payload.metrics.add(
        name="Node Control/Rebirth",
        timestamp=payload.timestamp,
        datatype=_BOOLEAN,
        boolean_value=True,
    )
    return bytes(payload.SerializeToString())
