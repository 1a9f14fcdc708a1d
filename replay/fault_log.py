"""Known faults from a maintenance log."""

import re
from pathlib import Path

import numpy as np

from connectors.files.cells import CellKinds, distinct
from connectors.files.choice import best_time
from connectors.files.clocks import NO_TIME, TimeColumn
from connectors.files.counts import RowCounts
from connectors.files.dates import Dates
from connectors.files.formats import open_sheet
from connectors.files.reader import filled
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import named
from connectors.files.timing import find_times
from connectors.files.zones import Zone
from connectors.readings.timestamps import DAY
from connectors.readings.vocabulary import word
from monitor.core.arrays import Ints
from monitor.core.errors import InputError, listing
from monitor.core.times import SECOND, UNTIMED_START
from monitor.known_faults import MOST_PERIODS, Fault, checked
from monitor.plant import Plant

_AROUND = "(fault|failure|event|date|time|datetime|timestamp|row|sample|at|on|utc|local)*"
_EDGES = {
    "start": re.compile(f"{_AROUND}(start(ed)?|beg[ia]n|from|since|onset){_AROUND}"),
    "end": re.compile(f"{_AROUND}(end(ed)?|stop(ped)?|finish(ed)?|until|to){_AROUND}"),
}
_NAMES = ("name", "faultname", "fault", "failure", "failuremode", "cause", "event", "title")
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "action", "description")


def read_fault_log(
    path: Path, plant: Plant, *, timed: bool = True
) -> tuple[list[Fault], list[str]]:
    """Read a table with the columns start, end, name and perhaps note.

    For data with no clock, start and end are the numbers of rows. Beside the faults come
    notes on what had to be guessed, such as the encoding.
    """
    sheet, row_counts = open_sheet(path, plant), RowCounts()
    titles = [word(re.sub(r"[(\[].*", "", name)) for name in sheet.names]
    columns = {
        role: [c for c, title in enumerate(titles) if pattern.fullmatch(title)]
        for role, pattern in _EDGES.items()
    }
    columns["name"] = _first_named(sheet, (*_NAMES, "description"))
    if absent := [repr(role) for role, found in columns.items() if not found]:
        raise InputError(
            f"{path}: It has no column {' or '.join(absent)}. Known faults need start, end and "
            f"name, and it has {listing(repr(name[:40]) for name in sheet.names)}."
        )
    columns["note"] = [c for c in _first_named(sheet, _NOTES) if c not in columns["name"]]
    batches = _batches(sheet, row_counts)
    if not batches:
        return [], [f"{path.name}: It lists no fault."]
    texts = {role: _texts(batches, found) for role, found in columns.items()}
    if timed:
        starts, ends = _times(sheet, batches, columns, texts["end"], plant)
    else:
        starts, ends = (_rows_as_times(texts[role], plant) for role in _EDGES)
    example = "a time. Write it like 2025-03-12 20:00"
    example = example if timed else "a row's number, as it must be for data with no clock"
    faults = []
    for row, line in enumerate(np.concatenate([batch.lines for batch in batches])):
        cells = {role: column[row] for role, column in texts.items()}
        if starts[row] == ends[row] == NO_TIME and sum(map(bool, cells.values())) < 2:
            continue  # a remark below the table
        try:
            for role, times in zip(_EDGES, (starts, ends), strict=True):
                if times[row] == NO_TIME:
                    raise InputError(f"The {role}, {cells[role]!r:.60}, is not {example}.")
            fault = Fault(cells["name"], cells["note"], int(starts[row]), int(ends[row]))
            faults.append(checked(fault))
        except InputError as error:
            raise InputError(f"{sheet.place(line)}: {error}") from None
    notes = [f"{path.name}: {note}" for note in sheet.notes]
    if sheet.guessed:
        notes.append(
            f"{path.name} is not Unicode, and was read as Windows-1252. "
            "If its names or notes look wrong, save it as UTF-8."
        )
    return sorted(dict.fromkeys(faults), key=lambda fault: fault.start), notes


def _first_named(sheet: Sheet, headings: tuple[str, ...]) -> list[int]:
    return next((found[:1] for one in headings if (found := named(sheet.names, (one,)))), [])


def _batches(sheet: Sheet, row_counts: RowCounts) -> list[Batch]:
    batches, rows = [], 0
    for batch in filled(sheet.batches(row_counts), sheet, row_counts):
        batches.append(batch)
        if (rows := rows + len(batch.lines)) > MOST_PERIODS:
            raise InputError(f"{sheet.path}: A log of faults may have {MOST_PERIODS:,} rows.")
    if row_counts.skipped["malformed"]:
        raise InputError(f"{row_counts.first['malformed']}: It is not a JSON object.")
    return batches


def _texts(batches: list[Batch], columns: list[int]) -> list[str]:
    """Return each row's cells in these columns as one text."""
    return [
        " ".join(words[codes[row]] for words, codes in cells).strip()
        for batch in batches
        for cells in [[distinct(batch.columns[column]) for column in columns]]
        for row in range(len(batch.lines))
    ]


def _rows_as_times(texts: list[str], plant: Plant) -> Ints:
    step = round(plant.period * SECOND)
    found = (re.fullmatch(r"(\d{1,9})(\.0*)?", text) for text in texts)
    return np.array([UNTIMED_START + int(n[1]) * step if n else NO_TIME for n in found], np.int64)


def _times(
    sheet: Sheet, batches: list[Batch], columns: dict[str, list[int]], ends: list[str], plant: Plant
) -> list[Ints]:
    """Return the starts and the ends. An end that is only a date takes in that whole day."""
    clocks = [_clock(sheet, batches[0], columns[role], plant) for role in _EDGES]
    dates = Dates(sheet, batches[0], clocks, [])
    for batch in batches:
        dates.survey(batch)
    order, found = plant.input.date_order or dates.order(), []
    for role, clock in zip(_EDGES, clocks, strict=True):
        read = [clock.read(batch, order, plant.input.decimal or "point") for batch in batches]
        times, local = (np.concatenate(parts) for parts in zip(*read, strict=True))
        local &= times != NO_TIME
        days = local & (times % DAY == 0) & np.array([":" not in text for text in ends])
        days &= role == "end"
        zone = clock.zone if isinstance(clock.zone, str) else plant.timezone
        found.append(Zone(zone, RowCounts()).to_utc(times + DAY * days, local) - days)
    return found


def _clock(sheet: Sheet, head: Batch, own: list[int], plant: Plant) -> TimeColumn:
    """Find how one or two columns tell a time, whatever the plant file says of the data's."""
    others = [name for column, name in enumerate(sheet.names) if column not in own]
    alone = plant.changed(input={"ignore": others, "time_column": sheet.names[own[0]]})
    clocks = find_times(sheet, head, list(map(CellKinds, head.columns)), alone, ())
    clocks = [clock for clock in clocks if clock.column in own and not clock.relative]
    return best_time(clocks, head) if clocks else TimeColumn(sheet.names[own[0]], own[0])
