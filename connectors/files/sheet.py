"""What every kind of file is turned into: named columns, read a batch at a time."""

import bz2
import gzip
import lzma
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import islice, zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from connectors.files.counts import RowCounts, place
from connectors.readings.timestamps import is_time
from connectors.readings.values import parse_number
from monitor.core.arrays import Bools, Ints
from monitor.core.errors import InputError
from monitor.plant.inputs import DecimalMark
from monitor.plant.unit import MAX_TAGS

MAX_COLUMNS = 4 * MAX_TAGS  # a tag may bring a time, a quality and an empty column
BLOCK_ROWS = 16_384
BLOCK_CELLS = 2**21

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


@dataclass(slots=True)
class Batch:
    """Rows of cells, as an Arrow array for each column."""

    columns: list[pa.Array]
    lines: Ints
    progress: float

    def __getitem__(self, rows: slice | Bools | Ints) -> "Batch":
        if isinstance(rows, slice):
            if len(self.lines[rows]) == len(self.lines):
                return self
            return Batch([c[rows] for c in self.columns], self.lines[rows], self.progress)
        taken = pa.array(np.flatnonzero(rows) if rows.dtype == bool else rows)
        return Batch([c.take(taken) for c in self.columns], self.lines[rows], self.progress)


@dataclass(frozen=True)
class Heading:
    """The names of a table's columns, and the line before its first row."""

    names: list[str]
    units: list[str]
    end: int
    named: bool = True
    above: Sequence[Row] = ()
    """Every row up to `end`."""
    remarks: Sequence[Row] = ()
    """Those of them that are neither the names nor the units."""


class Sheet(ABC):
    """A table in a file. Cells are text, unless the file or the caller gives their type."""

    line_word = "line"
    spaced = True
    """Whether an empty row is mere spacing, and not a sample with every value missing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: list[str] = []
        self.units: list[str] = []
        self.named = True
        """Whether the names come from the file."""
        self.notes: list[str] = []
        self.period: float | None = None
        """The sample period, where the file states it."""
        self.above: Sequence[Row] = ()
        self.remarks: Sequence[Row] = ()
        self.skip = 0
        self.late = 0
        """How much later than usual a workbook starts to count its days, in nanoseconds."""

    def take(self, heading: Heading | None, width: int = 0) -> None:
        if heading is None:
            raise InputError(f"{self.path}: It is empty.")
        self.names = heading.names + [""] * (width - len(heading.names))
        self.units, self.named, self.skip = heading.units, heading.named, heading.end
        self.above, self.remarks = heading.above, heading.remarks

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def title(self, column: int) -> str:
        """Return a column's name with its unit."""
        return f"{self.names[column]} {self.unit(column)}".strip()

    @abstractmethod
    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        """Read from the start. Columns in `numeric` may come as numbers, which is faster."""

    @property
    def guessed(self) -> bool:
        """Whether its code page had to be assumed."""
        return False

    def place(self, line: int) -> str:
        return place(self.path, line, self.line_word)

    def batch(self, rows: Sequence[Row], progress: float, row_counts: RowCounts) -> Batch:
        """Make a batch of rows that may be ragged."""
        width = len(self.names)
        long = [row for row in rows if len(row[1]) > width and "".join(row[1][width:]).strip()]
        for line, cells in long:
            if any(is_time(cell) or parse_number(cell, "point") is not None for cell in cells):
                raise InputError(
                    f"{self.place(line)}: It has {len(cells)} cells, but the table has {width} "
                    "columns. Does a cell hold the separator, with no quotes around it?"
                )
        if long:
            row_counts.skip("remark", len(long), self.place(long[0][0]))
            remarks = {line for line, _ in long}
            rows = [row for row in rows if row[0] not in remarks]
        columns = zip_longest([""] * width, *(cells for _, cells in rows), fillvalue="")
        arrays = [pa.array(column[1:], pa.string()) for column in islice(columns, width)]
        return Batch(arrays, np.array([line for line, _ in rows], np.int64), progress)

    def in_groups(self, rows: Iterable[Row]) -> Iterator[list[Row]]:
        source = iter(rows)
        size = max(min(BLOCK_ROWS, BLOCK_CELLS // 8 // max(len(self.names), 1)), 16)
        while group := list(islice(source, size)):
            yield group


def as_cell(cell: object) -> str:
    """Write a typed cell so that it reads the same under either decimal mark."""
    if isinstance(cell, float):
        text = repr(cell)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return as_cell(cell.total_seconds())
    return "" if cell is None else str(cell).encode(errors="replace").decode()


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a file, and give its content, unpacked if need be, and the file itself."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
            file.seek(0)
            unpack = next((how for mark, how in _PACKED.items() if start.startswith(mark)), None)
            yield unpack(file) if unpack else file, file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"It is damaged or cut short ({error})"
        raise InputError(f"{path}: Cannot read this file: {cause}.") from None
