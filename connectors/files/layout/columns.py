"""What a table's columns turn out to be, and those that are plainly no measurement."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from connectors.files import terms
from connectors.files.cells import CellKinds, first_numbers
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import term
from connectors.files.times.column import TimeColumn

_COUNTER = re.compile(f"({'|'.join(terms.NUMBERING)})+\\d?")


@dataclass
class Series:
    """A column of values, with the columns that go with it."""

    name: str
    column: int
    time: TimeColumn | None
    unit: str = ""
    quality: int | None = None
    tag: int | None = None
    """In a long table, the column that names each row's tag."""
    keys: list[int] = field(default_factory=list)
    """And those that may tell equal names apart, such as a device."""
    units: int | None = None
    spares: list[int] = field(default_factory=list)
    """Columns that have the value where this one is empty."""


@dataclass
class Layout:
    """The meaning of each column."""

    series: list[Series] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    labels: list[Series] = field(default_factory=list)
    """The series that classify the rows. They are read, to score a replay, and are no tags."""

    @cached_property
    def times(self) -> list[TimeColumn]:
        return list({id(s.time): s.time for s in self.series if s.time}.values())

    @cached_property
    def kind(self) -> str:
        if any(series.tag is not None or series.keys for series in self.series[:1]):
            return "long"
        return "pairs" if len(self.times) > 1 else "wide"


@dataclass
class Columns:
    """What is known of a table before its layout is."""

    sheet: Sheet
    head: Batch
    kinds: list[CellKinds]
    known: dict[str, str]
    """The plant's tags, by their folded names and aliases."""
    times: list[TimeColumn]
    wanted_time: str | None

    def is_whole(self, column: int) -> bool:
        return not (first_numbers(self.head.columns[column]) % 1).any()

    def counts_rows(self, column: int) -> bool:
        """Whether it goes up by one with each row, and its name or its place says why."""
        name = self.sheet.names[column]
        parts = terms.words(name)
        titled = (
            not term(name) or _COUNTER.fullmatch(term(name)[:24]) or re.search("[#№]|^N[°º]", name)
        )
        worded = (
            any(len(word) > 1 and word in terms.NUMBERING for word in parts)
            and "level" not in parts
        )
        if (
            not self.sheet.named
            or name in ("I", "N", "NO")
            or not (titled or worded or column == 0)
        ):
            return False
        if not self.is_whole(column):
            return False
        if not name and (column == 0 or self.sheet.line_word == "row"):
            return True
        steps = np.abs(np.diff(first_numbers(self.head.columns[column])))
        ones = (steps == 1).mean() if len(steps) else 0
        if titled:
            thinned = len(steps) > 4 and (steps == steps[0]).all() and steps[0] > 0
            return bool(ones > 0.7 or thinned)
        if worded:
            return bool(ones > 0.9)
        first = column == 0 and any(kinds.is_numeric for kinds in self.kinds[1:])
        return first and ones == 1 and len(steps) > (3 if self.times else 10) and len(name) > 2

    def identifies(self, column: int) -> bool:
        """Whether it is the number of a station or a device."""
        name = term(self.sheet.names[column])
        numbered = name.endswith(("id", "no", "nr", "number", "code")) or name in ("station", "stn")
        return numbered and terms.is_device(name) and self.is_whole(column)

    def is_label(self, column: int) -> bool:
        name = term(self.sheet.names[column])
        worded = {"class", "label", "anomaly", "attack"} & {*terms.words(self.sheet.names[column])}
        if not (worded or name in terms.LABEL) or not self.is_whole(column):
            return False
        most = 9 if name == "target" else np.inf  # else it is a set point
        return bool(first_numbers(self.head.columns[column]).max(initial=0) <= most)
