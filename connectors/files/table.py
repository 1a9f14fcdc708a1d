"""One or more files as a stream of samples."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from connectors.files.counts import RowCounts
from connectors.files.layout.columns import Series
from connectors.files.ordering import direction, in_time_order, usual_period
from connectors.files.reader import Reader
from connectors.files.sheet import BLOCK_ROWS
from connectors.files.times.column import COUNTS, TimeColumn
from connectors.files.times.zones import Zone
from connectors.files.ungridded import Ungridded
from connectors.readings.timestamps import LATEST
from connectors.readings.vocabulary import plain
from monitor.core.errors import InputError, listing, suggest
from monitor.core.samples import Samples
from monitor.core.times import SECOND, UNTIMED_START, format_duration, iso
from monitor.plant import Plant
from monitor.plant.unit import MAX_NAME, MAX_TAGS

_SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".lvm", ".parquet", ".xlsx", ".xlsm", ".xls", ".jsonl",
    ".ndjson", ".gz",
)  # fmt: skip
_LEFT_OUT = {
    "Left out for want of numbers: {}.": ("it holds text", "it is empty"),
    "Left out as no measurement: {}. A plant file that names one makes it a tag.": (
        "it counts",
        "it names",
        "it looks",
    ),
    "Took no times from {}. The plant file's input.time_column chooses another.": (
        "it holds other",
    ),
}


class Table:
    """Samples in files, read a block at a time."""

    def __init__(self, readers: list[Reader], plant: Plant) -> None:
        self._plant = plant
        self._notes: list[str] = []
        self._row_counts = RowCounts()
        self._spellings = {plain(a): name for name, tag in plant.tags.items() for a in tag.aliases}
        self._spellings |= {plain(tag): tag for tag in plant.tags}
        self._ignored = set(map(plain, plant.input.ignore))
        self._rows = 0
        self._span: list[int] = []
        self._ungridded: Ungridded | None = None
        self.progress = 0.0
        """The share that `blocks` has read."""
        self.left_out = {n: why for r in readers for n, why in r.layout.left_out.items()}
        """Columns that are not tags, each with the reason."""
        self.units: dict[str, str] = {}
        """Engineering units, where the files give them."""
        self.period: float | None
        """The usual step between samples in seconds, if the files tell it."""
        for reader in readers:
            self._name(reader)
        self._readers = self._in_order(readers)
        self._notes += dict.fromkeys(note for reader in readers for note in reader.sheet.notes)
        sets = [{series.name for series in reader.layout.series} for reader in readers]
        apart = self.timed and any(not names & sets[0] for names in sets if names and sets[0])
        self.layout = next((r.layout.kind for r in readers if r.layout.kind != "wide"), "wide")
        if self.layout != "wide" or apart:
            self._ungridded = ungridded = Ungridded(self._readers, self._spelling)
            self.tags, self.units = ungridded.tags, ungridded.units
            self.left_out |= ungridded.left_out
            self.period = plant.sample_period or (ungridded.period() if self.tags else None)
        else:
            series = [one for reader in readers for one in reader.layout.series]
            self.tags = tuple(dict.fromkeys(one.name for one in series))
            self.units = {one.name: one.unit for one in series if one.unit}
            self.period = self._usual_step()
            self._note_absent(readers, sets)
        kept = set(self.tags)
        self.left_out = {n: why for n, why in self.left_out.items() if n not in kept}
        labels = {series.name for reader in readers for series in reader.layout.labels}
        self.measured = tuple(tag for tag in self.tags if tag not in labels)
        """`tags` less the class labels, which are read only to score a replay against."""
        self.left_out |= {
            t: "it looks like a label, not a measurement" for t in self.tags if t in labels
        }
        self._check(readers)
        self._note_doubts(readers)

    @property
    def timed(self) -> bool:
        """Whether the files have times of their own."""
        return bool(self._readers[0].layout.times)

    def _spelling(self, name: str) -> str | None:
        """Spell a tag as the plant or an earlier file does; None if it is to be ignored."""
        if plain(name) in self._ignored:
            return None
        return name if name in self._plant.tags else self._spellings.setdefault(plain(name), name)

    def _name(self, reader: Reader) -> None:
        if reader.layout.kind == "long":
            return
        folded = Counter(plain(series.name) for series in reader.layout.series)
        seen: Counter[str] = Counter()
        spelled: dict[str, Series] = {}
        for series in list(reader.layout.series):
            name = series.name
            if folded[plain(name)] == 1:
                name = self._spelling(name) or name
                first = spelled.setdefault(name, series)
                if first is not series and first.time is series.time:  # before and after a rename
                    first.spares.append(series.column)
                    reader.layout.series.remove(series)
                    continue
                if first is not series:
                    series.name = name
                    continue
            seen[name] += 1
            series.name = name if seen[name] == 1 else f"{name} ({seen[name]})"
            if seen[name] > 1:
                self._notes.append(
                    f"{reader.sheet.path} has more than one column {name!r}. "
                    f"Column {series.column + 1} is read as {series.name!r}."
                )

    def _in_order(self, readers: list[Reader]) -> list[Reader]:
        untimed = [reader for reader in readers if not reader.layout.times]
        if untimed and len(untimed) < len(readers):
            raise InputError(
                f"{untimed[0].sheet.path}: It has no time column, so it cannot join files that do."
            )
        dates = [text for reader in readers for text in reader.dates.lines]
        for reader in readers:
            reader.order = self._plant.input.date_order or reader.dates.order(dates)
        if untimed:
            return readers
        self._heads = {id(reader): reader.head_times() for reader in readers}
        starts = {key: median_low(t[:5].tolist() or [0]) for key, t in self._heads.items()}
        return sorted(readers, key=lambda reader: starts[id(reader)])

    def _usual_step(self) -> float | None:
        if not self.timed:
            return self._readers[0].sheet.period
        steps = np.concatenate(
            [np.diff(np.unique(t)) for t in self._heads.values()], dtype=np.int64
        )
        return usual_period(steps) if len(steps) else None

    def _note_absent(self, readers: list[Reader], sets: list[set[str]]) -> None:
        for reader, names in zip(readers, sets, strict=True):
            if absent := [tag for tag in self.tags if tag not in names]:
                self._notes.append(
                    f"{reader.sheet.path} lacks {listing(absent, 6)}, taken as missing there."
                )

    def _check(self, readers: list[Reader]) -> None:
        path = readers[0].sheet.path
        if not self.measured:
            reasons = listing((f"{name!r:.40} ({why})" for name, why in self.left_out.items()), 4)
            hint = f" Left out: {reasons}." if reasons else ""
            if self._ungridded:
                hint += "".join(f" {note}" for note in self._ungridded.row_counts.notes())
            raise InputError(f"{path}: It has no column of numbers.{hint}")
        if len(self.tags) > MAX_TAGS:
            raise InputError(f"{path}: It has {len(self.tags):,} tags; the most is {MAX_TAGS:,}.")
        if len(longest := max(self.tags, key=len)) > MAX_NAME:
            raise InputError(f"{path}: The name {longest[:40]!r}... has over {MAX_NAME} letters.")

    def _note_doubts(self, readers: list[Reader]) -> None:
        path = readers[0].sheet.path
        names = [*self.tags, *self.left_out, *(n for r in readers for n in r.sheet.names)]
        present = set(map(plain, names))
        self._notes += [
            f"There is no column {name!r} to ignore.{suggest(name, names)}"
            for name in self._plant.input.ignore
            if plain(name) not in present
        ]
        for lead, reasons in _LEFT_OUT.items():
            unread = [name for name, why in self.left_out.items() if why.startswith(reasons)]
            if unread and not self._plant.tags:
                self._notes.append(lead.format(listing(unread, 6)))
        guessed = [reader.sheet.path for reader in readers if reader.sheet.guessed]
        if guessed and re.search(r"[^\x00-\x7f°²³µ]", "".join([*names, *self.units.values()])):
            self._notes.append(
                f"{guessed[0]} is not Unicode, and was read as Windows-1252. "
                "If its names look wrong, give --encoding."
            )
        for reader in readers[:1]:
            self._notes += [
                note for time in reader.layout.times[:1] for note in _about(time, self._plant)
            ]
            if not reader.sheet.named and self.layout != "long":
                self._notes.append(f"{path} has no heading, so its columns are named by number.")

    def blocks(self) -> Iterator[Samples]:
        """Read the samples from the start."""
        self._row_counts = deepcopy(self._ungridded.row_counts) if self._ungridded else RowCounts()
        self._rows, self._span = 0, []
        for block in self._assembled(self._ungridded) if self._ungridded else self._wide():
            parts = -(-len(block) // BLOCK_ROWS)
            for part in range(parts):
                samples = block[part * len(block) // parts : (part + 1) * len(block) // parts]
                self._rows += len(samples)
                self._span = [*(self._span[:1] or [int(samples.times[0])]), int(samples.times[-1])]
                yield samples
        self.progress = 1.0
        unread = self._row_counts.skipped["unreadable_time"]
        read = self._ungridded.count if self._ungridded else self._rows
        if not self._rows or unread > max(read, 10):
            cause = " ".join(self._row_counts.notes())
            raise InputError(
                f"{self._readers[0].sheet.path}: Too little of it is readable. {cause}"
            )

    def _assembled(self, ungridded: Ungridded) -> Iterator[Samples]:
        for block in ungridded.samples(self.period or 1.0, self._row_counts):
            self.progress = ungridded.progress
            yield block

    def _wide(self) -> Iterator[Samples]:
        step = max(round((self._plant.sample_period or self.period or 1.0) * SECOND), 1)
        sizes = np.array([reader.sheet.path.stat().st_size for reader in self._readers])
        zones = {reader.zone: Zone(reader.zone, self._row_counts) for reader in self._readers}
        recent: list[Samples] = []
        for number, reader in enumerate(self._readers):
            blocks = reader.rows(self.tags, self._row_counts)
            if self.timed:
                way = direction(self._heads[id(reader)])
                zone = zones[reader.zone]
                blocks = in_time_order(blocks, way, zone, reader.sheet, self._row_counts)
            earlier = Samples.join(recent) if recent and self.timed else None
            for rows in blocks:
                done = sizes[:number].sum() + rows.progress * sizes[number]
                self.progress = float(done / sizes.sum())
                if not self.timed:
                    if UNTIMED_START + (self._rows + len(rows.times)) * step > LATEST:
                        raise InputError(f"{reader.sheet.path}: At this period it lasts centuries.")
                    rows.times = UNTIMED_START + (self._rows + np.arange(len(rows.times))) * step
                block = Samples(self.tags, rows.times, rows.values)
                if earlier and block.times[0] <= earlier.times[-1]:
                    block = self._without_overlap(block, earlier, reader)
                recent = [*recent[-1:], block]
                yield block

    def _without_overlap(self, block: Samples, earlier: Samples, reader: Reader) -> Samples:
        """Leave out rows that ended the file before, as exports of adjoining spans share some."""
        at = np.minimum(np.searchsorted(earlier.times, block.times), len(earlier) - 1)
        before = earlier.values[at]
        equal = ((before == block.values) | (np.isnan(before) & np.isnan(block.values))).all(axis=1)
        same = equal & (earlier.times[at] == block.times)
        self._row_counts.skip("overlap", same.sum(), str(reader.sheet.path))
        behind = ~same & (block.times <= earlier.times[-1])
        self._row_counts.remark("overlapping", behind.sum(), str(reader.sheet.path))
        return block[~same]

    def summary(self) -> dict[str, Any]:
        """Return JSON about what `blocks` has read, with sentences for the user in "notes"."""
        notes = self._notes + self._row_counts.notes()
        if self._ungridded and self.period and not self._plant.sample_period:
            notes.append(
                f"Put the readings on a grid of {format_duration(self.period)}. "
                "The plant file's sample_period sets another."
            )
        return {
            "files": [str(reader.sheet.path) for reader in self._readers],
            "layout": self.layout,
            "rows": self._rows,
            "timed": self.timed,
            "tags": len(self.measured),
            "period": self.period,
            "start": iso(self._span[0]) if self._span else None,
            "end": iso(self._span[-1]) if self._span else None,
            "left_out": self.left_out,
            **self._row_counts.summary(),
            "notes": notes,
        }


def _about(time: TimeColumn, plant: Plant) -> Iterator[str]:
    """Say what was assumed or taken from the file's remarks, in reading its times."""
    unit, start = format_duration(time.unit), time.start or "2000-01-01"
    if time.style == "interval":
        yield f"Dated the rows from {time.start}, one every {unit}, as the file states."
    elif time.style == "elapsed":
        yield f"Read {time.name!r} as time elapsed since {start}, in units of {unit}."
    elif time.style == "clock":
        yield f"Read {time.name!r} as times of day, from {start}."
    elif time.style in COUNTS and COUNTS[time.style].meaning:
        yield f"Read {time.name!r} as {COUNTS[time.style].meaning}."
    if time.zone not in (None, plant.timezone, 0 if plant.timezone == "UTC" else None):
        zone = (
            time.zone if isinstance(time.zone, str) else f"UTC{(time.zone or 0) / SECOND / 3600:+g}"
        )
        yield f"Read the times in {zone}, as the file states."


def open_table(paths: Sequence[Path], plant: Plant) -> Table:
    """Open files as one stream. The plant says how to read them, and may leave its tags open."""
    files = [file for path in paths for file in (_files_in(path) if path.is_dir() else [path])]
    if not files:
        raise InputError("Give at least one data file.")
    return Table([Reader(file, plant) for file in files], plant)


def _files_in(folder: Path) -> list[Path]:
    files = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] not in ".~"]
    if not files:
        raise InputError(f"{folder}: This folder holds no data files.")
    return sorted(files, key=lambda path: (len(path.name), path.name))  # 2.csv before 10.csv
