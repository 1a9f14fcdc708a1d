"""Known faults from a maintenance log."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from connectors.files.logbook import Columns, Logbook
from connectors.files.terms import named
from connectors.files.times.column import NO_TIME, TimeColumn
from connectors.files.times.ranking import best_time
from connectors.readings.timestamps import DAY
from connectors.readings.vocabulary import word
from monitor.core.arrays import Ints
from monitor.core.errors import InputError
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
    log = Logbook(path, plant, MOST_PERIODS)
    sheet = log.sheet
    titles = [word(re.sub(r"[(\[].*", "", name)) for name in sheet.names]
    columns = {
        role: [c for c, title in enumerate(titles) if pattern.fullmatch(title)]
        for role, pattern in _EDGES.items()
    }
    columns["name"] = named(sheet.names, (*_NAMES, "description"))[:1]
    columns["note"] = [c for c in named(sheet.names, _NOTES)[:1] if c not in columns["name"]]
    log.require(columns, (*_EDGES, "name"), "Known faults need start, end and name")
    if not log.batches:
        return [], [f"{path.name}: It lists no fault."]
    if timed:
        starts, ends = _times(log, columns)
        example = "a time. Write it like 2025-03-12 20:00"
    else:
        starts, ends = (_rows_as_times(log.texts(columns[role]), plant) for role in _EDGES)
        example = "a row's number, as it must be for data with no clock"
    faults = []
    for row, place, cells in log.entries(columns, (starts != NO_TIME) | (ends != NO_TIME)):
        try:
            for role, times in zip(_EDGES, (starts, ends), strict=True):
                if times[row] == NO_TIME:
                    raise InputError(f"The {role}, {cells[role]!r:.60}, is not {example}.")
            fault = Fault(cells["name"], cells["note"], int(starts[row]), int(ends[row]))
            faults.append(checked(fault))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    notes = [f"{path.name}: {note}" for note in sheet.notes]
    if sheet.guessed:
        notes.append(
            f"{path.name} is not Unicode, and was read as Windows-1252. "
            "If its names or notes look wrong, save it as UTF-8."
        )
    return sorted(dict.fromkeys(faults), key=lambda fault: fault.start), notes


def _rows_as_times(texts: list[str], plant: Plant) -> Ints:
    step = round(plant.period * SECOND)
    found = (re.fullmatch(r"(\d{1,9})(\.0*)?", text) for text in texts)
    return np.array([UNTIMED_START + int(n[1]) * step if n else NO_TIME for n in found], np.int64)


def _times(log: Logbook, columns: Columns) -> tuple[Ints, Ints]:
    """Return the starts and the ends. An end that is only a date takes in that whole day."""
    first, last = (_time_column(log, columns[role]) for role in _EDGES)
    starts, (ends, local) = log.times([first, last])
    days = local & (ends % DAY == 0) & [":" not in text for text in log.texts(columns["end"])]
    return log.to_utc(first, *starts), log.to_utc(last, ends + DAY * days, local) - days


def _time_column(log: Logbook, own: Sequence[int]) -> TimeColumn:
    """Find how one or two columns tell a time."""
    names = log.sheet.names
    found = log.time_columns((c for c in range(len(names)) if c not in own), names[own[0]])
    found = [one for one in found if one.column in own and not one.relative]
    return best_time(found, log.batches[0]) if found else TimeColumn(names[own[0]], own[0])
