"""Whole columns of cells as times."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.files.cells import distinct, flags, is_text, to_numbers
from connectors.files.counts import RowCounts
from connectors.readings.timestamps import (
    DAY,
    LATEST,
    SERIAL_START,
    UNTIMED_START,
    epoch_unit,
    parse_date,
    parse_time,
    split_time,
    zone_offsets,
)
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.times import SECOND, iso
from monitor.plant.inputs import DateOrder, DecimalMark

NO_TIME = np.iinfo(np.int64).min

_QUARTER = 900 * SECOND  # clocks change only at a quarter of an hour
_ELAPSED = {"ms": 1e-3, "min": 60, "minutes": 60, "h": 3600, "hr": 3600, "hours": 3600}
_ELAPSED |= {"d": 86_400, "days": 86_400}
_OPEN_DATE = r"(?:^|[^0-9:./-])(?P<date>[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4})"


def number_style(numbers: Floats) -> str:
    """Tell from their size what numbers in a time column count."""
    known = numbers[np.isfinite(numbers)]
    middle = float(np.median(known)) if len(known) else 0.0
    if 1.9e13 < middle < 2.2e13 or (1.9e7 < middle < 2.2e7 and known.min() > 1.9e7):
        return "digits"  # 20250312200000
    if 2e10 < middle < 8e10:
        return "microdays"  # WinCC's Time_ms
    if middle > 1e8:
        return "epoch"
    return "serial" if 2e4 < middle < 8e4 and known.min() > 2e4 else "elapsed"


class TimeColumn:
    """Reads one column of times, or a column of dates with one of times of day."""

    def __init__(self, name: str, columns: list[int], style: str = "text") -> None:
        self.name, self.columns, self.style = name, columns, style
        self.dates: dict[str, int] = {}
        """Dates that are all numbers and do not start with the year, each with its first line."""
        self._last = UNTIMED_START

    def survey(self, cells: list[pa.Array], lines: Ints) -> None:
        column = cells[self.columns[0]]
        if self.style == "text" and is_text(column):
            found = pc.extract_regex(column, _OPEN_DATE)
            texts, codes = distinct(pc.struct_field(found, "date"))
            for text, row in zip(texts, np.unique(codes, return_index=True)[1], strict=True):
                if text:
                    self.dates.setdefault(text, int(lines[row]))

    def restart(self) -> None:
        self._last = UNTIMED_START

    def read(
        self, cells: list[pa.Array], order: DateOrder, decimal: DecimalMark
    ) -> tuple[Ints, Bools]:
        """Return the times, with NO_TIME for unreadable ones, and which of them name no zone."""
        column = cells[self.columns[0]]
        if self.style == "clock":
            return self._undated(_times_of_day(column, decimal)), np.zeros(len(column), bool)
        if self.style == "text":
            times, local = _from_text(column, order)
        else:
            times = self._from_numbers(column, decimal)
            local = np.full(len(column), self.style in ("serial", "microdays", "digits"))
        if len(self.columns) == 2:
            clock = _times_of_day(cells[self.columns[1]], decimal)
            times = np.where((times == NO_TIME) | (clock == NO_TIME), NO_TIME, times + clock)
        return times, local

    def _undated(self, clock: Ints) -> Ints:
        """Count the days by the midnights that pass."""
        known = clock != NO_TIME
        if known.any():
            turns = np.diff(clock[known], prepend=self._last % DAY) < -DAY // 2
            clock[known] += self._last // DAY * DAY + np.cumsum(turns) * DAY
            self._last = int(clock[known][-1])
        return clock

    def _from_numbers(self, column: pa.Array, decimal: DecimalMark) -> Ints:
        if self.style == "digits":
            pattern = r"^\s*(\d{4})(\d\d)(\d\d)(?:\.0*)?\s*$"
            dated = pc.replace_substring_regex(column.cast(pa.string()), pattern, r"\1-\2-\3")
            return _from_text(dated.fill_null(""), "ymd")[0]
        numbers = to_numbers(column, decimal)[0]
        numbers = np.where(np.abs(numbers) < 1e19, numbers, np.nan)
        if self.style == "epoch":
            return _from_epoch(column, numbers)
        if self.style == "elapsed":
            unit = _ELAPSED.get(re.split(r"[\W_]+", self.name.lower().strip(" )]"))[-1], 1)
            return _rounded(numbers * unit, 1000, UNTIMED_START)
        days = numbers / 1e6 if self.style == "microdays" else numbers
        # With seven decimals or fewer, a serial date cannot hold milliseconds.
        coarse = np.isclose(days, days.round(7), rtol=0, atol=1e-11)[np.isfinite(days)].all()
        days = np.where(days > 1e4, days, np.nan)
        return _rounded(days * 86_400, SECOND if coarse else 10**6, SERIAL_START)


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


def _times_of_day(column: pa.Array, decimal: DecimalMark) -> Ints:
    texts, codes = distinct(column)
    parts = [split_time(text) for text in texts]
    clock = np.array([p[1] if p and p[1] is not None else NO_TIME for p in parts], np.int64)[codes]
    if (clock == NO_TIME).all():  # a spreadsheet's share of a day
        return _rounded(to_numbers(column, decimal)[0] * 86_400, SECOND, 0)
    return clock


def has_time_of_day(column: pa.Array) -> tuple[bool, bool]:
    """Say whether the first cells have a date, and whether any has a time other than midnight."""
    texts = distinct(column.filter(flags(column.is_valid()))[:200])[0]
    parts = [part for text in texts if re.search(r"\d", text) and (part := split_time(text))]
    dated = 2 * sum(bool(part[0]) for part in parts) > len(parts)
    return dated, any(part[1] for part in parts)


def date_orders(dates: list[str]) -> list[DateOrder]:
    """Return the orders that fit the dates best. Two mean that they differ and both fit."""
    orders: list[DateOrder] = ["dmy", "mdy", "ymd"]
    read = {o: [d for text in dates if (d := parse_date(text, o)) is not None] for o in orders}
    most = max(map(len, read.values()))
    fitting = [order for order in orders if len(read[order]) == most]
    if len(fitting) > 1 and "ymd" in fitting:
        # Read the wrong way round, successive days are successive years.
        spans = {o: max(read[o], default=0) - min(read[o], default=0) for o in fitting}
        if 100 * spans.pop("ymd") < min(spans.values()):
            return ["ymd"]
        fitting.remove("ymd")
    if len(fitting) > 1 and (read["dmy"] == read["mdy"] or all("." in text for text in dates)):
        return ["dmy"]  # nobody puts the month first between points
    return fitting


class Zone:
    """Turns local times into UTC. The repeated hour of autumn is told by the order of the rows."""

    def __init__(self, name: str, row_counts: RowCounts) -> None:
        self._name, self._row_counts = name, row_counts
        self._hours: dict[int, tuple[int, bool]] = {}  # by series: the latest time, and its fold

    def to_utc(self, times: Ints, local: Bools, series: Ints | None = None) -> Ints:
        if self._name == "UTC" or not local.any():
            return times
        quarters, codes = np.unique(times // _QUARTER, return_inverse=True)
        offsets = np.array([zone_offsets(int(q) * _QUARTER, self._name) for q in quarters])
        before, after = offsets[codes].T * local
        result: Ints = times - before
        if len(skipped := np.flatnonzero(before < after)):
            self._row_counts.remark("skipped_hour", len(skipped), iso(times[skipped[0]])[:-1])
        for row in np.flatnonzero(before > after):
            key, time = 0 if series is None else int(series[row]), int(times[row])
            latest, fold = self._hours.get(key, (time - DAY, False))
            if abs(time - latest) >= DAY:
                fold = False
            else:  # hourly data repeats the very same time
                fold = fold or time < latest or (time == latest and time % (4 * _QUARTER) == 0)
            self._hours[key] = time, fold
            result[row] = time - (after[row] if fold else before[row])
        return result
