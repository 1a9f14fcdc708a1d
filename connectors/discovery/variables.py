"""The signals on an OPC UA server."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from asyncua import Client, ua

from connectors.discovery.signals import MOST_VALUES, Signal
from connectors.opcua.history import EARLIEST, History
from connectors.opcua.nodes import (
    DESCRIBING,
    Namespaces,
    Tags,
    Variable,
    browse,
    content,
    read,
    server_time,
)
from connectors.opcua.subscription import Subscription
from connectors.payloads.names import loose
from connectors.readings.assembler import NEVER
from connectors.readings.values import parse_number
from monitor.core.times import SECOND

MOST_WATCHED = 2000  # variables, so as not to burden a controller

_PARTS = ("value", "pv", "sp", "op", "cv", "out", "actualvalue", "processvalue")
_CHOICES = ("EnumStrings", "EnumValues", "TrueState")


async def describe(client: Client, root: str | None) -> list[Signal]:
    """Return the variables under a node, with their present values and what the server says."""
    spaces = await Namespaces.of(client)
    variables = await browse(client, spaces, root)
    nodes = [one.node for one in variables]
    values, notes = (
        await read(client, nodes),
        await read(client, nodes, ua.AttributeIds.Description),
    )
    places = [
        node for one in variables for key, node in one.properties.items() if key in DESCRIBING
    ]
    said: dict[Any, Any] = dict(zip(places, map(content, await read(client, places)), strict=True))
    signals = []
    for one, tag, value, note in zip(variables, _names(variables), values, notes, strict=True):
        device = one.path[: -2 if one.path[-1].lower() in _PARTS else -1]
        signal = Signal(spaces.text(one.node), one.name, ".".join(device), tag, held=True)
        number, text = _as_number(content(value)), getattr(content(note), "Text", "") or ""
        if isinstance(number, int | float):
            signal.values.append(float(number))
        elif number is not None:
            signal.text = number if isinstance(number, str) else f"a {type(number).__name__}"
        signal.discrete = isinstance(number, bool) or any(key in one.properties for key in _CHOICES)
        signal.description = "" if text == one.path[-1] else text
        unit, *spans = (said.get(one.properties.get(key)) for key in DESCRIBING)
        name = getattr(getattr(unit, "DisplayName", None), "Text", unit)
        signal.unit = name if isinstance(name, str) else ""
        signal.range = next(((s.Low, s.High) for s in spans if isinstance(s, ua.Range)), None)
        signals.append(signal)
    return signals


def _as_number(value: Any) -> Any:
    """Some servers give numbers as text.

    >>> _as_number("0"), _as_number("2.5"), _as_number("A")
    (0.0, 2.5, 'A')
    """
    number = parse_number(value, "point") if isinstance(value, str) else None
    return value if number is None else number


def _names(variables: Sequence[Variable]) -> list[str]:
    """Return each browse name, after as much of its path as tells it from the others."""
    lengths = [2 if one.path[-1].lower() in _PARTS else 1 for one in variables]
    while True:
        names = [".".join(one.path[-n:]) for one, n in zip(variables, lengths, strict=True)]
        counts = Counter(map(loose, names))
        clashing = [i for i, name in enumerate(names) if counts[loose(name)] > 1]
        if not (short := [i for i in clashing if lengths[i] < len(variables[i].path)]):
            break
        for place in short:
            lengths[place] += 1
    for number, place in enumerate(clashing, 1):  # the same path, in other namespaces
        names[place] = f"{number}.{names[place]}"
    return names


async def watch(
    client: Client,
    signals: Sequence[Signal],
    seconds: float,
    progress: Callable[[float], None] | None = None,
) -> bool:
    """Add the changes that come within this time. Say whether the server keeps a history."""
    spaces, watched = await Namespaces.of(client), [one for one in signals if one.text is None]
    watched = watched[:: len(watched) // MOST_WATCHED + 1]
    nodes = {c: node for c, one in enumerate(watched) if (node := spaces.node(one.address))}
    tags = Tags(tuple(one.tag for one in watched), nodes, {})
    subscription, clock = Subscription(client, tags), asyncio.get_running_loop().time
    await subscription.start(0.25, 0.025 if len(watched) <= 200 else 0.25)
    began, seen = clock(), set[int]()
    while (left := began + seconds - clock()) > 0:
        with suppress(TimeoutError):
            published, readings, _ = await asyncio.wait_for(subscription.next(), left)
            for column, time, value in zip(*(part.tolist() for part in readings), strict=True):
                if column in seen and len(watched[column].values) < MOST_VALUES:
                    watched[column].times.append(published if time == NEVER else time)
                    watched[column].values.append(value)
                seen.add(column)  # its first value is the present one, and no change
        if progress:
            progress(1 - left / seconds)
    tags.nodes = dict(list(nodes.items())[:50])
    history = History(client, tags)
    newest = (await history.read(await server_time(client) + 86_400 * SECOND, EARLIEST))[1]
    if len(newest) and not any(len(one.times) > 1 for one in watched):  # it is slower than that
        columns, times, _ = await history.read(int(newest.max()), EARLIEST, 20)
        for column in np.unique(columns).tolist():
            watched[column].times = times[columns == column].tolist()
    return bool(len(newest))
