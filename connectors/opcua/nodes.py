"""A server's variables: finding them, matching them to tags, and reading their values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import numpy as np
from asyncua import Client, ua

from connectors.opcua.server import RefusedError
from connectors.opcua.settings import OpcUaSettings
from connectors.payloads.names import Names
from connectors.readings.assembler import NEVER, Readings
from connectors.readings.values import parse_value
from monitor.core.errors import listing
from monitor.core.samples import fold
from monitor.plant import Plant
from monitor.plant.unit import MAX_TAGS

GROUP = 100  # nodes in a request, which small controllers still take
FEW = 5  # and in one that may need a continuation point for each
MOST_NODES = 100_000
DESCRIBING = ("EngineeringUnits", "InstrumentRange", "EURange")

_OBJECTS = "i=85"
_STANDARD = {ua.NodeId.from_string(f"i={n}") for n in (2253, 23470, 31915)}  # Server, and the like
_HIERARCHICAL, _HAS_PROPERTY = (ua.NodeId.from_string(f"i={n}") for n in (33, 46))

T = TypeVar("T")


@dataclass
class Variable:
    """A node that has a value."""

    node: ua.NodeId
    path: tuple[str, ...]
    """The browse names that lead to it."""
    parents: tuple[ua.NodeId, ...] = ()
    """The nodes of all but the last of those."""
    properties: dict[str, ua.NodeId] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ".".join(self.path)


def groups(items: Sequence[T], size: int = GROUP) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


async def read(
    client: Client, nodes: Sequence[ua.NodeId], attribute: int = ua.AttributeIds.Value
) -> list[ua.DataValue]:
    found = []
    for group in groups(nodes):
        wanted = [ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute)) for node in group]
        both = ua.TimestampsToReturn.Both
        found += await client.uaclient.read(
            ua.ReadParameters(TimestampsToReturn=both, NodesToRead=wanted)
        )
    return found


def content(value: ua.DataValue) -> Any:
    """Return a value, or None if its status is bad or uncertain."""
    good = value.StatusCode is None or not value.StatusCode.value >> 30
    return value.Value.Value if good and value.Value else None


def nanoseconds(moment: datetime | None) -> int:
    """Return NEVER for no time, which may also be sent as the earliest or the latest."""
    return round(moment.timestamp() * 1e6) * 1000 if moment and 1970 < moment.year < 2200 else NEVER


async def server_time(client: Client) -> int:
    (value,) = await read(client, [ua.NodeId.from_string("i=2258")])
    moment = content(value)
    time = nanoseconds(moment if isinstance(moment, datetime) else value.ServerTimestamp)
    return time if time != NEVER else nanoseconds(datetime.now().astimezone())


class Namespaces:
    """A namespace's number may change when its server restarts, and its URI does not."""

    def __init__(self, uris: Sequence[str]) -> None:
        self._uris = list(uris)

    @classmethod
    async def of(cls, client: Client) -> "Namespaces":
        return cls(await client.get_namespace_array() or [])

    def node(self, text: str) -> ua.NodeId | None:
        if text.startswith("nsu="):
            uri, _, rest = text[4:].partition(";")
            if not (known := [one for one in (uri, unquote(uri)) if one in self._uris]):
                return None
            text = f"ns={self._uris.index(known[0])};{rest}"
        space, _, rest = text.partition(";") if text.startswith("ns=") else ("ns=0", "", text)
        if rest.startswith("s="):  # which may hold any sign
            return ua.NodeId(ua.String(rest[2:]), ua.Int16(int(space[3:])), ua.NodeIdType.String)
        try:
            return ua.NodeId.from_string(text)
        except ua.UaError:
            return None

    def text(self, node: ua.NodeId) -> str:
        text, index = node.to_string(), node.NamespaceIndex
        if not 1 < index < len(self._uris):  # the URI of number 1 may name the server's computer
            return text
        uri = "".join(quote(c) if c in ";%" else c for c in self._uris[index])
        return f"nsu={uri};{text.partition(';')[2]}"


async def browse(client: Client, spaces: Namespaces, root: str | None) -> list[Variable]:
    """Return the variables under a node, each by its shortest path."""
    start = spaces.node(root or _OBJECTS)
    name = start and content((await read(client, [start], ua.AttributeIds.BrowseName))[0])
    if not (start and name):
        raise RefusedError(f"It has no node {root}.")
    own = content((await read(client, [start], ua.AttributeIds.NodeClass))[0])
    level = [Variable(start, (name.Name,) if own == ua.NodeClass.Variable else ())]
    found, seen = [one for one in level if one.path], {start, *_STANDARD}
    while level:
        below = []
        for parent, references in zip(level, await _children(client, level), strict=True):
            for reference in references:
                node, leaf = _local(reference.NodeId), reference.BrowseName.Name or ""
                if reference.ReferenceTypeId == _HAS_PROPERTY or leaf in DESCRIBING:
                    parent.properties[leaf] = node
                elif node not in seen and not leaf.startswith("_"):  # a gateway's diagnostics
                    seen.add(node)
                    parents = (*parent.parents, parent.node) if parent.path else ()
                    below.append(child := Variable(node, (*parent.path, leaf), parents))
                    found += [child] if reference.NodeClass == ua.NodeClass.Variable else []
        if len(seen) > MOST_NODES or len(found) > MAX_TAGS:
            raise RefusedError(
                f"It has over {MAX_TAGS:,} variables or {MOST_NODES:,} nodes there. Name the "
                "unit's own node, with --node or opcua.node."
            )
        level = below
    return found


