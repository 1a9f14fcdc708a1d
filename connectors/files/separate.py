"""Files whose tags have times of their own: long tables, column pairs, or a file for each tag."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from connectors.files.cells import blanks, distinct, to_quality_codes
from connectors.files.clocks import Zone
from connectors.files.counts import RowCounts
from connectors.files.ordering import round_period, usual_period
from connectors.files.reader import Reader
from connectors.files.sheet import Batch
from connectors.readings.assembler import Readings
from connectors.readings.values import is_state_word
from monitor.core.arrays import Bools, Floats, Ints, runs
from monitor.core.errors import InputError
from monitor.core.times import SECOND
from monitor.plant.unit import MAX_TAGS

Key = tuple[str, str]
"""A tag's name, and the measurement or device that it belongs to."""


class Part(NamedTuple):
    """Some of one tag's readings, in the file's order."""

    times: Ints
    local: Bools
    values: Floats
    codes: Floats | None = None


class Separate:
    """All the readings of some files. They are held in memory, as they may come in any order."""

    def __init__(self, readers: Sequence[Reader], naming: Callable[[str], str | None]) -> None:
        self.row_counts = RowCounts()
        self.units: dict[str, str] = {}
        self.left_out: dict[str, str] = {}
        self._naming = naming
        self._series: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)
        for reader in readers:
            self._read(reader)
        for tag in [tag for tag in self._series if self._holds_text(tag, readers[0])]:
            self.left_out[tag] = "it holds text"
            del self._series[tag], self.row_counts.missing[tag]
        self.tags = tuple(self._series)
        self._sorted = [self._in_order(tag) for tag in self.tags]
        self._series.clear()

    def _holds_text(self, tag: str, reader: Reader) -> bool:
        causes = set(self.row_counts.missing.get(tag, ())) - {"empty", "sentinel", "bad quality"}
        if tag in reader.plant.tags or all(map(is_state_word, causes)):
            return False
        return all(np.isnan(values).all() for _, values in self._series[tag])

    def _read(self, reader: Reader) -> None:
        parts: dict[Key, list[Part]] = defaultdict(list)
        counts_by_tag: dict[Key, RowCounts] = defaultdict(RowCounts)  # named only at the end
        units: dict[Key, str] = {}
        for batch in reader.batches(self.row_counts):
            split = self._long if reader.layout.kind == "long" else self._pairs
            for key, unit, part in split(reader, batch, counts_by_tag):
                parts[key].append(part)
                units.setdefault(key, unit)
                if len(parts) > MAX_TAGS:
                    raise InputError(f"{reader.sheet.path}: It has more than {MAX_TAGS:,} tags.")
        good = reader.good_codes(
            [p.codes for ps in parts.values() for p in ps if p.codes is not None]
        )
        sources = defaultdict(set)
        for name, source in parts:
            sources[name].add(source)
        for key in list(parts):
            name, source = key
            tag = self._naming(f"{source}.{name}" if len(sources[name]) > 1 else name)
            if tag is None:
                self.left_out[name] = "it is to be ignored"
                continue
            for cause, count in counts_by_tag[key].missing[name].items():
                self.row_counts.miss(tag, cause, count)
            if units[key]:
                self.units.setdefault(tag, units[key])
            self._series[tag].append(self._joined(reader, tag, parts.pop(key), good))

    def _joined(
        self, reader: Reader, tag: str, parts: list[Part], good: Sequence[float] | None
    ) -> tuple[Ints, Floats]:
        times = np.concatenate([part.times for part in parts])
        local = np.concatenate([part.local for part in parts])
        values = np.concatenate([part.values for part in parts])
        codes = [part.codes for part in parts if part.codes is not None]
        if codes and (column := reader.layout.series[0].quality) is not None:
            bad = reader.are_bad(np.concatenate(codes), column, good) & ~np.isnan(values)
            self.row_counts.miss(tag, "bad quality", bad.sum())
            values[bad] = np.nan
        way = -1 if np.sign(np.diff(times)).sum() < 0 else 1
        zone = Zone(reader.plant.timezone, self.row_counts)
        return zone.to_utc(times[::way], local[::way]), values[::way]

    def _long(
        self, reader: Reader, batch: Batch, counts_by_tag: dict[Key, RowCounts]
    ) -> Iterator[tuple[Key, str, Part]]:
        layout, series = reader.layout, reader.layout.series[0]
        batch, times, local = reader.timed(batch, layout.times[0], self.row_counts)
        names, codes = distinct(batch.columns[layout.tag or 0])
        sources, places = [""], np.zeros(len(codes), np.int64)
        if layout.source is not None:
            sources, places = distinct(batch.columns[layout.source])
        tidy = {name.strip(): code for code, name in enumerate(names)}
        codes = np.array([tidy[name.strip()] for name in names], np.int64)[codes]
        order = np.lexsort((places, codes))
        flags = None if series.quality is None else to_quality_codes(batch.columns[series.quality])
        column = batch.columns[series.column].take(order)
        for start, stop in runs((codes * len(sources) + places)[order]):
            rows = order[start:stop]
            key = name, _ = names[codes[rows[0]]].strip(), sources[places[rows[0]]].strip()
            if not name or name.startswith("$RT_"):  # WinCC's marks of its own start and stop
                where = reader.sheet.place(batch.lines[rows[0]])
                self.row_counts.skip("marker" if name else "no_tag", len(rows), where)
                continue
            cells = Batch([column[start:stop]] * (series.column + 1), batch.lines[rows], 0.0)
            values = reader.values(cells, series, name, counts_by_tag[key])
            unit = "" if layout.unit is None else batch.columns[layout.unit][rows[0]].as_py()
            quality = None if flags is None else flags[rows]
            yield key, str(unit or "").strip(), Part(times[rows], local[rows], values, quality)

    def _pairs(
        self, reader: Reader, batch: Batch, counts_by_tag: dict[Key, RowCounts]
    ) -> Iterator[tuple[Key, str, Part]]:
        for time in reader.layout.times:
            group = [series for series in reader.layout.series if series.time is time]
            columns = [*time.columns, *(series.column for series in group)]
            ended = np.logical_and.reduce([blanks(batch.columns[column]) for column in columns])
            part = batch.only(~ended) if ended.any() else batch
            part, times, local = reader.timed(part, time, self.row_counts)
            for series in group:
                key = series.name, ""
                values = reader.values(part, series, series.name, counts_by_tag[key])
                yield key, series.unit, Part(times, local, values)

    def _in_order(self, tag: str) -> tuple[Ints, Floats]:
        times = np.concatenate([times for times, _ in self._series[tag]])
        values = np.concatenate([values for _, values in self._series[tag]])
        order = np.argsort(times, kind="stable")
        last = np.diff(times[order], append=np.iinfo(np.int64).max) != 0
        self.row_counts.skip("superseded", (~last).sum(), tag)
        return times[order[last]], values[order[last]]

    def readings(self) -> Readings:
        columns = np.repeat(np.arange(len(self.tags)), [len(times) for times, _ in self._sorted])
        times = np.concatenate([times for times, _ in self._sorted])
        values = np.concatenate([values for _, values in self._sorted])
        order = np.argsort(times, kind="stable")
        return columns[order], times[order], values[order]

    def period(self) -> float | None:
        """Return the usual step between a tag's readings, rounded if they come irregularly."""
        steps = np.concatenate([np.diff(times) for times, _ in self._sorted])
        if not len(steps):
            return None
        found, counts = np.unique(steps, return_counts=True)
        common = found[counts >= max(0.1 * len(steps), 2)]
        if len(common) and (steps % common[0] == 0).mean() > 0.9:
            return float(common[0]) / SECOND  # a scan, of which only the changes may be kept
        usual = usual_period(steps)
        steady = (np.abs(steps / SECOND - usual) < 0.1 * usual).mean() > 0.7
        return usual if steady else round_period(usual)
