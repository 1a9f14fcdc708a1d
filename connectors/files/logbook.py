"""Tables that people keep, with a time in each entry, such as of inspections or of faults."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from connectors.files.cells import CellKinds, distinct
from connectors.files.counts import RowCounts
from connectors.files.formats.opening import open_sheet
from connectors.files.reader import filled
from connectors.files.sheet import Batch
from connectors.files.times.column import NO_TIME, TimeColumn
from connectors.files.times.date_order import AmbiguousDates
from connectors.files.times.finding import find_times
from connectors.files.times.zones import Zone
from monitor.core.arrays import Bools, Ints
from monitor.core.errors import InputError, listing
from monitor.plant import Plant

Columns = Mapping[str, Sequence[int]]
"""For each role, the columns that hold it."""


class Logbook:
    """Such a table, in any format that data may have. It is held in memory."""

    def __init__(self, path: Path, plant: Plant, most_rows: int | None = None) -> None:
        self.sheet = open_sheet(path, plant)
        self._plant, self._most_rows = plant, most_rows

    def require(self, columns: Columns, roles: Iterable[str], needs: str) -> None:
        if absent := [repr(role) for role in roles if not columns[role]]:
            names = listing(repr(name[:40]) for name in self.sheet.names)
            raise InputError(
                f"{self.sheet.path}: It has no column {' or '.join(absent)}. {needs}, "
                f"and it has {names}."
            )

    @cached_property
    def batches(self) -> list[Batch]:
        batches, rows, counts = [], 0, RowCounts()
        for batch in filled(self.sheet.batches(counts), self.sheet, counts):
            batches.append(batch)
            if self._most_rows and (rows := rows + len(batch.lines)) > self._most_rows:
                raise InputError(f"{self.sheet.path}: It may have {self._most_rows:,} rows.")
        if counts.skipped["malformed"]:
            raise InputError(f"{counts.first['malformed']}: It is not a JSON object.")
        return batches

    def texts(self, columns: Sequence[int]) -> list[str]:
        """Return each row's cells in these columns as one text."""
        return [
            " ".join(words[codes[row]] for words, codes in cells).strip()
            for batch in self.batches
            for cells in [[distinct(batch.columns[column]) for column in columns]]
            for row in range(len(batch.lines))
        ]

    def entries(self, columns: Columns, timed: Bools) -> Iterator[tuple[int, str, dict[str, str]]]:
        """Yield each row's number, its place in the file, and its text for each role."""
        texts = {role: self.texts(found) for role, found in columns.items()}
        for row, line in enumerate(np.concatenate([batch.lines for batch in self.batches])):
            cells = {role: column[row] for role, column in texts.items()}
            if timed[row] or sum(map(bool, cells.values())) > 1:  # else a remark below the table
                yield row, self.sheet.place(line), cells

    def time_columns(self, ignore: Iterable[int], wanted: str | None = None) -> list[TimeColumn]:
        """Find them whatever the plant file says of the data's."""
        keys = {"ignore": [self.sheet.names[column] for column in ignore], "time_column": wanted}
        plant, head = self._plant.changed(input=keys), self.batches[0]
        return find_times(self.sheet, head, list(map(CellKinds, head.columns)), plant, ())

    def times(
        self, used: Sequence[TimeColumn], others: Sequence[TimeColumn] = ()
    ) -> Iterator[tuple[Ints, Bools]]:
        """Yield each column's times as they are written, and which of them name no zone."""
        given, dates = self._plant.input, AmbiguousDates(self.sheet, self.batches[0], used, others)
        for batch in self.batches:
            dates.survey(batch)
        order = given.date_order or dates.order()
        for column in used:
            read = [column.read(batch, order, given.decimal or "point") for batch in self.batches]
            times, local = map(np.concatenate, zip(*read, strict=True))
            yield times, local & (times != NO_TIME)

    def to_utc(self, column: TimeColumn, times: Ints, local: Bools) -> Ints:
        zone = column.zone if isinstance(column.zone, str) else self._plant.timezone
        return Zone(zone, RowCounts()).to_utc(times, local)
