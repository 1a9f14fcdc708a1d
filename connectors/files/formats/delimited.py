"""Delimited text, with whatever separator it was saved."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from connectors.files.counts import RowCounts, place
from connectors.files.formats.decoding import SheetOfText, Text
from connectors.files.formats.heading import HEAD_ROWS, find_heading, kind
from connectors.files.sheet import Batch, Row
from monitor.core.errors import InputError
from monitor.plant.inputs import DecimalMark

TEP_TAGS = (*(f"XMEAS_{i}" for i in range(1, 42)), *(f"XMV_{i}" for i in range(1, 12)))

_WORKERS = min(max(pa.cpu_count(), 2), 6)
_SPACES = re.compile(r'"[^"\n]*"|\S+(?: \d\d?:\d\d\S*(?: [AP]M)?)?')


class Delimited(SheetOfText):
    """CSV and its kin. Arrow reads the regular chunks, and Python's reader the others."""

    def __init__(self, text: Text, known: Collection[str]) -> None:
        super().__init__(text)
        self._turned: list[Row] | None = None
        start = self._start()
        self._separator = _separator(start)
        head = list(islice(self._rows(start, 1, strict=False), HEAD_ROWS))
        head = [row for row in head if not re.match(r"sep=.?$|```", "".join(row[1]))]
        self.take(find_heading(head, known))
        self.skip += sum(cell.count("\n") for at, row in head if at == self.skip for cell in row)
        lengths = [len(cells) for line, cells in head if line > self.skip and any(cells)]
        self._width = max(set(lengths), key=lengths.count, default=len(self.names))
        if not self.named and ".dat" in self.path.name.lower():
            self._name_tennessee_eastman()

    def _start(self) -> str:
        start = b""
        with closing(self.text.chunks()) as chunks:
            for data, _ in chunks:
                start += data
                if start.count(b"\n") > 20:
                    break
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start[:4096])) > len(start[:4096]) / 50:
            raise InputError(
                f"{self.path}: It is not text. Give CSV, TSV, Parquet, xlsx or JSON Lines."
            )
        return start.decode()

    def _name_tennessee_eastman(self) -> None:
        if len(self.names) != len(TEP_TAGS):  # the normal training set has a row for each tag
            rows = (
                cells
                for data, _ in self.text.chunks()
                for _, cells in self._rows(data.decode(), 1)
                if cells
            )
            found = list(islice(rows, len(TEP_TAGS) + 1))
            if len(found) != len(TEP_TAGS) or {*map(len, found)} != {len(self.names)}:
                return
            if len(self.names) < len(TEP_TAGS):
                return
            self._turned = list(enumerate(map(list, zip(*found, strict=True)), start=1))
            self.line_word = "column"
        self.names, self.named, self.period = list(TEP_TAGS), True, 180.0

    def _rows(self, text: str, first: int, *, strict: bool = True) -> Iterator[Row]:
        if self._separator == " ":
            for line, content in enumerate(text.split("\n")[:-1], first):
                plain = '"' not in content and ":" not in content
                cells = content.split() if plain else _SPACES.findall(content)
                yield line, cells if plain else [cell.strip('"') for cell in cells]
            return
        reader = csv.reader(io.StringIO(text), delimiter=self._separator, skipinitialspace=True)
        line = first
        try:
            for cells in reader:
                if strict and any(self._swallows(cell) for cell in cells):
                    raise csv.Error("quote")
                yield line, cells
                line = first + reader.line_num
        except csv.Error:
            raise InputError(
                f"{place(self.path, line)}: A quote opens a cell and is not closed, "
                "or the cell is far too long."
            ) from None

    def _swallows(self, cell: str) -> bool:
        return "\n" in cell and cell.rpartition('"')[2].count(self._separator) >= self._width - 1

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        if self._turned:
            yield self.batch(self._turned, 1.0, row_counts)
            return
        line = self.skip + 1
        for data, progress, columns in self._parsed(numeric, decimal):
            if columns is not None:
                size = len(columns[0])
                yield Batch(columns, np.arange(line, line + size), progress)
                line += size
                continue
            rows = list(self._rows(data.decode(), line))
            needed = min(self._width, len(self.names))
            short = [at for at, cells in rows if 1 < len(cells) < needed and any(cells)]
            row_counts.remark("short", len(short), self.place(short[0]) if short else "")
            yield self.batch(rows, progress, row_counts)
            line += data.count(b"\n")

    def _parsed(
        self, numeric: Collection[int], decimal: DecimalMark
    ) -> Iterator[tuple[bytes, float, list[pa.Array] | None]]:
        """Parse chunks ahead in other threads, once the caller has asked for more than one."""
        waiting: deque[tuple[bytes, float, Future[list[pa.Array] | None]]] = deque()
        skip, ahead = self.skip, 0
        with ThreadPoolExecutor(_WORKERS) as pool:
            for chunk, progress in self.text.chunks():
                *skipped, data = chunk.split(b"\n", skip) if skip else [chunk]
                skip -= len(skipped)
                if data:
                    waiting.append(
                        (data, progress, pool.submit(self._parse, data, numeric, decimal))
                    )
                if len(waiting) > ahead:
                    oldest, share, future = waiting.popleft()
                    yield oldest, share, future.result()
                    ahead = _WORKERS
            for data, progress, future in waiting:
                yield data, progress, future.result()

    def _parse(
        self, data: bytes, numeric: Collection[int], decimal: DecimalMark
    ) -> list[pa.Array] | None:
        """Return the columns of a chunk whose every line is one whole row."""
        if self._separator == " " or self._width < len(self.names):
            return None
        quoted = b'"' in data
        if quoted and (data.count(b'"') % 2 or f'{self._separator} "'.encode() in data):
            return None
        names = [str(column) for column in range(self._width)]
        for typed in (numeric, ()) if numeric else ((),):
            types = {n: pa.float64() if int(n) in typed else pa.string() for n in names}
            with suppress(pa.ArrowInvalid):
                table = arrow_csv.read_csv(
                    pa.BufferReader(data),
                    arrow_csv.ReadOptions(
                        column_names=names, use_threads=False, block_size=len(data) + 1
                    ),
                    arrow_csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                    arrow_csv.ConvertOptions(
                        column_types=types,
                        null_values=[""],
                        check_utf8=False,
                        decimal_point="," if decimal == "comma" else ".",
                    ),
                )
                columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table]
                spare = columns[len(self.names) :]
                if any(cell.strip() for column in spare for cell in column.unique().to_pylist()):
                    return None
                whole = not quoted or len(table) == data.count(b"\n")
                return columns[: len(self.names)] if whole else None
        return None


def _separator(start: str) -> str:
    """Choose the separator that leaves the largest share of cells readable."""
    if declared := re.match(r'"?sep=([^\w"\n])"?\s*\n', start):
        return declared[1] if declared[1].isascii() else ","
    lines = [line[:2000] for line in start.split("\n", HEAD_ROWS)[:HEAD_ROWS] if line.strip()]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    lines = lines[len(lines) // 2 :][-20:]
    scores = {}
    for separator in "\t;|,":
        rows = [next(csv.reader([line], delimiter=separator)) for line in lines]
        if 2 * sum(len(cells) > 1 for cells in rows) >= max(len(rows), 1):
            kinds = "".join(kind(cell) for cells in rows for cell in cells[:30]).replace(" ", "")
            scores[separator] = 1 - kinds.count("s") / max(len(kinds), 1)
    first = start.lstrip().partition("\n")[0]
    if [*scores] == [","] and "," not in first and all(kind(line) == "n" for line in lines):
        return ";"  # one column, with decimal commas
    if scores:
        return max(scores, key=lambda separator: scores[separator])
    return " " if any(kind(line) == "s" and len(line.split()) > 1 for line in lines) else ","
