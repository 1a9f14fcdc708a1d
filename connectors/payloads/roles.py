"""Which keys of a JSON object hold its time, its value, its quality, its device and so on."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from connectors.payloads import quality
from connectors.payloads.names import Names
from connectors.readings import vocabulary
from connectors.readings.values import SWITCHES
from connectors.readings.vocabulary import word
from monitor.plant.inputs import InputSettings

HOLDERS = (*vocabulary.WRAPPERS, "entries", "vals", "records")

_DEVICES = """device deviceid devicename deveui asset assetid assetname machine machineid equipment
equipmentid station stationid plc slaveid serialnumber publisherid datasetwriterid
datasetwritername"""
_ROLES = {
    name: (role, rank)
    for role, names in {
        "time": vocabulary.TIME,
        "tag": dict.fromkeys(
            ("displayname", "propertyalias", *vocabulary.TAG, "propertyid", "datapointid")
        ),
        "value": (*vocabulary.VALUE, "propertyvalues", "propertyvalue"),
        "quality": quality.KEYS,
        "device": _DEVICES.split(),
        "label": ("source", "host", "location", "line", "site", "area"),
    }.items()
    for rank, name in enumerate(names)
}
_KINDS: dict[str, type | tuple[type, ...]] = {
    "tag": str,
    "label": str,
    "device": (str, int),
    "sender": (str, int),
    "about": dict,
}
_SENDER = re.compile(
    r"(?:dev|device|sensor|node|gateway|client|meter|module|controller|logger|thing|machine|unit|"
    r"line|pump|motor|tank|inverter|turbine|room|zone|anlage|gerät|maschine|src|channel|"
    r"(slave|serial|sn|mac|imei|eui|addr|address))(id|no|nr|number|address|eui|name)?|id"
)
_ABOUT = re.compile(r"meta(data)?|header|tags|identifiers|source|(end)?device(info|ids)?")
_TYPED = ("doubleValue", "integerValue", "booleanValue", "stringValue", "nullValue")  # SiteWise's
_FEW_DEVICES = 1000  # a larger "id" numbers the messages
_MOST_KEYS, _MOST_SHAPES = 200, 256  # of the objects that are remembered

Keys = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Roles:
    """An object's keys by what they hold, the likeliest first."""

    time: Keys = ()
    tag: Keys = ()
    value: Keys = ()
    quality: Keys = ()
    device: Keys = ()
    label: Keys = ()
    sender: Keys = ()
    """Further words for where it is from, if their values pass `names_sender`."""
    about: Keys = ()
    """Objects that describe the values beside them."""
    flags: Keys = ()
    """Objects with a quality for each name."""
    other: Keys = ()
    """Those with no role that are neither tags nor to be ignored."""
    tagged: bool = False
    """Whether any key is a tag."""


def roles_of(node: dict[str, Any], names: Names, settings: InputSettings) -> Roles:
    """Go by the keys and their types, as few shapes come again and again, then by the values."""
    shape = (*node, *map(type, node.values()))
    roles: Roles | None = names.shapes.get(shape)
    if roles is None:
        roles = _by_shape(node, names, settings)
        if len(names.shapes) >= _MOST_SHAPES:
            names.shapes.clear()
        if len(node) < _MOST_KEYS:
            names.shapes[shape] = roles
    if roles.value:
        numbered = type(node.get("id")) is int and names.is_tag(str(node["id"]))
        return replace(roles, tag=("id",), sender=()) if numbered else roles
    if "Q" in node and node.keys() == {"V", "Q", "T"} and not roles.tagged:
        timed = len(str(node["T"]).partition(".")[0]) > 9  # and so no temperature
        return Roles(time=("T",), value=("V",), quality=("Q",)) if timed else roles
    keys = (*roles.quality, *(node.keys() & {"qualities"}))
    if flags := tuple(key for key in keys if _has_flags_by_name(node, key)):
        rest = tuple(key for key in roles.quality if key not in flags)
        return replace(roles, flags=flags, quality=rest)
    return roles


def _by_shape(node: dict[str, Any], names: Names, settings: InputSettings) -> Roles:
    parts: defaultdict[str, list[str]] = defaultdict(list)
    keys = tuple(node)
    for role, key in (_by_word if len(keys) < _MOST_KEYS else _by_word.__wrapped__)(keys):
        fits = isinstance(node[key], _KINDS.get(role, object)) and not names.is_ignored(key)
        if (fits or role in ("time", "value")) and not names.is_tag(key):
            parts[role].append(key)
    if settings.time_column in node:
        parts["time"] = [str(settings.time_column)]
    parts["quality"] += (k for k in settings.quality if k in node and k not in parts["quality"])
    if "Body" in node and "Type" in node:  # an OPC UA variant
        parts["value"] = ["Body"]
    elif "values" in node and ("propertyId" in node or "propertyAlias" in node):  # SiteWise
        parts["value"] = ["values"]
    elif len(node) == 1 and keys[0] in _TYPED:
        parts["value"] = [keys[0]]
    if tagged := any(map(names.is_tag, keys)):
        parts["value"] = []
    # Beside one value, a unit is its engineering unit. Among many, a channel is a radio's.
    taken = {*parts["device"], *parts["label"], *parts["tag"][: 1 if parts["value"] else None]}
    vague = "unit" if parts["value"] or (parts["quality"] and not tagged) else "channel"
    parts["sender"] = [k for k in parts["sender"] if k not in taken and k.lower() != vague]
    known = {key for some in parts.values() for key in some}
    others = (key for key in keys if key not in known and not names.is_tag(key))
    parts["other"] = [k for k in others if not (names.ends_in_tag(k) or names.is_ignored(k))]
    return Roles(**{role: tuple(some) for role, some in parts.items()}, tagged=tagged)


@lru_cache(maxsize=_MOST_SHAPES)
def _by_word(keys: Keys) -> list[tuple[str, str]]:
    """Return the keys that may have a role, the likeliest first. T, V and Q are tags."""
    words = {key: word(key) for key in keys if key not in ("T", "V", "Q")}
    found = sorted((_ROLES[name], key) for key, name in words.items() if name in _ROLES)
    return [
        *((role, key) for (role, _), key in found),
        *(("sender", key) for key, name in words.items() if _SENDER.fullmatch(name)),
        *(("about", key) for key, name in words.items() if _ABOUT.fullmatch(name)),
    ]


def names_sender(key: str, value: str | int) -> bool:
    """Whether a value can be a device's name. "pump": "on" and "pump": 1 are a state."""
    bare = key.lower() == "id"
    if isinstance(value, str):
        return 0 < len(value) < (20 if bare else 200) and value.lower() not in SWITCHES
    if isinstance(value, bool):
        return False
    if bare or key.lower() == "channel":
        return value < _FEW_DEVICES
    return bool((found := _SENDER.fullmatch(word(key))) and found.lastindex)


def _has_flags_by_name(node: dict[str, Any], key: str) -> bool:
    if not (isinstance(flags := node[key], dict) and flags):
        return False
    holders = (node[k] for k in node if k.lower() in HOLDERS and isinstance(node[k], dict))
    return any(flags.keys() <= holder.keys() for holder in (*holders, node))
