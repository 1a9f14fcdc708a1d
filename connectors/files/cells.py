"""Whole columns of cells as numbers."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.readings.timestamps import is_time
from connectors.readings.values import HUGE, is_state_word, parse_number, parse_value
from monitor.core.arrays import Bools, Floats, Ints
from monitor.plant.inputs import DecimalMark

_ISO = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]+(Z|[+-][0-9:]+)?$"
_PLAIN = {
    "point": r"^[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?$",
    "comma": r"^[+-]?[0-9]+(,[0-9]*)?([eE][+-]?[0-9]{1,2})?$",
}


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type))


def as_bools(mask: pa.Array) -> Bools:
    return np.asarray(mask.to_numpy(zero_copy_only=False), bool)


def blanks(column: pa.Array) -> Bools:
    return as_bools(
        pc.equal(pc.utf8_trim_whitespace(column), "") if is_text(column) else column.is_null()
    )


def distinct(column: pa.Array) -> tuple[list[str], Ints]:
    """Return the different cells as text, and each row's place among them."""
    coded = column.cast(pa.string()).fill_null("").dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)


def to_numbers(
    column: pa.Array, decimal: DecimalMark, states: Mapping[str, float] | None = None
) -> tuple[Floats, dict[int, str]]:
    """Return the numbers, and by row the words that gave none. The array may be read-only."""
    if not is_text(column):
        if pa.types.is_timestamp(column.type):
            return np.full(len(column), np.nan), {}
        return np.asarray(column.to_numpy(zero_copy_only=False), np.float64), {}
    if decimal == "point" and not states:
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.float64()).to_numpy(), {}
    column = pc.utf8_trim_whitespace(column)
    plain = as_bools(pc.match_substring_regex(column, _PLAIN[decimal])) & (not states)
    values = np.full(len(column), np.nan)
    digits = pc.replace_substring(column.filter(plain), ",", ".")
    values[plain] = digits.cast(pa.float64()).to_numpy()
    rows = np.flatnonzero(~plain & ~blanks(column))
    texts, codes = distinct(column.take(rows))
    values[rows] = np.array([parse_value(text, decimal, states) for text in texts], float)[codes]
    failed = np.isnan(values[rows])
    pairs = zip(rows[failed].tolist(), codes[failed].tolist(), strict=True)
    return values, {row: texts[code][:80] for row, code in pairs}


def first_texts(column: pa.Array) -> list[str]:
    """Return the different cells of the first rows, less the empty ones."""
    return [cell for text in distinct(column[:500])[0] if (cell := text.strip())]


def first_numbers(column: pa.Array) -> Floats:
    """Return the numbers of the first rows, before the file's decimal mark is settled."""
    column = column[:2000]
    votes = decimal_votes(column)[0]
    numbers = to_numbers(column, "comma" if votes["comma"] > votes["point"] else "point")[0]
    return numbers[np.abs(numbers) < HUGE]


class CellKinds:
    """What a column has been seen to hold."""

    def __init__(self, column: pa.Array) -> None:
        self.numbers = self.times = self.states = self.words = 0
        self.add(column)

    def add(self, column: pa.Array) -> None:
        if pa.types.is_timestamp(column.type):
            self.times += len(column) - column.null_count
            return
        if is_text(column) and (iso := as_bools(pc.match_substring_regex(column, _ISO))).all():
            self.times += len(iso)  # the usual case, told quickly
            return
        values, words = to_numbers(column, "point")
        self.numbers += int(np.count_nonzero(~np.isnan(values)))
        counts = Counter(words.values())
        # A spread of the different words tells as much as all of them.
        sample = list(counts.items())[:: len(counts) // 50 + 1]
        scale = len(words) / max(sum(count for _, count in sample), 1)
        for text, count in sample:
            kind = "times" if is_time(text) else "states" if is_state_word(text) else "words"
            setattr(self, kind, getattr(self, kind) + round(count * scale))

    @property
    def is_time(self) -> bool:
        return self.times > 0 and self.times >= max(self.numbers, self.words / 4)

    @property
    def is_numeric(self) -> bool:
        return not self.is_time and self.numbers > 0 and self.numbers >= self.words / 20


def decimal_votes(column: pa.Array) -> tuple[Counter[DecimalMark], int | None]:
    """Count cells that fit only one decimal mark, and find one like 1,234, which fits both."""
    votes: Counter[DecimalMark] = Counter()
    if not is_text(column):
        return votes, None
    marked = pc.match_substring_regex(column, "[.,]")
    either = pc.match_substring_regex(column, r"^\s*[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*%?$")
    for text in column.filter(pc.and_not(marked, either))[:8].to_pylist():
        point, comma = parse_number(text, "point"), parse_number(text, "comma")
        if (point is None) != (comma is None):
            votes["comma" if point is None else "point"] += 1
    doubtful = as_bools(pc.and_(either, pc.match_substring(column, ",")))
    return votes, int(doubtful.argmax()) if doubtful.any() else None
