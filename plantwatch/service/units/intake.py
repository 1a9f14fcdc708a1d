"""From the sources to the journal: write in groups, then acknowledge."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Container

from structlog.typing import FilteringBoundLogger

from connectors.mqtt.client import Client
from connectors.payloads.decoder import MAX_BYTES
from connectors.storage.store import Delivery, FullError, Store, StoreError
from plantwatch.service.units.batches import Batches

MAX_WAITING = 4 * 2**20  # bytes in memory, beyond which the sources are left unread
_OVERHEAD = 500  # bytes of memory for a message, beside its payload


class Intake:
    """Holds messages for just as long as it takes to write them."""

    def __init__(
        self, store: Store, writing: Batches, written: Callable[[], None], log: FilteringBoundLogger
    ) -> None:
        self.problem = ""
        """Why nothing is being acknowledged."""
        self.redelivered = 0
        self.own_topics: Container[str] = ()
        """What the unit publishes, which a wildcard may bring back."""
        self.room = asyncio.Event()
        self.room.set()
        self._store, self._writing, self._written, self._log = store, writing, written, log
        self._waiting: list[tuple[Delivery, Client | None]] = []
        self._bytes = 0
        self._paused: Client | None = None
        self._wake = asyncio.Event()
        self._closed = False

    def __len__(self) -> int:
        return len(self._waiting)

    def receive(self, delivery: Delivery, client: Client | None = None) -> None:
        if self._closed:
            return  # it is not acknowledged, so the broker keeps it for the next start
        message = delivery.message
        if len(message.payload) > MAX_BYTES:  # what is left is still enough to be refused
            message = message._replace(payload=message.payload[: MAX_BYTES + 1])
            delivery = delivery._replace(message=message)
        self._waiting.append((delivery, client))
        self._bytes += len(message.payload) + _OVERHEAD
        self._wake.set()
        if self._bytes > MAX_WAITING:
            self.room.clear()
            if client:
                self._paused = client
                client.read(False)

    def close(self) -> None:
        """Take no more, and end `run` once what was taken is written."""
        self._closed = True
        self._wake.set()

    async def run(self) -> None:
        while self._waiting or not self._closed:
            await self._wake.wait()
            self._wake.clear()
            if self._waiting and not await self._write():
                if self._closed:
                    break
                await asyncio.sleep(0.2)
                self._wake.set()
            elif self._closed:
                self._wake.set()
        self._make_room()

    async def _write(self) -> bool:
        try:
            group = await self._writing.run(self._append)
        except StoreError as error:
            if not self.problem:
                say = self._log.warning if isinstance(error, FullError) else self._log.error
                say("cannot write, so nothing is acknowledged", reason=str(error))
            self.problem = str(error)
            return False
        self.problem = ""
        del self._waiting[: len(group)]
        self._bytes -= sum(len(d.message.payload) + _OVERHEAD for d, _ in group)
        packets = defaultdict(list)
        for delivery, client in group:
            if client and delivery.packet:
                packets[client].append(delivery.packet)
        for client, numbers in packets.items():
            client.acknowledge(numbers)
        if self._bytes <= MAX_WAITING:
            self._make_room()
        self._written()
        return True

    def _append(self) -> list[tuple[Delivery, Client | None]]:
        """Write all that has come by the time that it is this unit's turn, and return it."""
        group = self._waiting.copy()
        wanted = [d for d, _ in group if d.message.topic not in self.own_topics]
        self.redelivered += len(wanted) - self._store.append(wanted)
        return group

    def _make_room(self) -> None:
        self.room.set()
        if self._paused:
            self._paused.read(True)
            self._paused = None
