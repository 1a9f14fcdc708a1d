"""A running unit: its store, its intake, its worker, its sources, and where its events go."""

import asyncio
from collections import Counter
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from structlog.typing import FilteringBoundLogger

from connectors.eventfile import file_events
from connectors.source import Source
from connectors.storage.store import UNUSED, Delivery, Store
from connectors.webhook.poster import Poster
from monitor.alarms.active import BLIND
from monitor.core.errors import InputError
from monitor.stages.base import Reading
from monitor.stages.operation import RUNNING, UNKNOWN
from monitor.stages.registry import stage_names
from plantwatch.service.judging.setup import Setup
from plantwatch.service.options import Options
from plantwatch.service.units.background import BackgroundWork
from plantwatch.service.units.intake import Intake
from plantwatch.service.units.pacing import Pacing
from plantwatch.service.units.publisher import Publisher
from plantwatch.service.units.reports import readings_message
from plantwatch.service.units.worker import Products, Worker

DRAIN = 20.0  # seconds to work off the journal when stopping; the rest keeps until the next start
FAREWELL = 5.0  # seconds to hand the last events to the broker or the webhook
SETTLE = 1.0  # seconds after connecting in which the broker's queue may still be coming

_PARTS = ("mqtt", "opcua", "webhook")


class Unit:
    """Opening it does blocking work. `start` it on the event loop, and `stop` it there."""

    def __init__(
        self,
        setup: Setup,
        options: Options,
        pacing: Pacing,
        side: BackgroundWork,
        log: FilteringBoundLogger,
    ) -> None:
        self.name = setup.file.plant.name
        self.folder = options.state.unit(self.name)
        self.sources: dict[str, Source] = {}
        """By their kind."""
        self.link: Publisher | None = None
        """The source that is the broker, if there is one."""
        self.poster: Poster | None = None
        self.slow: dict[str, Sequence[Reading]] = {}
        """The latest readings from each stage's slow work."""
        self.slow_failures: Counter[str] = Counter()
        self.unsent = 0
        """Readings that were not published, for want of a connection that keeps up."""
        self.reload_problem = ""
        self._side, self._log = side, log.bind(unit=self.name)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._crash = ""
        self._to_file = asyncio.Event()
        self._stopping = False
        self.folder.mkdir(parents=True, exist_ok=True)
        self.store = Store(self.folder / "store.db", options.store_limit)
        try:
            self._place_cursor(setup)
            self.worker = Worker(setup, self.store, options.learn, pacing, self._log)
        except BaseException:
            self.store.close()
            raise
        self.intake = Intake(self.store, pacing.writing, self.worker.wake.set, self._log)
        self.room = self.intake.room

    @property
    def failure(self) -> str:
        """Why it cannot take samples, other than its sources."""
        return self._crash or self.worker.problem or self.intake.problem

    @property
    def problem(self) -> str:
        """Why it is not ready."""
        return self.failure or next(
            (one.problem for one in self.sources.values() if one.problem), ""
        )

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
        for part in _PARTS:
            self._connect(part)

    async def reload(self, setup: Setup) -> None:
        """Take new settings. A connection is renewed only if they change it."""
        before = self.worker.setup
        await self.worker.reload(setup)
        self.slow.clear()
        self._note_own_topics()
        changes = (
            setup.broker != before.broker,
            setup.server != before.server or bool(setup.server and _reads(setup) != _reads(before)),
            setup.hook != before.hook,
        )
        renewed = [part for part, changed in zip(_PARTS, changes, strict=True) if changed]
        await asyncio.gather(*map(self._disconnect, renewed))
        try:
            await asyncio.to_thread(self._place_cursor, setup)
        finally:
            for part in renewed:
                self._connect(part)

    async def stop(self) -> None:
        """Write and acknowledge what has come, work it off, save, and send the last events."""
        for source in self.sources.values():
            source.flush()
        self.intake.close()
        await self._finish("intake", FAREWELL)
        self.worker.close()
        await self._finish("worker", DRAIN)
        self._stopping = True
        self._to_file.set()
        await self._finish("file", FAREWELL)
        await asyncio.gather(*map(self._disconnect, _PARTS))
        await asyncio.to_thread(self.store.close)

    def receive(self, delivery: Delivery) -> None:
        self.intake.receive(delivery)

    async def tell(self, key: str, message: str) -> None:
        self._log.warning("trouble with a connection", notice=key, reason=message)
        with suppress(Exception):  # the worker reports its own failures
            await self.worker.change(lambda watch: watch.tell(key, message))

    async def last_time(self) -> int | None:
        while self.intake or self.worker.backlog:  # noqa: ASYNC110 - once for each connection
            await asyncio.sleep(0.05)
        with suppress(Exception):
            await self.worker.change(lambda _: None)  # after the step that is under way
        return self.worker.snapshot.last_time

    def _place_cursor(self, setup: Setup) -> None:
        """A webhook gets the events from when it was first named."""
        posted = self.store.facts.get("posted", UNUSED)
        if bool(setup.hook) == (posted == UNUSED):
            self.store.note("posted", self.store.last_event if setup.hook else UNUSED)

    def _spawn(self, name: str, job: Coroutine[Any, Any, None]) -> None:
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._crash = f"Its {name} has failed, and needs a restart: {error!r:.300}"
                self._log.error("the unit has failed", part=name, exc_info=error)
                self._pass_on(Products())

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

    def _connect(self, part: str) -> None:
        setup = self.worker.setup
        if part == "webhook" and setup.hook:
            self.poster = Poster(setup.hook, self.store, self._log)
            self._spawn(part, self.poster.run())
        elif part == "mqtt" and setup.broker:
            self.link = self.sources[part] = Publisher(
                setup.broker, self.worker, self.intake, self.tell, lambda: self.state, self._log
            )
        elif part == "opcua" and setup.server:
            from connectors.opcua.subscriber import Subscriber  # asyncua is an extra

            alone = len(setup.file.topics) == 1
            self.sources[part] = Subscriber(
                setup.server, setup.sampled, self, self._log, alone=alone
            )
        if source := self.sources.get(part):
            self._spawn(part, source.run())

    async def _disconnect(self, part: str) -> None:
        if peer := self.poster if part == "webhook" else self.sources.get(part):
            peer.leave()
            await self._finish(part, 0 if peer.problem else FAREWELL)
            self.sources.pop(part, None)
            self.link = None if peer is self.link else self.link
            self.poster = None if peer is self.poster else self.poster

    def _quiet(self) -> bool:
        """Whether no more is on its way, so that a sample that waits for it may be finished."""
        if self.intake:
            return False
        # One source that is away must not hold back the samples of the other.
        since = asyncio.get_running_loop().time() - SETTLE
        times = [one.connected_at for one in self.sources.values() if one.connected]
        return max(times) < since if times else not self.sources

    def _pass_on(self, products: Products) -> None:
        self._send([*products.requests, *products.reports.messages])
        for stage, (time, work) in products.reports.slow.items():
            self._side.submit((self.name, stage), work, partial(self._slow_done, stage, time))
        store = self.store
        if store.last_event > store.facts["filed"]:
            self._to_file.set()
        if self.link:
            self.link.look()
        if self.poster and self.poster.waiting:
            self.poster.wake.set()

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
                if not self.worker.setup.file.mqtt:  # else they would be kept for ever
                    await asyncio.to_thread(self.store.note, "published", self.store.facts["filed"])
            except OSError as error:
                self._log.error("cannot write the events file", reason=str(error))
                await asyncio.sleep(0 if last else 1)


def _reads(setup: Setup) -> object:
    return setup.sampled, setup.file.topics
