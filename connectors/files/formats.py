"""Telling the kinds of file apart by their content, and those that are not delimited text."""

import io
import json
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.files.counts import RowCounts
from connectors.files.decoding import SheetOfText, Text
from connectors.files.heading import HEAD_ROWS, find_heading, kind
from connectors.files.sheet import BLOCK_CELLS, BLOCK_ROWS, Batch, Row, Sheet, opened
from connectors.files.text import Delimited
from connectors.readings import vocabulary
from monitor.core.errors import InputError, listing
from monitor.core.samples import fold
from monitor.plant import Plant
from monitor.plant.inputs import DecimalMark
from monitor.plant.unit import MAX_TAGS

MAX_COLUMNS = 4 * MAX_TAGS  # a tag may bring a time, a quality and an empty column


def open_sheet(path: Path, plant: Plant) -> Sheet:
    if not path.is_file():
        cause = "It is not a plain file" if path.exists() else "There is no such file"
        raise InputError(f"{path}: {cause}.")
    with opened(path) as (content, _):
        start = content.read(8)
    sheet: Sheet
    if start.startswith(b"PAR1"):
        sheet = ParquetSheet(path)
    elif start.startswith(b"PK\x03\x04"):
        sheet = Workbook(path, plant)
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: It is an old or protected workbook. Save it as xlsx or CSV.")
    else:
        text = Text(path, plant.input.encoding)
        first = next(text.chunks(), (b"", 0))[0]
        is_json = re.match(rb'\s*+((?:```|#|//).*+\s*+)*+(\[\s*)?\{\s*["}]', first)
        sheet = JsonSheet(text, listed=bool(is_json[2])) if is_json else Delimited(text, plant)
    if len(sheet.names) > MAX_COLUMNS:
        raise InputError(
            f"{path}: It has {len(sheet.names):,} columns; the most is {MAX_COLUMNS:,}."
        )
    return sheet


