"""Workbooks: xlsx, and the old xls."""

import io
import re
import warnings
import zipfile
from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

from connectors.files.counts import RowCounts
from connectors.files.formats.heading import HEAD_ROWS, find_heading, kind
from connectors.files.sheet import Batch, Row, Sheet, as_cell, opened
from connectors.readings.timestamps import DAY
from monitor.core.errors import InputError, listing
from monitor.core.samples import fold
from monitor.plant.inputs import DecimalMark

MAX_UNPACKED = 2**30
MAX_HELD = 2**28  # of what is not streamed: the texts and styles of xlsx, and all of xls
_MOST_ROWS = 2**20  # as in Excel
_MOST_PACKING = 200  # tables of numbers pack 5 to 20 times
_FROM_1904 = 1462 * DAY


class Workbook(Sheet):
    """One sheet of a workbook."""

    line_word = "row"
    _length = _MOST_ROWS

    def __init__(self, path: Path, wanted: str | None, known: Collection[str]) -> None:
        super().__init__(path)
        with self._open() as (book, titles):
            heads = {
                title: list(islice(self._rows(book, title), HEAD_ROWS))
                for title in titles
                if wanted is None or fold(title) == fold(wanted)
            }
        if not heads:
            raise InputError(f"{path}: It has no sheet {wanted!r}, only {listing(titles)}.")
        sizes = {
            title: sum(any(kind(cell) in "nt" for cell in cells[:9]) for _, cells in head[:200])
            for title, head in heads.items()
        }
        self._title = next(t for t in heads if 2 * sizes[t] >= max(sizes.values()))
        width = max((len(cells) for _, cells in heads[self._title]), default=0)
        self.take(find_heading(heads[self._title], known), width)
        if others := [title for title in heads if title != self._title and sizes[title]]:
            self.notes.append(
                f"Read the sheet {self._title!r} of {path}, and not {listing(others)}. "
                "The plant file's input.sheet chooses another."
            )

    @abstractmethod
    def _open(self) -> AbstractContextManager[tuple[Any, list[str]]]:
        """Give the workbook and the titles of its sheets."""

    @abstractmethod
    def _rows(self, book: Any, title: str) -> Iterator[Row]: ...

    def _whole(self, content: IO[bytes]) -> bytes:
        if len(data := content.read(MAX_HELD + 1)) > MAX_HELD:
            raise InputError(f"{self.path}: It has over {MAX_HELD >> 20} MB. Save it as CSV.")
        return data

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        with self._open() as (book, _):
            for rows in self.in_groups(islice(self._rows(book, self._title), self.skip, None)):
                yield self.batch(rows, min(rows[-1][0] / self._length, 1.0), row_counts)


class Xlsx(Workbook):
    """Streamed by openpyxl. calamine would hold every cell, even the empty ones."""

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, list[str]]]:
        from openpyxl import load_workbook

        with opened(self.path) as (content, file), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            source = file if content is file else io.BytesIO(self._whole(content))
            try:
                self._check_size(source)
                with closing(load_workbook(source, read_only=True, data_only=True)) as book:
                    self.late = _FROM_1904 if book.epoch.year == 1904 else 0
                    yield book, [sheet.title for sheet in book.worksheets]
            except (InputError, MemoryError):
                raise
            except Exception as error:  # noqa: BLE001 - openpyxl has no error of its own
                raise InputError(
                    f"{self.path}: It is not a readable xlsx workbook ({error}). "
                    "If it is a zip archive, unpack it."
                ) from None

    def _check_size(self, source: IO[bytes]) -> None:
        """Go by the sizes that the archive declares, as zipfile unpacks no more than those."""
        with zipfile.ZipFile(source) as archive:
            parts = archive.infolist()
        size = sum(part.file_size for part in parts)
        held = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
        packed = sum(part.compress_size for part in parts)
        if size > min(MAX_UNPACKED, max(_MOST_PACKING * packed, 2**26)) or held > MAX_HELD:
            raise InputError(
                f"{self.path}: Its {packed / 2**20:,.1f} MB unpack to {size / 2**20:,.0f} MB, "
                "which is too much for a workbook. Save the table as CSV."
            )

    def _rows(self, book: Any, title: str) -> Iterator[Row]:
        sheet = book[title]
        self._length = sheet.max_row or _MOST_ROWS
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            if line > _MOST_ROWS:
                raise InputError(f"{self.path}: It has more rows than a workbook can have.")
            yield line, list(map(as_cell, cells))


class Xls(Workbook):
    """Excel 97 to 2003. A sheet has at most 65,536 rows, and is held in memory."""

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, list[str]]]:
        from python_calamine import CalamineError, CalamineWorkbook

        with opened(self.path) as (content, _):
            data = self._whole(content)
        # calamine applies the Date1904 record only to cells that are formatted as dates.
        begin = re.search(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00", data)
        mode = begin and re.search(
            rb"\x22\x00\x02\x00([\x00\x01])\x00", data[begin.end() :][: 2**16]
        )
        self.late = _FROM_1904 if mode and mode[1] == b"\x01" else 0
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            yield book, book.sheet_names
        except BaseException as error:
            if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
                raise
            raise InputError(
                f"{self.path}: It is not a readable xls workbook ({error}). If it has a password, "
                "save it without one."
            ) from None

    def _rows(self, book: Any, title: str) -> Iterator[Row]:
        sheet = book.get_sheet_by_name(title)
        self._length = sheet.total_height + 1
        for line, cells in enumerate(sheet.iter_rows() if sheet.height else (), start=1):
            whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in cells)
            yield line, list(map(as_cell, whole))
