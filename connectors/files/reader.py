"""One file's cells as times and values."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.files import terms
from connectors.files.cells import (
    CellKinds,
    as_bools,
    blanks,
    decimal_votes,
    distinct,
    is_text,
    to_numbers,
)
from connectors.files.counts import RowCounts
from connectors.files.formats.heading import kind
from connectors.files.formats.opening import open_sheet
from connectors.files.layout.columns import Series
from connectors.files.layout.finding import find_layout
from connectors.files.layout.quality import Qualities, codes_of
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import known_names
from connectors.files.times.column import NO_TIME, TimeColumn
from connectors.files.times.date_order import AmbiguousDates
from connectors.files.times.finding import find_times
from connectors.readings.values import HUGE
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.errors import InputError
from monitor.core.samples import fold
from monitor.plant import Plant
from monitor.plant.inputs import DateOrder, DecimalMark

_TOTALS = r"^\s*((grand )?totals?|sum|summe|average|avg|mean|min(imum)?|max(imum)?|count):?\s*$"


@dataclass(slots=True)
class Rows:
    """Rows of a wide file, before their zone and order are settled."""

    times: Ints
    local: Bools
    values: Floats
    lines: Ints
    progress: float


def filled(batches: Iterator[Batch], sheet: Sheet, row_counts: RowCounts) -> Iterator[Batch]:
    """Leave out empty rows and repeats of the heading."""
    for batch in batches:
        empty = np.full(len(batch.lines), sheet.spaced)
        for column in batch.columns:
            if not (empty := empty & blanks(column)).any():
                break
        heading = np.full(len(empty), sheet.named and all(map(is_text, batch.columns)))
        for name, column in zip(sheet.names, batch.columns, strict=True):
            if name and heading.any():
                heading &= as_bools(pc.equal(pc.utf8_trim_whitespace(column), name))
        row_counts.skip("empty", empty.sum())
        row_counts.skip("heading", (heading & ~empty).sum())
        if (keep := ~(empty | heading)).any():
            yield batch if keep.all() else batch[keep]


class Reader:
    """Surveys a file for as long as anything about it is in doubt, and then reads it."""

    def __init__(self, path: Path, plant: Plant) -> None:
        self.sheet = sheet = open_sheet(path, plant)
        self.plant = plant
        self.order: DateOrder = "dmy"
        self._votes: Counter[DecimalMark] = Counter()
        self._doubt = ""
        self._known = known_names(plant)
        self._states = {
            name: {fold(state): number for state, number in plant.tags[tag].states.items()}
            for name, tag in self._known.items()
            if plant.tags[tag].states
        }
        batches = filled(sheet.batches(RowCounts()), sheet, RowCounts())
        if (head := next(batches, None)) is None:
            raise InputError(f"{path}: It has no rows of data.")
        self.head = head
        cell_kinds = list(map(CellKinds, head.columns))
        self._lay_out(_without_footer(head, cell_kinds[0]), cell_kinds)
        self._survey(chain([head], batches), cell_kinds)
        self.decimal = self._decimal()
        self._marks = {} if plant.input.decimal else self._other_marks()
        self.qualities = Qualities(plant.input.good_quality)
        for column in {series.quality for series in self.layout.series}:
            if column is not None and self.layout.kind != "long":
                self.qualities.see(codes_of(head.columns[column], sheet.names[column]))
        zones = (time.zone for time in self.layout.times if isinstance(time.zone, str))
        self.zone = next(zones, plant.timezone)

    def _lay_out(self, head: Batch, cell_kinds: list[CellKinds]) -> None:
        times = find_times(self.sheet, head, cell_kinds, self.plant, self._known)
        self.layout = find_layout(self.sheet, head, cell_kinds, times, self.plant)
        used = self.layout.times
        self.dates = AmbiguousDates(
            self.sheet, head, used, [time for time in times if time not in used]
        )

    def _survey(self, batches: Iterator[Batch], cell_kinds: list[CellKinds]) -> None:
        """Read on while a column has shown no value, or a date or a number could be two things.

        So too while a column has named only one device, as the rows of another may follow.
        """
        names, ignored = self.sheet.names, set(map(fold, self.plant.input.ignore))
        open_columns = [
            column
            for column, name in enumerate(names)
            if name and self.layout.kind != "long" and fold(name) not in ignored
        ]
        blank = [
            column
            for column in open_columns
            if not ((count := cell_kinds[column]).numbers or count.times)
            if not count.words or len(self.head.columns[column].unique()) < 3  # else plainly text
        ]
        lone = [c for c in open_columns if self.layout.times and terms.is_key(names[c])]
        lone = [column for column in lone if len(self.head.columns[column].unique()) == 1]
        first, sample = list(blank), self.head
        for batch in batches:
            for column in blank if batch is not self.head else ():
                cell_kinds[column].words = min(cell_kinds[column].words, 20)  # an early outage
                cell_kinds[column].add(batch.columns[column])
            blank = [column for column in blank if not cell_kinds[column].numbers]
            for column in lone:
                other = as_bools(
                    pc.not_equal(batch.columns[column], self.head.columns[column][0]).fill_null(
                        False
                    )
                )
                if other.any():
                    lone, sample = [], _joined(self.head[:1000], batch[other][:1000])
                    break
            self.dates.survey(batch)
            self._vote(batch)
            open_dates = not self.plant.input.date_order and not self.dates.settled
            if not (blank or lone or open_dates or (self._doubt and not self._votes)):
                break
        if first != blank or sample is not self.head:
            dates = self.dates
            self._lay_out(sample, cell_kinds)
            self.dates = dates

    def heading(self, column: int) -> str:
        return self.sheet.names[column] or f"column_{column + 1}"

    def states(self, tag: str) -> dict[str, float] | None:
        return self._states.get(fold(tag)) if self._states else None

    def _vote(self, batch: Batch) -> None:
        counted = [
            t.column for t in self.layout.times if t.columns and t.style not in ("text", "clock")
        ]
        for column in [series.column for series in self.layout.series] + counted:
            if self._votes.total() > 40:
                return
            votes, row = decimal_votes(batch.columns[column])
            self._votes += votes
            if row is not None and not self._doubt:
                text = batch.columns[column][row].as_py().strip()
                self._doubt = f"{self.sheet.place(batch.lines[row])}: {text}"

    def _decimal(self) -> DecimalMark:
        if self.plant.input.decimal:
            return self.plant.input.decimal
        if self._doubt and not self._votes:
            raise InputError(
                f"{self._doubt} is ambiguous: its comma could mark decimals or thousands, and no "
                "other number tells. Give --decimal comma or --decimal point."
            )
        return "comma" if self._votes["comma"] > self._votes["point"] else "point"

    def _other_marks(self) -> dict[int, DecimalMark]:
        """Return each column's decimal mark, if they differ, as after pasting."""
        cells = {s.column: self.head.columns[s.column][:200] for s in self.layout.series[:1000]}
        texts = {column: one for column, one in cells.items() if is_text(one)}
        commas = {c for c, one in texts.items() if pc.any(pc.match_substring(one, ",")).as_py()}
        if not commas:
            return {}
        votes = {column: decimal_votes(one)[0].most_common(1) for column, one in texts.items()}
        own = {column: most[0][0] for column, most in votes.items() if most and most[0][1] > 1}
        if len(set(own.values())) < 2:
            return {}
        return {c: own.get(c, "comma" if c in commas else "point") for c in texts}

    def batches(self, row_counts: RowCounts) -> Iterator[Batch]:
        series = self.layout.series if self.layout.kind != "long" or not self._states else []
        numeric = {one.column for one in series if fold(one.name) not in self._states}
        for time in self.layout.times:
            time.restart()
        return filled(self.sheet.batches(row_counts, numeric, self.decimal), self.sheet, row_counts)

    def timed(
        self, batch: Batch, time: TimeColumn, row_counts: RowCounts
    ) -> tuple[Batch, Ints, Bools]:
        """Return the rows that have a time, and count the others."""
        times, local = time.read(batch, self.order, self.decimal)
        if (known := times != NO_TIME).all():
            return batch, times, local
        followed = np.logical_or.accumulate(known[::-1])[::-1] | (batch.progress < 1)
        self._refuse_other_heading(batch[np.flatnonzero(~known & followed)[:50]], time)
        row = int(known.argmin())
        text = distinct(batch.columns[time.column][row : row + 1])[0][0][:60]
        where = f"{self.sheet.place(batch.lines[row])}, {text!r}"
        row_counts.skip("unreadable_time", (~known).sum(), where)
        return batch[known], times[known], local[known]

    def _refuse_other_heading(self, rows: Batch, time: TimeColumn) -> None:
        """Refuse a second table, whose columns would be taken for those of the first."""
        names = set(map(fold, self.sheet.names)) - {""}
        columns = (column.cast(pa.string()).fill_null("").to_pylist() for column in rows.columns)
        for line, *texts in zip(rows.lines, *columns, strict=True):
            cells = [fold(text) for text in texts]
            titles = [cell for cell in cells if cell in names]
            pairs = enumerate(zip(cells, map(fold, self.sheet.names), strict=True))
            if all(cell == name for c, (cell, name) in pairs if cell and c not in time.columns):
                continue
            if len(titles) < 2 and not (titles and terms.term(titles[0]) in terms.TIME):
                continue
            above = ([fold(cell) for cell in row if cell] for _, row in self.sheet.above)
            wordy = all(is_text(c) or not cell for c, cell in zip(rows.columns, cells, strict=True))
            filled = [cell for cell in cells if cell]
            if wordy and len(filled) > 1 and filled not in above and all(map(_is_name, filled)):
                raise InputError(
                    f"{self.sheet.place(line)}: Another table begins here, with other columns. "
                    "Save each table in a file of its own."
                )

    def numbers(self, batch: Batch, series: Series, tag: str = "") -> tuple[Floats, dict[int, str]]:
        """Return a series' numbers, and by row the words that gave none."""
        mark = self._marks.get(series.column, self.decimal)
        values, words = to_numbers(batch.columns[series.column], mark, self.states(tag))
        for column in series.spares:
            spare = to_numbers(batch.columns[column], self.decimal, self.states(tag))[0]
            values = np.where(np.isnan(values), spare, values)
            words = {row: text for row, text in words.items() if np.isnan(values[row])}
        return values, words

    def are_sentinels(self, values: Floats) -> Bools:
        return np.asarray(np.isin(values, self.plant.input.sentinels) | (np.abs(values) >= HUGE))

    def values(self, batch: Batch, series: Series, tag: str, row_counts: RowCounts) -> Floats:
        """Read a column, and count what is missing by its cause."""
        values, words = self.numbers(batch, series, tag)
        sentinels = self.plant.input.sentinels
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        if not (low > -HUGE and high < HUGE) or any(low <= s <= high for s in sentinels):
            for text, count in Counter(words.values()).items():
                row_counts.miss(tag, text, count)
            row_counts.miss(tag, "empty", np.isnan(values).sum() - len(words))
            odd = self.are_sentinels(values)
            row_counts.miss(tag, "sentinel", odd.sum())
            values = np.where(odd, np.nan, values)
        if series.quality is not None:
            name = self.sheet.names[series.quality]
            codes = codes_of(batch.columns[series.quality], name)
            bad = self.qualities.are_bad(codes, name) & ~np.isnan(values)
            row_counts.miss(tag, "bad quality", bad.sum())
            values = np.where(bad, np.nan, values)
        return values

    def rows(self, tags: Sequence[str], row_counts: RowCounts) -> Iterator[Rows]:
        """Read a wide file into columns for these tags. With no time column, times are 0."""
        places = {series.name: series for series in self.layout.series}
        for whole in self.batches(row_counts):
            if self.layout.times:
                batch, times, local = self.timed(whole, self.layout.times[0], row_counts)
            else:
                batch = self._without_totals(whole, row_counts)
                times, local = (
                    np.zeros(len(batch.lines), np.int64),
                    np.zeros(len(batch.lines), bool),
                )
            values = np.empty((len(times), len(tags)))
            for column, tag in zip(values.T, tags, strict=True):
                if tag in places:
                    column[:] = self.values(batch, places[tag], tag, row_counts)
                else:
                    column[:] = np.nan
                    row_counts.miss(tag, "empty", len(column))
            if len(times):
                yield Rows(times, local, values, batch.lines, batch.progress)

    def _without_totals(self, batch: Batch, row_counts: RowCounts) -> Batch:
        if not is_text(first := batch.columns[0]):
            return batch
        totals = as_bools(pc.match_substring_regex(first, f"{_TOTALS}|^```", ignore_case=True))
        row_counts.skip("total", totals.sum(), self.sheet.place(batch.lines[totals.argmax()]))
        return batch[~totals] if totals.any() else batch

    def head_times(self) -> Ints:
        """Return the times of the first rows as they stand, whatever their zone."""
        if not self.layout.times:
            return np.zeros(0, np.int64)
        self.layout.times[0].restart()
        return self.timed(self.head, self.layout.times[0], RowCounts())[1]


def _without_footer(head: Batch, first: CellKinds) -> Batch:
    """Leave out last rows such as totals, whose numbers would mislead about their columns."""
    end = len(head.lines)
    if is_text(head.columns[0]) and (first.is_numeric or first.is_time):
        while end > max(len(head.lines) - 8, 2) and kind(head.columns[0][end - 1].as_py()) == "s":
            end -= 1
    return head[:end]


def _joined(first: Batch, second: Batch) -> Batch:
    columns = map(pa.concat_arrays, zip(first.columns, second.columns, strict=True))
    return Batch(list(columns), np.append(first.lines, second.lines), second.progress)


def _is_name(cell: str) -> bool:
    return kind(cell) not in "nt"
