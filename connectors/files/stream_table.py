"""A flowsheet from a stream table: a row for each stream, with its two ends and its meter."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from connectors.files.formats.decoding import Text
from monitor.core.errors import InputError, SettingError, listing
from monitor.core.samples import fold
from monitor.plant import Tag

MAX_BYTES = 16 * 2**20

_HEADINGS = {
    "stream": ("stream", "streams", "streamname", "streamno", "streamid", "name"),
    "from": ("from", "source", "fromnode", "fromunit", "origin"),
    "to": ("to", "destination", "tonode", "tounit", "target"),
    "meter": ("meter", "flowmeter", "metertag", "tag", "instrument"),
    "unit": ("unit", "units", "uom"),
    "sigma": ("sigma",),
    "accuracy": ("accuracy",),
    "description": ("description",),
}
_NEEDED = ("stream", "from", "to", "meter")
_NOTHING = ("", "-", "–", "—", "none", "n/a", "na", "#n/a", "null")
_OUTSIDE = (*_NOTHING, "environment", "env", "outside", "boundary", "batterylimit", "external")

_Row = tuple[int, list[str]]


@dataclass
class Streams:
    """What a stream table adds to a plant file."""

    tags: dict[str, dict[str, Any]] = field(default_factory=dict)
    balances: dict[str, str] = field(default_factory=dict)
    ends: list[str] = field(default_factory=list)
    """Nodes that only give or only take, and so lie outside. A misspelt node is among them."""


def read_streams(path: Path, encoding: str | None = None) -> Streams:
    """Read CSV or xlsx. A stream's further rows name further meters."""
    found, spellings = Streams(), dict[str, str]()
    sides: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    first: dict[str, tuple[str, list[str]]] = {}
    for line, cells in _records(path, encoding):
        ends = [
            fold(unicodedata.normalize("NFKC", cells[role])).rstrip(".") for role in ("to", "from")
        ]
        try:
            name, tag = _tag(cells)
            stream = fold(cells["stream"] or name)
            if name in found.tags:
                raise InputError(f"{name!r} is there already.")
            if stream in first and (first[stream][1] != ends or "measured" in tag):
                raise InputError(f"The stream {cells['stream']!r} is there already.")
            if ends[0] == ends[1] or all(end in _OUTSIDE for end in ends):
                raise InputError("A stream must run between two different places.")
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        found.tags[name] = tag
        if stream in first:
            tag["measures"] = _quoted(first[stream][0])
            continue
        first[stream] = name, ends
        for side, (end, role) in enumerate(zip(ends, ("to", "from"), strict=True)):
            if end not in _OUTSIDE:
                sides[spellings.setdefault(end, cells[role])][side].append(_quoted(name))
    for node, (inflows, outflows) in sides.items():
        if inflows and outflows:
            found.balances[node] = f"{' + '.join(inflows)} = {' + '.join(outflows)}"
        else:
            found.ends.append(node)
    if not found.balances:
        raise InputError(f"{path}: No node has streams both to it and from it.")
    return found


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def _tag(cells: dict[str, str]) -> tuple[str, dict[str, Any]]:
    metered = fold(cells["meter"]) not in _NOTHING
    if not (name := cells["meter" if metered else "stream"]) or "`" in name:
        raise InputError("A stream needs a name or a meter, with no ` in it.")
    keys = ("description", "unit", "sigma", "accuracy")[: 4 if metered else 2]
    tag: dict[str, Any] = {key: cells[key] for key in keys if fold(cells[key]) not in _NOTHING}
    for key in tag.keys() & {"sigma", "accuracy"}:
        if re.fullmatch(r"\D*[1-9]\d{0,2},\d{3}", tag[key]):
            raise InputError(f"The {key} {tag[key]!r} could be read two ways. Use a point.")
        tag[key] = "".join(tag[key].split()).replace(",", ".")
    if metered and cells["stream"] not in ("", name):
        tag.setdefault("description", cells["stream"])
    try:
        checked = Tag.parse(tag if metered else tag | {"measured": False})
    except SettingError as error:
        raise InputError(str(error)) from None
    return name, checked.model_dump(mode="json", exclude_unset=True)


def _records(path: Path, encoding: str | None) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the rows below the first heading that has the needed columns."""
    for rows in _tables(path, encoding):
        for place, (_, heading) in enumerate(rows):
            columns = _columns(heading)
            if not columns.keys() >= set(_NEEDED):
                continue
            for line, row in rows[place + 1 :]:
                texts = [" ".join(cell.split()) for cell in row] + [""] * len(heading)
                if any(texts[len(heading) :]):
                    raise InputError(f"{path}, line {line}: It has more cells than the heading.")
                cells = {
                    role: texts[columns[role]] if role in columns else "" for role in _HEADINGS
                }
                # A lone cell is a remark or a subtitle.
                if sum(bool(cells[role]) for role in _NEEDED) > 1 and _columns(row) != columns:
                    yield line, cells
            return
    raise InputError(f"{path}: A stream table needs the columns {listing(_NEEDED)}.")


def _columns(heading: list[str]) -> dict[str, int]:
    words = [re.sub(r"\(.*\)|[\W_]", "", cell[:100].casefold()) for cell in heading]
    return {
        role: words.index(found)
        for role, names in _HEADINGS.items()
        if (found := next((name for name in names if name in words), None))
    }


def _tables(path: Path, encoding: str | None) -> Iterator[list[_Row]]:
    """Yield a workbook's sheets, or a text's rows as each usual separator would cut them."""
    if not path.is_file():
        raise InputError(f"{path}: There is no such stream table.")
    if zipfile.is_zipfile(path):
        yield from _sheets(path)
        return
    data = bytearray()
    for chunk, _ in (source := Text(path, encoding)).chunks():
        data += chunk
        _check_size(path, len(data))
    # Western text has a letter beyond ASCII here and there. Anything else would be a guess.
    if source.guessed and re.search(r"[^\0-\x7f]{3}", data.decode(errors="replace")):
        raise InputError(f"{path}: It is not UTF-8. Save it so, or set `encoding` in [input].")
    for separator in ",;\t|":
        text = io.StringIO(data.decode(errors="replace"))
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
        try:
            yield [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: It is not CSV: {error}.") from None


def _sheets(path: Path) -> list[list[_Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(entry.file_size for entry in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()
                return [
                    [(line, [*map(_text, row)]) for line, row in enumerate(sheet.iter_rows(), 1)]
                    for sheet in book.worksheets
                    if sheet.sheet_state == "visible"
                ]
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - openpyxl lets its parsers' errors through
        raise InputError(f"{path}: It is not a readable xlsx workbook: {error}") from None


def _text(cell: Any) -> str:
    if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
        return f"{100 * cell.value:.10g}%"
    return "" if cell.value is None else str(cell.value)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: A stream table may have at most {MAX_BYTES // 2**20} MB.")
