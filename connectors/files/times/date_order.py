"""Settling the order of day and month from whatever the file holds."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.files import terms
from connectors.files.cells import distinct, is_text
from connectors.files.sheet import Batch, Sheet
from connectors.files.times.column import NO_TIME, TimeColumn, months_of
from connectors.files.times.statements import stated_orders, stated_times
from connectors.readings.timestamps import DAY, ORDERS, parse_date, split_time, weekdays
from monitor.core.arrays import Ints
from monitor.core.errors import InputError
from monitor.core.times import iso
from monitor.plant.inputs import DateOrder

_OPEN_DATE = r"(?:^|[^0-9:./ -]|(?:^|[^.]) )(?P<date>[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?[0-9]{2,4})"
_ROWS = 200


class AmbiguousDates:
    """A file's dates that are all numbers and do not start with the year."""

    def __init__(
        self, sheet: Sheet, head: Batch, used: Sequence[TimeColumn], others: Sequence[TimeColumn]
    ) -> None:
        self._sheet, self._head = sheet, head[:_ROWS]
        self._times = [time for time in used if time.style == "text"]
        self._others = [time for time in others if not time.relative]
        self._midnights: Counter[DateOrder] = Counter()
        self.lines: dict[str, int] = {}
        """Each with its first line."""
        starts = {_date_of(time.start) for time in used if time.start}
        for stated in stated_times(sheet.remarks) if starts else ():
            if _date_of(stated.text) in starts:
                self.lines |= dict.fromkeys(_open_dates(pa.array([stated.text]))[0], stated.line)
        self.lines.pop("", None)

    def survey(self, batch: Batch) -> None:
        for time in self._times:
            texts, codes = _open_dates(batch.columns[time.column])
            for text, row in zip(texts, np.unique(codes, return_index=True)[1], strict=False):
                if text:
                    self.lines.setdefault(text, int(batch.lines[row]))
            if any(texts) and len(turns := np.flatnonzero(np.diff(codes))[:_ROWS]):
                around = batch[np.column_stack([turns, turns + 1]).ravel()]
                for order in ORDERS:
                    before, after = _read(time, around, order).reshape(-1, 2).T
                    near = (np.abs(after - before) <= DAY / 2) & (after != before)
                    self._midnights[order] += int(near.sum())

    @property
    def settled(self) -> bool:
        dates = list(self.lines)
        return not dates or (len(dates) > 2 and len(_usual(dates, _fitting(dates, ORDERS))) == 1)

    def order(self, elsewhere: Sequence[str] = ()) -> DateOrder:
        """Return the order, or ask for it. `elsewhere` has the dates of the other files."""
        dates = list(self.lines)
        if not dates:
            return "dmy"
        orders = _fitting(dates, ORDERS[:2] if re.search(r"\d{4}", dates[0]) else ORDERS)
        for favoured in self._evidence(dates) if len(orders) > 1 else ():
            orders = [order for order in orders if order in favoured] or orders
        for known in (dates, [*dates, *elsewhere]):
            if len(found := _usual(known, fitting := _fitting(known, orders))) == 1:
                self._note_year_first(dates[0], found[0], fitting)
                return found[0]
        raise InputError(
            f"{self._sheet.place(self.lines[dates[0]])}: The date {dates[0]} is ambiguous: day and "
            "month could be either way round, here and in every other row. Give --date-order dmy "
            "or --date-order mdy, or date_order in the plant file's [input]."
        )

    def _note_year_first(self, text: str, order: DateOrder, fitting: list[DateOrder]) -> None:
        day, other = parse_date(text, order), parse_date(text, "ymd")
        if "ymd" in fitting and len(text) < 9 and day and other and day < other:
            self._sheet.notes.append(
                f"Read the date {text} as {iso(day)[:10]}. "
                "If the year is first, give --date-order ymd."
            )

    def _evidence(self, dates: list[str]) -> Iterator[Collection[DateOrder]]:
        """Yield the orders that each kind of evidence allows, the strongest first."""
        beside = [_date_of(stated.text) for stated in stated_times(self._sheet.remarks)]
        for time in self._times[:1]:
            read = {order: _read(time, self._head, order) for order in ORDERS}
            for other in self._others:
                if any(texts := _open_dates(self._head.columns[other.column])[0]):
                    beside += texts
                    continue
                second = _read(other, self._head, "dmy")
                yield [o for o in ORDERS if (np.abs(read[o] - second) < 1.5 * DAY).mean() > 0.5]
            yield from self._by_weekday(read)
            for column in terms.named(self._sheet.names, terms.CALENDAR["month"])[:1]:
                months = months_of(self._head.columns[column]) - 1
                own = {o: t.astype("M8[ns]").astype("M8[M]").astype(int) for o, t in read.items()}
                yield [order for order in ORDERS if (own[order] % 12 == months).all()]
        yield [order for order, count in self._midnights.items() if count]
        yield stated_orders(self._sheet.above)
        days = {order: {parse_date(text, order) or 0 for text in dates} for order in ORDERS}
        named = re.findall(r"(?<!\d)(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)", self._sheet.path.name)
        sure = {
            day
            for text in (*beside, *map("-".join, named))
            if len(found := {parse_date(text, order) for order in ORDERS} - {None}) == 1
            if (day := found.pop())
        }
        yield [order for order in ORDERS if days[order] & sure]
        marks = re.sub(r"\d", "", dates[0])
        yield _fitting([text for text in beside if re.sub(r"\d", "", text) == marks], ORDERS)
        # The year is first in '25-03-17, and under a Chinese, Japanese or Korean word for time.
        top = " ".join(" ".join(cells[:20]) for _, cells in self._sheet.remarks)
        asian = any(re.search("[\u3040-\u9fff\uac00-\ud7af]", time.name) for time in self._times)
        yield ["ymd"] if asian or f"'{dates[0]}" in top else []
        if sure:
            yield [o for o in ORDERS if min(sure) <= min(days[o]) <= max(days[o]) <= max(sure)]

    def _by_weekday(self, read: dict[DateOrder, Ints]) -> Iterator[list[DateOrder]]:
        for column in filter(is_text, self._head.columns[:20]):
            words = (re.search(r"[^\W\d_]+|$", cell.lower()) for cell in column.to_pylist())
            days = [weekdays(found[0]) if found else frozenset() for found in words]
            if all(days):
                numbers = {order: (times // DAY + 3) % 7 for order, times in read.items()}
                yield [
                    order
                    for order in ORDERS
                    if np.mean([n in d for n, d in zip(numbers[order], days, strict=True)]) > 0.9
                ]


def _date_of(text: str) -> str:
    return parts[0] if (parts := split_time(text)) else ""


def _read(time: TimeColumn, batch: Batch, order: DateOrder) -> Ints:
    times = replace(time).read(batch, order, "point")[0]
    return np.where(times == NO_TIME, 0, times)


def _open_dates(column: pa.Array) -> tuple[list[str], Ints]:
    if not is_text(column):
        return [], np.zeros(0, np.int64)
    return distinct(pc.struct_field(pc.extract_regex(column, _OPEN_DATE), "date"))


def _fitting(dates: Sequence[str], orders: Sequence[DateOrder]) -> list[DateOrder]:
    """Return the orders in which most of the dates can be read."""
    counts = [sum(parse_date(text, order) is not None for text in dates) for order in orders]
    return [order for order, count in zip(orders, counts, strict=True) if count == max(counts)]


def _usual(dates: Sequence[str], orders: list[DateOrder]) -> list[DateOrder]:
    """Leave out the orders that fit, but in which nobody would have written these dates."""
    read = {o: [d for text in dates if (d := parse_date(text, o)) is not None] for o in orders}
    if len(orders) > 1 and "ymd" in orders:
        # Read the wrong way round, successive days are successive years.
        spans = {o: max(read[o], default=0) - min(read[o], default=0) for o in orders}
        if 100 * spans.pop("ymd") < min(spans.values()):
            return ["ymd"]
        orders = [order for order in orders if order != "ymd"]
    if len(orders) > 1 and (read["dmy"] == read["mdy"] or all("." in text for text in dates)):
        return ["dmy"]  # nobody puts the month first between points
    return orders
