"""Runs a unit's engine off the event loop, and makes a new one from the store if it fails."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from structlog.typing import FilteringBoundLogger

from connectors.source import backoff
from connectors.storage.store import Store, StoreError
from monitor.alarms.events import Event
from monitor.core.errors import InputError
from plantwatch.service.judging.engine import CHECKPOINT_MESSAGES, Engine
from plantwatch.service.judging.setup import Setup
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.judging.watch import Watch
from plantwatch.service.units.pacing import Pacing
from plantwatch.service.units.reports import Reports

TICK = 1.25  # seconds between ticks of an idle unit, which one with a sample a second never is

T = TypeVar("T")


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    """Wait until the event is set, which this does itself after so many seconds."""
    timer = asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()


@dataclass
class Products:
    """What a step leaves for the event loop to pass on."""

    reports: Reports = field(default_factory=Reports)
    requests: list[tuple[str, bytes]] = field(default_factory=list)


class Worker:
    """Opening it does blocking work: it loads the state, and catches up with where it was."""

    def __init__(
        self,
        setup: Setup,
        store: Store,
        learn: int | None,
        pacing: Pacing,
        log: FilteringBoundLogger,
    ) -> None:
        self.setup, self.store = setup, store
        self.problem = ""
        self.wake = asyncio.Event()
        self._learn, self._pacing, self._log = learn, pacing, log
        self._share = random.random()  # noqa: S311 - units that start together must not save together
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
                products = await self._call(partial(self._step, quiet() and not closing, closing))
            except Exception:  # noqa: BLE001 - `_guarded` has reported it
                if closing:
                    return
                passing(Products())
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._closing.wait(), next(waits))
                continue
            passing(products)
            waits = backoff(0.2, 10.0)
            if closing and not self.backlog:
                return
            if not self.backlog:
                await wait_for(self.wake, min(TICK, self._pacing.refresh) if self._stale else TICK)
                self._moved = time.monotonic()  # the wait for a message is no lag

    async def change(self, how: Callable[[Watch], None]) -> list[Event]:
        """Change the watch between two steps, on disk when this returns, or not at all."""

        def job() -> list[Event] | InputError:
            try:
                how(self._engine.watch)
            except InputError as error:
                return error
            return self._save()

        return await self._complete(job)

    async def reload(self, setup: Setup) -> None:
        """Go on with other settings, or raise `InputError` and keep the old."""

        def job() -> InputError | None:
            self._save()
            try:
                self._engine = Engine(setup, self.store, self._learn, self._log)
            except InputError as error:
                return error
            self._save()
            return None

        # An engine that cannot go on has nothing to save, and new settings may be its cure.
        if self._broken:
            self.setup = setup
        await self._complete(job)
        self.setup = setup

    async def _complete(self, job: Callable[[], T | InputError]) -> T:
        """Run a job, even if whoever asked for it goes away, and raise its refusal."""
        task = asyncio.ensure_future(self._call(job))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        result = await asyncio.shield(task)
        self.wake.set()
        if isinstance(result, InputError):
            raise result
        return result

    async def _call(self, job: Callable[[], T]) -> T:
        await self._turn.acquire()
        try:
            result = await self._pacing.judging.run(partial(self._guarded, job))
        except Exception:
            self._turn.release()
            raise
        # A thread cannot be cancelled. If this is, the turn stays taken, and no other job starts.
        self._turn.release()
        return result

    def _guarded(self, job: Callable[[], T]) -> T:
        self._moved = time.monotonic()
        try:
            if self._broken:
                self._engine.recorder.archive.keep()  # on a full disk, it makes room
                self._open(self.setup)
                self._save()  # it is mended only once it can write again
                self._broken = False
            result = job()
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
        products, watch = Products(), engine.watch
        for outcome in engine.step(tick=tick):
            products.reports.add(outcome, watch.pipeline, engine.setup.file)
            self._stale = True
        products.requests, watch.decoder.requests = watch.decoder.requests, []
        self._stale |= engine.done != before
        last = closing and not self.backlog
        if engine.due(self._share * self._pacing.postponement) or last:
            self._save()
        if engine.keep_archive(closing=last):
            self._stale = True
            if watch.events:
                self._save()
        # Values that are shown must not pass for those of a unit that has gone silent.
        pause = min(self._pacing.refresh, self.snapshot.silence / 4)
        if self._stale and time.monotonic() - self._refreshed >= pause:
            self._refresh()
        return products

    def _save(self) -> list[Event]:
        """No reader gets an event from the store before the snapshot shows what it changed."""
        with self.store.exclusive():
            events = self._engine.checkpoint()
            self._refresh()
        return events

    def _refresh(self) -> None:
        self.snapshot = Snapshot.of(self._engine)
        self._refreshed, self._stale = time.monotonic(), False
