"""Whole columns of cells as times."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.files.cells import blanks, distinct, is_text, to_numbers
from connectors.files.sheet import Batch
from connectors.files.times.zones import parse_zone
from connectors.readings.timestamps import (
    DAY,
    LATEST,
    SERIAL_START,
    epoch_unit,
    parse_clock,
    parse_month,
    parse_time,
    zone_offsets,
)
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.times import SECOND, UNTIMED_START
from monitor.plant.inputs import DateOrder, DecimalMark

NO_TIME = np.iinfo(np.int64).min


class Count(NamedTuple):
    """A way to count time, known by the size of its numbers."""

    least: float
    most: float
    seconds: float
    origin: float
    """In seconds since 1970."""
    local: bool
    meaning: str


COUNTS = {
    "serial": Count(2e4, 8e4, 86_400, SERIAL_START / SECOND, True, ""),
    "microdays": Count(2e10, 8e10, 0.0864, SERIAL_START / SECOND, True, ""),  # WinCC's Time_ms
    "datenum": Count(7.2e5, 7.6e5, 86_400, -719_529 * 86_400, True, "days since the year 0"),
    "julian": Count(2.44e6, 2.48e6, 86_400, -2_440_587.5 * 86_400, False, "Julian days"),
    "1904": Count(3e9, 4.2e9, 1, -2_082_844_800, False, "seconds since 1904"),
    "filetime": Count(1.25e17, 1.45e17, 1e-7, -11_644_473_600, False, "100 ns since 1601"),
    "ticks": Count(6.28e17, 6.5e17, 1e-7, -62_135_596_800, True, "100 ns since the year 1"),
}
PART_SECONDS = {"share": 86_400, "hour": 3600, "minute": 60, "second": 1, "ms": 1e-3, "us": 1e-6}


@dataclass(eq=False)
class TimeColumn:
    """Reads a row's time, from one column or from several that each hold a part of it."""

    name: str
    column: int
    style: str = "text"
    """text, digits, year, epoch or one of `COUNTS`; or from a start: clock, elapsed, interval."""
    parts: dict[str, int] = field(default_factory=dict)
    """Further columns by what they hold: month, day, a form of the clock, half, elapsed, zone."""
    unit: float = 1.0
    """The seconds in one of what is elapsed, or between rows. 60 for a clock with no hours."""
    start: str = ""
    zone: str | int | None = None
    """As the file states it: a name, or an offset."""
    late: int = 0
    """How much later than usual the workbook starts to count its days."""

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._last: int | None = None

    @property
    def columns(self) -> list[int]:
        return [] if self.style == "interval" else [self.column, *self.parts.values()]

    @property
    def relative(self) -> bool:
        """Whether it needs a start to give dates."""
        return self.style in ("clock", "elapsed", "interval")

    def read(self, batch: Batch, order: DateOrder, decimal: DecimalMark) -> tuple[Ints, Bools]:
        """Return the times, with NO_TIME for unreadable ones, and which of them name no zone."""
        cells = batch.columns
        times, local = self._main(cells, order, decimal)
        for form, column in self.parts.items():
            if form == "zone":
                offsets = _each(cells[column], _offset)
                times = _plus(times, np.where(local, offsets, 0), -1)
                local = local & blanks(cells[column])
            elif form == "half":
                later = _each(cells[column], lambda text: _clock(f"12:00 {text}"))
                times = _plus(times, np.where(times % DAY >= DAY // 2, -DAY // 2, 0))
                times = _plus(times, later)
            elif form == "elapsed":
                seconds = to_numbers(cells[column], decimal)[0] * self.unit
                times = _plus(times, _rounded(seconds, 1000, 0))
            elif form not in ("month", "day"):
                clock, offsets = times_of_day(cells[column], form, decimal)
                times = _plus(times, clock) - np.where(offsets == NO_TIME, 0, offsets * local)
                local = local & (offsets == NO_TIME)
        if isinstance(self.zone, int):
            return _plus(times, self.zone * local, -1), np.zeros(len(times), bool)
        return times, local

    def _main(
        self, cells: list[pa.Array], order: DateOrder, decimal: DecimalMark
    ) -> tuple[Ints, Bools]:
        column = cells[self.column]
        if self.relative:
            return self._from_start(column, order, decimal)
        if self.style in ("text", "digits"):
            times, local = _from_text(column if self.style == "text" else spaced(column), order)
        else:
            times = self._from_numbers(cells, decimal)
            is_local = COUNTS[self.style].local if self.style in COUNTS else self.style == "year"
            local = np.full(len(times), is_local)
        if "clock" in self.parts and len(times):  # a report may give each date only once
            rows = np.maximum.accumulate(np.where(blanks(column), -1, np.arange(len(times))))
            times = np.append(times, NO_TIME if self._last is None else self._last)[rows]
            local, self._last = np.append(local, True)[rows], int(times[-1])
        return times, local

    def _from_start(
        self, column: pa.Array, order: DateOrder, decimal: DecimalMark
    ) -> tuple[Ints, Bools]:
        start, local = parse_time(self.start, order) or (UNTIMED_START, False)
        if self.style == "clock":
            if self.unit == 60:
                column = pc.replace_substring_regex(column, r"^\s*(\d+:[\d.,]+\s*)$", r"0:\1")
            clock, offsets = times_of_day(column, "clock", decimal)
            zoned = offsets != NO_TIME
            times = _plus(self._over_midnight(clock), start - np.where(zoned, offsets, 0))
            return times, local & ~zoned
        if self.style == "interval":
            done = self._last or 0
            steps: Floats = np.arange(done, done + len(column), dtype=float)
            self._last = done + len(column)
        else:
            steps = to_numbers(column, decimal)[0]
        if local and isinstance(self.zone, str):  # elapsed time knows no summer time
            start, local = start - zone_offsets(start, self.zone)[0], False
        times = _plus(_rounded(steps * self.unit, 1000, 0), start)
        return np.where(times < LATEST, times, NO_TIME), np.full(len(times), local)

    def _over_midnight(self, clock: Ints) -> Ints:
        """Count the days by the midnights that pass."""
        known = clock != NO_TIME
        if known.any() and clock.max() <= DAY:
            last = self._last or 0
            turns = np.diff(clock[known], prepend=last % DAY) < -DAY // 2
            clock[known] += last // DAY * DAY + np.cumsum(turns) * DAY
            self._last = int(clock[known][-1])
        return clock

    def _from_numbers(self, cells: list[pa.Array], decimal: DecimalMark) -> Ints:
        numbers = to_numbers(cells[self.column], decimal)[0]
        numbers = np.where(np.abs(numbers) < 1e19, numbers, np.nan)
        if self.style == "epoch":
            return _from_epoch(cells[self.column], numbers)
        if self.style == "year":
            months = months_of(cells[self.parts["month"]]) if "month" in self.parts else None
            return _from_calendar(numbers, months, to_numbers(cells[self.parts["day"]], decimal)[0])
        count = COUNTS[self.style]
        seconds = np.where(numbers > count.least / 2, numbers * count.seconds, np.nan)
        step = 10**6
        if count.seconds in (86_400, 0.0864):
            # With seven decimals or fewer, a count of days cannot hold milliseconds.
            days = seconds[np.isfinite(seconds)] / 86_400
            step = SECOND if np.isclose(days, days.round(7), rtol=3e-16, atol=1e-11).all() else step
        late = self.late / SECOND if self.style == "serial" else 0
        return _rounded(seconds + (count.origin + late), step, 0)


def _plus(times: Ints, other: Ints | int, sign: int = 1) -> Ints:
    return np.where((times == NO_TIME) | (other == NO_TIME), NO_TIME, times + sign * other)


def _each(column: pa.Array, read: Callable[[str], int | None]) -> Ints:
    texts, codes = distinct(column)
    return np.array([NO_TIME if (n := read(t)) is None else n for t in texts], np.int64)[codes]


def _clock(text: str) -> int | None:
    return found[0] if (found := parse_clock(text)) else None


def _offset(text: str) -> int | None:
    zone = parse_zone(text, sure=True) if text.strip() else 0
    return zone if isinstance(zone, int) else None


def _rounded(seconds: Floats, step: int, start: int) -> Ints:
    known = (seconds >= (SERIAL_START - start) / SECOND) & (seconds < (LATEST - start) / SECOND)
    steps = np.rint(np.where(known, seconds, 0) * (SECOND / step)).astype(np.int64)
    return np.where(known, (steps + start // step) * step, NO_TIME)


def _from_epoch(column: pa.Array, numbers: Floats) -> Ints:
    known = numbers > 1e8
    unit = epoch_unit(float(np.median(numbers[known]))) if known.any() else SECOND
    times = _rounded(np.where(known, numbers * (unit / SECOND), np.nan), 1000, 0)
    if unit < 10**6:  # floats do not hold these exactly
        known = times != NO_TIME
        with suppress(pa.ArrowInvalid):
            times[known] = column.filter(known).cast(pa.int64()).to_numpy() * unit
    return times


def months_of(column: pa.Array) -> Floats:
    texts, codes = distinct(column)
    names = (text.strip().lower().removesuffix(".0")[:12] for text in texts)
    return np.array([parse_month(name) or np.nan for name in names], float)[codes]


def _from_calendar(years: Floats, months: Floats | None, days: Floats) -> Ints:
    """Without months, the days are those of the year."""
    years = np.where(years < 70, years + 2000, np.where(years < 100, years + 1900, years))
    span, months = (12, np.ones(len(years))) if months is None else (1, months)
    known = (years >= 1900) & (years < 2200) & (months >= 1) & (months <= 12) & (days >= 1)
    first = np.where(known, (years - 1970) * 12 + months - 1, 0).astype(np.int64)
    begin, end = (
        (first + ahead).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for ahead in (0, span)
    )
    days = np.where(known & (days - 1 < end - begin), begin + days - 1, np.nan)
    return _rounded(days * 86_400, SECOND, 0)


def spaced(column: pa.Array) -> pa.Array:
    """Write a date or a time that is only digits, such as 2025031220, as ISO 8601."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_finite(column), column, None).cast(pa.int64(), safe=False)
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    day = r"^((?:19|20)\d\d)(\d\d)(\d\d)"
    for pattern, form in (
        (r"\.0*$", ""),
        (r"^(2[1-9]\d{10})$", r"20\1"),
        (day + "$", r"\1-\2-\3"),
        (day + r"(\d\d)$", r"\1-\2-\3 \4:00"),
        (day + r"(\d\d)(\d\d)$", r"\1-\2-\3 \4:\5"),
        (day + r"(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3 \4:\5:\6"),
        (day + r"(\d\d)(\d\d)(\d\d)[.,]?(\d+)$", r"\1-\2-\3 \4:\5:\6.\7"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, form)
    return texts


def _from_text(column: pa.Array, order: DateOrder) -> tuple[Ints, Bools]:
    typed = not is_text(column)
    for zone in (column.type.tz,) if typed else _likely_zones(column):
        with suppress(pa.ArrowInvalid):
            stamps = column.cast(pa.timestamp("ns", zone)).cast(pa.int64())
            times = stamps.fill_null(NO_TIME).to_numpy()
            times = np.where((times >= SERIAL_START) & (times < LATEST), times, NO_TIME)
            return times, np.full(len(times), zone is None)
    texts, codes = distinct(column)
    parsed = [parse_time(text, order) or (NO_TIME, False) for text in texts]
    table = np.array(parsed, np.int64).reshape(-1, 2)[codes]
    return table[:, 0].copy(), table[:, 1].astype(bool)


def _likely_zones(column: pa.Array) -> tuple[str | None, ...]:
    """Say how Arrow might read these, as it is slow to fail on a whole column."""
    first = column[0].as_py() if len(column) else ""
    if not re.match(r"\d{4}-\d\d-\d\d", first):
        return ()
    return ("UTC",) if re.search("[Z+-]", first[10:]) else (None,)


def times_of_day(column: pa.Array, form: str, decimal: DecimalMark) -> tuple[Ints, Ints]:
    """Return what a column adds to a date, and the offsets of any zones that it names."""
    if form == "clock":
        texts, codes = distinct(column)
        found = [parse_clock(text) or (None, None) for text in texts]
        table = [[NO_TIME if part is None else part for part in pair] for pair in found]
        clock, offsets = np.array(table, np.int64).reshape(-1, 2)[codes].T
        return clock.copy(), offsets
    numbers = to_numbers(column, decimal)[0]
    numbers = np.where((numbers >= 0) & (numbers < 1e9), numbers, np.nan)
    if form in PART_SECONDS:
        seconds = numbers * PART_SECONDS[form]
    else:
        digits = (numbers * {"hh.mm": 10_000, "hhmm": 100, "hhmmss": 1}[form]).round(6)
        hours, minutes, rest = digits // 10_000, digits // 100 % 100, digits % 100
        fits = (minutes < 60) & (rest < 60 if form == "hhmmss" else rest == 0)
        seconds = np.where(fits, hours * 3600 + minutes * 60 + rest, np.nan)
    step = SECOND if form in ("share", "hour") else 1000
    clock = _rounded(np.where(seconds <= 86_400, seconds, np.nan), step, 0)
    return clock, np.full(len(clock), NO_TIME)
