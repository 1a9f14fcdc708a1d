"""Finding the columns that tell the time, and what the lines above the table add to them."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from connectors.files import terms
from connectors.files.cells import CellKinds, distinct, first_numbers, first_texts, is_text
from connectors.files.choice import PEEK, is_idle, peek
from connectors.files.clocks import (
    COUNTS,
    NO_TIME,
    PART_SECONDS,
    TimeColumn,
    months_of,
    spaced,
    times_of_day,
)
from connectors.files.sheet import Batch, Sheet
from connectors.files.statements import stated_interval, stated_start, stated_times, stated_zone
from connectors.files.terms import term
from connectors.files.zones import parse_zone
from connectors.readings.timestamps import (
    DAY,
    ORDERS,
    epoch_unit,
    is_time,
    parse_clock,
    parse_date,
    split_time,
)
from monitor.core.arrays import Floats
from monitor.core.errors import InputError, suggest
from monitor.core.samples import fold
from monitor.core.times import SECOND
from monitor.plant import Plant

_UNITS = {name: PART_SECONDS[part] for part in ("hour", "minute", "second", "ms", "us")
          for name in terms.CALENDAR[part] if name not in ("mm", "he", *terms.CLOCK)}  # fmt: skip
_UNITS |= {"d": 86_400, "days": 86_400, "hrs": 3600, "mins": 60, "secs": 1, "ns": 1e-9}
_ELAPSED = re.compile(r"(elapsed(time)?|(?:rel|relative)time|timeoffset|time)([a-z]*)")
_MAYBE_ELAPSED = re.compile(r"(offset|(test|run|log|total)time|laufzeit|messzeit|t|x|)([a-z]*)")
_CLOCK_LIKE = re.compile(
    r"\d:\d\d|(?<![\w.-])\d{1,4}([-/.年]) ?\w{1,9}(\1|月) ?\d{1,4}(?![\d.-])|"
    r"^(19|20)\d\d[-/](0\d|1[0-2])$|\d[-/.]\d+[ T_]+\d+\D\d\d"
)
_MOST = {"year": 2200, "day": 366, "hour": 24, "minute": 59, "second": 60, "ms": 999, "us": 999_999}
_DOUBTFUL = ("t", "ts", "data", "tid", "ora", "when", "sampled", "recorded", "logged", "temps")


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
    search = _Search(sheet, head, cell_kinds, free)
    times = search.times(chosen)
    for time in times:
        _add_statements(time, sheet, head, plant)
    if not any(set(time.columns) & set(chosen) for time in times):
        search.refuse_unread(times)
    if not times and (interval := stated_interval(sheet.remarks)):
        sheet.period = interval
        _add_statements(time := TimeColumn("", 0, "interval", unit=interval), sheet, head, plant)
        return [time] if time.start else []
    return times


class _Search:
    """The first rows of a table, and the columns that are still free to be part of a time."""

    def __init__(
        self, sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], free: list[int]
    ) -> None:
        self._sheet, self._head, self._kinds = sheet, head, cell_kinds
        self._names, self._free = sheet.names, dict.fromkeys(free)
        self._zones = terms.named(self._names, terms.ZONE)

    def times(self, chosen: Collection[int]) -> list[TimeColumn]:
        found = self._calendar()
        for column, name in enumerate(self._names):
            if style := self._style(column, sure=column in chosen):
                unit = _unit(self._sheet.title(column)) or 1.0
                found.append(TimeColumn(name, column, style, unit=unit, late=self._sheet.late))
        dated = [time for time in found if not time.relative]
        for time in dated:
            self._free.pop(time.column, None)
        for time in dated:
            self._join(time, [other for other in found if other.style == "elapsed"])
        taken = {column for time in dated for column in time.parts.values()}
        found = [time for time in found if time.column not in taken]
        for time in found:
            self._free.pop(time.column, None)
        picked = [time for time in found if set(time.columns) & set(chosen)]
        return sorted(picked or found, key=lambda time: time.column)

    def _numbers(self, column: int) -> Floats:
        return first_numbers(self._head.columns[column])

    def _part(self, part: str, among: Collection[int] | None = None) -> int | None:
        """Return a free column that is named as this part of a time, and holds such numbers."""
        for column in self._free if among is None else among:
            if column not in self._free or term(self._names[column]) not in terms.CALENDAR[part]:
                continue
            if part == "month":
                numbers = months_of(self._head.columns[column][:PEEK])
                fits = (numbers <= 12).mean() > 0.8
            else:
                numbers = self._numbers(column)
                whole = part in ("day", "hour", "second", "ms") or not (numbers % 1).any()
                fits = len(numbers) and whole and 0 <= numbers.min() <= numbers.max() <= _MOST[part]
            if fits:
                return column
        return None

    def _calendar(self) -> list[TimeColumn]:
        year, month, day = map(self._part, ("year", "month", "day"))
        if year is None or day is None:
            return []
        parts = {"day": day} if month is None else {"month": month, "day": day}
        for column in (year, *parts.values()):
            del self._free[column]
        return [TimeColumn(self._names[year], year, "year", parts)]

    def _style(self, column: int, *, sure: bool) -> str:
        kinds, cells = self._kinds[column], self._head.columns[column]
        if kinds.is_numeric:
            return self._number_style(column, sure=sure) if column in self._free else ""
        if not kinds.is_time and not (sure or (kinds.words and is_text(cells))):
            return ""
        texts = first_texts(cells[:100]) or first_texts(cells)
        if self._are_clocks(texts, column):
            return "clock"
        return "text" if kinds.is_time else ""

    def _are_clocks(self, texts: list[str], column: int) -> bool:
        """Whether these are times of day with no date. 13.05.00 could be either."""
        clocks = [text for text in texts if parse_clock(text)]
        if len(clocks) <= 0.6 * len(texts):
            return False
        parts = [part for text in clocks if (part := split_time(text))]
        if 2 * sum(part[1] is not None for part in parts) > len(clocks):  # plainly a clock
            dates = {part[0] for part in parts if part[1] is not None and is_time(part[0])}
            return dates <= {"1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01"}
        titled = term(self._names[column]) in terms.CLOCK
        beside = any(
            0 <= c < len(self._names) and self._kinds[c].is_time for c in (column - 1, column + 1)
        )
        for order in ORDERS:
            days = [parse_date(text, order) for text in clocks]
            if None not in days and np.ptp(np.array(days)) < 31 * DAY * len(days):
                return titled and (beside or all(text.endswith("00") for text in clocks))
        return titled or beside

    def _number_style(self, column: int, *, sure: bool) -> str:
        """Return what the numbers count, if they are times."""
        name, title = term(self._names[column]), self._sheet.title(column)
        elapsed = _ELAPSED.fullmatch(name)
        titled = sure or (name in terms.TIME and name not in _DOUBTFUL)
        titled |= bool(elapsed and elapsed[3] in ("", *_UNITS))
        maybe = _MAYBE_ELAPSED.fullmatch(name)
        counts = bool(name and maybe and (maybe[3] in _UNITS or not maybe[3])) or name in _UNITS
        likely = titled or terms.is_about_time(self._names[column]) or (not name and column == 0)
        if not (likely or counts or column < 3) or not len(numbers := self._numbers(column)):
            return ""
        style = self._by_size(column, numbers, _unit(title))
        steps = np.diff(numbers)
        steady = len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.95
        if titled:
            return style
        if style == "elapsed":  # T may well be a temperature
            first = column == 0 and bool(_unit(title)) and numbers[0] < steps[:1].sum() * 2
            stated = column < 2 and bool(stated_start(stated_times(self._sheet.remarks)))
            after = column > 0 and self._kinds[column - 1].is_time and name.startswith("offset")
            named = self._names[column] == "t" or (column == 0 and name in ("temps", "tid", "ora"))
            likely = named or ((counts or likely) and (first or stated))
            return style if after or (steady and likely) else ""
        if likely:
            exact = style in ("epoch", "digits") or (steady and bool((numbers % 1).any()))
            exact |= style == "serial" and "date" in terms.words(self._names[column])
            return style if exact else ""
        alone = not any(kinds.is_time for kinds in self._kinds)
        if style == "digits":
            return style if alone and len(steps) > 1 and steps.any() and steps.min() >= 0 else ""
        return style if alone and column == 0 and style == "epoch" and _is_even(numbers) else ""

    def _by_size(self, column: int, numbers: Floats, unit: float | None) -> str:
        middle = float(np.median(numbers))
        if middle > 1.9e7:
            texts = first_texts(spaced(self._head.columns[column][:PEEK]))
            if sum("-" in text and is_time(text) for text in texts) > 0.9 * len(texts):
                return "digits"
        for style, count in COUNTS.items():
            other_unit = count.seconds == 86_400 and unit not in (None, 86_400)
            if count.least < numbers.min() and middle < count.most and not other_unit:
                rare = style in ("datenum", "julian") and not (numbers % 1).any()
                return "elapsed" if rare else style
        counts = [style for style, c in COUNTS.items() if 1e8 < c.least < middle < c.most]
        return counts[0] if counts else "epoch" if middle > 1e8 else "elapsed"

    def _join(self, time: TimeColumn, elapsed: list[TimeColumn]) -> None:
        """Give a date the columns that hold the rest of its time."""

        def take(form: str, column: int | None) -> bool:
            if column is not None:
                time.parts[form] = column
                del self._free[column]
            return column is not None

        def following() -> list[int]:
            return [max(time.columns) + 1]

        times = peek(time, self._head)
        repeats = len(np.unique(times)) < len(times) or time.style == "year"
        if not (times % DAY).any():
            take(*self._clock_of(time, repeats=repeats))
            if "hour" in time.parts:
                take("minute", self._part("minute"))
            take("half", next(filter(self._is_half, following()), None))
        for part, whole in (("second", 60 * SECOND), ("ms", SECOND), ("us", 10**6)):
            column = self._part(part, None if repeats and part == "ms" else following())
            if column is None:
                continue
            fraction = part == "second" and self._numbers(column).max() < 1
            fits = not (peek(time, self._head) % (SECOND if fraction else whole)).any()
            if fits and (repeats or self._is_plain_part(column, time)):
                take(part, column)
        for other in elapsed:
            if not time.parts and other.column in self._free and self._runs_from(time, other):
                time.unit = other.unit
                take("elapsed", other.column)
        if "utc" not in time.name.lower():
            self._join_zone(time)

    def _is_plain_part(self, column: int, time: TimeColumn) -> bool:
        """Whether a column such as "S" or "ms" can be no measurement."""
        name = self._names[column]
        whole = not (self._numbers(column) % 1).any() or term(name) == "sec"
        return "minute" in time.parts or (whole and len(name) > 1 and "/" not in name)

    def _is_half(self, column: int) -> bool:
        if column not in self._free or not self._kinds[column].words:
            return False
        texts = first_texts(self._head.columns[column])
        return all((c := parse_clock(f"12:00 {text}")) and c[1] is None for text in texts)

    def _join_zone(self, time: TimeColumn) -> None:
        for column in self._zones:
            if column in self._free:
                texts = first_texts(self._head.columns[column])
                zones = {parse_zone(text, sure=True) for text in texts}
                if zones and all(isinstance(zone, int) for zone in zones):
                    time.parts["zone"] = column
                elif len(zones) == 1:
                    time.zone = zones.pop()

    def _clock_of(self, day: TimeColumn, *, repeats: bool) -> tuple[str, int | None]:
        """Return the form and the column of a date's time of day."""
        last = max(day.columns)
        for column in (last + step for step in (1, -1, 2, -2, 3, -3, 4, 5, 6, 7)):
            if column not in self._free:
                continue
            name, near = term(self._names[column]), column in (last + 1, min(day.columns) - 1)
            titled = name in terms.CLOCK or (near and terms.is_about_time(self._names[column]))
            plain = term(day.name) in terms.TIME or day.style == "year"
            if not self._kinds[column].is_numeric:
                if (near or (titled and plain)) and self._style(column, sure=False) == "clock":
                    return "clock", column
                continue
            hours = name in terms.CLOCK or (repeats and name in terms.CALENDAR["hour"])
            if (near or plain) and hours and (form := self._clock_form(column)):
                return form, column
        return "", None

    def _clock_form(self, column: int) -> str:
        """Tell how numbers give the time of day: of the forms that fit, the one with even steps."""
        cells, numbers = self._head.columns[column], self._numbers(column)
        texts = first_texts(cells)
        if (numbers % 1).any():
            dotted = all(re.fullmatch(r"\d\d?[.,]\d\d", text) for text in texts)
            forms = ["hh.mm"] * dotted + ["share"] * bool(numbers.max() <= 1)
            forms += ["hour", "hh.mm", "hhmmss", "second"]
        else:
            padded = {4: ["hhmm"], 6: ["hhmmss"]}.get(min(map(len, texts)), [])
            forms = [*padded, "hour", "hhmm", "hhmmss", "second"]
        unit = _unit(self._sheet.title(column))
        if unit and unit < 3600 and not term(self._names[column]).startswith(("hour", "hr", "hh")):
            forms = [form for form, seconds in PART_SECONDS.items() if seconds == unit]
        uneven = {}
        for form in forms:
            clock = times_of_day(cells, form, "point")[0]
            if len(clock := clock[clock != NO_TIME]) >= 0.98 * len(numbers):
                steps = np.diff(clock) % DAY
                uneven[form] = len(np.unique(steps[steps > 0]))
        return min(uneven, key=lambda form: uneven[form], default="")

    def _runs_from(self, start: TimeColumn, elapsed: TimeColumn) -> bool:
        """Whether a column holds the start of each run, and another the time since then."""
        rows = self._head[:PEEK]
        starts = distinct(rows.columns[start.column])[1]
        since = replace(elapsed).read(rows, "dmy", "point")[0].astype(float)
        new, steps = np.diff(starts) != 0, np.diff(since)
        titled = term(start.name) in terms.TIME or re.search("start|begin", term(start.name))
        return bool(titled and (steps[~new] > 0).any() and (steps[new] < 0).all())

    def refuse_unread(self, times: list[TimeColumn]) -> None:
        """Refuse to go by row numbers, or by half a time, beside a clock that was not read."""
        if any(not time.relative and not is_idle(time, self._head) for time in times):
            return
        calendar = [self._part(part) for part in ("year", "month", "day", "hour", "minute")]
        parts = [column for column in calendar if column is not None]
        days = {
            time.column for time in times if term(time.name) in terms.TIME and not time.relative
        }
        beside = [t.column for t in times if t.style == "elapsed" and t.column - 1 in days]
        for column in beside:
            if term(self._names[column]) in terms.CLOCK:
                self._refuse(column)
        for column in (c for c in self._free if all(c not in time.columns for time in times)):
            name, kinds = term(self._names[column]), self._kinds[column]
            texts = first_texts(self._head.columns[column]) if kinds.words or parts else []
            if kinds.is_numeric and not times:
                unread = len(set(parts)) > 1 and column in parts
            elif kinds.is_numeric:
                unread = False
            else:
                titled = name in terms.TIME and name not in _DOUBTFUL and kinds.words > 0
                like = sum(bool(_CLOCK_LIKE.search(text[:80])) for text in texts)
                varied = len(texts) > min(len(self._head.lines), PEEK) / 20 and len(texts) > 1
                unread = titled or (varied and like > 0.8 * len(texts))
            if unread and texts:
                self._refuse(column)

    def _refuse(self, column: int) -> None:
        texts, codes = distinct(self._head.columns[column])
        row = next(row for row, code in enumerate(codes) if texts[code].strip())
        raise InputError(
            f"{self._sheet.place(self._head.lines[row])}: {texts[codes[row]].strip()[:60]!r} in "
            f"the column {self._names[column] or column + 1!r} is not a time that can be read. "
            "Write it like 2025-03-12 20:00:00, or leave the column out with --ignore."
        )


