"""An OPC UA server as a unit's source. It delivers each sample as a flat JSON message."""

import asyncio
import time

import numpy as np
from asyncua import Client
from pydantic_core import to_json
from structlog.typing import FilteringBoundLogger

from connectors.opcua.history import EARLIEST, History
from connectors.opcua.live import Live
from connectors.opcua.nodes import Tags, server_time
from connectors.opcua.sampling import Sampler
from connectors.opcua.server import FAILURES, RefusedError, Server, explain, sends_password_openly
from connectors.opcua.subscription import Subscription
from connectors.payloads import Message
from connectors.readings.assembler import NEVER, Readings
from connectors.readings.vocabulary import TIME, plain
from connectors.source import STEADY, Inlet, Source, backoff
from connectors.storage.store import Delivery
from monitor.core.errors import listing
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.plant import Plant

RETRY = 30.0  # seconds between looks for the tags that the server lacks
RECORDING = 1.0  # seconds that a server is given to put a change into its history


class Subscriber(Source):
    """Subscribes, and after each outage fills the gap from the server's history, or reports it.

    Unless it is the unit's source `alone`, the samples of an outage were judged without it.
    """

    kind = "opcua"

    def __init__(
        self, server: Server, plant: Plant, inlet: Inlet, log: FilteringBoundLogger, *, alone: bool
    ) -> None:
        super().__init__(server.settings.url, log)
        self._server, self._plant, self._inlet, self._alone = server, plant, inlet, alone
        self._live: Live | None = None
        self._task: asyncio.Task[None] | None = None
        self._last: int | None = None  # the time of the last sample
        self._holes: list[tuple[int, int]] = []  # the samples on either side of each
        self._told: dict[str, str] = {}

    def leave(self) -> None:
        self.flush()
        if self._task:
            self._task.cancel()

    def flush(self) -> None:
        if self._live and self.connected:
            self._deliver(self._live.flush())

    async def run(self) -> None:
        self._task, clock = asyncio.current_task(), asyncio.get_running_loop().time
        # A wrong password that is tried too often may lock the account.
        waits, longer_waits = backoff(), backoff(2.0, 60.0)
        while True:
            await self._inlet.room.wait()
            began = clock()
            try:
                async with self._server.session() as client:
                    await self._follow(client)
            except Exception as error:  # noqa: BLE001 - asyncua raises many kinds, on odd answers
                if not isinstance(error, (*FAILURES, RefusedError)):
                    self._log.error("cannot follow the server", exc_info=error)
                self.flush()
                self._note_failure("server", explain(error))
                if clock() - began > 2 * STEADY:
                    waits, longer_waits = backoff(), backoff(2.0, 60.0)
                await asyncio.sleep(
                    next(longer_waits if isinstance(error, RefusedError) else waits)
                )

    async def _follow(self, client: Client) -> None:
        """Deliver samples until the session breaks, or the server has gained a tag."""
        if sends_password_openly(self._server, client):
            self._log.warning("the password travels unencrypted: set opcua.security")
        tags = await self._find(client)
        if not self._live or self._live.sampler.tags != tags.names:
            # Beside a broker, a sample waits only so long for this source, in all.
            delay = self._plant.input.max_delay / (1 if self._alone else 4)
            self._live = Live(Sampler(self._plant, tags.names), delay)
        live, subscription = self._live, Subscription(client, tags, self._inlet.room)
        why_unfilled = await self._catch_up(client, tags, live, subscription)
        absent = tags.absent | {tags.names[c]: why for c, why in subscription.refused.items()}
        if len(absent) == len(tags.names):
            raise RefusedError(f"It has none of the unit's tags: {_reasons(absent)}.")
        self._note_connection(tags=len(tags.names) - len(absent))
        if absent:
            await self._tell("nodes", f"{self.url} does not give {_reasons(absent)}.")
        clock = asyncio.get_running_loop().time
        looked, before = clock(), self._last
        while True:
            publication = await subscription.next()
            for block in live.take(publication.time, publication.readings):
                self._deliver(block)
            if why_unfilled and self._last != before:
                await self._report_gap(why_unfilled, live.sampler.period)
                why_unfilled = ""
            self._holes = self._holes if why_unfilled else []
            if publication.overflowed:
                text = f"{self.url} has dropped changes. Ask for fewer, with opcua.sampling."
                await self._tell("queue", text)
            for key, message in live.notices.items():
                await self._tell(key, message)
            if absent and clock() - looked > RETRY:
                await subscription.monitor(list(subscription.refused))
                if tags.absent and (await self._find(client)).absent != tags.absent:
                    return
                looked = clock() + 10 * RETRY * bool(tags.absent)  # browsing is hard on a server

    async def _find(self, client: Client) -> Tags:
        tags = await Tags.find(client, self._server.settings, self._plant, alone=self._alone)
        if not tags.nodes:
            raise RefusedError(f"It has none of the unit's tags: {_reasons(tags.absent)}.")
        return tags

    async def _catch_up(
        self, client: Client, tags: Tags, live: Live, subscription: Subscription
    ) -> str:
        """Deliver what the history has since the last sample, and subscribe. Say what it lacked."""
        sampler, settings = live.sampler, self._server.settings
        if self._last is None and self._alone:
            self._last = await self._inlet.last_time()
        history, last, before = History(client, tags), self._last, sampler.forget()
        now, _, (columns, times, values) = await self._read_present(client, tags, live)
        # What is as it was before the outage, as a set point is, needs no history.
        steady = (values == before[columns]) | (times <= (last or NEVER))
        sampler.add((columns[steady], np.minimum(times[steady], last or now), values[steady]))
        if last is not None and last < now:
            sampler.next, sampler.placed = last + sampler.period, True
            if self._alone and settings.backfill:
                sampler.skip_to(now - round(settings.backfill * SECOND))
                sampler.add(await history.read(sampler.next, EARLIEST))
                await self._fill(history, sampler, now - round(STEADY * SECOND))
        else:
            sampler.placed, last = False, None
        period = sampler.period / SECOND
        await subscription.start(min(max(period, 0.05), 1), settings.sampling or min(period / 2, 2))
        now, published, _ = await self._read_present(client, tags, live)
        if last is not None and self._alone and settings.backfill:
            await asyncio.sleep(RECORDING if history.recorded else 0)
            await self._fill(history, sampler, now - 1)
        sampler.skip_to(now)
        live.begin(now, published)
        if not (self._alone and settings.backfill):
            return "Its history is not read."
        if not history.recorded:
            return f"It gives no history{f' ({history.problem})' if history.problem else ''}."
        if lacking := [tags.names[c] for c in columns[~steady] if c not in history.recorded]:
            text = f"{self.url} has no history of {listing(lacking, 5)} to fill an outage with."
            await self._tell("history", text)
        return "Its history has nothing for that time, or opcua.backfill does not reach so far."

    async def _read_present(
        self, client: Client, tags: Tags, live: Live
    ) -> tuple[int, int, Readings]:
        """Return the time by the tags' clock and by the server's, and the values, now taken."""
        columns, times, values = await tags.current(client)
        published = await server_time(client)
        now = max(published - live.clocks.lag, int(np.sort(times)[(len(times) - 1) // 2]))
        live.clocks.lag = published - now
        present = columns, np.where(times == NEVER, now, np.minimum(times, now)), values
        live.sampler.add(present)
        return now, published, present

    async def _fill(self, history: History, sampler: Sampler, until: int) -> None:
        count = 0
        async for block in history.samples(sampler, until):
            await self._inlet.room.wait()
            self._deliver(block)
            count += len(block)
        if count:
            self._log.info("filled from the server's history", samples=count)

    def _deliver(self, block: Samples) -> None:
        if not len(block):
            return
        times, period = block.times, self._live.sampler.period if self._live else 0
        before = np.append(times[0] if self._last is None else self._last, times[:-1])
        self._holes += [
            (before[i], times[i]) for i in np.flatnonzero(times - before > 1.5 * period)
        ]
        self._last, received = int(times[-1]), time.time_ns()
        taken = set(map(plain, block.tags))
        keys = (next(key for key in TIME if key not in taken), *block.tags)
        for moment, row in zip(times.tolist(), block.values.tolist(), strict=True):
            fields = dict(zip(keys, (iso(moment), *row), strict=True))
            payload = to_json(fields, inf_nan_mode="null")
            self._inlet.receive(Delivery(Message(self.url, payload, received)))

    async def _report_gap(self, why_unfilled: str, period: int) -> None:
        if holes := self._holes:
            count = sum(round((end - start) / period) - 1 for start, end in holes)
            await self._inlet.tell(
                "gap",
                f"{count:,} sample{' is' if count == 1 else 's are'} missing from {self.url}, "
                f"between {iso(int(holes[0][0]))} and {iso(int(holes[-1][1]))}. {why_unfilled}",
            )

    async def _tell(self, key: str, message: str) -> None:
        if self._told.get(key) != message:
            self._told[key] = message
            await self._inlet.tell(key, message)


def _reasons(absent: dict[str, str]) -> str:
    return listing([f"{tag} ({why})" for tag, why in absent.items()], 5) or "it has no variables"
