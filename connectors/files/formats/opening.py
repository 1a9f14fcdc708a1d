"""Telling the kinds of file apart by their content."""

import re
from pathlib import Path

from connectors.files.formats.decoding import Text
from connectors.files.formats.delimited import Delimited
from connectors.files.formats.json import JsonSheet
from connectors.files.formats.markup import Markup
from connectors.files.formats.parquet import ParquetSheet
from connectors.files.formats.workbooks import Xls, Xlsx
from connectors.files.sheet import MAX_COLUMNS, Sheet, opened
from connectors.files.terms import known_names
from monitor.core.errors import InputError
from monitor.plant import Plant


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
