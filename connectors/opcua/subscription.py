"""A subscription to a unit's tags, taken a publication at a time."""

import asyncio
import math
import time
from typing import NamedTuple

from asyncua import Client, ua

from connectors.opcua.nodes import Tags, groups, nanoseconds
from connectors.opcua.server import PATIENCE
from connectors.readings.assembler import NEVER, Readings

QUEUE = 1000  # changes of one tag that the server keeps between two publications
LIFETIME = 60.0  # seconds for which it keeps a subscription that nobody asks after

_OVERFLOW = 0x480  # in a status: changes before this one were dropped


class Publication(NamedTuple):
    """What has changed since the last one, which may be nothing."""

    time: int
    """On the server's clock."""
    readings: Readings
    overflowed: bool


class Subscription:
    """It ends with its session."""

    def __init__(self, client: Client, tags: Tags, room: asyncio.Event | None = None) -> None:
        self.refused: dict[int, str] = {}
        """The columns that the server does not monitor, each with its reason."""
        self._client, self._tags, self._room = client, tags, room
        self._results: asyncio.Queue[ua.PublishResult | Exception] = asyncio.Queue()
        self._id, self._sequence, self._patience, self._sampling = ua.UInt32(0), 1, PATIENCE, 0.0

    async def start(self, interval: float, sampling: float) -> None:
        """Ask for changes every `interval` seconds, and for a sign of life every second."""
        self._client.connection_lost_callback = self._put
        wishes = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=ua.Double(interval * 1000),
            RequestedLifetimeCount=ua.UInt32(math.ceil(LIFETIME / interval)),
            RequestedMaxKeepAliveCount=ua.UInt32(max(int(0.5 / interval), 1)),
            MaxNotificationsPerPublish=ua.UInt32(10_000),
            PublishingEnabled=True,
        )
        made = await self._client.uaclient.create_subscription(wishes, self._put)
        self._id, self._sampling = made.SubscriptionId, sampling
        self._patience += 2 * made.RevisedPublishingInterval / 1000 * made.RevisedMaxKeepAliveCount
        await self.monitor(list(self._tags.nodes))

    async def monitor(self, columns: list[int]) -> None:
        for group in groups(columns):
            items = [
                ua.MonitoredItemCreateRequest(
                    ua.ReadValueId(self._tags.nodes[column], ua.UInt32(ua.AttributeIds.Value)),
                    ua.MonitoringMode.Reporting,
                    ua.MonitoringParameters(
                        ClientHandle=ua.UInt32(column + 1),
                        SamplingInterval=ua.Double(self._sampling * 1000),
                        QueueSize=ua.UInt32(QUEUE),
                        DiscardOldest=True,
                    ),
                )
                for column in group
            ]
            request = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both, items)
            results = await self._client.uaclient.create_monitored_items(request)
            for column, result in zip(group, results, strict=True):
                self.refused.pop(column, None)
                if result.StatusCode.is_bad():
                    self.refused[column] = result.StatusCode.name

    async def next(self) -> Publication:
        """Raise `OSError` once changes may have been missed."""
        items: list[ua.MonitoredItemNotification] = []
        while True:
            async with asyncio.timeout(self._patience):
                result = await self._results.get()
            if isinstance(result, Exception):
                raise ConnectionError("The connection was lost.")
            message = result.NotificationMessage
            if message.NotificationData:
                if message.SequenceNumber not in (self._sequence, 1):  # 1 follows 2**32 - 1
                    raise ConnectionError("One of its publications was lost, or unreadable.")
                self._sequence = message.SequenceNumber + 1
            for data in message.NotificationData or ():
                if isinstance(data, ua.StatusChangeNotification):
                    raise ConnectionError(f"It has ended the subscription ({data.Status.name}).")
                items += getattr(data, "MonitoredItems", None) or ()
            if not result.MoreNotifications or len(items) > 100_000:
                break
        values = [item.Value for item in items]
        readings = self._tags.readings([item.ClientHandle - 1 for item in items], values)
        codes = {value.StatusCode.value for value in values if value.StatusCode is not None}
        published = nanoseconds(message.PublishTime)
        return Publication(
            time.time_ns() if published == NEVER else published,
            readings,
            any(code & _OVERFLOW == _OVERFLOW for code in codes),
        )

    async def _put(self, result: ua.PublishResult | Exception) -> None:
        self._results.put_nowait(result)
        if self._room and not isinstance(result, Exception):
            await self._room.wait()  # the next is not asked for until this returns
