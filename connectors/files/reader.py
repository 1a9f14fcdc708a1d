"""One file's cells as times and values."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from connectors.files.cells import (
    CellKinds,
    blanks,
    decimal_votes,
    distinct,
    flags,
    is_text,
    to_numbers,
    to_quality_codes,
)
from connectors.files.clocks import NO_TIME, TimeColumn, date_orders
from connectors.files.counts import RowCounts
from connectors.files.formats import open_sheet
from connectors.files.layout import Series, find_layout
from connectors.files.sheet import Batch, Sheet
from connectors.readings.values import HUGE, is_good
from connectors.readings.vocabulary import word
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
                heading &= flags(pc.equal(pc.utf8_trim_whitespace(column), name))
        row_counts.skip("empty", empty.sum())
        row_counts.skip("heading", (heading & ~empty).sum())
        if (keep := ~(empty | heading)).any():
            yield batch if keep.all() else batch.only(keep)


def settle_date_order(
    columns: Sequence[tuple[Sheet, TimeColumn]], plant: Plant, others: Sequence[str] = ()
) -> DateOrder:
    """Find the order of day and month from these columns, or failing that from other dates."""
    dates = [text for _, time in columns for text in time.dates]
    if plant.input.date_order or not dates:
        return plant.input.date_order or "dmy"
    for evidence in (dates, [*dates, *others]):
        if len(orders := date_orders(evidence)) == 1:
            return orders[0]
    sheet, time = next(pair for pair in columns if pair[1].dates)
    text, line = next(iter(time.dates.items()))
    raise InputError(
        f"{sheet.place(line)}: The date {text} is ambiguous: day and month could be either way "
        "round, here and in every other row. Give --date-order dmy or --date-order mdy, "
        "or date_order in the plant file's [input]."
    )


class Reader:
    """Surveys a file for as long as anything about it is in doubt, and then reads it."""

    def __init__(self, path: Path, plant: Plant) -> None:
        self.sheet = sheet = open_sheet(path, plant)
        self.plant = plant
        self.order: DateOrder = "dmy"
        self._votes: Counter[DecimalMark] = Counter()
        self._doubt = ""
        self._states = {
            fold(name): {fold(state): number for state, number in tag.states.items()}
            for name, tag in plant.tags.items()
            if tag.states
        }
        batches = filled(sheet.batches(RowCounts()), sheet, RowCounts())
        if (head := next(batches, None)) is None:
            raise InputError(f"{path}: It has no rows of data.")
        self.head = head
        cell_kinds = list(map(CellKinds, head.columns))
        self.layout = find_layout(sheet, head, cell_kinds, plant)
        self._survey(chain([head], batches), cell_kinds)
        self.decimal = self._decimal()
        self._good = self.good_codes([head.columns[c] for c in self._quality_columns()])

    def _survey(self, batches: Iterator[Batch], cell_kinds: list[CellKinds]) -> None:
        """Read on while a column has shown no value, or a date or a number could be two things."""
        names, ignored = self.sheet.names, set(map(fold, self.plant.input.ignore))
        blank = [
            column
            for column, count in enumerate(cell_kinds)
            if not (count.numbers or count.times) and names[column]
            if not count.words or len(self.head.columns[column].unique()) < 3  # else plainly text
            if self.layout.tag is None and fold(names[column]) not in ignored
        ]
        first, times = list(blank), self.layout.times
        for batch in batches:
            for column in blank if batch is not self.head else ():
                cell_kinds[column].words = min(
                    cell_kinds[column].words, 20
                )  # it was out of order so far
                cell_kinds[column].add(batch.columns[column])
            blank = [column for column in blank if not cell_kinds[column].numbers]
            for time in times:
                time.survey(batch.columns, batch.lines)
            self._vote(batch)
            dates = [text for time in times for text in time.dates]
            open_dates = dates and not self.plant.input.date_order and not _are_settled(dates)
            if not (blank or open_dates or (self._doubt and not self._votes)):
                break
        if first != blank:
            self.layout = find_layout(self.sheet, self.head, cell_kinds, self.plant)
            for time in self.layout.times:
                time.dates = next((t.dates for t in times if t.columns == time.columns), {})

    def _vote(self, batch: Batch) -> None:
        counted = [t.columns[0] for t in self.layout.times if t.style not in ("text", "clock")]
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

    def _quality_columns(self) -> set[int]:
        return {series.quality for series in self.layout.series if series.quality is not None}

    def good_codes(self, columns: Sequence[object]) -> Sequence[float] | None:
        """Return the good codes, where 0 is good although the heading does not say so."""
        if self.plant.input.good_quality is not None or not columns:
            return self.plant.input.good_quality
        codes = np.concatenate(
            [c if isinstance(c, np.ndarray) else to_quality_codes(c) for c in columns]
        )
        codes = codes[np.isfinite(codes) & (codes >= 0)]
        name = word(self.sheet.names[min(self._quality_columns())])
        if not len(codes) or "valid" in name or ((codes >= 192) & (codes < 256)).any():
            return None
        usual = Counter(codes[:: len(codes) // 10_000 + 1].tolist()).most_common(1)[0][0]
        return [usual] if usual in (0, 1, 3) else None

    def are_bad(self, codes: Floats, column: int, good: Sequence[float] | None) -> Bools:
        found, places = np.unique(codes, return_inverse=True)
        name = self.sheet.names[column]
        return ~np.array([is_good(code, name, good) for code in found], bool)[places]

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
        times, local = time.read(batch.columns, self.order, self.decimal)
        if (known := times != NO_TIME).all():
            return batch, times, local
        row = int(known.argmin())
        text = distinct(batch.columns[time.columns[0]][row : row + 1])[0][0][:60]
        where = f"{self.sheet.place(batch.lines[row])}, {text!r}"
        row_counts.skip("unreadable_time", (~known).sum(), where)
        return batch.only(known), times[known], local[known]

    def values(self, batch: Batch, series: Series, tag: str, row_counts: RowCounts) -> Floats:
        """Read a column, and count what is missing by its cause."""
        column = batch.columns[series.column]
        values, words = to_numbers(column, self.decimal, self._states.get(fold(tag)))
        sentinels = self.plant.input.sentinels
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        if not (low > -HUGE and high < HUGE) or any(low <= s <= high for s in sentinels):
            for text, count in Counter(words.values()).items():
                row_counts.miss(tag, text, count)
            row_counts.miss(tag, "empty", np.isnan(values).sum() - len(words))
            odd = np.isin(values, sentinels) | (np.abs(values) >= HUGE)
            row_counts.miss(tag, "sentinel", odd.sum())
            values = np.where(odd, np.nan, values)
        if series.quality is not None and self.layout.tag is None:
            codes = to_quality_codes(batch.columns[series.quality])
            bad = self.are_bad(codes, series.quality, self._good) & ~np.isnan(values)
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
        totals = flags(pc.match_substring_regex(first, f"{_TOTALS}|^```", ignore_case=True))
        row_counts.skip("total", totals.sum(), self.sheet.place(batch.lines[totals.argmax()]))
        return batch.only(~totals) if totals.any() else batch

    def head_times(self) -> Ints:
        """Return the times of the first rows as they stand, whatever their zone."""
        if not self.layout.times:
            return np.zeros(0, np.int64)
        return self.timed(self.head, self.layout.times[0], RowCounts())[1]


def _are_settled(dates: list[str]) -> bool:
    return len(dates) > 2 and len(date_orders(dates)) == 1
