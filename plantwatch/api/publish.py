"""`publish`: playing files into the broker."""

import asyncio
import json
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from connectors.files import open_table
from connectors.mqtt.broker import Broker
from connectors.mqtt.sender import Sender
from connectors.plantfile import read_plant
from connectors.system import run_loop
from monitor.core.errors import InputError, blaming
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.stages.registry import make_stages
from plantwatch.api.arguments import PathLike, Progress, chosen_blocks, data_paths, with_reading
from replay.selection import Selection

GROUP = 500  # messages that may be unconfirmed


def publish(
    data: PathLike | Sequence[PathLike],
    plant: PathLike,
    *,
    speed: float | None = None,
    now: bool = False,
    topic: str | None = None,
    rows: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    reading: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Play files into the plant's broker as flat JSON, and return what was sent.

    `speed` is a multiple of real time; without it, rows go as fast as the broker takes them. They
    keep their times, unless `now` moves the first to the present.
    """
    if speed is not None and not speed > 0:
        raise InputError("The speed must be above 0. Leave it out for as fast as possible.")
    file = read_plant(Path(plant))
    broker = Broker.of(file.mqtt, file.path)
    with blaming(file.path):
        unit = with_reading(file.plant, reading)
        table = open_table(data_paths(data), unit)
        optional = {tag for stage in make_stages(unit).values() for tag in stage.optional_tags}
    selection = Selection.parse(rows, since, until, unit.timezone)

    def blocks() -> Iterator[Samples]:
        shift = None
        for _, block in chosen_blocks(table, selection, progress):
            if shift is None:
                shift = time.time_ns() // 1000 * 1000 - int(block.times[0]) if now else 0
            yield replace(block, times=block.times + shift).select(
                unit.inputs or table.measured, optional
            )

    return run_loop(play_into(broker, samples_topic(broker, topic), blocks(), speed))


def samples_topic(broker: Broker, given: str | None = None) -> str:
    for topic in [given] if given else broker.settings.topics:
        if "+" not in topic and "#" not in topic and not topic.startswith("spBv1.0/"):
            return topic
    raise InputError("Name a topic that has no wildcard and is not Sparkplug's, with --topic.")


def payloads(samples: Samples) -> Iterator[tuple[int, str]]:
    """Yield each sample's time and its flat JSON."""
    for moment, row in zip(samples.times.tolist(), samples.values, strict=True):
        values = [value if math.isfinite(value) else None for value in row.tolist()]
        fields = {"timestamp": iso(moment), **dict(zip(samples.tags, values, strict=True))}
        yield moment, json.dumps(fields, separators=(",", ":"))


async def play_into(
    broker: Broker, topic: str, blocks: Iterable[Samples], speed: float | None
) -> dict[str, Any]:
    """Publish samples when they are due, and wait until the broker has them all."""
    clock = asyncio.get_running_loop().time
    first, last, began, count = 0, 0, 0.0, 0
    async with Sender(broker) as sender:
        group: list[tuple[str, str]] = []
        for last, payload in (pair for block in blocks for pair in payloads(block)):
            if not count:
                first, began = last, clock()
            due = began + (last - first) / SECOND / (speed or math.inf)
            if due > clock() or len(group) >= GROUP:
                await sender.send(group)
                group = []
                await asyncio.sleep(due - clock())
            group.append((topic, payload))
            count += 1
        await sender.send(group)
    span = {"from": iso(first), "until": iso(last)}
    return {"samples": count, "url": broker.settings.url, "topic": topic, **span}
