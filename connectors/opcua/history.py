"""Samples from a server's history, on the same grid as live ones."""

from collections.abc import AsyncIterator, Sequence

import numpy as np
from asyncua import Client, ua

from connectors.opcua.nodes import FEW, Tags, groups
from connectors.opcua.sampling import Coverage, Sampler, joined
from connectors.readings.assembler import NEVER, Readings
from monitor.core.samples import Samples
from monitor.core.times import SECOND, to_datetime

CELLS = 50_000  # in the samples of one stretch
EARLIEST = 365 * 86_400 * SECOND


class History:
    """A server that keeps none, or will not give it, simply has an empty one."""

    def __init__(self, client: Client, tags: Tags) -> None:
        self.problem = ""
        """The last reason for which it gave nothing."""
        self.broken = False
        """Whether it has refused a whole request, and is asked no more."""
        self.recorded: set[int] = set()
        """The columns of which it has given a value."""
        self._client, self._tags = client, tags
        self._coverage = Coverage()

    async def samples(self, sampler: Sampler, until: int) -> AsyncIterator[Samples]:
        """Yield samples from the sampler's open time on, wherever the record covers them."""
        period = sampler.period
        # The record may be far denser than the grid.
        span = max(CELLS // len(sampler.tags) * min(period, 10 * SECOND), 20 * period)
        stride = 1
        while sampler.next <= until:
            start, end = sampler.next, min(sampler.next + stride * span, until)
            found = await self.read(start - period, end + period, 0)
            if not len(found[1]):
                # Some servers answer in the order of writing, so the next value's time is no guide.
                more = end < until and len((await self.read(end, until + period))[1])
                sampler.skip_to((end if more else until) + 1)
                stride = min(2 * stride, 16)
                continue
            stride = 1
            sampler.add(found)
            if len(block := sampler.close(end)):
                yield block[self._coverage.of(block.times, found[1], sampler)]

    async def read(self, start: int, end: int, most: int = 1) -> Readings:
        """Return each tag's first values, or with `most` 0 all. `end` may be the earlier time."""
        details = ua.ReadRawModifiedDetails(
            IsReadModified=False,
            StartTime=to_datetime(start),
            EndTime=to_datetime(end),
            NumValuesPerNode=ua.UInt32(most),
            ReturnBounds=False,
        )
        parts: list[Readings] = []
        try:
            for group in groups([] if self.broken else list(self._tags.nodes), FEW):
                parts += await self._pages(details, group)
        except (ua.UaStatusCodeError, TimeoutError) as error:  # live values matter more
            self.problem, self.broken = str(error) or "It does not answer.", True
        columns, times, values = joined(parts)
        kept = times != NEVER
        self.recorded.update(np.unique(columns[kept]).tolist())
        return columns[kept], times[kept], values[kept]

    async def _pages(
        self, details: ua.ReadRawModifiedDetails, group: Sequence[int]
    ) -> list[Readings]:
        points: dict[int, bytes | None] = dict.fromkeys(group)
        parts = []
        while points:
            results = await self._ask(details, points, release=False)
            columns, points = list(points), {}
            for column, result in zip(columns, results, strict=True):
                values = getattr(result.HistoryData, "DataValues", None) or []
                parts.append(self._tags.readings([column] * len(values), values))
                if result.StatusCode.is_bad():
                    self.problem = result.StatusCode.name
                elif result.ContinuationPoint:
                    points[column] = result.ContinuationPoint
            if points and details.NumValuesPerNode:
                await self._ask(details, points, release=True)
                break
        return parts

    async def _ask(
        self, details: ua.ReadRawModifiedDetails, points: dict[int, bytes | None], *, release: bool
    ) -> list[ua.HistoryReadResult]:
        wanted = [
            ua.HistoryReadValueId(NodeId=self._tags.nodes[column], ContinuationPoint=point)
            for column, point in points.items()
        ]
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, wanted)
        return await self._client.uaclient.history_read(request)
