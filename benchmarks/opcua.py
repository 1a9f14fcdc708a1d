"""`plantwatch run` on an OPC UA server, beside a bare asyncua subscription that only counts.

asyncua's server changes 100 tags as fast as it can, and is slower than either client. So the figure
that tells is the second: the changes that each takes in a second of its own CPU time.
"""

import asyncio
import re
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import psutil

from benchmarks import ROOT, Figure
from tests.programs import Program, Service, free_port, wait_for

TAGS = [f"T{number}" for number in range(100)]
PERIOD = 0.25  # of the source times, which run ahead of the clock


async def _serve(url: str) -> None:
    from asyncua import Server, ua

    server = Server()
    await server.init()
    server.set_endpoint(url)
    nodes = [await server.nodes.objects.add_variable(f"ns=2;s={t}", f"2:{t}", 0.0) for t in TAGS]
    scan = round(time.time() / PERIOD)
    async with server:
        while True:
            moment = datetime.fromtimestamp((scan := scan + 1) * PERIOD, UTC)
            for place, node in enumerate(nodes):
                value = ua.Variant(50 + (scan * 7919 + place) % 1009 / 1009)
                await server.write_attribute_value(
                    node.nodeid, ua.DataValue(value, SourceTimestamp=moment)
                )
            await asyncio.sleep(0.001)


async def _count(url: str) -> None:
    from asyncua import Client

    class Counter:
        changes = 0

        def datachange_notification(self, *_: object) -> None:
            self.changes += 1

    async with Client(url, watchdog_intervall=15) as client:
        subscription = await client.create_subscription(PERIOD * 1000, counter := Counter())
        nodes = [client.get_node(f"ns=2;s={tag}") for tag in TAGS]
        await subscription.subscribe_data_change(nodes, queuesize=1000)
        while True:
            await asyncio.sleep(0.05)
            print(counter.changes, flush=True)


def _part(name: str, url: str, folder: Path) -> Program:
    command = [sys.executable, "-m", "benchmarks.opcua", name, url]
    return Program(command, folder / f"{name}.log", {"PYTHONPATH": str(ROOT)})


def _rates(program: Program, changes: Callable[[], float], seconds: float) -> tuple[float, float]:
    """Return the changes in a second, and in a second of the program's CPU time."""
    process, marks = psutil.Process(program.process.pid), []
    program.until(lambda: changes() > 30_000)
    for pause in (0, seconds):
        time.sleep(pause)
        marks.append((changes(), time.perf_counter(), sum(process.cpu_times()[:2])))
    count, wall, busy = (after - before for before, after in zip(*marks, strict=True))
    return count / wall, count / busy


def run(quick: bool) -> Iterator[Figure]:
    seconds, port = 8 if quick else 30, free_port()
    url = f"opc.tcp://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as name, _part("serve", url, folder := Path(name)):
        wait_for(lambda: not socket.create_connection(("127.0.0.1", port)).close())
        with _part("count", url, folder) as client:
            bare = _rates(
                client,
                lambda: max(map(int, re.findall(r"(?m)^\d+$", client.log())), default=0),
                seconds,
            )
        entries = "".join(f"{tag} = {{}}\n" for tag in TAGS)
        (plant := folder / "unit.toml").write_text(
            f'sample_period = {PERIOD}\n[opcua]\nurl = "{url}"\n[tags]\n{entries}[stages.sensors]'
        )
        with Service([plant], folder / "state") as service:
            ours = _rates(service, lambda: service.metric("samples_total") * len(TAGS), seconds)
            lost = service.metric("missed_samples_total") + service.metric("rejected_total")
    yield Figure("Changes a second, bare asyncua", bare[0])
    yield Figure("Changes a second, stored and judged, against that", ours[0] / bare[0], 0.8)
    yield Figure("Changes in a second of CPU, bare asyncua", bare[1])
    yield Figure(
        "Changes in a second of CPU, stored and judged, against that", ours[1] / bare[1], 0.8
    )
    yield Figure("Samples missed or rejected", lost, at_most=0)


if __name__ == "__main__":
    asyncio.run({"serve": _serve, "count": _count}[sys.argv[1]](sys.argv[2]))
