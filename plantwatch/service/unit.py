"""A running unit: its store, its intake, its worker, and its link to the broker."""

import asyncio
import json
from collections import Counter
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from aiomqtt import MqttError
from structlog.typing import FilteringBoundLogger

from connectors.eventfile import file_events
from connectors.mqtt.client import Client
from connectors.mqtt.link import Link, backoff
from connectors.storage.store import Store, StoreError
from monitor.alarms.active import BLIND
from monitor.core.errors import InputError
from monitor.stages.base import Reading
from monitor.stages.operation import RUNNING, UNKNOWN
from monitor.stages.registry import stage_names
from plantwatch.service.background import BackgroundWork
from plantwatch.service.intake import Intake
from plantwatch.service.options import Options
from plantwatch.service.reports import readings_message
from plantwatch.service.setup import Setup
from plantwatch.service.worker import Products, Worker, wait_for

DRAIN = 20.0  # seconds to work off the journal when stopping; the rest keeps until the next start
FAREWELL = 5.0  # seconds to hand the last events to the broker
SETTLE = 1.0  # seconds after connecting in which the broker's queue may still be coming


class Unit:
    """Opening it does blocking work. `start` it on the event loop, and `stop` it there."""

    def __init__(
        self, setup: Setup, options: Options, side: BackgroundWork, log: FilteringBoundLogger
    ) -> None:
        self.name = setup.file.plant.name
        self.folder = options.state.unit(self.name)
        self.link: Link | None = None
        self.slow: dict[str, Sequence[Reading]] = {}
        """The latest readings from each stage's slow work."""
        self.slow_failures: Counter[str] = Counter()
        self.unsent = 0
        """Readings that were not published, for want of a connection that keeps up."""
        self.reload_problem = ""
        self._side, self._log = side, log.bind(unit=self.name)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._crash = ""
        self._to_file, self._to_broker = asyncio.Event(), asyncio.Event()
        self._connected_at = 0.0
        self._leaving = self._stopping = False
        self._published_state = self._told_rival = ""
        self._retry_at, self._retries = 0.0, backoff(0.1, 60.0)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.store = Store(self.folder / "store.db", options.store_limit)
        try:
            self.worker = Worker(setup, self.store, options.learn, self._log)
        except BaseException:
            self.store.close()
            raise
        self.intake = Intake(self.store, self.worker.wake.set, self._log)

    @property
    def failure(self) -> str:
        """Why it cannot take samples, other than the broker."""
        return self._crash or self.worker.problem or self.intake.problem

    @property
    def problem(self) -> str:
        """Why it is not ready."""
        return self.failure or (self.link.problem if self.link else "")

    @property
    def state(self) -> str:
        snapshot = self.worker.snapshot
        if self._crash or self.worker.problem:
            return "failed"
        if any(alarm["alarm"] in BLIND and alarm["active"] for alarm in snapshot.alarms):
            return "silent"
        if snapshot.learning:
            return "learning"
        if not snapshot.samples or snapshot.operation == UNKNOWN:
            return "waiting"
        return "watching" if snapshot.operation == RUNNING else snapshot.operation

    def start(self) -> None:
        self._spawn("intake", self.intake.run())
        self._spawn("worker", self.worker.run(self._quiet, self._pass_on))
        self._spawn("file", self._keep_filing())
        self._note_own_topics()
        self._connect()

    async def reload(self, setup: Setup) -> None:
        """Take new settings. The connection is renewed only if they change it."""
        before = self.worker.setup.broker
        await self.worker.reload(setup)
        self.slow.clear()
        self._note_own_topics()
        if setup.broker != before:
            await self._disconnect()
            self._connect()

    async def stop(self) -> None:
        """Write and acknowledge what has come, work it off, save, and send the last events."""
        self.intake.close()
        await self._finish("intake", FAREWELL)
        self.worker.close()
        await self._finish("worker", DRAIN)
        self._stopping = True
        self._to_file.set()
        await self._finish("file", FAREWELL)
        await self._disconnect()
        await asyncio.to_thread(self.store.close)

    def _spawn(self, name: str, job: Coroutine[Any, Any, None]) -> None:
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._crash = f"Its {name} has failed, and needs a restart: {error!r:.300}"
                self._log.error("the unit has failed", part=name, exc_info=error)

        self._tasks[name] = asyncio.create_task(job)
        self._tasks[name].add_done_callback(check)

    async def _finish(self, name: str, seconds: float) -> None:
        if task := self._tasks.pop(name, None):
            await asyncio.wait([task], timeout=seconds)
            task.cancel()
            await asyncio.wait([task])

    def _note_own_topics(self) -> None:
        file = self.worker.setup.file
        leaves = ["events", "status", "statistics", *stage_names(file.plant)]
        self.intake.own_topics = {file.topic(leaf) for leaf in leaves}

    def _connect(self) -> None:
        setup = self.worker.setup
        if setup.broker is None:
            return
        session = f"plantwatch{self.store.facts['session']}"  # within what every broker allows
        will = setup.file.topic("status"), self._status("offline")
        self.link = Link(setup.broker, session, will, self.intake.receive, self._log)
        before = json.loads(self.store.facts.get("topics", "[]"))
        stale = [old for old in before if old not in setup.broker.settings.topics]
        self._leaving = False
        self._spawn("link", self.link.run(self.intake.room, self._keep_publishing, stale))

    async def _disconnect(self) -> None:
        self._leaving = True
        self._to_broker.set()
        await self._finish("link", FAREWELL if self.link and self.link.client else 0)

    def _status(self, state: str) -> str:
        return json.dumps({"unit": self.name, "online": state != "offline", "state": state})

    def _quiet(self) -> bool:
        """Whether no more is on its way, so that a sample that waits for it may be finished."""
        settled = asyncio.get_running_loop().time() - self._connected_at > SETTLE
        return not self.intake and (not self.link or bool(self.link.client and settled))

    def _pass_on(self, products: Products) -> None:
        self._send([*products.requests, *products.reports.messages])
        for stage, (time, work) in products.reports.slow.items():
            self._side.submit((self.name, stage), work, partial(self._slow_done, stage, time))
        store = self.store
        if store.last_event > store.facts["filed"]:
            self._to_file.set()
        if store.last_event > store.facts["published"] or self.state != self._published_state:
            self._to_broker.set()

    def _send(self, messages: Sequence[tuple[str, bytes]]) -> None:
        if self.link:
            client = self.link.client
            self.unsent += sum(not (client and client.send(*message)) for message in messages)

    def _slow_done(self, stage: str, time: int, result: Sequence[Reading] | Exception) -> None:
        if isinstance(result, Exception):
            self.slow.pop(stage, None)
            self.slow_failures[stage] += 1
            trace = None if isinstance(result, InputError) else result
            self._log.error("a stage failed", stage=stage, reason=repr(result), exc_info=trace)
        else:
            self.slow[stage] = result
            self._send([readings_message(self.worker.setup.file, stage, time, result)])

    async def _keep_filing(self) -> None:
        last = False
        while not last:
            await self._to_file.wait()
            self._to_file.clear()
            last = self._stopping
            try:
                await asyncio.to_thread(file_events, self.store, self.folder / "events.jsonl")
            except OSError as error:
                self._log.error("cannot write the events file", reason=str(error))
                await asyncio.sleep(0 if last else 1)

    async def _keep_publishing(self, client: Client) -> None:
        file, store = self.worker.setup.file, self.store
        self._connected_at, self._published_state = asyncio.get_running_loop().time(), ""
        topics = json.dumps(file.mqtt.topics if file.mqtt else [])
        while True:
            self._to_broker.clear()
            last = self._leaving
            if (state := self.state) != self._published_state:
                # At QoS 0, which a broker that forbids the topic passes over.
                client.send(file.topic("status"), self._status(state), retain=True)
                self._published_state = state
            try:
                await self._check_session()
                if store.facts.get("topics") != topics:
                    await asyncio.to_thread(store.note, "topics", topics)
                await self._publish_events(client, file.topic("events"))
            except StoreError as error:
                self._log.error("cannot keep track of published events", reason=str(error))
                await asyncio.sleep(0 if last else 5)
            if last:
                return
            await wait_for(self._to_broker, 2)  # a worker that has failed passes nothing on

    async def _check_session(self) -> None:
        """Tell of a session that the broker no longer had, and of another client with our id."""
        if not (link := self.link):
            return
        facts, session = self.store.facts, f"{link.broker.settings.url} {link.session}"
        known = facts.get("client", session if "topics" in facts else "")  # format 1 has no client
        lost, link.began_afresh = link.began_afresh and known == session, False
        rival, self._told_rival = link.rival if not self._told_rival else "", link.rival
        if rival:
            await self._tell("client_id", rival)
        elif lost and not link.rival:
            await self._tell(
                "session",
                "The broker no longer had this unit's session, so what was sent while it was away "
                "is lost. The broker has restarted without persistence, or the session expired.",
            )
        if facts.get("client") != session:
            await asyncio.to_thread(self.store.note, "client", session)

    async def _tell(self, key: str, message: str) -> None:
        self._log.warning("trouble with the session at the broker", reason=message)
        with suppress(Exception):  # the worker reports its own failures
            await self.worker.change(lambda engine: engine.tell(key, message))

    async def _publish_events(self, client: Client, topic: str) -> None:
        store, clock = self.store, asyncio.get_running_loop().time
        while store.last_event > store.facts["published"] and clock() >= self._retry_at:
            if not (entries := await asyncio.to_thread(store.outbox, "published")):
                return
            # Some brokers refuse by hanging up. Waiting lets samples come in meanwhile.
            self._retry_at = clock() + next(self._retries)
            try:
                refusal = await client.deliver((topic, entry.body) for entry in entries)
            except MqttError:
                refusal = "It hung up. If that goes on, check its access list."
            if refusal:
                self._log.error("the broker did not take events", topic=topic, reason=refusal)
                return
            self._retry_at, self._retries = 0.0, backoff(0.1, 60.0)
            await asyncio.to_thread(store.note, "published", entries[-1].number)
