"""Inspections from a file."""

from pathlib import Path

from connectors.files.logbook import Logbook
from connectors.files.sheet import Sheet
from connectors.files.terms import known_names, named
from connectors.files.times.column import NO_TIME, TimeColumn
from connectors.files.times.ranking import best_time
from connectors.readings import vocabulary
from connectors.readings.values import parse_value
from connectors.readings.vocabulary import plain, word
from monitor.core.actions import Inspection
from monitor.core.errors import InputError, listing, suggest
from monitor.core.samples import fold
from monitor.plant import Plant

_HEADINGS = {
    "tag": ("instrument", "meter", *vocabulary.TAG),
    "result": ("result", "outcome", "finding", "verdict", "failed", "passed", "ok", "status"),
    "by": ("by", "inspectedby", "inspector", "technician", "who"),
    "note": ("note", "notes", "comment", "comments", "remark", "remarks"),
}
_FAILED = ("failed", "fail", "failure", "faulty", "fault", "bad", "biased", "notok", "nok")
_SOUND = ("ok", "okay", "pass", "passed", "good", "sound", "healthy", "fine")


def read_inspections(path: Path, plant: Plant) -> list[Inspection]:
    """Read a table with the columns time, tag and result (failed or ok), in the order of time."""
    log = Logbook(path, plant)
    columns = {role: named(log.sheet.names, titles)[:1] for role, titles in _HEADINGS.items()}
    log.require(columns, ("tag", "result"), "Inspections need time, tag and result")
    if not log.batches:
        return []
    # Only the time's own columns matter here: a note may well hold a date.
    clocks = log.time_columns(ignore=(column for found in columns.values() for column in found))
    clock = best_time(clocks, log.batches[0]) if clocks else _titled_time(log.sheet)
    (written,) = log.times([clock], [other for other in clocks if other is not clock])
    times, heading = log.to_utc(clock, *written), log.sheet.names[columns["result"][0]]
    inspections = []
    for row, place, cells in log.entries(columns | {"time": [clock.column]}, times != NO_TIME):
        try:
            inspections.append(_inspection(int(times[row]), cells, heading, plant))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return sorted(inspections, key=lambda inspection: inspection.time)


def _titled_time(sheet: Sheet) -> TimeColumn:
    if not (columns := named(sheet.names, vocabulary.TIME)):
        raise InputError(f"{sheet.path}: It has no column of times.")
    return TimeColumn(sheet.names[columns[0]], columns[0])


def _inspection(time: int, cells: dict[str, str], heading: str, plant: Plant) -> Inspection:
    if time == NO_TIME:
        raise InputError(f"{cells['time']!r:.60} is not a time. Write it like 2025-03-12 20:00.")
    tag = cells["tag"]
    if tag not in plant.tags:
        tag = next((name for name in plant.tags if plain(name) == plain(tag)), tag)
        tag = known_names(plant).get(fold(tag), tag)
    if not tag or (plant.tags and tag not in plant.tags):
        hint = suggest(tag, plant.tags) or f" The tags are {listing(plant.tags)}."
        raise InputError(f"Unknown tag {tag!r:.60}.{hint}")
    result, answer = word(cells["result"]), parse_value(cells["result"])
    if answer in (0, 1) and word(heading) in ("failed", "passed", "ok"):
        failed = bool(answer) == (word(heading) == "failed")
    elif result in _FAILED + _SOUND:
        failed = result in _FAILED
    else:
        raise InputError(f"The result should be failed or ok, but it is {cells['result']!r:.60}.")
    return Inspection(time, tag, failed, cells["by"], cells["note"])
