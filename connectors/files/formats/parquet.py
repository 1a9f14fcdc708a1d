"""Parquet files."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.files.counts import RowCounts
from connectors.files.sheet import BLOCK_CELLS, BLOCK_ROWS, Batch, Sheet, opened
from monitor.core.errors import InputError
from monitor.plant.inputs import DecimalMark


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
