"""Running many units' small jobs off the event loop, in batches.

To hand one job to a thread and back costs more than to judge a sample, and many threads only wait
for each other. So a thread works off all that has gathered, and the results go back together.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

SLOW = 0.02  # seconds, after which a job holds up the others no longer


@dataclass(eq=False, slots=True)
class _Thread:
    began: float
    """When it took its present job."""


class Batches:
    """Jobs start in the order of their coming, on `threads` threads besides any that are slow."""

    def __init__(self, threads: int) -> None:
        self.gather = 0.0
        """The seconds from the start of one batch to that of the next, at least."""
        self._wanted = threads
        self._waiting: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()
        self._finished: deque[tuple[asyncio.Future[Any], Any, BaseException | None]] = deque()
        self._threads: list[_Thread] = []
        self._timer: asyncio.TimerHandle | None = None
        self._started = -float("inf")

    def run(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """Return the job's future. To cancel that does not stop the job."""
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((job, result))
        if not (self._timer and self.gather):
            self._look()
        return result

    def _look(self) -> None:
        """Hand back the results, and start threads if that is due."""
        loop, now = asyncio.get_running_loop(), time.monotonic()
        while self._finished:
            result, value, error = self._finished.popleft()
            if not result.cancelled():
                result.set_exception(error) if error else result.set_result(value)
        if self._waiting and now >= self._started + self.gather:
            brisk = sum(now - thread.began < SLOW for thread in self._threads)
            for _ in range(min(len(self._waiting), self._wanted - brisk)):
                self._start(loop, now)
        if self._timer:
            self._timer.cancel()
        busy = self._threads or self._waiting
        wait = SLOW if self._threads else self._started + self.gather - now
        self._timer = loop.call_later(wait, self._look) if busy else None

    def _start(self, loop: asyncio.AbstractEventLoop, now: float) -> None:
        def end(_: object) -> None:
            self._threads.remove(thread)
            self._look()

        self._threads.append(thread := _Thread(now))
        self._started = now
        loop.run_in_executor(None, self._work, thread).add_done_callback(end)

    def _work(self, thread: _Thread) -> None:
        while time.monotonic() - thread.began < SLOW:  # else another has taken its place
            try:
                job, result = self._waiting.popleft()
            except IndexError:
                return
            thread.began = time.monotonic()
            try:
                self._finished.append((result, job(), None))
            except BaseException as error:  # noqa: BLE001 - it is raised where the job is awaited
                self._finished.append((result, None, error))
