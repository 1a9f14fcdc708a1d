"""Inspections from a file."""

from pathlib import Path

from connectors.files.cells import CellKinds, distinct
from connectors.files.choice import best_time
from connectors.files.clocks import NO_TIME, TimeColumn
from connectors.files.columns import known_names
from connectors.files.counts import RowCounts
from connectors.files.dates import Dates
from connectors.files.formats import open_sheet
from connectors.files.reader import filled
from connectors.files.sheet import Sheet
from connectors.files.terms import named
from connectors.files.timing import find_times
from connectors.files.zones import Zone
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
    sheet, row_counts = open_sheet(path, plant), RowCounts()
    columns = {role: found[0] for role, h in _HEADINGS.items() if (found := named(sheet.names, h))}
    for role in ("tag", "result"):
        if role not in columns:
            raise InputError(
                f"{path}: It has no column {role!r}. Inspections need time, tag and result, "
                f"and it has {listing(repr(name[:40]) for name in sheet.names)}."
            )
    batches = list(filled(sheet.batches(row_counts), sheet, row_counts))
    if row_counts.skipped["malformed"]:
        raise InputError(f"{row_counts.first['malformed']}: It is not a JSON object.")
    if not batches:
        return []
    # Only the time's own columns matter here: a note may well hold a date.
    others = [sheet.names[column] for column in columns.values()]
    unbound = plant.changed(input={"ignore": others})
    head = batches[0]
    clocks = find_times(sheet, head, list(map(CellKinds, head.columns)), unbound, ())
    time = best_time(clocks, head) if clocks else _titled_time(sheet)
    dates = Dates(sheet, head, [time], [other for other in clocks if other is not time])
    for batch in batches:
        dates.survey(batch)
    order = plant.input.date_order or dates.order()
    zone = Zone(time.zone if isinstance(time.zone, str) else plant.timezone, row_counts)
    inspections = []
    for batch in batches:
        times, local = time.read(batch, order, plant.input.decimal or "point")
        times = zone.to_utc(times, local & (times != NO_TIME))
        texts = {r: distinct(batch.columns[c]) for r, c in {**columns, "time": time.column}.items()}
        for row, line in enumerate(batch.lines):
            cells = {role: words[codes[row]].strip() for role, (words, codes) in texts.items()}
            if times[row] == NO_TIME and sum(map(bool, cells.values())) < 2:
                continue  # a remark below the table
            try:
                heading = sheet.names[columns["result"]]
                inspections.append(_inspection(int(times[row]), cells, heading, plant))
            except InputError as error:
                raise InputError(f"{sheet.place(line)}: {error}") from None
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
    return Inspection(time, tag, failed, cells.get("by", ""), cells.get("note", ""))
