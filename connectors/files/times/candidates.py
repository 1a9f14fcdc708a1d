"""The columns among which a time is looked for."""

from collections.abc import Collection
from dataclasses import dataclass

from connectors.files import terms
from connectors.files.cells import CellKinds, first_numbers
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import term
from connectors.files.times.column import (
    months_of,
)
from connectors.files.times.ranking import FIRST_ROWS
from monitor.core.arrays import Floats

_MOST = {"year": 2200, "day": 366, "hour": 24, "minute": 59, "second": 60, "ms": 999, "us": 999_999}


@dataclass
class Candidates:
    """The first rows of a table, and the columns that are still free to be part of a time."""

    sheet: Sheet
    head: Batch
    kinds: list[CellKinds]
    free: dict[int, None]

    @property
    def names(self) -> list[str]:
        return self.sheet.names

    def numbers(self, column: int) -> Floats:
        return first_numbers(self.head.columns[column])

    def part(self, part: str, among: Collection[int] | None = None) -> int | None:
        """Return a free column that is named as this part of a time, and holds such numbers."""
        for column in self.free if among is None else among:
            if column not in self.free or term(self.names[column]) not in terms.CALENDAR[part]:
                continue
            if part == "month":
                numbers = months_of(self.head.columns[column][:FIRST_ROWS])
                fits = (numbers <= 12).mean() > 0.8
            else:
                numbers = self.numbers(column)
                whole = part in ("day", "hour", "second", "ms") or not (numbers % 1).any()
                fits = len(numbers) and whole and 0 <= numbers.min() <= numbers.max() <= _MOST[part]
            if fits:
                return column
        return None
