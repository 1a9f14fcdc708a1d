"""The accounting table as CSV and as a workbook."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

from connectors.writing import as_text_cell, write_file
from monitor.core.errors import InputError
from monitor.stages.balances.accounting import COLUMNS, WHOLE_DAY

Rows = Sequence[Mapping[str, Any]]

MOST_ROWS = 1_048_575  # that a sheet holds below its heading

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def as_csv(rows: Rows) -> bytes:
    """The byte-order mark makes Excel read UTF-8, and an apostrophe keeps a name from being run."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    for row in rows:
        cells = (row[column] for column in COLUMNS)
        writer.writerow(as_text_cell(c) if isinstance(c, str) else c for c in cells)
    return text.getvalue().encode("utf-8-sig")


def as_workbook(rows: Rows) -> bytes:
    """Return a sheet of days, and one of any shifts. Times are the plant's local ones."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, column: str, value: Any) -> Any:
        if column == "day":
            return date.fromisoformat(value)
        if column in ("from", "until"):
            return datetime.fromisoformat(value).replace(tzinfo=None)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _CONTROL.sub(" ", value))
        text.data_type, text.number_format = "s", "@"
        return text

    days = [row for row in rows if row["shift"] == WHOLE_DAY]
    shifts = [row for row in rows if row["shift"] != WHOLE_DAY]
    parts = {"Days": days[:MOST_ROWS]}
    for title, some, first in (("Days", days, MOST_ROWS), ("Shifts", shifts, 0)):
        for start in range(first, len(some), MOST_ROWS):
            number = f" {start // MOST_ROWS + 1}" if start else ""
            parts[title + number] = some[start : start + MOST_ROWS]
    for title, part in parts.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        heading = [WriteOnlyCell(sheet, column) for column in COLUMNS]
        for place, one in enumerate(heading, 1):
            one.font = Font(bold=True)
            wide = one.value in ("from", "until", "name")
            width = 20 if wide else max(len(str(one.value)) + 2, 12)
            sheet.column_dimensions[get_column_letter(place)].width = width
        sheet.append(heading)
        for row in part:
            sheet.append([cell(sheet, column, row[column]) for column in COLUMNS])
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMATS = {
    "csv": (as_csv, "text/csv; charset=utf-8"),
    "xlsx": (as_workbook, "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"),
}


def write_accounting_table(rows: Rows, path: Path) -> None:
    """Write in the format that the file's name ends in."""
    if (ending := path.suffix.lower().removeprefix(".")) not in FORMATS:
        raise InputError(f"{path}: Name a file that ends in .csv or .xlsx.")
    write_file(path, FORMATS[ending][0](rows))
