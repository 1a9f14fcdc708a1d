"""`init` from a broker or an OPC UA server: finding what it has."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from connectors.discovery.listening import listen
from connectors.discovery.messages import Heard, Survey, filters, named
from connectors.discovery.signals import Signal, usual_period
from connectors.mqtt.broker import Broker
from connectors.mqtt.settings import PORTS, MqttSettings
from connectors.opcua.settings import SCHEME, OpcUaSettings, require_library
from connectors.payloads import Message
from connectors.payloads.sparkplug import NAMESPACE
from connectors.system import run_loop
from connectors.writing import write_file
from monitor.core.errors import InputError, listing
from monitor.core.times import format_duration
from monitor.plant import Plant
from monitor.plant.unit import MAX_TAGS
from plantwatch.api.arguments import Progress
from plantwatch.api.init import plant_text
from plantwatch.api.init.proposal import Proposal

Json = dict[str, Any]

_OWN = ("plantwatch/", f"{NAMESPACE}STATE/")


def discover(
    url: str,
    target: Path,
    plant: Plant,
    connection: Mapping[str, Any],
    seconds: float | None,
    progress: Progress | None,
    *,
    split: bool,
    force: bool,
) -> Json:
    """Write the plant file, or with `split` one for each device, and return a summary."""
    if target.is_dir():
        raise InputError(f"{target}: It is a folder. Name a file to write.")
    if not (force or split):
        plant_text.refuse_to_replace(target)
    table = {"url": url} | {
        key: _from_beside(target, value) if key.endswith("_file") else value
        for key, value in connection.items()
    }
    scheme = url.partition(":")[0].lower()
    if scheme not in (SCHEME, *PORTS):
        raise InputError("An address starts with mqtt://, mqtts://, ws://, wss:// or opc.tcp://.")
    known = (OpcUaSettings if scheme == SCHEME else MqttSettings).model_fields
    if strange := [key.replace("topics", "topic") for key in table if key not in known]:
        raise InputError(f"--{strange[0].replace('_', '-')} does not go with {scheme}://.")
    if scheme == SCHEME:
        whole = _browse(table, target, plant, seconds or 10.0, progress)
    else:
        whole = _listen(table, target, plant, seconds or 30.0, progress)
    if not whole.tags:
        reasons = listing([f"{tag} ({why})" for tag, why in whole.left_out.items()], 5)
        raise InputError(f"{url}: Nothing there is a measurement. It has {reasons}.")
    if len(whole.tags) > MAX_TAGS and not (split and whole.devices):
        raise InputError(f"{url}: It has over {MAX_TAGS:,} tags. Give --topic, or --split.")
    proposals = {target: whole}
    if split and whole.devices:
        proposals = {}
        for device, label in whole.devices.items():
            name = f"{plant.name}-{label}"
            proposals[target.with_name(f"{name}.toml")] = _of_device(whole, device, name)
    texts = {path: proposal.text() for path, proposal in proposals.items()}
    for path, text in texts.items() if not force else ():
        plant_text.refuse_to_replace(path, text)
    for path, text in texts.items():
        write_file(path, text.encode())
    return {"output": str(next(iter(texts))), "files": list(map(str, texts)), **whole.summary()}


def _from_beside(target: Path, file: str | os.PathLike[str]) -> str:
    """Turn a path as the user gave it into one that holds from the plant file."""
    path, folder = Path(file).expanduser().absolute(), target.absolute().parent
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _listen(
    table: Json, target: Path, plant: Plant, seconds: float, progress: Progress | None
) -> Proposal:
    table = table | {"topics": list(table.get("topics") or ["#"])}
    broker, survey = Broker.of(MqttSettings.parse(table, ["mqtt"]), target), Survey(plant)

    def take(message: Message) -> None:
        if not message.topic.startswith(_OWN):
            survey.feed(message)

    asking = survey.sparkplug.requests if plant.input.rebirth else lambda _: ()
    run_loop(listen(broker, seconds, take, asking, progress))
    signals, took = survey.signals(), format_duration(seconds)
    notes = [f"{topic} is left out. {why}" for topic, why in survey.unreadable.items()][:20]
    notes += [
        f"The Sparkplug node {node} sent no birth, which has its names. Restart it while `init` "
        "listens, or let plantwatch publish on its NCMD topic."
        for node in sorted(survey.sparkplug.unborn)
    ]
    if not signals:
        advice = "Listen for longer with --for, and check --topic and the broker's access list."
        heard = f"No value came on {listing(table['topics'])} within {took}."
        raise InputError(f"{table['url']}: {heard} {' '.join(notes[:3]) or advice}")
    styles = Counter(one.style for one in signals if len(one.known))
    count = sum(survey.topics.values())
    origin = f"{count:,} messages in {took}: {listing(list(styles))}"
    found = Proposal(plant, "mqtt", table, signals, usual_period(signals), origin, notes)
    found.facts = {"messages": count, "formats": list(styles)}
    found.topics = list(survey.topics)
    return _with_topics(found)


def _with_topics(found: Proposal) -> Proposal:
    found.table = found.table | {
        "topics": filters({one.address for one in found.tags.values()}, found.topics)
    }
    return found


def _of_device(whole: Proposal, device: str, name: str) -> Proposal:
    signals: Sequence[Signal] = [one for one in whole.signals if one.device == device]
    part = replace(whole, plant=whole.plant.changed(name=name), signals=signals)
    part.period = usual_period(signals) or whole.period
    if whole.kind == "opcua":
        part.signals = [replace(one, tag=one.name.removeprefix(f"{device}.")) for one in signals]
        return part
    # Other devices may share its topics, and its names must differ from theirs.
    topics = _with_topics(part).table["topics"]
    heard = [one for one in whole.signals if isinstance(one, Heard)]
    shared = {one.address for one in signals} | {
        one.address for one in heard if filters([one.address], ())[0] in topics
    }
    renamed = named([one for one in heard if one.address in shared])
    return replace(part, signals=[one for one in renamed if one.device == device])


def _browse(
    table: Json, target: Path, plant: Plant, seconds: float, progress: Progress | None
) -> Proposal:
    require_library()
    from connectors.discovery import variables
    from connectors.opcua.server import Server, sends_password_openly

    async def look() -> Proposal:
        secured, notes = await _secure(table, target)
        server = Server.of(OpcUaSettings.parse(secured, ["opcua"]), target)
        async with server.visit() as client:
            if sends_password_openly(server, client):
                notes.append("The password travels unencrypted. Switch on the server's security.")
            if not (signals := await variables.describe(client, server.settings.node)):
                raise InputError(f"{table['url']}: It has no variables there. Try another --node.")
            recorded = await variables.watch(client, signals, seconds, progress)
        origin = f"{len(signals):,} variables, watched for {format_duration(seconds)}"
        found = Proposal(plant, "opcua", secured, signals, usual_period(signals), origin, notes)
        found.facts = {"history": recorded}
        return found

    return run_loop(look())


async def _secure(table: Json, target: Path) -> tuple[Json, list[str]]:
    """Choose the session's security, and put the certificates for it beside the plant file."""
    from connectors.opcua import certificates
    from connectors.opcua.server import MODES, Server

    bare = Server(OpcUaSettings.parse({"url": table["url"]}, ["opcua"]))
    with bare.explaining():
        endpoints = await bare.endpoints()
    offered = {name: e for e in endpoints[::-1] for name in MODES if MODES[name] == e.SecurityMode}
    careful = any(table.get(key) for key in ("username", "cert_file", "server_cert_file"))
    order = ("encrypt", "sign", "none") if careful else ("none", "encrypt", "sign")
    chosen = table.get("security") or next((name for name in order if name in offered), "none")
    if chosen not in offered:
        raise InputError(f"{table['url']} offers the security {listing(offered)}, not {chosen}.")
    if chosen == "none":
        better = "The session is not protected. With --security encrypt, it would be."
        return table, [better] if "encrypt" in offered else []
    table, notes = table | {"security": chosen}, []

    def keep(ending: str, data: bytes) -> str:
        """What is there stays: the server may trust it by now, or the user has checked it."""
        path = target.with_name(f"{target.stem}.{ending}")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600 if ending.endswith("key") else 0o644)
            path.write_bytes(data)
        return path.name

    if "server_cert_file" not in table:
        shown = certificates.first(offered[chosen].ServerCertificate or b"")
        table["server_cert_file"] = keep("server.der", shown)
        notes.append(
            "Check on the server that its certificate has the SHA-1 thumbprint "
            f"{certificates.thumbprint(shown)}. Any other is refused from now on."
        )
    if "cert_file" not in table:
        certificate, key = certificates.make_identity()
        table |= {"cert_file": keep("client.der", certificate), "key_file": keep("client.key", key)}
    return table, notes
