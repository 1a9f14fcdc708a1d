"""`demo`: the real service on a simulated plant."""

import asyncio
import json
import socket
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from connectors.mqtt.broker import Broker
from connectors.payloads import Message
from connectors.plantfile import read_plant
from connectors.storage.store import Delivery
from connectors.system import run_loop
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from plantwatch.api.arguments import PathLike
from plantwatch.api.control import Control
from plantwatch.api.publish import payloads, play_into, samples_topic
from plantwatch.service import server
from plantwatch.service.folder import DEFAULT_ADDRESS, StateFolder
from plantwatch.service.logs import make_log
from plantwatch.service.options import Options
from plantwatch.service.web import views
from plantwatch.service.web.access import Access
from replay.studies import demo as script

PACE = 6.0  # samples a second, of a plant that has one
LENGTH = 230  # about the script's samples
PATIENCE = 400  # samples within which what the script waits for must happen

Json = dict[str, Any]
Tell = Callable[[str, str], None]
"""Takes a kind of line ("note", "plant", "process alarm", "inspected", ...) and its words."""


def demo(
    *,
    speed: float = 1.0,
    listen: str | None = None,
    keep_running: bool = False,
    tell: Tell = lambda *_: None,
    done: Callable[[Json], None] = lambda _: None,
) -> Json:
    """Run the service through an upset and a meter's failure, and return what it found.

    That takes about a minute ÷ `speed`. The result also goes to `done`, after which the plant goes
    on until SIGINT or SIGTERM if `keep_running` is set. Call it from the main thread.
    """
    if not speed > 0:
        raise InputError("The speed must be above 0.")

    async def run(sock: socket.socket, folder: StateFolder) -> Json:
        options = Options(folder, learn=script.HISTORY, broker=False)
        plants, log = [_plant_file()], make_log("error")
        async with server.running(plants, options, sock, Access(environment=False), log) as service:
            narration = _Narration(service, folder, speed, tell)
            result = await narration.play()
            done(result)
            if keep_running:
                await narration.go_on()
            return result

    scratch = tempfile.TemporaryDirectory(prefix="plantwatch-demo-", ignore_cleanup_errors=True)
    with scratch as folder, _bind(listen) as sock:
        return run_loop(run(sock, StateFolder(Path(folder))))


def simulate(plant: PathLike, *, speed: float = 1.0) -> None:
    """Publish the demo's plant to a plant file's broker for ever, after its normal history."""
    if not speed > 0:
        raise InputError("The speed must be above 0.")
    broker = Broker.of(read_plant(Path(plant)).mqtt, Path(plant))
    topic, simulator = samples_topic(broker), script.simulator(time.time_ns())

    async def run() -> None:
        await play_into(broker, topic, [simulator.run(script.HISTORY).samples], None)
        await play_into(broker, topic, script.for_ever(simulator), speed)

    run_loop(run())


def _plant_file() -> Path:
    package = Path(__file__).parents[1]
    installed = package / "config/demo.toml"
    return installed if installed.exists() else package.parent / "config/demo.toml"


def _bind(address: str | None) -> socket.socket:
    try:
        return server.listen(address or DEFAULT_ADDRESS)
    except InputError:
        if address:
            raise
        return server.listen("127.0.0.1:0")


class _Narration:
    """It decides only what happens to the plant. What is said of alarms comes from the service."""

    def __init__(self, service: server.Running, folder: StateFolder, speed: float, tell: Tell):
        self._service, self._folder, self._tell = service, folder, tell
        self._unit = service.fleet.find(None)
        self._label = self._unit.worker.snapshot.plant.label
        self._step = 1 / (PACE * speed)
        # It starts in the past, so that its quick clock ends near the present.
        self._plant = script.simulator(time.time_ns() - round(LENGTH * (1 - self._step) * SECOND))
        self._page = f"{service.url}/#token={service.token}"  # so that its forms work at once
        self._events: list[Json] = []
        self._stop = server.stop_signal()

    async def play(self) -> Json:
        tell, plant, meter = self._tell, self._plant, script.METER
        tell("note", f"plantwatch is watching a simulated reactor.\nSee it at {self._page}")
        tell("note", "It first learns normal operation.")
        await self._send(plant.run(script.HISTORY).samples)
        tell("plant", f"All is normal. The plant runs at {1 / self._step:g} times real time.")
        await self._run(40)

        tell("plant", "The reactor's cooling weakens.")
        plant.upsets.update(script.POOR_COOLING)
        await self._until(lambda: "process" in self._standing(), "raise a process alarm")
        await self._run(30)
        tell("plant", "The cooling is restored.")
        plant.upsets.clear()
        await self._until(lambda: not self._standing(), "clear the alarm")
        await self._run(25)

        tell(
            "plant", f"The meter of the {self._label(meter)} starts to read {script.BIAS} t/h high."
        )
        plant.biases[meter] = script.BIAS
        await self._until(lambda: f"instrument:{meter}" in self._standing(), "name the meter")
        await self._run(35)
        before = self._instrument()
        tell("plant", "A technician checks the meter that was named, and records what was found.")
        control = Control(self._service.url, token=self._service.token, by="demo")
        await asyncio.to_thread(control.inspect, meter, failed=plant.repair(meter))
        await self._run(20)
        after = self._instrument()
        await self._until(lambda: not self._standing(), "clear all alarms")
        return {
            "url": self._service.url,
            "page": self._page,
            "state": str(self._folder.path),
            "token": self._service.token,
            "samples": self._unit.worker.snapshot.samples,
            "events": self._events,
            "instrument": {
                "tag": meter,
                "true_bias": script.BIAS,
                "before": before,
                "after": after,
            },
        }

    async def go_on(self) -> None:
        for samples in script.for_ever(self._plant):
            await self._send(samples)
            await asyncio.sleep(min(1.0, self._step * PACE))
            if self._stop.is_set():
                return

    def _standing(self) -> list[str]:
        return [alarm["alarm"] for alarm in self._unit.worker.snapshot.alarms if alarm["active"]]

    def _instrument(self) -> Json:
        return next(one for one in views.instruments(self._unit) if one["tag"] == script.METER)

    async def _until(self, condition: Callable[[], bool], what: str) -> None:
        for _ in range(PATIENCE):
            if condition():
                return
            await self._run(1)
        raise OSError(f"The service did not {what} within {PATIENCE} samples.")

    async def _run(self, count: int) -> None:
        for _ in range(count):
            if self._stop.is_set():
                raise InterruptedError("The demo was stopped before its end.")
            await asyncio.gather(self._send(self._plant.run(1).samples), asyncio.sleep(self._step))

    async def _send(self, samples: Samples) -> None:
        """Stand in for the broker: deliver messages, wait for their effect, and take the events."""
        unit = self._unit
        for _, payload in payloads(samples):
            unit.intake.receive(Delivery(Message("demo", payload.encode(), time.time_ns())))
        while unit.intake or unit.worker.backlog:
            if unit.failure:
                raise OSError(unit.failure)
            await asyncio.sleep(0.002)
        await unit.worker.change(lambda _: None)  # it has its turn after the step that is under way
        for entry in unit.store.outbox("published"):
            unit.store.note("published", entry.number)
            event = json.loads(entry.body)
            self._events = [*self._events[-999:], event]
            kind = {"raised": "{} alarm", "cleared": "{} cleared"}.get(event["kind"], event["kind"])
            self._tell(kind.format(event["category"]), event["message"])