def _local(node: ua.NodeId) -> ua.NodeId:
    return ua.NodeId(node.Identifier, node.NamespaceIndex)


async def _children(client: Client, nodes: list[Variable]) -> list[list[ua.ReferenceDescription]]:
    async def ask(group: Sequence[Variable]) -> list[list[ua.ReferenceDescription]]:
        wanted = [
            ua.BrowseDescription(
                NodeId=one.node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=_HIERARCHICAL,
                IncludeSubtypes=True,
                NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for one in group
        ]
        results = await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=wanted))
        found = []
        for result in results:
            found.append(list(result.References or ()))
            point = result.ContinuationPoint
            while point:
                onward = ua.BrowseNextParameters(False, [point])
                (more,) = await client.uaclient.browse_next(onward)
                found[-1] += more.References or ()
                point = more.ContinuationPoint
        for place, result in enumerate(results if len(group) > 1 else ()):
            if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints:
                (found[place],) = await ask([group[place]])
        return found

    return [references for group in groups(nodes, 50) for references in await ask(group)]


@dataclass
class Tags:
    """A unit's tags on a server."""

    names: tuple[str, ...]
    nodes: dict[int, ua.NodeId]
    """By column."""
    absent: dict[str, str]
    """Why a tag has no node."""
    states: Mapping[int, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    async def find(
        cls, client: Client, settings: OpcUaSettings, plant: Plant, *, alone: bool = True
    ) -> "Tags":
        """Unless the server is the unit's source `alone`, a tag that it lacks is another's."""
        spaces, names = await Namespaces.of(client), plant.inputs or tuple(settings.nodes)
        given = {tag: spaces.node(settings.nodes[tag]) for tag in names if tag in settings.nodes}
        absent = {tag: "its namespace is unknown" for tag, node in given.items() if not node}
        if not names:
            variables = await browse(client, spaces, settings.node)
            values = await read(client, [one.node for one in variables])
            given = {
                one.name: one.node
                for one, value in zip(variables, values, strict=True)
                if isinstance(content(value), int | float | None)
            }
            names = tuple(given)
        elif len(given) < len(names) and (alone or not given):
            matches = _matches(await browse(client, spaces, settings.node), plant)
            for tag in [tag for tag in names if tag not in given]:
                if len(found := matches.get(tag, [])) == 1:
                    given[tag] = found[0].node
                elif found:
                    absent[tag] = f"{listing([one.name for one in found], 3)} all match it"
                elif alone:
                    absent[tag] = "no variable has this name"
        names = tuple(tag for tag in names if tag in given or tag in absent)
        states = {
            column: {fold(word): number for word, number in plant.tags[tag].states.items()}
            for column, tag in enumerate(names)
            if tag in plant.tags
        }
        nodes = {column: node for column, tag in enumerate(names) if (node := given.get(tag))}
        return cls(names, nodes, absent, states)

    def readings(self, columns: Sequence[int], values: Sequence[ua.DataValue]) -> Readings:
        """Return values with their source times, or else the server's, or else NEVER."""
        numbers = list(map(content, values))
        for place, number in enumerate(numbers):
            if isinstance(number, str):
                numbers[place] = parse_value(number, "point", self.states.get(columns[place]))
            elif not isinstance(number, float | int):
                numbers[place] = math.nan
        times = [nanoseconds(value.SourceTimestamp) for value in values]
        for place in [p for p, time in enumerate(times) if time == NEVER] if NEVER in times else ():
            times[place] = nanoseconds(values[place].ServerTimestamp)
        return np.array(columns, np.int64), np.array(times, np.int64), np.array(numbers, float)

    async def current(self, client: Client) -> Readings:
        return self.readings(list(self.nodes), await read(client, list(self.nodes.values())))


def _matches(variables: list[Variable], plant: Plant) -> dict[str, list[Variable]]:
    names, found = Names(plant), dict[str, list[Variable]]()
    for variable in variables:
        if match := names.find("", variable.name):
            found.setdefault(names.tags[match.column], []).append(variable)
    return found
