"""`plantwatch run` on an OPC UA server, beside a bare asyncua subscription that only counts.

asyncua's server changes 100 tags as fast as it can, and is slower than either client. Both
subscribe at once, so that noise hits them alike. The first ratio shows whether plantwatch keeps up.
The second, of changes in a second of each one's own CPU time, shows which would fall behind first.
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


def _rates(
    clients: dict[Program, Callable[[], float]], seconds: float
) -> Iterator[tuple[float, float]]:
    """Yield each one's changes in a second, and in a second of its CPU time."""

    def mark(program: Program) -> tuple[float, float, float]:
        busy = sum(psutil.Process(program.process.pid).cpu_times()[:2])
        return clients[program](), time.perf_counter(), busy

    for program, changes in clients.items():
        program.until(lambda changes=changes: changes() > 30_000)
    before = list(map(mark, clients))
    time.sleep(seconds)
    for marks in zip(before, list(map(mark, clients)), strict=True):
        count, wall, busy = (last - first for first, last in zip(*marks, strict=True))
        yield count / wall, count / busy


def _counted(client: Program) -> int:
    return max(map(int, re.findall(r"(?m)^\d+$", client.log())), default=0)


def run(quick: bool) -> Iterator[Figure]:
    seconds, port = 8 if quick else 30, free_port()
    url = f"opc.tcp://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as name, _part("serve", url, folder := Path(name)):
        wait_for(lambda: not socket.create_connection(("127.0.0.1", port)).close())
        entries = "".join(f"{tag} = {{}}\n" for tag in TAGS)
        (plant := folder / "unit.toml").write_text(
            f'sample_period = {PERIOD}\n[opcua]\nurl = "{url}"\n[tags]\n{entries}[stages.sensors]'
        )
        with Service([plant], folder / "state") as service, _part("count", url, folder) as client:
            counts = {
                client: lambda: _counted(client),
                service: lambda: service.metric("samples_total") * len(TAGS),
            }
            bare, ours = _rates(counts, seconds)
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
