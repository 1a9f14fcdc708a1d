"""Finding the names and units above a table, among titles and remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

from connectors.files.sheet import Row
from connectors.readings import vocabulary
from connectors.readings.timestamps import is_time
from connectors.readings.values import is_state_word, parse_value
from connectors.readings.vocabulary import word
from monitor.core.samples import fold

HEAD_ROWS = 200
_WIDEST = 60  # columns that are enough to tell a heading from data

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°º³²µ].*|[a-z]{1,4}\d?/[a-z]{1,4}\d?|-|deg ?[cf]?|[kmh]?(pa|w|wh|v|a|g|m|l)"
    r"|m?bar[ga]?|psi[ga]?|rpm|hz|pp[mb]|ph|[ckfths]|min|m3|gpm|kscmh|units?|utc"
)


@dataclass(frozen=True)
class Heading:
    """The names of a table's columns, and the line before its first row."""

    names: list[str]
    units: list[str]
    end: int
    named: bool = True


def kind(cell: str) -> str:
    """Tell a number (n), a time (t), a state word (w), other text (s) and an empty cell apart."""
    if not cell.strip():
        return " "
    if parse_value(cell) is not None:
        return "n"
    return "t" if is_time(cell) else "w" if is_state_word(cell) else "s"


def find_heading(head: Sequence[Row], known: Collection[str] = ()) -> Heading | None:
    """Find the heading in a file's first rows. `known` has the plant's tags, folded."""
    rows = [(line, [c.strip() for c in cells]) for line, cells in head if "".join(cells).strip()]
    if not rows:
        return None
    kinds = ["".join(map(kind, cells[:_WIDEST])).ljust(_WIDEST) for _, cells in rows]
    data, clock = _data_columns(kinds)
    if not data:
        return _plain(rows)
    above: list[int] = []
    span = median_low(len(row.rstrip()) for row in kinds[len(kinds) // 2 :])
    for position, row in enumerate(kinds):
        filled = sum(row[column] != " " for column in data)
        full = filled >= max(0.6 * len(data), min(2, len(data) - (row[0] == " " and 0 in data)))
        is_data = _is_data(row, data, clock)
        # A remark such as "Exported, 2025-03-12" is narrower than the table.
        begun = any(len(kinds[p].rstrip()) >= span for p in (*above, *[position] * full))
        # So is a first row with its last cells empty, but that has no text, and data right below.
        if "n" in row and "s" not in row and (below := position + 1) < len(rows):
            as_wide = len(rows[position][1]) == len(rows[below][1])
            begun |= as_wide and _is_data(kinds[below], data, clock)
        units = bool(above) and not {"n", "t"} & set(row) and _are_units(rows[position][1])
        if is_data and filled and begun and not (units or _are_wavelengths(rows, position)):
            break
        if full or units:
            above.append(position)
    else:
        return _plain(rows)
    if not above:
        width = Counter(len(cells) for _, cells in rows[position:]).most_common(1)[0][0]
        titles = [cells for _, cells in rows[:position] if len(cells) == width]
        if titles and sum(map(bool, titles[-1])) > 1:  # a heading with many blanks
            return Heading(titles[-1], [], rows[position][0] - 1)
        return Heading([""] * width, [], rows[position][0] - 1, named=False)
    return _choose(rows, kinds, above, known, timed=clock is not None)


def _is_data(row: str, data: Sequence[int], clock: int | None) -> bool:
    return row[clock] == "t" if clock is not None else all(row[c] != "s" for c in data)


def _data_columns(kinds: Sequence[str]) -> tuple[list[int], int | None]:
    """Return the columns of numbers or times in the later rows, and the first of times."""
    data, clock = [], None
    body = [row for row in kinds if "n" in row or "t" in row]
    for column, cells in enumerate(zip(*body[len(body) // 2 :], strict=True)):
        count = Counter(cells)
        if count["n"] + count["t"] >= max(count["s"], 1):
            data.append(column)
            if clock is None and count["t"] > max(count["n"], len(cells) / 3):
                clock = column
    return data, clock


def _plain(rows: Sequence[Row]) -> Heading:
    """Take the first of the fullest rows, in a table with no numbers to go by."""
    line, cells = max(rows, key=lambda row: sum(map(bool, row[1])))
    return Heading(cells, [], line)


def _are_wavelengths(rows: Sequence[Row], position: int) -> bool:
    """Whether a first row is evenly rising whole numbers, above rows that are not whole."""
    cells = [cell for cell in rows[position][1] if cell]
    if position or len(rows) < 2 or len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return False
    steps = {float(second) - float(first) for first, second in pairwise(cells)}
    return len(steps) == 1 and min(steps) > 0 and not all(map(str.isdecimal, rows[1][1][1:]))


def _are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if word(cells[0]) in vocabulary.UNIT and not any(word(c) in vocabulary.TIME for c in cells):
        return True
    return 2 * sum(bool(_UNIT.fullmatch(cell[:40].lower())) for cell in filled) > len(filled)


def _choose(
    rows: Sequence[Row],
    kinds: Sequence[str],
    above: list[int],
    known: Collection[str],
    *,
    timed: bool,
) -> Heading:
    """Pick the names among rows of groups, names, descriptions and units."""
    above = [p for p in above if not rows[p][1][0].startswith("#")] or above
    wordy = [p for p in above if kinds[p].count("s") > kinds[p].count("n") or "n" not in kinds[p]]
    wordy = wordy or above[:1]

    def merit(position: int) -> tuple[int, ...]:
        cells = rows[position][1]
        named = sum(
            word(cell) in vocabulary.TIME + vocabulary.VALUE + vocabulary.TAG for cell in cells
        )
        adjoins = rows[wordy[-1]][0] - rows[position][0] == wordy[-1] - position
        distinct = len(set(filter(None, cells[1:])))
        matches = sum(fold(cell) in known for cell in cells)
        return named > 1, matches, not _are_units(cells), distinct, named, adjoins

    best = max(wordy, key=merit)
    names = [re.sub(r"^'(?=[=+@-])", "", cell) for cell in rows[best][1]]
    names[0] = re.sub(r"^# +", "", names[0])
    if best:
        names = _qualified(names, rows[best - 1][1])
    found = [p for p in wordy if p != best and _are_units(rows[p][1])][:1]
    units = ["" if unit == "-" else unit.strip("[]()") for p in found for unit in rows[p][1]]
    # Where rows have times, any other row of text is left to be counted as one that has none.
    return Heading(names, units, rows[max([best, *found]) if timed else wordy[-1]][0])


def _qualified(names: list[str], groups: Sequence[str]) -> list[str]:
    """Tell equal names apart by the row above, as in tags over "Time" and "Value"."""
    counts = Counter(names)
    if sum(map(bool, groups)) < 2:
        return names
    spread = [*groups, *[""] * len(names)]
    for column in range(1, len(spread)):
        spread[column] = spread[column] or spread[column - 1]
    return [
        name
        if not (name and group) or counts[name] == 1 or word(name) in vocabulary.TIME
        else group
        if word(name) in vocabulary.VALUE
        else f"{group} {name}"
        for name, group in zip(names, spread, strict=False)
    ]
