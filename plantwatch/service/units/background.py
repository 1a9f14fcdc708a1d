"""Slow work that no alarm waits for, done in another process. The newest of each kind wins."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from connectors.system import signals
from monitor.stages.base import Reading

LONGEST = 600.0  # seconds for one piece of work

Work = Callable[[], Sequence[Reading]]
Done = Callable[[Sequence[Reading] | Exception], None]


class BackgroundWork:
    """One process for all units, started when it is first needed. The units take turns."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, tuple[Work, Done]] = {}
        self._wake = asyncio.Event()
        self._pool: ProcessPoolExecutor | None = None
        self._pid = 0

    def submit(self, kind: Hashable, work: Work, done: Done) -> None:
        self._waiting[kind] = work, done
        self._wake.set()

    async def run(self) -> None:
        try:
            while await self._wake.wait():
                self._wake.clear()
                while self._waiting:
                    work, done = self._waiting.pop(next(iter(self._waiting)))
                    done(await self._do(work))
        finally:
            self._end()

    async def _do(self, work: Work) -> Sequence[Reading] | Exception:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(LONGEST):
                if self._pool is None:
                    context = multiprocessing.get_context("spawn")
                    self._pool = ProcessPoolExecutor(1, context, _serve_parent)
                    self._pid = await loop.run_in_executor(self._pool, os.getpid)
                return await loop.run_in_executor(self._pool, work)
        except Exception as error:  # noqa: BLE001 - it is the stage's failure, not the service's
            if isinstance(error, BrokenExecutor):
                self._pid = 0
            if isinstance(error, BrokenExecutor | TimeoutError):
                self._end()
            return error

    def _end(self) -> None:
        if self._pid:
            for child in multiprocessing.active_children():
                if child.pid == self._pid:
                    child.terminate()
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._pool, self._pid = None, 0


def _serve_parent() -> None:
    """Give way to the service, leave its signals to it, and never outlive it."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    if nice := getattr(os, "nice", None):
        nice(10)
    for number in signals("SIGINT", "SIGBREAK", "SIGHUP"):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
