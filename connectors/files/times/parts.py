"""Times whose parts stand in several columns, such as a date beside its time of day."""

import re
from dataclasses import replace

import numpy as np

from connectors.files import terms
from connectors.files.cells import distinct, first_texts
from connectors.files.terms import term
from connectors.files.times.candidates import Candidates
from connectors.files.times.column import (
    NO_TIME,
    PART_SECONDS,
    TimeColumn,
    times_of_day,
)
from connectors.files.times.ranking import FIRST_ROWS, first_times
from connectors.files.times.styles import seconds_in_unit, style_of
from connectors.files.times.zones import parse_zone
from connectors.readings.timestamps import (
    DAY,
    parse_clock,
)
from monitor.core.times import SECOND


def calendar_time(table: Candidates) -> list[TimeColumn]:
    year, month, day = map(table.part, ("year", "month", "day"))
    if year is None or day is None:
        return []
    parts = {"day": day} if month is None else {"month": month, "day": day}
    for column in (year, *parts.values()):
        del table.free[column]
    return [TimeColumn(table.names[year], year, "year", parts)]


def join_parts(table: Candidates, time: TimeColumn, elapsed: list[TimeColumn]) -> None:
    """Give a date the columns that hold the rest of its time."""

    def take(form: str, column: int | None) -> bool:
        if column is not None:
            time.parts[form] = column
            del table.free[column]
        return column is not None

    def following() -> list[int]:
        return [max(time.columns) + 1]

    times = first_times(time, table.head)
    repeats = len(np.unique(times)) < len(times) or time.style == "year"
    if not (times % DAY).any():
        take(*_clock_of(table, time, repeats=repeats))
        if "hour" in time.parts:
            take("minute", table.part("minute"))
        take("half", next((c for c in following() if _is_half(table, c)), None))
    for part, whole in (("second", 60 * SECOND), ("ms", SECOND), ("us", 10**6)):
        column = table.part(part, None if repeats and part == "ms" else following())
        if column is None:
            continue
        fraction = part == "second" and table.numbers(column).max() < 1
        fits = not (first_times(time, table.head) % (SECOND if fraction else whole)).any()
        if fits and (repeats or _is_plain_part(table, column, time)):
            take(part, column)
    for other in elapsed:
        if not time.parts and other.column in table.free and _runs_from(table, time, other):
            time.unit = other.unit
            take("elapsed", other.column)
    if "utc" not in time.name.lower():
        _join_zone(table, time)


def _is_plain_part(table: Candidates, column: int, time: TimeColumn) -> bool:
    """Whether a column such as "S" or "ms" can be no measurement."""
    name = table.names[column]
    whole = not (table.numbers(column) % 1).any() or term(name) == "sec"
    return "minute" in time.parts or (whole and len(name) > 1 and "/" not in name)


def _is_half(table: Candidates, column: int) -> bool:
    if column not in table.free or not table.kinds[column].words:
        return False
    texts = first_texts(table.head.columns[column])
    return all((c := parse_clock(f"12:00 {text}")) and c[1] is None for text in texts)


def _join_zone(table: Candidates, time: TimeColumn) -> None:
    for column in terms.named(table.names, terms.ZONE):
        if column in table.free:
            texts = first_texts(table.head.columns[column])
            zones = {parse_zone(text, sure=True) for text in texts}
            if zones and all(isinstance(zone, int) for zone in zones):
                time.parts["zone"] = column
            elif len(zones) == 1:
                time.zone = zones.pop()


def _clock_of(table: Candidates, day: TimeColumn, *, repeats: bool) -> tuple[str, int | None]:
    """Return the form and the column of a date's time of day."""
    last = max(day.columns)
    for column in (last + step for step in (1, -1, 2, -2, 3, -3, 4, 5, 6, 7)):
        if column not in table.free:
            continue
        name, near = term(table.names[column]), column in (last + 1, min(day.columns) - 1)
        titled = name in terms.CLOCK or (near and terms.is_about_time(table.names[column]))
        plain = term(day.name) in terms.TIME or day.style == "year"
        if not table.kinds[column].is_numeric:
            if (near or (titled and plain)) and style_of(table, column, sure=False) == "clock":
                return "clock", column
            continue
        hours = name in terms.CLOCK or (repeats and name in terms.CALENDAR["hour"])
        if (near or plain) and hours and (form := _clock_form(table, column)):
            return form, column
    return "", None


def _clock_form(table: Candidates, column: int) -> str:
    """Tell how numbers give the time of day: of the forms that fit, the one with even steps."""
    cells, numbers = table.head.columns[column], table.numbers(column)
    texts = first_texts(cells)
    if (numbers % 1).any():
        dotted = all(re.fullmatch(r"\d\d?[.,]\d\d", text) for text in texts)
        forms = ["hh.mm"] * dotted + ["share"] * bool(numbers.max() <= 1)
        forms += ["hour", "hh.mm", "hhmmss", "second"]
    else:
        padded = {4: ["hhmm"], 6: ["hhmmss"]}.get(min(map(len, texts)), [])
        forms = [*padded, "hour", "hhmm", "hhmmss", "second"]
    unit = seconds_in_unit(table.sheet.title(column))
    if unit and unit < 3600 and not term(table.names[column]).startswith(("hour", "hr", "hh")):
        forms = [form for form, seconds in PART_SECONDS.items() if seconds == unit]
    uneven = {}
    for form in forms:
        clock = times_of_day(cells, form, "point")[0]
        if len(clock := clock[clock != NO_TIME]) >= 0.98 * len(numbers):
            steps = np.diff(clock) % DAY
            uneven[form] = len(np.unique(steps[steps > 0]))
    return min(uneven, key=lambda form: uneven[form], default="")


def _runs_from(table: Candidates, start: TimeColumn, elapsed: TimeColumn) -> bool:
    """Whether a column holds the start of each run, and another the time since then."""
    rows = table.head[:FIRST_ROWS]
    starts = distinct(rows.columns[start.column])[1]
    since = replace(elapsed).read(rows, "dmy", "point")[0].astype(float)
    new, steps = np.diff(starts) != 0, np.diff(since)
    titled = term(start.name) in terms.TIME or re.search("start|begin", term(start.name))
    return bool(titled and (steps[~new] > 0).any() and (steps[new] < 0).all())