class ParquetSheet(Sheet):
    """Parquet, read a part of a row group at a time."""

    spaced = False
    line_word = "row"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as file:
            self.names = [re.sub(r"^__index_level_\d+__$", "", n) for n in file.schema_arrow.names]
            fields = [field.metadata or {} for field in file.schema_arrow]
        self.units = [field.get(b"unit", b"").decode(errors="replace") for field in fields]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from pyarrow import parquet

        try:
            with opened(self.path) as (content, file):
                source = str(self.path) if content is file else content
                with parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False) as table:
                    yield table
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.path}: It is damaged Parquet: {error}") from None

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        size = max(min(BLOCK_ROWS, BLOCK_CELLS // max(len(self.names), 1)), 16)
        with self._open() as file:
            done, total = 0, file.metadata.num_rows
            for group in range(file.num_row_groups):  # one reader for all would keep its buffers
                for batch in file.iter_batches(size, [group], use_threads=False):
                    lines = np.arange(done + 1, (done := done + len(batch)) + 1)
                    yield Batch(list(map(_simplified, batch.columns)), lines, done / total)


def _simplified(column: pa.Array) -> pa.Array:
    """Leave only numbers, times and text."""
    form = column.type
    if pa.types.is_dictionary(form):
        return _simplified(column.dictionary_decode())
    if pa.types.is_floating(form) or pa.types.is_integer(form) or pa.types.is_timestamp(form):
        return column
    if pa.types.is_duration(form):
        seconds = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        return pa.array(seconds, from_pandas=True)
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.repeat("a list or bytes", len(column))


class Workbook(Sheet):
    """One sheet of an xlsx file."""

    line_word = "row"

    def __init__(self, path: Path, plant: Plant) -> None:
        super().__init__(path)
        with self._open() as book:
            titles = [sheet.title for sheet in book.worksheets]
            wanted = plant.input.sheet
            heads = {
                title: list(islice(self._rows(book[title]), HEAD_ROWS))
                for title in titles
                if wanted is None or fold(title) == fold(wanted)
            }
        if not heads:
            raise InputError(f"{path}: It has no sheet {wanted!r}, only {listing(titles)}.")
        sizes = {
            title: sum(any(kind(cell) in "nt" for cell in cells[:9]) for _, cells in head)
            for title, head in heads.items()
        }
        self._title = next(t for t in heads if 2 * sizes[t] >= max(sizes.values()))
        heading = find_heading(heads[self._title], set(map(fold, plant.tags)))
        if heading is None:
            raise InputError(f"{path}: It is empty.")
        width = max(len(cells) for _, cells in heads[self._title])
        self.names = heading.names + [""] * (width - len(heading.names))
        self.units, self.named, self._skip = heading.units, heading.named, heading.end
        if others := [title for title in heads if title != self._title and sizes[title]]:
            self.notes.append(
                f"Read the sheet {self._title!r} of {path}, and not {listing(others)}. "
                "The plant file's input.sheet chooses another."
            )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from openpyxl import load_workbook

        with opened(self.path) as (content, file), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            source = file if content is file else io.BytesIO(content.read())
            try:
                with closing(load_workbook(source, read_only=True, data_only=True)) as book:
                    yield book
            except InputError:
                raise
            except Exception as error:  # noqa: BLE001 - openpyxl has no error of its own
                raise InputError(
                    f"{self.path}: It is not a readable xlsx workbook ({error}). "
                    "If it is a zip archive, unpack it."
                ) from None

    @staticmethod
    def _rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield line, list(map(_text, cells))

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        with self._open() as book:
            total = book[self._title].max_row or 2**20
            for rows in self.in_groups(islice(self._rows(book[self._title]), self._skip, None)):
                yield self.batch(rows, min(rows[-1][0] / total, 1.0), row_counts)


def _text(cell: object) -> str:
    """Write a typed cell so that it reads the same under either decimal mark."""
    if isinstance(cell, float):
        text = repr(cell)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return _text(cell.total_seconds())
    return "" if cell is None else str(cell).encode(errors="replace").decode()


class JsonSheet(SheetOfText):
    """An object on each line, or one list of objects. Nested keys are joined with dots."""

    def __init__(self, text: Text, *, listed: bool) -> None:
        super().__init__(text)
        self._listed = listed
        self.line_word = "item" if listed else "line"
        self._progress = 0.0
        names: dict[str, str] = {}
        for _, record in self._records(RowCounts()):
            if not names.keys() >= record.keys():
                names |= dict.fromkeys(record, "")
            if len(names) > MAX_COLUMNS:
                break
        if not names:
            raise InputError(f"{self.place(1)}: It is not JSON with one object on each line.")
        self.names = [_text(name).strip() for name in names]
        self._keys = list(names)

    def _items(self) -> Iterator[tuple[int, object]]:
        if self._listed:
            whole = b"".join(data for data, _ in self.text.chunks())
            try:
                yield from enumerate(json.loads(whole), start=1)
            except (ValueError, RecursionError) as error:
                raise InputError(f"{self.path}: It is not valid JSON: {error}.") from None
            return
        line = 0
        for data, self._progress in self.text.chunks():  # noqa: B020
            for line, content in enumerate(data.split(b"\n")[:-1], line + 1):  # noqa: B020
                try:
                    yield line, json.loads(content.decode().rstrip(", ")) if content.strip() else {}
                except (ValueError, RecursionError):
                    yield line, None

    def _records(self, row_counts: RowCounts) -> Iterator[tuple[int, dict[str, object]]]:
        for line, item in self._items():
            if isinstance(item, dict):
                yield line, dict(_flatten(item, ""))
            else:
                row_counts.skip("malformed", 1, self.place(line))

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        rows = (
            (line, [_text(record.get(key)) for key in self._keys])
            for line, record in self._records(row_counts)
        )
        for group in self.in_groups(rows):
            yield self.batch(group, self._progress, row_counts)


def _flatten(record: dict[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 32:
            inner = prefix if key.lower() in vocabulary.WRAPPERS else f"{prefix}{key}."
            yield from _flatten(value, inner)
        else:
            yield prefix + key, "a list" if isinstance(value, list | dict) else value
