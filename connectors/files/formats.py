"""Telling the kinds of file apart by their content, and those that are not delimited text."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.files.columns import known_names
from connectors.files.counts import RowCounts
from connectors.files.decoding import MAX_LINE, SheetOfText, Text
from connectors.files.sheet import BLOCK_CELLS, BLOCK_ROWS, Batch, Sheet, as_cell, opened
from connectors.files.text import Delimited
from connectors.files.workbooks import Markup, Xls, Xlsx
from connectors.readings import vocabulary
from monitor.core.errors import InputError
from monitor.plant import Plant
from monitor.plant.inputs import DecimalMark
from monitor.plant.unit import MAX_TAGS

MAX_COLUMNS = 4 * MAX_TAGS  # a tag may bring a time, a quality and an empty column
_BETWEEN = re.compile(r"\s*[\[,]?\s*")


def open_sheet(path: Path, plant: Plant) -> Sheet:
    if not path.is_file():
        cause = "It is not a plain file" if path.exists() else "There is no such file"
        raise InputError(f"{path}: {cause}.")
    with opened(path) as (content, _):
        start = content.read(8)
    sheet: Sheet
    known = known_names(plant)
    if start.startswith(b"PAR1"):
        sheet = ParquetSheet(path)
    elif start.startswith(b"PK\x03\x04"):
        sheet = Xlsx(path, plant.input.sheet, known)
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        sheet = Xls(path, plant.input.sheet, known)
    else:
        text = Text(path, plant.input.encoding)
        first = next(text.chunks(), (b"", 0))[0]
        is_json = re.match(rb'\s*+((?:```|#|//).*+\s*+)*+(\[\s*)?\{\s*["}]', first)
        if is_json:
            sheet = JsonSheet(text, listed=bool(is_json[2]))
        elif re.match(
            rb"\s*<(\?xml|!doctype|!--|html|head|meta|table|style|div)", first[:99].lower()
        ):
            sheet = Markup(text, known)
        else:
            sheet = Delimited(text, known)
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
        except MemoryError:
            raise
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
        self.names = [as_cell(name).strip() for name in names]
        self._keys = list(names)

    def _items(self) -> Iterator[tuple[int, object]]:
        if self._listed:
            yield from enumerate(self._list(), start=1)
            return
        line = 0
        for data, self._progress in self.text.chunks():  # noqa: B020
            for line, content in enumerate(data.split(b"\n")[:-1], line + 1):  # noqa: B020
                try:
                    yield line, json.loads(content.decode().rstrip(", ")) if content.strip() else {}
                except (ValueError, RecursionError):
                    yield line, None

    def _list(self) -> Iterator[object]:
        """Yield a list's items without holding them all."""
        decode, rest, problem = json.JSONDecoder().raw_decode, "", "The list is not closed"
        for data, self._progress in self.text.chunks():  # noqa: B020
            rest, at = rest + data.decode(), 0
            while len(rest) < 2 * MAX_LINE:
                start = _BETWEEN.match(rest, at).end()  # type: ignore[union-attr]
                try:
                    item, at = decode(rest, start)
                except (ValueError, RecursionError) as error:
                    problem = getattr(error, "msg", "It is nested too deeply")
                    break
                yield item
            else:
                break
            rest = rest[at:]
        if rest.strip() != "]":
            raise InputError(f"{self.path}: It is not valid JSON: {problem}, at {rest[:40]!r}.")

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
            (line, [as_cell(record.get(key)) for key in self._keys])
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
