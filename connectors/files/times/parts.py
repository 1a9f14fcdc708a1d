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

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_FIRST_COLUMNS = 8
_OFFSET = re.compile(r"(UTC|GMT) ?[+-][\d:]+|[+-]\d\d:\d\d")


def calendar_time(table: Candidates) -> list[TimeColumn]:
    if table.part("year") is None or table.part("day") is None:
        for column in list(table.free)[:_FIRST_COLUMNS]:
            years = table.numbers(column)
            if len(years) > 2 and 1970 <= years.min() <= years.max() <= 2100:
                table.meanings |= _by_place(table, column) or _by_affix(table, column)
    year, month, day = map(table.part, ("year", "month", "day"))
    if year is None or day is None:
        return []
    parts = {"day": day} if month is None else {"month": month, "day": day}
    for column in (year, *parts.values()):
        del table.free[column]
    return [TimeColumn(table.names[year], year, "year", parts)]


def _by_affix(table: Candidates, year: int) -> dict[int, str]:
    """Read the headings that share a year's other words, as obs_year and obs_day do."""
    own = set(terms.words(table.names[year]))
    affix = own - set(terms.CALENDAR["year"])
    headings = {column: terms.words(table.names[column]) for column in table.free}
    return {
        column: "".join(word for word in words if word not in affix)
        for column, words in headings.items()
        if affix != own and affix < set(words)
    }


def _by_place(table: Candidates, year: int) -> dict[int, str]:
    """Know a calendar under any headings: its columns, in their order, count steadily on."""
    for way in (1, -1):
        last = max(year, year + 2 * way)
        columns = [year, year + way, year + 2 * way, last + 1, last + 2, last + 3]
        found: dict[int, str] = {}
        count = np.zeros(len(table.numbers(year)))
        for column, part in zip(columns, _CALENDAR, strict=True):
            if column not in table.free or not table.fits(column, part):
                break
            numbers = table.numbers(column)
            if len(numbers) != len(count) or (numbers % 1).any():
                break
            steps = np.diff(count)
            if len(found) > 2 and steps.all() and numbers.any():  # it is finer than need be
                break
            found[column], count = part, 100 * count + numbers
        steps = np.diff(count)
        clock = len(found) == 3 and last + 1 in table.free and table.kinds[last + 1].is_time
        dated = any(style_of(table, c, sure=False) == "text" for c in table.free)
        steady = max((steps > 0).mean(), (steps < 0).mean()) > 0.9
        if len(found) > 2 and not dated and (steady or clock):
            return found
    return {}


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
    titled = terms.named(table.names, terms.ZONE)
    for column in (max(time.columns) + 1, *titled):
        if column in table.free:
            texts = first_texts(table.head.columns[column])
            if column not in titled and not all(map(_OFFSET.fullmatch, texts)):
                continue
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
        name, near = table.meaning(column), column in (last + 1, min(day.columns) - 1)
        titled = name in terms.CLOCK or (near and terms.is_about_time(table.names[column]))
        plain = term(day.name) in terms.TIME or day.style == "year"
        if not table.kinds[column].is_numeric:
            if (near or (titled and plain)) and style_of(table, column, sure=False) == "clock":
                return "clock", column
            continue
        hours = name in terms.CLOCK or (repeats and name in terms.CALENDAR["hour"])
        if (near or plain) and hours and (form := _clock_form(table, column)):
            return form, column
        form = _clock_form(table, column) if repeats and column == last + 1 else ""
        if form and _keeps_step(table, day, form, column, titled=titled):
            return form, column
    return "", None


def _keeps_step(
    table: Candidates, day: TimeColumn, form: str, column: int, *, titled: bool
) -> bool:
    """Whether numbers under an unknown heading give a date's rows even steps, as a clock does."""
    times = first_times(replace(day, parts={**day.parts, form: column}), table.head)
    steps, days = np.diff(times), np.diff(times // DAY) != 0
    if len(steps) < 3 or not (usual := np.median(steps)):
        return False
    # A row counter has even steps too, but not through midnight.
    shown = titled or form == "hh.mm" or (steps[days] == usual).any()
    return bool(shown and (steps == usual).mean() > 0.8)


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
