"""Blocks of samples, and the ring buffer that remembers the latest."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.errors import InputError, listing
from monitor.core.times import SECOND

_FLOAT, _INT = np.dtype(np.float64), np.dtype(np.int64)


def fold(name: str) -> str:
    """Reduce a tag's name to what stays the same however a header was typed."""
    return "".join(name.casefold().split())


@dataclass(frozen=True, slots=True)
class Samples:
    """Rows of readings. `times` is in nanoseconds since 1970 UTC; a missing value is NaN."""

    tags: tuple[str, ...]
    times: Ints
    values: Floats

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Bools) -> "Samples":
        return Samples(self.tags, self.times[rows], self.values[rows])

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> "Samples":
        times = np.concatenate([block.times for block in blocks])
        return Samples(blocks[0].tags, times, np.concatenate([block.values for block in blocks]))

    def select(self, tags: tuple[str, ...], optional: Container[str] = ()) -> "Samples":
        """Return these tags in this order, matching names whatever their case and spacing.

        An optional tag that is not there is all missing.
        """
        if tags == self.tags:
            return self
        positions = np.array(locate(tags, self.tags, optional), np.int64)
        values = self.values.take(positions, axis=1)
        if optional:
            values[:, positions < 0] = np.nan
        return Samples(tags, self.times, values)

    def for_kernels(self) -> "Samples":
        """Return them in the one kind of array that kernels are compiled for."""
        times, values = self.times, self.values
        usual = values.dtype is _FLOAT and times.dtype is _INT
        if usual and values.flags.carray and times.flags.carray:
            return self
        return Samples(
            self.tags, np.array(times, _INT), np.require(values, _FLOAT, ["C", "A", "W"])
        )

    def period(self) -> float | None:
        """Return the usual step between samples, in seconds."""
        steps = np.diff(self.times)
        steps = steps[steps > 0]
        return float(np.quantile(steps, 0.5, method="lower")) / SECOND if len(steps) else None


def locate(wanted: Sequence[str], found: Sequence[str], optional: Container[str] = ()) -> list[int]:
    """Return each wanted tag's position, or -1 if it is optional; else list those that differ."""
    exact = {name: i for i, name in enumerate(found)}
    loose = {fold(name): i for i, name in enumerate(found)}
    positions = [exact.get(tag, loose.get(fold(tag), -1)) for tag in wanted]
    pairs = zip(wanted, positions, strict=True)
    if absent := [tag for tag, position in pairs if position < 0 and tag not in optional]:
        spare = [found[i] for i in sorted(set(range(len(found))) - set(positions))]
        hint = f" It has {listing(spare)}, which they do not name." if spare else ""
        raise InputError(f"The data lacks tags of the model or plant: {listing(absent)}.{hint}")
    return positions


class RingBuffer:
    """The latest `capacity` samples, in memory that is allocated once."""

    def __init__(self, tags: tuple[str, ...], capacity: int) -> None:
        self.tags = tags
        self.capacity = capacity
        self._times = np.zeros(capacity, np.int64)
        self._values = np.zeros((capacity, len(tags)))
        self._written = 0

    def __len__(self) -> int:
        return min(self._written, self.capacity)

    def extend(self, samples: Samples) -> None:
        start = self._written % self.capacity
        if len(samples.times) == 1:  # a live sample, in a third of the time
            self._times[start], self._values[start] = samples.times[0], samples.values
            self._written += 1
            return
        times, values = samples.times[-self.capacity :], samples.values[-self.capacity :]
        fits = min(len(times), self.capacity - start)
        self._times[start : start + fits] = times[:fits]
        self._values[start : start + fits] = values[:fits]
        if wrapped := len(times) - fits:
            self._times[:wrapped] = times[fits:]
            self._values[:wrapped] = values[fits:]
        self._written += len(times)

    def latest(self, count: int) -> Samples:
        """Copy out the latest `count` samples, or all there are, oldest first."""
        rows = np.arange(self._written - min(count, len(self)), self._written) % self.capacity
        return Samples(self.tags, self._times[rows], self._values[rows])
