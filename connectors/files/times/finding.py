"""Finding the columns that tell the time, and what the lines above the table add to them."""

import re
from collections.abc import Collection
from dataclasses import replace

from connectors.files import terms
from connectors.files.cells import CellKinds, distinct, first_texts
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import term
from connectors.files.times.candidates import Candidates
from connectors.files.times.column import (
    TimeColumn,
)
from connectors.files.times.parts import calendar_time, join_parts
from connectors.files.times.ranking import FIRST_ROWS, first_times, is_coarse
from connectors.files.times.statements import (
    stated_interval,
    stated_start,
    stated_times,
    stated_zone,
)
from connectors.files.times.styles import DOUBTFUL, seconds_in_unit, style_of
from connectors.files.times.zones import parse_zone
from connectors.readings.timestamps import (
    DAY,
    ORDERS,
    split_time,
)
from monitor.core.errors import InputError, suggest
from monitor.core.samples import fold
from monitor.plant import Plant

_CLOCK_LIKE = re.compile(
    r"\d:\d\d|(?<![\w.-])\d{1,4}([-/.年]) ?\w{1,9}(\1|月) ?\d{1,4}(?![\d.-])|"
    r"^(19|20)\d\d[-/](0\d|1[0-2])$|\d[-/.]\d+[ T_]+\d+\D\d\d"
)
_ZONE_LIKE = re.compile(r"(?i:utc|gmt)|[(\[](?!LST|LDT)[A-Z]{1,3}[SD]T[)\]]")


def find_times(
    sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], plant: Plant, known: Collection[str]
) -> list[TimeColumn]:
    """Return the clocks from left to right, or refuse a file whose clock cannot be read.

    `known` has the plant's names for its tags, folded.
    """
    names, wanted = sheet.names, plant.input.time_column
    chosen = [c for c, name in enumerate(names) if wanted and fold(name) == fold(wanted)]
    if wanted and not chosen:
        raise InputError(f"{sheet.path}: It has no time column {wanted!r}.{suggest(wanted, names)}")
    reserved = {*known, *map(fold, plant.input.ignore)}
    free = [c for c, name in enumerate(names) if fold(name) not in reserved or c in chosen]
    table = Candidates(sheet, head, cell_kinds, dict.fromkeys(free))
    times = _find(table, chosen)
    for time in times:
        _add_statements(time, sheet, head, plant)
    if not any(set(time.columns) & set(chosen) for time in times):
        _refuse_unread(table, times)
    if not times and (interval := stated_interval(sheet.remarks)):
        sheet.period = interval
        _add_statements(time := TimeColumn("", 0, "interval", unit=interval), sheet, head, plant)
        return [time] if time.start else []
    return times


def _find(table: Candidates, chosen: Collection[int]) -> list[TimeColumn]:
    found = calendar_time(table)
    for column, name in enumerate(table.names):
        if style := style_of(table, column, sure=column in chosen):
            title = table.sheet.title(column)
            unit = seconds_in_unit(title) or 1.0
            if style == "clock":
                unit = 60 if re.search(r"(?<![:\w])m(m|in):s", title.lower()) else 1
            found.append(TimeColumn(name, column, style, unit=unit, late=table.sheet.late))
    dated = [time for time in found if not time.relative]
    for time in dated:
        table.free.pop(time.column, None)
    for time in dated:
        join_parts(table, time, [other for other in found if other.style == "elapsed"])
    taken = {column for time in dated for column in time.parts.values()}
    found = [time for time in found if time.column not in taken]
    for time in found:
        table.free.pop(time.column, None)
    picked = [time for time in found if set(time.columns) & set(chosen)]
    return sorted(picked or found, key=lambda time: time.column)


def _refuse_unread(table: Candidates, times: list[TimeColumn]) -> None:
    """Refuse to go by row numbers, or by half a time, beside a clock that was not read."""
    if any(not time.relative and not is_coarse(time, table.head) for time in times):
        return
    calendar = [table.part(part) for part in ("year", "month", "day", "hour", "minute")]
    parts = [column for column in calendar if column is not None]
    days = {time.column for time in times if term(time.name) in terms.TIME and not time.relative}
    for column in (time.column for time in times if time.style == "elapsed"):
        name = term(table.names[column])
        dated = name in ("date", "datum", "fecha") and table.numbers(column).min() > 10_000
        if dated or (column - 1 in days and name in terms.CLOCK):
            _refuse(table, column)
    for column in (c for c in table.free if all(c not in time.columns for time in times)):
        name, kinds = term(table.names[column]), table.kinds[column]
        texts = first_texts(table.head.columns[column]) if kinds.words or parts else []
        if kinds.is_numeric and not times:
            unread = len(set(parts)) > 1 and column in parts
        elif kinds.is_numeric:
            unread = False
        else:
            titled = name in terms.TIME and name not in DOUBTFUL and kinds.words > 0
            like = sum(bool(_CLOCK_LIKE.search(text[:80])) for text in texts)
            varied = len(texts) > min(len(table.head.lines), FIRST_ROWS) / 20 and len(texts) > 1
            unread = titled or (varied and like > 0.8 * len(texts))
        if unread and texts:
            _refuse(table, column)


def _refuse(table: Candidates, column: int) -> None:
    texts, codes = distinct(table.head.columns[column])
    row = next(row for row, code in enumerate(codes) if texts[code].strip())
    raise InputError(
        f"{table.sheet.place(table.head.lines[row])}: {texts[codes[row]].strip()[:60]!r} in "
        f"the column {table.names[column] or column + 1!r} is not a time that can be read. "
        "Write it like 2025-03-12 20:00:00, or leave the column out with --ignore."
    )


def _add_statements(time: TimeColumn, sheet: Sheet, head: Batch, plant: Plant) -> None:
    """Take the zone from the time's headings or the lines above, and there a start too."""
    if time.relative and (start := stated_start(stated_times(sheet.remarks))):
        if time.style != "clock":
            time.start = start.text if start.clocked else ""
        else:
            first = first_times(time, head)[:1] % DAY
            since = not first.any() or re.search("elaps|rel|durat", term(time.name))
            day = split_time(start.text)
            time.start = start.text if since or not day else day[0]
    if time.relative and not time.start:
        return
    titles = (parse_zone(sheet.title(column)) for column in time.columns[:3])
    above, doubt = stated_zone(sheet.remarks)
    time.zone = next((zone for zone in (time.zone, *titles, above) if zone is not None), None)
    if _ZONE_LIKE.search(time.name) and sheet.above:
        doubt = sheet.above[-1][0], [time.name]
    unsure = time.zone is None and "timezone" not in plant.table()
    local = (replace(time).read(head[:FIRST_ROWS], order, "point")[1].any() for order in ORDERS)
    if doubt and unsure and any(local):
        raise InputError(
            f"{sheet.place(doubt[0])}: The time zone {doubt[1][0][:60]!r} is not understood. "
            "Give --timezone with a name such as Europe/Berlin."
        )
    if time.zone is None and time.relative:
        time.zone = plant.timezone
