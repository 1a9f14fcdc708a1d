"""The columns among which a time is looked for."""

from collections.abc import Collection
from dataclasses import dataclass, field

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
    meanings: dict[int, str] = field(default_factory=dict)
    """The parts of a calendar that columns hold, where their headings do not plainly say so."""

    @property
    def names(self) -> list[str]:
        return self.sheet.names

    def meaning(self, column: int) -> str:
        return self.meanings.get(column) or term(self.names[column])

    def numbers(self, column: int) -> Floats:
        return first_numbers(self.head.columns[column])

    def part(self, part: str, among: Collection[int] | None = None) -> int | None:
        """Return a free column that is named as this part of a time, and holds such numbers."""
        for column in self.free if among is None else among:
            named = column in self.free and self.meaning(column) in terms.CALENDAR[part]
            if named and self.fits(column, part):
                return column
        return None

    def fits(self, column: int, part: str) -> bool:
        if part == "month":
            return bool((months_of(self.head.columns[column][:FIRST_ROWS]) <= 12).mean() > 0.8)
        numbers = self.numbers(column)
        whole = part in ("day", "hour", "second", "ms") or not (numbers % 1).any()
        return bool(len(numbers) and whole and 0 <= numbers.min() <= numbers.max() <= _MOST[part])
