"""The HTML or XML that some programs save under the name of a workbook."""

import re
from collections.abc import Collection, Iterator
from html.parser import HTMLParser
from itertools import islice

from connectors.files.counts import RowCounts
from connectors.files.formats.decoding import SheetOfText, Text
from connectors.files.formats.heading import HEAD_ROWS, find_heading
from connectors.files.sheet import Batch, Row
from monitor.core.errors import InputError
from monitor.plant.inputs import DecimalMark


class Markup(SheetOfText):
    """The rows of an HTML page, or of the first sheet in Excel 2003's XML."""

    line_word = "row"

    def __init__(self, text: Text, known: Collection[str]) -> None:
        super().__init__(text)
        self._progress = 0.0
        if not (head := list(islice(self._rows(), HEAD_ROWS))):
            raise InputError(f"{self.path}: It is HTML or XML with no table. Save it as CSV.")
        self.take(find_heading(head, known), max(len(cells) for _, cells in head))

    def _rows(self) -> Iterator[Row]:
        parser, line = _Rows(), 0
        for data, self._progress in self.text.chunks():  # noqa: B020
            try:
                parser.feed(data.decode())
            except AssertionError as error:  # html.parser's word for a broken declaration
                raise InputError(f"{self.path}: It is damaged HTML or XML: {error}.") from None
            yield from enumerate(parser.rows, line + 1)
            line += len(parser.rows)
            parser.rows.clear()
        if parser.sheets > 1 and not self.notes:
            self.notes.append(f"Read only the first sheet of {self.path}.")

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        for rows in self.in_groups(islice(self._rows(), self.skip, None)):
            yield self.batch(rows, self._progress, row_counts)


class _Rows(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self.sheets = 0
        self._cells: list[str] = []
        self._open: int | None = None
        self._covered: dict[int, int] = {}  # by column, the rows that a cell above still spans

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.removeprefix("ss:")
        given = {
            k.removeprefix("ss:"): int(v) for k, v in attrs if v and re.fullmatch(r"\d{1,4}", v)
        }
        self.sheets += tag == "worksheet"
        if tag in ("tr", "row"):
            self.handle_endtag(tag)
        elif tag == "comment":
            self._open = None
        elif tag in ("td", "th", "cell"):
            while (
                self._covered.get(len(self._cells)) or len(self._cells) < given.get("index", 0) - 1
            ):
                self._cells.append("")
            self._open = len(self._cells)
            self._cells += [""] * max(given.get("colspan", 1) + given.get("mergeacross", 0), 1)
            if given.get("rowspan", 1) > 1:
                self._covered |= dict.fromkeys(
                    range(self._open, len(self._cells)), given["rowspan"]
                )

    def handle_data(self, data: str) -> None:
        if self._open is not None:
            self._cells[self._open] += data

    def handle_endtag(self, tag: str) -> None:
        tag = tag.removeprefix("ss:")
        if tag in ("td", "th", "cell", "tr", "row", "table"):
            self._open = None
        if tag in ("tr", "row", "table") and self._cells:
            if self.sheets < 2:
                self.rows.append([" ".join(cell.split()) for cell in self._cells])
            self._cells = []
            self._covered = {column: n - 1 for column, n in self._covered.items() if n > 1}
