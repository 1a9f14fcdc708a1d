"""Deciding, at each of a server's publications, which samples are finished."""

import numpy as np

from connectors.opcua.sampling import Clocks, Sampler
from connectors.payloads.skew import difference
from connectors.readings.assembler import NEVER, Readings
from monitor.core.arrays import Ints
from monitor.core.errors import listing
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.stages.operation import GAP

MOST_LATE = 100  # changes, beyond which a tenth of all is worth a notice


class Live:
    """A sample is finished once every tag has reached its time, or `delay` after that time."""

    def __init__(self, sampler: Sampler, delay: float) -> None:
        self.sampler, self.delay = sampler, round(delay * SECOND)
        self.clocks = Clocks(len(sampler.tags), max(self.delay, 2 * SECOND))
        self.notices: dict[str, str] = {}
        """What people should be told, by its key."""
        self._leap = max(GAP * sampler.period, 2 * self.delay, 4 * SECOND)
        self._latest = np.full(len(sampler.tags), NEVER)
        self._now = self._published = NEVER
        self._changes = self._late = 0

    def begin(self, now: int, published: int) -> None:
        """Start on a new subscription at this time, by the tags' clock and by the server's."""
        self._latest[:], self._now, self._published = NEVER, now, published

    def take(self, published: int, readings: Readings) -> list[Samples]:
        sampler, (columns, stamps, values) = self.sampler, readings
        # A tag's first value is its present one, whose time may be that of a change long ago.
        first = np.zeros(len(columns), bool)
        if (new := self._latest[columns] == NEVER).any():
            first[np.flatnonzero(new)[np.unique(columns[new], return_index=True)[1]]] = True
        times = stamps.copy()
        times[~first] = self.clocks.set_right(columns[~first], stamps[~first], published)
        now, changed = published - self.clocks.lag, times[~first]
        start = int(changed.min(initial=now))
        blocks = []
        ahead = start - self._now - max(published - self._published, 0)
        if ahead > self._leap or self._now - now > self._leap:
            blocks += [self.flush()] if sampler.placed else []
            sampler.restart(start)
            self._latest[self._latest != NEVER] = NEVER + 1
        self._now, self._published = now, published
        times[first] = np.where(stamps[first] == NEVER, now, np.minimum(stamps[first], now))
        sampler.add((columns, times, values))
        np.maximum.at(self._latest, columns, np.where(first, NEVER + 1, times))
        self._notice(changed)
        until = max(now - self.delay - sampler.window, int(self._latest.min()))
        return [*blocks, sampler.close(until)]

    def flush(self) -> Samples:
        """Finish what has been heard in full, as no more is coming."""
        heard = int(self._latest.max(initial=NEVER))
        return self.sampler.close(heard - self.sampler.period)

    def _notice(self, changed: Ints) -> None:
        sampler, shifts = self.sampler, self.clocks.shifts
        if shifts.any() and "clock" not in self.notices:
            tags = [sampler.tags[column] for column in np.flatnonzero(shifts)]
            self.notices["clock"] = (
                f"The source times of {listing(tags, 5)} are "
                f"{difference(-round(int(shifts[shifts != 0][0]), -9))} the others', and are set "
                "right. Check the device's clock. If it is only slow, raise input.max_delay."
            )
        if sampler.placed and "backfill" not in self.notices:
            self._changes += len(changed)
            self._late += int((changed < sampler.next - 2 * sampler.period).sum())
            if self._late > max(MOST_LATE, self._changes // 10):
                self.notices["backfill"] = (
                    "Many changes come after their sample was finished, and count for a later one. "
                    "Raise input.max_delay."
                )
