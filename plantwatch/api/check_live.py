"""`check --live`: what a plant file takes from its sources just now, and what it ignores."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from connectors.discovery.listening import listen
from connectors.discovery.messages import Survey
from connectors.mqtt.broker import Broker
from connectors.opcua.settings import require_library
from connectors.payloads import Decoder, Message
from connectors.payloads.names import Names
from connectors.plantfile import PlantFile
from connectors.storage.store import Delivery
from connectors.system import run_loop
from monitor.core.errors import blaming, listing, suggest
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.stages.registry import stage_names
from plantwatch.api.arguments import Progress, listening_time
from plantwatch.service.logs import make_log

Json = dict[str, Any]


@dataclass
class _Trial:
    """Stands in for a unit, as far as its samples."""

    decoder: Decoder
    room: asyncio.Event = field(default_factory=asyncio.Event)
    messages: int = 0
    last: int = 0
    origins: dict[str, str] = field(default_factory=dict)
    ignored: list[Json] = field(default_factory=list)
    problems: Counter[tuple[str, str]] = field(default_factory=Counter)
    notices: list[str] = field(default_factory=list)

    def receive(self, delivery: Delivery) -> None:
        message = delivery.message
        self.messages, self.last = self.messages + 1, message.received
        if problem := self.decoder.feed(message):
            self.problems[message.topic, problem] += 1

    async def tell(self, _: str, message: str) -> None:
        self.notices.append(message)

    async def last_time(self) -> None:
        return None


def check_live(file: PlantFile, plant: Plant, span: str | float, progress: Progress | None) -> Json:
    """Run the unit's own decoder on what comes within this time."""
    seconds = listening_time(span) or 0.0
    with blaming(file.path):
        trial = _Trial(Decoder(plant, file.topics))

    async def run() -> None:
        jobs = [_follow_server(file, plant, trial, seconds)] if file.opcua else []
        if not file.opcua or (file.mqtt and file.mqtt.topics):
            jobs.append(_follow_broker(file, plant, trial, seconds))
        waiting = asyncio.gather(*jobs)
        for step in range(50):
            if (await asyncio.wait([waiting], timeout=seconds / 50))[0]:
                break
            if progress:
                progress(step / 50)
        await waiting

    run_loop(run())
    decoder = trial.decoder
    decoder.tick(trial.last + round((plant.input.max_delay + 3) * SECOND))
    samples, tags = decoder.take(), {}
    for tag, column in zip(samples.tags, samples.values.T, strict=True):
        known = column[~np.isnan(column)]
        latest = float(known[-1]) if len(known) else None
        tags[tag] = {"values": len(known), "latest": latest, "from": trial.origins.get(tag)}
    findings = [*decoder.notices.alarms.values(), *(one for _, one in decoder.notices.events)]
    worst = {topic: text for (topic, text), _ in trial.problems.most_common()[::-1]}
    return {
        "seconds": seconds,
        "messages": trial.messages,
        "samples": len(samples),
        "period": samples.period() if len(samples) > 1 else None,
        "tags": tags,
        "missing": [tag for tag, one in tags.items() if not one["values"]],
        "ignored": trial.ignored,
        "rejected": dict(decoder.rejected),
        "problems": worst,
        "notices": [*trial.notices, *(finding.message for finding in findings)],
    }


async def _follow_broker(file: PlantFile, plant: Plant, trial: _Trial, seconds: float) -> None:
    broker, survey, decoder = Broker.of(file.mqtt, file.path), Survey(plant), trial.decoder
    own = {file.topic(leaf) for leaf in ("events", "status", "statistics", *stage_names(plant))}

    def take(message: Message) -> None:
        if message.topic not in own:
            survey.feed(message)
            trial.receive(Delivery(message))

    def requests(now: int) -> list[tuple[str, bytes]]:
        decoder.tick(now)
        due, decoder.requests = decoder.requests, []
        return due

    await listen(broker, seconds, take, requests)
    names, strangers = Names(plant), []
    for one in survey.signals():
        where = f"{one.source} {one.name}".strip()
        if match := names.find(one.source, one.name, one.marks):
            tag = names.tags[match.column]
            if trial.origins.setdefault(tag, where) != where:
                why = f"The tag {tag} comes from {trial.origins[tag]} too."
                trial.ignored.append({"name": one.tag, "from": one.source, "why": why})
        elif not (names.open and len(one.known)):
            strangers.append(one)
    unheard = [tag for tag in plant.inputs if tag not in trial.origins]
    for one in strangers:
        why = _why_ignored(one.tag, names, unheard, text=one.kind == "text")
        trial.ignored.append({"name": one.tag, "from": one.source, "why": why})
    if not survey.topics:
        trial.notices.append(f"No message came on {listing(broker.settings.topics)}.")


async def _follow_server(file: PlantFile, plant: Plant, trial: _Trial, seconds: float) -> None:
    require_library()
    from connectors.opcua import nodes
    from connectors.opcua.server import RefusedError, Server
    from connectors.opcua.subscriber import Subscriber

    assert file.opcua  # noqa: S101 - the caller has looked
    server, alone = Server.of(file.opcua, file.path), len(file.topics) == 1
    async with server.visit() as client:
        spaces = await nodes.Namespaces.of(client)
        tags = await nodes.Tags.find(client, file.opcua, plant, alone=alone)
        values = await nodes.read(client, list(tags.nodes.values()))
        for (column, node), value in zip(tags.nodes.items(), values, strict=True):
            trial.origins[tag := tags.names[column]] = spaces.text(node)
            if value.StatusCode is not None and not value.StatusCode.is_good():
                trial.notices.append(f"{tag} has the status {value.StatusCode.name}.")
        try:
            variables = await nodes.browse(client, spaces, file.opcua.node)
        except RefusedError as error:
            variables = []
            trial.notices.append(f"What is ignored is not listed. {error}")
    names, used = Names(plant), set(tags.nodes.values())
    for one in [one for one in variables if one.node not in used]:
        why = _why_ignored(one.path[-1], names, list(tags.absent))
        trial.ignored.append({"name": one.name, "from": spaces.text(one.node), "why": why})
    trial.room.set()
    source = Subscriber(server, plant, trial, make_log("error"), alone=alone)
    task = asyncio.create_task(source.run())
    await source.tried.wait()
    await asyncio.sleep(0 if source.problem else seconds)
    source.flush()
    trial.notices += [source.problem] if source.problem else []
    task.cancel()
    await asyncio.wait([task])


def _why_ignored(name: str, names: Names, unheard: list[str], *, text: bool = False) -> str:
    if names.is_ignored(name):
        return "It is in input.ignore."
    return "It is no number." if text else f"It is none of the tags.{suggest(name, unheard)}"
