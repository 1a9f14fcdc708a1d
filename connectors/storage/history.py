"""Reading a unit's archive: its files, and the rows that have not reached them yet."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from connectors.storage import segments
from connectors.storage.archive import FOLDER
from connectors.storage.rows import (
    LATE,
    NO_ROWS,
    OWN,
    columns_of,
    from_chunk,
    stack,
    tag_of,
    widen,
)
from connectors.storage.segments import Segment
from monitor.core.arrays import Floats, Ints
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.renaming import renames

EARLIEST, LATEST = -(2**63) + 1, 2**63 - 1
FINE = 8  # a chart reads no more files than this, or twice as many small ones


class Outline(NamedTuple):
    """A period in bins that have rows, each with its lowest and highest values."""

    spans: Ints
    """The first and last time in each bin."""
    extremes: Floats
    """By column, bin, and lowest or highest."""


class History:
    """The archive at one moment. Read `chunks` from the store first, so that no row slips by."""

    def __init__(
        self, unit: Path, session: str, chunks: Mapping[int, bytes], plant: Plant | None = None
    ) -> None:
        self.damaged: list[str] = []
        """What is wrong with each file that was passed over."""
        self.segments: list[Segment] = []
        for file in segments.files(unit / FOLDER):
            try:
                self.segments.append(segments.describe(file))
            except FileNotFoundError:
                continue
            except InputError as error:
                self.damaged.append(str(error))
        self.filed = max((s.last_chunk for s in self.segments if s.session == session), default=0)
        """The number of the last chunk in the files."""
        unfiled = [from_chunk(chunk) for number, chunk in chunks.items() if number > self.filed]
        self._rest = stack([rows for rows, _ in unfiled])
        self._units = [units for _, units in unfiled]
        self._plant = plant

    def add(self, rows: Samples) -> None:
        """Add rows that the store does not have yet."""
        self._rest = stack([self._rest, rows])

    @property
    def span(self) -> tuple[int, int] | None:
        """The first time and the last."""
        ends = [time for one in self.segments for time in (one.first, one.last)]
        ends += [self._rest.times.min(), self._rest.times.max()] if len(self._rest) else []
        return (int(min(ends)), int(max(ends))) if ends else None

    def columns(self, since: int = EARLIEST, until: int = LATEST) -> tuple[str, ...]:
        """Return a period's columns: tags under their present names, and then our own."""
        names: dict[str, object] = {}
        for segment in self._within(since, until):
            names |= segment.columns
        names |= dict.fromkeys(self._rest.tags if len(self._cut(self._rest, since, until)) else ())
        found = dict.fromkeys(self._present(tuple(names)))
        return tuple(sorted(found, key=lambda name: name.startswith(OWN)))

    def units(self) -> dict[str, str]:
        """Return the tags' engineering units."""
        every = [*(segment.units for segment in self.segments), *self._units]
        return {tag: unit for units in every for tag, unit in units.items()}

    def blocks(
        self,
        columns: Sequence[str],
        since: int = EARLIEST,
        until: int = LATEST,
        *,
        late: bool = True,
    ) -> Iterator[Samples]:
        """Yield the rows from a time to before another, in the order of time.

        A late reading fills what a sample of its time lacks, and never changes what was judged.
        """
        wanted = tuple(dict.fromkeys([*columns, LATE]))
        sources: list[tuple[int, Segment | None]]
        sources = [(one.first, one) for one in self._within(since, until)]
        sources += [(int(self._rest.times.min()), None)] if len(self._rest) else []
        sources.sort(key=lambda source: source[0])
        held = widen(NO_ROWS, wanted)
        for place, (_, segment) in enumerate(sources, 1):
            rows = Samples.join([held, self._cut(self._read(segment, wanted), since, until)])
            if (np.diff(rows.times) < 0).any():
                order = np.argsort(rows.times, kind="stable")
                rows = Samples(wanted, rows.times[order], rows.values[order])
            end = np.searchsorted(rows.times, sources[place][0] if sources[place:] else LATEST)
            ready, held = rows[:end], rows[end:]
            behind = ready.values[:, wanted.index(LATE)] > 0
            if behind.any():
                ready = _merge(ready[~behind], ready[behind]) if late else ready[~behind]
            if len(ready):
                yield widen(ready, tuple(columns))

    def samples(self, tags: tuple[str, ...], since: int, until: int, most: int) -> Samples:
        """Return a period's samples, or the latest `most` of them."""
        count = len(self._cut(self._rest, since, until))
        for segment in sorted(self._within(since, until), key=lambda one: -one.last):
            if count >= most:
                since = max(since, min(segment.last, until - 1))
                break
            count += segment.rows if segment.last < until else 0
        columns = columns_of(tags)
        rows = widen(stack(list(self.blocks(columns, since, until))), columns)[-most:]
        return Samples(tags, rows.times, np.ascontiguousarray(rows.values))

    def outline(self, columns: tuple[str, ...], since: int, until: int, bins: int) -> Outline:
        """Sum a period up in at most so many bins, in a time that hardly depends on its length."""
        chosen = self._within(since, until)
        small = sum(segment.rows for segment in chosen) < 200_000
        fine = len(chosen) <= (2 * FINE if small else FINE)
        width = max(1, -((since - until) // bins))
        parts = []
        for segment in [None, *chosen] if fine else [None]:
            rows = self._cut(self._read(segment, columns), since, until)
            parts.append(Outline(np.stack([rows.times] * 2, 1), np.stack([rows.values.T] * 2, 2)))
        if not fine:
            parts.append(self._stored_outline(chosen, columns))
        spans = np.concatenate([part.spans for part in parts])
        extremes = np.concatenate([part.extremes for part in parts], axis=1)
        order = np.flatnonzero((spans[:, 1] >= since) & (spans[:, 0] < until))
        order = order[np.argsort(spans[order, 0], kind="stable")]
        spans, extremes = spans[order].clip(since, until), extremes[:, order]
        if len(spans) <= bins:
            return Outline(spans, extremes)
        starts = np.flatnonzero(np.diff((spans[:, 0] - since) // width, prepend=-1))
        spans = np.column_stack([spans[starts, 0], np.maximum.reduceat(spans[:, 1], starts)])
        picks: tuple[np.ufunc, ...] = np.fmin, np.fmax
        ends = [pick.reduceat(extremes[..., i], starts, axis=1) for i, pick in enumerate(picks)]
        return Outline(spans, np.stack(ends, axis=2))

    def _stored_outline(self, chosen: list[Segment], columns: tuple[str, ...]) -> Outline:
        parts, layout, places = [], None, np.empty(0, np.int64)
        for segment in chosen:
            if segment.columns != layout:
                layout = segment.columns
                known = {name: i for i, name in enumerate(self._present(tuple(layout)))}
                places = np.array([known.get(name, -1) for name in columns], np.int64)
                absent = np.flatnonzero(places < 0).tolist()
            parts.append(segment.extremes[places])
            if absent:
                parts[-1][absent] = np.nan
        spans = np.concatenate([segment.spans for segment in chosen])
        return Outline(spans, np.concatenate(parts, axis=1))

    def _within(self, since: int, until: int) -> list[Segment]:
        return [one for one in self.segments if one.last >= since and one.first < until]

    @staticmethod
    def _cut(rows: Samples, since: int, until: int) -> Samples:
        inside = (rows.times >= since) & (rows.times < until)
        return rows if inside.all() else rows[inside]

    def _present(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """Give columns the names that their tags have now."""
        plant = self._plant
        names = renames(set(map(tag_of, columns)) - set(plant.tags), plant) if plant else {}
        new = dict(zip(columns_of(tuple(names)), columns_of(tuple(names.values())), strict=True))
        return tuple(new.get(column, column) for column in columns) if new else columns

    def _read(self, segment: Segment | None, columns: tuple[str, ...]) -> Samples:
        stored = tuple(segment.columns) if segment else self._rest.tags
        pairs = {o: n for o, n in zip(stored, self._present(stored), strict=True) if n in columns}
        read: Callable[[tuple[str, ...]], Samples]
        read = segment.read if segment else lambda names: widen(self._rest, names)
        try:
            rows = read(tuple(pairs))
        except FileNotFoundError:  # it has just grown too old
            return widen(NO_ROWS, columns)
        except InputError as error:
            self.damaged.append(str(error))
            return widen(NO_ROWS, columns)
        if tuple(pairs.values()) == columns:
            return Samples(columns, rows.times, rows.values)
        values = np.full((len(rows), len(columns)), np.nan)
        places = {name: place for place, name in enumerate(columns)}
        for name, column in zip(pairs.values(), rows.values.T, strict=True):
            target = values[:, places[name]]  # a file may have a tag under both its names
            np.fmax(target, column, out=target)
        return Samples(columns, rows.times, values)


def _merge(judged: Samples, late: Samples) -> Samples:
    """Make one row of the late readings of each time, or put them into the sample of that time."""
    starts = np.flatnonzero(np.append(True, late.times[1:] != late.times[:-1]))
    late = Samples(late.tags, late.times[starts], np.fmax.reduceat(late.values, starts))
    if len(judged):
        tags = np.array([not name.startswith(OWN) for name in judged.tags])
        # Readings that come one by one have times of their own, near that of their sample.
        pieces = np.isnan(late.values[:, tags]).any(axis=1)
        reach = pieces * max(0, round((judged.period() or 0) * SECOND / 2) - 1)
        after = np.searchsorted(judged.times, late.times - reach).clip(max=len(judged) - 1)
        near = np.abs(judged.times[after] - late.times) <= reach
        for row, values in zip(after[near], late.values[near], strict=True):
            lacking = np.isnan(judged.values[row]) & tags
            judged.values[row, lacking] = values[lacking]
        late = late[~near]
    rows = Samples.join([judged, late])
    order = np.argsort(rows.times, kind="stable")
    return Samples(rows.tags, rows.times[order], rows.values[order])
