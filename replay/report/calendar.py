"""The overview of a long replay: its alarms day by day, and the tags that alarm most."""

from collections import Counter, defaultdict
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from monitor.alarms.events import Event
from monitor.core.arrays import Ints
from monitor.core.times import SECOND, UNTIMED_START
from monitor.pipeline import Outcome
from monitor.plant import Plant
from replay.report.charts import Json, moment
from replay.sentences import counted

FEWEST_DAYS = 28
FEWEST_ROWS = 10_000  # for data with no clock
LEVELS = (1, 2, 5, 10)
"""The alarms in a day at which its colour deepens."""

_MOST_YEARS, _MOST_TAGS = 12, 10
_QUARTER = 900 * SECOND  # every zone's days begin at a quarter of an hour
_BLOCK, _MOST_BLOCKS = 100, 212  # rows in the smallest cell of data with no clock


class Calendar:
    """Counts alarms by day or, for data with no clock, by block of rows."""

    def __init__(self, plant: Plant, *, timed: bool) -> None:
        self._plant, self._timed, self._zone = plant, timed, ZoneInfo(plant.timezone)
        self._step = _QUARTER if timed else round(_BLOCK * plant.period * SECOND)
        self._origin = 0 if timed else UNTIMED_START
        self._cells: defaultdict[int, Counter[str]] = defaultdict(Counter)
        """By the day's ordinal or the block's number: alarms raised, and "standing"."""
        self._tags: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._since: dict[str, int] = {}

    def add(self, outcome: Outcome) -> None:
        for cell in self._cells_of(outcome.samples.times):
            self._cells.setdefault(cell, Counter())
        for event in outcome.events:
            if event.kind in ("raised", "cleared"):
                (cell,) = self._cells_of(outcome.samples.times[[event.sample - outcome.first]])
                self._count(event, cell)

    def _count(self, event: Event, cell: int) -> None:
        if event.kind == "cleared":
            self._stood(self._since.pop(event.alarm, cell + 1), cell)
            return
        self._cells[cell][event.category] += 1
        if event.tags:
            self._tags[event.tags[0]][event.category] += 1
        if event.category != "drift":
            self._since[event.alarm] = cell

    def _stood(self, first: int, last: int) -> None:
        for cell in range(first + 1, last + 1):
            if cell in self._cells:
                self._cells[cell]["standing"] = 1

    def _cells_of(self, times: Ints) -> set[int]:
        steps = np.unique((times - self._origin) // self._step).tolist()
        if not self._timed:
            return set(steps)
        return {datetime.fromtimestamp(900 * step, self._zone).toordinal() for step in steps}

    def finish(self) -> Json | None:
        """Return the grids to draw and the table of tags, if the replay is long enough."""
        for first in self._since.values():
            self._stood(first, max(self._cells))
        if len(self._cells) < (FEWEST_DAYS if self._timed else FEWEST_ROWS // _BLOCK):
            return None
        ranked = sorted(self._tags.items(), key=lambda item: -item[1].total())[:_MOST_TAGS]
        years = sorted({date.fromordinal(day).year for day in self._cells}) if self._timed else []
        return {
            "grids": [self._year(year) for year in years[-_MOST_YEARS:]] or [self._blocks()],
            "earlier": max(len(years) - _MOST_YEARS, 0),
            "levels": LEVELS,
            "tags": ranked,
            "more_tags": len(self._tags) - len(ranked),
        }

    def _year(self, year: int) -> Json:
        """Lay a year out with a column for each week, from Monday down to Sunday."""
        start, cells, marks = date(year, 1, 1), [], [""] * 53
        for number in range((date(year + 1, 1, 1) - start).days):
            day = start + timedelta(number)
            ends = (
                datetime.fromordinal(day.toordinal() + n).replace(tzinfo=self._zone) for n in (0, 1)
            )
            span = [moment(end.isoformat()) for end in ends]
            cells.append(_cell(f"{day:%a %Y-%m-%d}", span, self._cells.get(day.toordinal())))
        for month in range(1, 13):
            first = date(year, month, 1)
            marks[((first - start).days + start.weekday()) // 7] = f"{first:%b}"
        return {
            "name": year,
            "kind": "year",
            "skip": start.weekday(),
            "marks": marks,
            "cells": cells,
        }

    def _blocks(self) -> Json:
        first, last = min(self._cells), max(self._cells)
        sizes = (size * 10**power for power in range(12) for size in (1, 2, 5))
        size = next(size for size in sizes if last - first < size * _MOST_BLOCKS)
        cells = []
        for start in range(first - first % size, last + 1, size):
            parts = [
                self._cells[cell] for cell in range(start, start + size) if cell in self._cells
            ]
            name = f"Rows {start * _BLOCK:,} to {(start + size) * _BLOCK - 1:,}"
            span = [(self._origin + edge * self._step) // 10**6 for edge in (start, start + size)]
            cells.append(_cell(name, span, sum(parts, Counter()) if parts else None))
        name = f"{size * _BLOCK:,} rows to a square"
        return {"name": name, "kind": "blocks", "skip": 0, "marks": [], "cells": cells}


def _cell(name: str, span: list[int], counts: Counter[str] | None) -> Json:
    if counts is None:
        return {"title": f"{name}: no data", "look": "empty", "span": None}
    raised = {category: count for category, count in counts.items() if category != "standing"}
    words = [counted(count, f"{category} alarm") for category, count in raised.items()]
    words += ["an earlier alarm stood"] * bool(counts["standing"])
    level = sum(sum(raised.values()) - counts["drift"] >= least for least in LEVELS)
    look = f"level{level}" if level or not counts["standing"] else "standing"
    title = f"{name}: {', '.join(words) or 'no alarm'}"
    return {"title": title, "look": look + " drifted" * bool(counts["drift"]), "span": span}
