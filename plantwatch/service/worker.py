"""Runs a unit's engine off the event loop, and makes a new one from the store if it fails."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from structlog.typing import FilteringBoundLogger

from connectors.source import backoff
from connectors.storage.store import Store, StoreError
from monitor.alarms.events import Event
from monitor.core.errors import InputError
from plantwatch.service.engine import CHECKPOINT_MESSAGES, Engine
from plantwatch.service.reports import Reports
from plantwatch.service.setup import Setup
from plantwatch.service.snapshot import Snapshot
from plantwatch.service.turns import in_thread

TICK = 1.25  # seconds between ticks of an idle unit, which one with a sample a second never is
REFRESH = 0.1  # seconds between snapshots at least, unless there are events

T = TypeVar("T")


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    """Wait until the event is set, but no longer than this."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


@dataclass
class Products:
    """What a step leaves for the event loop to pass on."""

    reports: Reports = field(default_factory=Reports)
    requests: list[tuple[str, bytes]] = field(default_factory=list)


class Worker:
    """Opening it does blocking work: it loads the state, and catches up with where it was."""

    def __init__(
        self, setup: Setup, store: Store, learn: int | None, log: FilteringBoundLogger
    ) -> None:
        self.setup, self.store = setup, store
        self.problem = ""
        self.wake = asyncio.Event()
        self._learn, self._log = learn, log
        self._turn = asyncio.Lock()
        self._closing = asyncio.Event()
        self._broken = self._stale = False
        self._engine: Engine
        self._open(setup)
        self._refresh()

    @property
    def backlog(self) -> int:
        return max(0, self.store.journaled - self._engine.done)

    @property
    def lag(self) -> float:
        """The seconds by which it is behind, which go on rising if it is stuck."""
        if not self.backlog and not self._turn.locked():
            return 0.0
        return self._engine.lag + time.monotonic() - self._moved

    def close(self) -> None:
        """End `run` once the journal is worked off."""
        self._closing.set()
        self.wake.set()

    async def run(self, quiet: Callable[[], bool], passing: Callable[[Products], None]) -> None:
        """Work off the journal. Held-back samples are finished only while all is `quiet`."""
        waits = backoff(0.2, 10.0)
        while True:
            self.wake.clear()
            closing = self._closing.is_set()
            try:
                products = await self._call(self._step, quiet() and not closing, closing)
            except Exception:  # noqa: BLE001 - `_guarded` has reported it
                if closing:
                    return
                await wait_for(self._closing, next(waits))
                continue
            passing(products)
            waits = backoff(0.2, 10.0)
            if closing and not self.backlog:
                return
            if not self.backlog:
                await wait_for(self.wake, REFRESH if self._stale else TICK)

    async def change(self, how: Callable[[Engine], None]) -> list[Event]:
        """Change the engine between two steps, on disk when this returns, or not at all."""

        def job() -> list[Event] | InputError:
            try:
                how(self._engine)
            except InputError as error:
                return error
            events = self._engine.checkpoint()
            self._refresh()
            return events

        return self._unwrap(await self._call(job))

    async def reload(self, setup: Setup) -> None:
        """Go on with other settings, or raise `InputError` and keep the old."""

        def job() -> InputError | None:
            self._engine.checkpoint()
            try:
                self._engine = Engine(setup, self.store, self._learn, self._log)
            except InputError as error:
                return error
            self._engine.checkpoint()
            self._refresh()
            return None

        # An engine that cannot go on has nothing to save, and new settings may be its cure.
        if self._broken:
            self.setup = setup
        self._unwrap(await self._call(job))
        self.setup = setup

    def _unwrap(self, result: T | InputError) -> T:
        self.wake.set()
        if isinstance(result, InputError):
            raise result
        return result

    async def _call(self, job: Callable[..., T], *arguments: object) -> T:
        async def in_turn() -> T:
            async with self._turn:
                return await in_thread(self._guarded, job, *arguments)

        # A thread cannot be cancelled, so it keeps its turn until it is done.
        task = asyncio.ensure_future(in_turn())
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(task)

    def _guarded(self, job: Callable[..., T], *arguments: object) -> T:
        self._moved = time.monotonic()
        try:
            if self._broken:
                self._engine.recorder.archive.keep()  # on a full disk, it makes room
                self._open(self.setup)
                self._engine.checkpoint()  # it is mended only once it can write again
                self._broken, self._stale = False, True
            result = job(*arguments)
        except Exception as error:
            expected = isinstance(error, StoreError | InputError)
            problem = str(error) if expected else f"The unit has failed: {error!r:.300}"
            if problem != self.problem:
                trace = None if expected else error
                self._log.error(
                    "the unit has stopped, trying again", reason=problem, exc_info=trace
                )
            self._broken, self.problem = True, problem
            raise
        self.problem = ""
        return result

    def _open(self, setup: Setup) -> None:
        engine = Engine(setup, self.store, self._learn, self._log)
        # Past any point that was shown before, so that no counter is seen to fall.
        goal = min(self.store.journaled, engine.done + CHECKPOINT_MESSAGES)
        while engine.done < goal:
            engine.step(tick=False)
        self._engine, self._moved = engine, time.monotonic()

    def _step(self, tick: bool, closing: bool) -> Products:
        engine = self._engine
        before = engine.done
        products = Products()
        for outcome in engine.step(tick=tick):
            products.reports.add(outcome, engine.pipeline, engine.setup.file)
            self._stale = True
        products.requests, engine.decoder.requests = engine.decoder.requests, []
        self._stale |= engine.done != before
        last = closing and not self.backlog
        if saving := engine.due or last:
            engine.checkpoint()
        engine.keep_archive(closing=last)
        if saving or (self._stale and time.monotonic() - self._refreshed >= REFRESH):
            self._refresh()
        return products

    def _refresh(self) -> None:
        self.snapshot = Snapshot.of(self._engine)
        self._refreshed, self._stale = time.monotonic(), False
