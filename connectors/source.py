"""What a unit asks of any source of its samples, and what it gives that source."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

from structlog.typing import FilteringBoundLogger

from connectors.storage.store import Delivery

STEADY = 10.0  # seconds after which a connection counts as having worked


def backoff(first: float = 0.1, longest: float = 5.0) -> Iterator[float]:
    """Yield ever longer waits, jittered so that many units do not all try at once."""
    wait = first
    while True:
        yield wait * random.uniform(0.7, 1.0)  # noqa: S311
        wait = min(wait * 1.5, longest)


class Inlet(Protocol):
    """A source's way into a unit."""

    room: asyncio.Event
    """Set while more may be delivered."""

    def receive(self, delivery: Delivery) -> None: ...

    async def tell(self, key: str, message: str) -> None:
        """Record a notice about the source."""

    async def last_time(self) -> int | None:
        """Return the time of the last sample, once all that was delivered has been judged."""


class Source(ABC):
    """A connection that brings messages, and is made again whenever it breaks."""

    kind: str
    """The name of its table in the plant file."""

    def __init__(self, url: str, log: FilteringBoundLogger) -> None:
        self.url, self._log = url, log
        self.problem = "Not connected yet."
        self.connections = 0
        self.tried = asyncio.Event()
        self.connected_at = 0.0
        """On the event loop's clock."""

    @property
    def connected(self) -> bool:
        return not self.problem

    @abstractmethod
    async def run(self) -> None:
        """Bring messages until it is cancelled, or has done its part after `leave`."""

    @abstractmethod
    def leave(self) -> None:
        """Ask `run` to end."""

    def flush(self) -> None:  # noqa: B027 - most sources hold nothing back
        """Deliver what is held back, as the unit is about to stop."""

    def _note_connection(self, **about: object) -> None:
        self.problem, self.connected_at = "", asyncio.get_running_loop().time()
        self.connections += 1
        self.tried.set()
        self._log.info("connected", url=self.url, **about)

    def _note_failure(self, peer: str, cause: str) -> None:
        problem = f"No connection to {self.url}: {cause}"
        if problem != self.problem:
            self._log.warning(f"no connection to the {peer}, trying again", reason=problem)
        self.problem = problem
        self.tried.set()