def _unit(title: str) -> float | None:
    """Return the seconds in the unit that a heading ends with."""
    last = (terms.words(title) or [""])[-1]
    joined = _ELAPSED.fullmatch(last)
    return _UNITS.get(joined[3] if joined else last)


def _is_even(numbers: Floats) -> bool:
    """Whether numbers rise evenly through times of our century."""
    steps = np.diff(numbers)
    if len(steps) < 2 or np.median(steps) <= 0:
        return False
    even = np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.9
    return bool(even) and 1e18 < float(numbers[0]) * epoch_unit(numbers[0]) < 4e18


def _add_statements(time: TimeColumn, sheet: Sheet, head: Batch, plant: Plant) -> None:
    """Take the zone from the time's headings or the lines above, and there a start too."""
    if time.relative and (start := stated_start(stated_times(sheet.remarks))):
        if time.style != "clock":
            time.start = start.text if start.clocked else ""
        else:
            first = peek(time, head)[:1] % DAY
            since = not first.any() or re.search("elaps|rel|durat", term(time.name))
            day = split_time(start.text)
            time.start = start.text if since or not day else day[0]
    if time.relative and not time.start:
        return
    titles = (parse_zone(sheet.title(column)) for column in time.columns[:3])
    above, doubt = stated_zone(sheet.remarks)
    time.zone = next((zone for zone in (time.zone, *titles, above) if zone is not None), None)
    if re.search("utc|gmt", time.name.lower()) and sheet.above:
        doubt = sheet.above[-1][0], [time.name]
    unsure = time.zone is None and "timezone" not in plant.table()
    local = (replace(time).read(head[:PEEK], order, "point")[1].any() for order in ORDERS)
    if doubt and unsure and any(local):
        raise InputError(
            f"{sheet.place(doubt[0])}: The time zone {doubt[1][0][:60]!r} is not understood. "
            "Give --timezone with a name such as Europe/Berlin."
        )
    if time.zone is None and time.relative:
        time.zone = plant.timezone
