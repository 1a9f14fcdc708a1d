"""Files whose tags have times of their own: long tables, column pairs, or a file for each tag."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from connectors.files import terms
from connectors.files.cells import blanks, distinct, to_numbers
from connectors.files.counts import RowCounts
from connectors.files.disk_sort import DiskSort, Records
from connectors.files.layout.columns import Series
from connectors.files.layout.keys import Source, name_sources
from connectors.files.layout.quality import codes_of
from connectors.files.ordering import round_period, usual_period
from connectors.files.reader import Reader
from connectors.files.sheet import Batch
from connectors.files.times.column import TimeColumn
from connectors.files.times.zones import Zone
from connectors.readings.assembler import Assembler, Readings
from connectors.readings.values import is_state_word
from connectors.readings.vocabulary import plain
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant.unit import MAX_TAGS

_READING = np.dtype([("time", "i8"), ("source", "i8"), ("value", "f8"), ("code", "f8")])
_MOST_SOURCES = 3 * MAX_TAGS
_PERIOD_WINDOWS = 4


class _TooManySourcesError(Exception):
    """A column that seemed a key has a new cell in almost every row."""


class Ungridded:
    """All the readings of some files. They may come in any order, so they are sorted on disk."""

    def __init__(self, readers: Sequence[Reader], naming: Callable[[str], str | None]) -> None:
        self._readers = readers
        self.units: dict[str, str] = {}
        self.left_out: dict[str, str] = {}
        self.progress = 0.0
        while not self._read_all():
            pass
        self.count = self._sorted.count
        self._name(naming)

    def _read_all(self) -> bool:
        self.row_counts = RowCounts()
        self._sorted = DiskSort(_READING, "time")
        self._sources: dict[Source, int] = {}
        self._units: dict[int, str] = {}
        self._causes: defaultdict[int, Counter[str]] = defaultdict(Counter)
        # For each source: its readings, those with a value, and steps forward less those back.
        self._tallies = np.zeros((3, _MOST_SOURCES + 1), np.int64)
        self._flagged: list[tuple[range, Reader, str]] = []
        for number, reader in enumerate(self._readers):
            first = len(self._sources)
            try:
                self._read(number, reader)
            except _TooManySourcesError:
                self._drop_a_key(reader)
                return False
            flags = [one.quality for one in reader.layout.series if one.quality is not None]
            if flags and reader.layout.kind == "long":
                span = range(first, len(self._sources))
                self._flagged.append((span, reader, reader.sheet.names[flags[0]]))
        return True

    def _drop_a_key(self, reader: Reader) -> None:
        cells = Counter(key[0] for key in {key for source in self._sources for key in source.keys})
        names = {source.name for source in self._sources}
        heading, count = max(cells.items(), key=lambda pair: pair[1], default=("", 0))
        if count < 2 or len(names) > MAX_TAGS or terms.is_key(heading):
            raise InputError(f"{reader.sheet.path}: It has more than {MAX_TAGS:,} tags.")
        for one in self._readers:
            for series in one.layout.series:
                series.keys = [c for c in series.keys if one.heading(c) != heading]

    def _read(self, number: int, reader: Reader) -> None:
        zone = Zone(reader.zone, self.row_counts)
        latest = np.zeros(_MOST_SOURCES + 1, np.int64)
        twice: list[Records] = []  # in autumn's repeated hour, which only their order tells apart
        groups: dict[TimeColumn, list[Series]] = defaultdict(list)
        for series in reader.layout.series:
            groups[series.time or reader.layout.times[0]].append(series)
        for whole in reader.batches(self.row_counts):
            for time, group in groups.items():
                columns = [*time.columns, *(series.column for series in group)]
                ended = np.logical_and.reduce([blanks(whole.columns[c]) for c in columns])
                part = whole[~ended] if len(groups) > 1 and ended.any() else whole
                batch, times, local = reader.timed(part, time, self.row_counts)
                repeated = zone.repeated(times, local)
                utc = zone.to_utc(times, local & ~repeated)
                for series in group if len(times) else ():
                    records, kept = self._records(number, reader, batch, series, utc)
                    self._tally(records[kept], times[kept], latest)
                    self._sorted.add(records[kept & ~repeated])
                    if repeated.any():
                        twice.append(records[kept & repeated])
        if twice:
            records = np.concatenate(twice)
            way = np.where(self._tallies[2, records["source"]] < 0, -1, 1)
            records = records.take(np.argsort(way * np.arange(len(way))))
            local = np.ones(len(way), bool)
            records["time"] = zone.to_utc(records["time"], local, records["source"])
            self._sorted.add(records)

    def _tally(self, records: Records, times: Ints, latest: Ints) -> None:
        order = records["source"].argsort(kind="stable")
        sources, times = records["source"][order], times[order]
        starts = np.flatnonzero(np.diff(sources, prepend=-1))
        if not len(starts):
            return
        own, before = sources[starts], np.roll(times, 1)
        before[starts] = np.where(self._tallies[0, own] > 0, latest[own], times[starts])
        latest[own] = times[np.append(starts[1:], len(times)) - 1]
        rows = (
            np.ones(len(times), np.int64),
            ~np.isnan(records["value"][order]),
            np.sign(times - before),
        )
        self._tallies[:, own] += np.add.reduceat(np.array(rows), starts, axis=1)

    def _records(
        self, number: int, reader: Reader, batch: Batch, series: Series, times: Ints
    ) -> tuple[Records, Bools]:
        """Return a column's readings, and which of them belong to a tag."""
        records = np.empty(len(times), _READING)
        records["time"], records["code"] = times, np.inf
        if reader.layout.kind != "long":
            source = self._number(Source(series.name, (), number), series.unit)
            counts = RowCounts()
            records["source"] = source
            records["value"] = reader.values(batch, series, series.name, counts)
            self._causes[source] += counts.missing[series.name]
            return records, np.ones(len(times), bool)
        sources, stated = self._sources_of(number, reader, batch, series)
        records["source"] = sources
        records["value"] = self._values(reader, batch, series, sources, stated)
        if series.quality is not None:
            records["code"] = codes = codes_of(
                batch.columns[series.quality], reader.heading(series.quality)
            )
            reader.qualities.see(codes)
        return records, sources >= 0

    def _number(self, source: Source, unit: str) -> int:
        number = self._sources.setdefault(source, len(self._sources))
        if number >= _MOST_SOURCES:
            raise _TooManySourcesError
        if unit:
            self._units.setdefault(number, unit)
        return number

    def _sources_of(
        self, number: int, reader: Reader, batch: Batch, series: Series
    ) -> tuple[Ints, dict[int, str]]:
        """Return each row's source, or -1, and the names of the sources that have states."""
        columns = [series.tag, *series.keys] if series.tag is not None else series.keys
        coded = {column: distinct(batch.columns[column]) for column in columns}
        joint = np.zeros(len(batch.lines), np.int64)
        for texts, codes in coded.values():
            if len(texts) > 1:
                joint = np.unique(joint * len(texts) + codes, return_inverse=True)[1]
        _, rows, sizes = np.unique(joint, return_index=True, return_counts=True)
        numbers, stated = np.full(len(rows), -1), {}
        headings = [reader.heading(column) for column in series.keys]
        for place in rows.argsort().tolist():
            cells = {c: texts[codes[rows[place]]].strip() for c, (texts, codes) in coded.items()}
            name = series.name if series.tag is None else cells[series.tag]
            if not name or name.startswith("$RT_"):  # WinCC's marks of its own start and stop
                where = reader.sheet.place(batch.lines[rows[place]])
                self.row_counts.skip("marker" if name else "no_tag", sizes[place], where)
                continue
            keys = tuple(zip(headings, (cells[c].rstrip(".") for c in series.keys), strict=True))
            unit = series.unit if series.units is None else cells.get(series.units, "")
            numbers[place] = self._number(Source(name, keys, number), unit)
            if reader.states(name):
                stated[int(numbers[place])] = name
        return numbers[joint], stated

    def _values(
        self, reader: Reader, batch: Batch, series: Series, sources: Ints, stated: dict[int, str]
    ) -> Floats:
        values, words = reader.numbers(batch, series)
        values = values.copy()
        for source, name in stated.items():
            rows = np.flatnonzero(sources == source)
            cells = batch.columns[series.column].take(rows)
            values[rows] = to_numbers(cells, reader.decimal, reader.states(name))[0]
        odd = reader.are_sentinels(values)
        for row in np.flatnonzero((np.isnan(values) | odd) & (sources >= 0)).tolist():
            causes = self._causes[int(sources[row])]
            cause = "sentinel" if odd[row] else words.get(row, "empty")
            causes[cause if cause in causes or len(causes) < 20 else "other words"] += 1
        values[odd] = np.nan
        return values

    def _name(self, naming: Callable[[str], str | None]) -> None:
        sources, plant = list(self._sources), self._readers[0].plant
        counts, valued = self._tallies[:2, : len(sources)]
        known = {plain(n) for name, tag in plant.tags.items() for n in (name, *tag.aliases)}
        names = name_sources(sources, counts, self._sorted.windows, known)
        members: dict[str, list[int]] = defaultdict(list)
        for number, (source, name) in enumerate(zip(sources, names, strict=True)):
            if naming(source.name) is not None and (tag := naming(name)) is not None:
                members[tag].append(number)
            else:
                self.left_out[source.name if naming(name) else name] = "it is to be ignored"
        self._columns = np.full(len(sources), -1)
        tags: list[str] = []
        for tag, numbers in members.items():
            causes = sum((self._causes[number] for number in numbers), Counter[str]())
            words = set(causes) - {"empty", "sentinel", "bad quality"}
            if not valued[numbers].any() and tag not in plant.tags:
                if not all(map(is_state_word, words)):
                    self.left_out[tag] = "it holds text"
                    continue
                if set(causes) == {"empty"} and tag != sources[numbers[0]].name:
                    continue  # a column that only other devices fill
            for cause, count in causes.items():
                self.row_counts.miss(tag, cause, count)
            if units := [self._units[number] for number in numbers if number in self._units]:
                self.units[tag] = units[0]
            self._columns[numbers] = len(tags)
            tags.append(tag)
        self.tags = tuple(tags)

    def _readings(self, row_counts: RowCounts) -> Iterator[Readings]:
        """Yield the readings in the order of time, with one for a tag at any time."""
        done = 0
        for window in self._sorted.windows():
            self.progress = (done := done + len(window)) / self._sorted.count
            columns, times, values = (
                self._columns[window["source"]],
                window["time"],
                window["value"],
            )
            for span, reader, heading in self._flagged:
                own = (window["source"] >= span.start) & (window["source"] < span.stop)
                rows = np.flatnonzero(own & (columns >= 0) & ~np.isnan(values))
                rows = rows[reader.qualities.are_bad(window["code"][rows], heading)]
                values[rows] = np.nan
                for column, count in zip(
                    *np.unique(columns[rows], return_counts=True), strict=True
                ):
                    row_counts.miss(self.tags[column], "bad quality", count)
            order = columns.argsort(kind="stable")
            again = (np.diff(columns[order]) == 0) & (np.diff(times[order]) == 0)
            kept = columns >= 0
            if len(earlier := order[:-1][again & kept[order[1:]]]):
                row_counts.skip("superseded", len(earlier), self.tags[columns[earlier[0]]])
                kept[earlier] = False
            if kept.any():
                yield columns[kept], times[kept], values[kept]

    def samples(self, period: float, row_counts: RowCounts) -> Iterator[Samples]:
        """Put the readings on the grid."""
        assembler = Assembler(self._readers[0].plant, self.tags, period)
        waiting: Readings | None = None
        for readings in self._readings(row_counts):
            if waiting is None:
                assembler.start(int(readings[1][0]), readings[1])
            else:
                readings = tuple(map(np.concatenate, zip(waiting, readings, strict=True)))  # type: ignore[assignment]  # noqa: PLW2901
            # The last grid time may get more readings, so only those before it are closed.
            times, rest = readings[1], 0
            limit = assembler.due(int(times[-1])) - assembler.period + assembler.slack
            if closed := int(np.searchsorted(times, limit, "right")):
                until = assembler.due(int(times[closed - 1]))
                yield from assembler.build(readings, until)
                rest = int(np.searchsorted(times, until, "right"))
            waiting = readings[0][rest:], times[rest:], readings[2][rest:]
        if waiting is not None:
            yield from assembler.build(waiting, assembler.due(int(waiting[1][-1])))
        for tag, count in zip(self.tags, assembler.stale.tolist(), strict=True):
            row_counts.miss(tag, "stale", count)

    def period(self) -> float | None:
        """Return the usual step between a tag's readings, rounded if they come irregularly."""
        if not (first := list(islice(self._readings(RowCounts()), _PERIOD_WINDOWS))):
            return None
        columns, times, _ = map(np.concatenate, zip(*first, strict=True))
        order = columns.argsort(kind="stable")
        steps = np.diff(times[order])[np.diff(columns[order]) == 0]
        if not len(steps):
            return None
        found, counts = np.unique(steps, return_counts=True)
        common = found[counts >= max(0.1 * len(steps), 2)]
        if len(common) and (steps % common[0] == 0).mean() > 0.9:
            return float(common[0]) / SECOND  # a scan, of which only the changes may be kept
        usual = usual_period(steps)
        steady = (np.abs(steps / SECOND - usual) < 0.1 * usual).mean() > 0.7
        return usual if steady else round_period(usual)
