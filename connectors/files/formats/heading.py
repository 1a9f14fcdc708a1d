"""Finding the names and units above a table, among settings, titles and remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import groupby, pairwise
from statistics import median_low

from connectors.files import terms
from connectors.files.sheet import Heading, Row
from connectors.files.terms import term
from connectors.readings.timestamps import is_time
from connectors.readings.values import is_state_word, parse_value
from monitor.core.samples import fold

HEAD_ROWS = 2000  # the most that may stand above a table
_STEP = 100
_WIDEST = 60  # columns that are enough to tell a heading from data

_SYMBOL = r"[kmhnuμd]?(pa|w|wh|va|var|v|a|g|m|l|s|n|j|hz|ohm|mol|bar[ga]?)|[ckfth]"
_WORD = (
    r"(micro|milli|centi|kilo|mega|hecto)?(met(er|re)|volt|amp(ere)?|watt|gram|lit(er|re)|pascal|"
    r"siemens|bar|ohm|joule|newton|hertz|second|minute|hour|day|ton(ne)?|gallon|kelvin)s?"
    r"|deg(ree)?s? ?[cf]?|celsius|fahrenheit|percent|pct|feet|ft|inch(es)?|in|cm|lbs?|gal|knots?"
    r"|psi[gad]?|rpm|pp[mbt]|ph|min|sec|hr|n?m3|gpm|lpm|s?cfm|mph|kscmh|[nf][tn]u|psu|cst|cp|db[am]?"
    r"|(cubic|square) (met(er|re)s?|feet)|centigrade|grad( celsius)?|grados|degrés|prozent|mbar"
    r"|nm|mmhg|inhg|mmh2o|rh|units?|counts?|unitless|none|utc|rn|ts"
)
_UNIT = re.compile(
    rf"[\[(].*[\])]|.{{0,4}}[%°º³²µ℃].{{0,6}}|[a-z]{{1,4}}\d?/[a-z]{{1,4}}\^?\d?|-+|{_SYMBOL}|"
    rf"({_WORD})( ?(/|per) ?({_WORD}|{_SYMBOL}))?|[dmy]{{1,4}}[-/.][dmy].*|hh?:mm.*"
)
_SURE = ("date", "time", "timestamp", "datum", "zeit")
_CALENDAR = {name for names in terms.CALENDAR.values() for name in names}
_ATTRIBUTES = (
    *(*terms.REMARK, *terms.UNIT, "type", "datatype", "min", "max", "range", "address"),
    *("operator", "serial", "location"),
)


def kind(cell: str) -> str:
    """Tell a number (n), a time (t), a state word (w), other text (s) and an empty cell apart."""
    if not cell.strip():
        return " "
    if cell.replace(".", "", 1).isdecimal() or parse_value(cell) is not None:
        return "n"
    return "t" if is_time(cell) else "w" if is_state_word(cell) else "s"


def find_heading(head: Sequence[Row], known: Collection[str] = ()) -> Heading | None:
    """Find the heading in a file's first rows. `known` has the plant's tags, folded."""
    rows = [(line, [c.strip() for c in cells]) for line, cells in head if "".join(cells).strip()]
    if not rows:
        return None
    kinds = _kinds(rows)
    body = _body(rows, kinds)
    data, clock = _data_columns([kinds[p] for p in body[len(body) // 2 :]])
    first = _first_row(rows, kinds, body, data, clock) if data else None
    if first is None:
        line, cells = max(rows, key=lambda row: sum(map(bool, row[1])))
        return Heading(cells, [], line, above=[row for row in rows if row[0] <= line])
    width = Counter(len(rows[p][1]) for p in body).most_common(1)[0][0]
    above = [
        p
        for p in range(first)
        if (clock is None or kinds[p][clock] != "t")
        if _is_full(kinds[p], data) or (p and _unit_share(rows[p][1], data, clock) > 0.5)
    ]
    if not any(_is_full(kinds[p], data) for p in above):
        titles = [p for p in range(first) if len(rows[p][1]) == width and "t" not in kinds[p]]
        above = [p for p in titles[-1:] if sum(map(bool, rows[p][1])) > 1]  # it has many blanks
    if not above:
        start = next((p for p in range(first) if _is_timed_row(kinds, p, first, clock)), first)
        return Heading([""] * width, [], rows[start][0] - 1, False, rows[:start], rows[:start])
    best, units = _choose(rows, kinds, above, known, data, clock, width)
    last = max(best, units or 0)
    # What follows the names is heading too, unless it may be a row whose time is unreadable.
    while last + 1 < first and not _may_be_data(rows[last + 1][1], rows[first][1], clock, known):
        last += 1
    short = len(rows[best][1]) == width - 1 and terms.is_about_time(rows[best][1][0])
    if short and clock == 1 and _are_numbered(rows[first : first + 5]):
        rows[best][1].insert(0, "")  # as R writes a table, with no heading over the rows' numbers
    return _heading(rows[: last + 1], best, units)


def _are_numbered(rows: Sequence[Row]) -> bool:
    numbers = [
        int(cells[0]) for _, cells in rows if re.fullmatch(r"[0-9]{1,9}", cells[0]) and cells[-1]
    ]
    return len(numbers) == 5 and all(b - a == 1 for a, b in pairwise(numbers))


def _kinds(rows: Sequence[Row]) -> list[str]:
    """Classify the cells, until a stretch of rows is plainly data."""
    kinds: list[str] = []
    for start in range(0, len(rows), _STEP):
        for _, cells in rows[start : start + _STEP]:
            kinds.append("".join(map(kind, cells[:_WIDEST])).ljust(_WIDEST))
        if start and sum("t" in row or "s" not in row for row in kinds[-_STEP:]) > 0.9 * _STEP:
            break
    return kinds


def _body(rows: Sequence[Row], kinds: Sequence[str]) -> list[int]:
    """Return the unbroken stretch of rows that holds the most data."""

    def weight(stretch: list[int]) -> float:
        return sum(
            (row.count("n") + 0.1) * (9 if "t" in row else 1 if "s" in row else 3)
            for row in (kinds[position] for position in stretch)
        )

    def may_be_settings(stretch: list[int]) -> bool:
        above = rows[max(stretch[0] - 2, 0) : stretch[0]]
        dated = sum("t" in kinds[p] and "n" in kinds[p] for p in stretch)
        keyed = sum(kinds[p].lstrip()[0] == "s" for p in stretch)
        titled = any(term(cell) in terms.TIME for _, cells in above for cell in cells[:_WIDEST])
        return 2 * dated < len(stretch) < 2 * keyed and not titled

    groups = groupby(range(len(kinds)), lambda p: "n" in kinds[p] or "t" in kinds[p])
    stretches = [list(group) for has, group in groups if has]
    body = max(reversed(stretches), key=weight, default=[])
    if body and may_be_settings(body):  # those of many channels may outweigh a short record
        later = [one for one in stretches if one[0] > body[0] and one[1:]]
        later = [one for one in later if not may_be_settings(one)]
        return max(later, key=weight, default=body)
    return body


def _data_columns(kinds: Sequence[str]) -> tuple[list[int], int | None]:
    """Return the columns of numbers or times, and the first of times."""
    data, clock = [], None
    for column, cells in enumerate(zip(*kinds, strict=True)):
        count = Counter(cells)
        if count["n"] + count["t"] >= max(count["s"], 1):
            data.append(column)
            if clock is None and count["t"] > max(count["n"], count["s"], len(cells) / 3):
                clock = column
    return data, clock


def _is_full(row: str, data: Sequence[int]) -> bool:
    filled = sum(row[column] != " " for column in data)
    return filled >= max(0.6 * len(data), min(2, len(data) - (row[0] == " " and 0 in data)))


def _is_timed_row(kinds: Sequence[str], position: int, first: int, clock: int | None) -> bool:
    return clock is not None and all(row[clock] == "t" for row in kinds[position:first])


def _may_be_data(
    cells: Sequence[str], first: Sequence[str], clock: int | None, known: Collection[str]
) -> bool:
    if clock is None:
        return False
    time = cells[clock] if clock < len(cells) else ""
    numbers = any(kind(cell) == "n" for cell in cells[:_WIDEST])
    pairs = zip(cells[:_WIDEST], first, strict=False)
    alike = any(kind(b) == "s" and (a == b or fold(a) in known) for a, b in pairs)
    return is_time(time) or alike or (numbers and not re.fullmatch(r"\D+", time))


def _first_row(
    rows: Sequence[Row], kinds: Sequence[str], body: list[int], data: list[int], clock: int | None
) -> int | None:
    """Return the first row that is like the body's, and so is no setting or remark."""
    later = [kinds[position] for position in body[len(body) // 2 :]]
    seen = [set(cells) for cells in zip(*later, strict=True)]
    span = median_low(len(row.rstrip()) for row in later)
    numeric = [column for column in data if "t" not in seen[column]]

    def is_data(row: str) -> bool:
        if clock is None:
            return all(row[c] not in ("s" if c not in numeric else "st") for c in data)
        foreign = [c for c in numeric if row[c] == "t" or (row[c] == "s" and c < clock)]
        return row[clock] == "t" and not foreign

    begun = False
    for position, row in enumerate(kinds):
        # A remark such as "Exported, 2025-03-12" is narrower than the table.
        begun |= _is_full(row, data) and len(row.rstrip()) >= span
        filled = any(row[column] in "nw" for column in numeric) or not numeric
        comment = re.fullmatch("#[a-z]+", rows[position][1][0])
        if comment or not is_data(row) or _are_wavelengths(rows, position):
            continue
        if position >= body[0]:
            # So is a first row with its last cells empty, but that has data right below.
            as_wide = len(rows[position][1]) == len(rows[min(position + 1, len(rows) - 1)][1])
            if (begun or (as_wide and "s" not in row)) and (filled or position == body[-1]):
                return position
        elif begun and filled and position and (clock is not None or "n" in row):
            wordy = any(row[c] == "s" and "s" not in seen[c] for c in range(_WIDEST))
            if _is_full(row, data) and not wordy:
                return position
    return None


def _are_wavelengths(rows: Sequence[Row], position: int) -> bool:
    """Whether a first row is evenly rising whole numbers, above rows that are not whole."""
    cells = [cell for cell in rows[position][1] if cell]
    if position or len(rows) < 2 or len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return False
    steps = {float(second) - float(first) for first, second in pairwise(cells)}
    return len(steps) == 1 and min(steps) > 0 and not all(map(str.isdecimal, rows[1][1][1:]))


def _unit_share(cells: Sequence[str], data: Sequence[int], clock: int | None) -> float:
    if term(cells[0]) in terms.UNIT and not any(term(cell) in terms.TIME for cell in cells):
        return 1.0
    filled = [cells[c] for c in data if c < len(cells) and cells[c] and c != clock]
    filled = [cell for cell in filled if term(cell) not in terms.TIME or len(cell) < 3]
    if any(term(cell) in terms.CALENDAR["year"] for cell in filled):
        filled = [cell for cell in filled if term(cell) not in _CALENDAR]
    return sum(bool(_UNIT.fullmatch(cell[:40].lower())) for cell in filled) / max(len(filled), 1)


def _choose(
    rows: Sequence[Row],
    kinds: Sequence[str],
    above: list[int],
    known: Collection[str],
    data: list[int],
    clock: int | None,
    width: int,
) -> tuple[int, int | None]:
    """Pick the rows of names and of units among titles, groups, descriptions and remarks."""
    corners = {p: term("".join(rows[p][1][clock or 0 :][:1])) for p in above}
    titles = (*terms.TIME, *terms.CALENDAR["year"])
    over = slice(3) if clock is None else slice(clock, clock + 1)  # numbers may be times too
    timed = {p for p in above if any(term(cell) in titles for cell in rows[p][1][over])}
    if clock is not None:  # as in "Date Time, GMT+01:00"
        timed |= {p for p in above if {*terms.words(_over(rows[p][1], [clock])[0])[:2]} & {*_SURE}}
    timed = {p for p in timed if "t" not in kinds[p]}
    above = [p for p in above if p in timed or not rows[p][1][0].startswith("#")] or above
    wordy = [
        p
        for p in above
        if p in timed or kinds[p].count("s") > kinds[p].count("n") or not {"n", "t"} & {*kinds[p]}
    ]
    wordy = wordy or above[-1:]
    shares = {p: _unit_share(rows[p][1], data, clock) for p in wordy}
    # Under names with nothing over the times, "Time" heads the units. A lone letter may be either.
    units = {p for p in wordy if shares[p] > (0.3 if corners.get(p - 1) == "" else 0.5)}
    plain = timed - {p for p in units if max(len(cell) for cell in _over(rows[p][1], data[1:])) > 1}

    def merit(position: int) -> tuple[float, ...]:
        cells, corner = rows[position][1], corners[position]
        roles = {term(cell) for cell in cells[:_WIDEST] if len(cell) > 1}
        labelled = not corner or position in timed or (not clock and corner in terms.TAG)
        lead = re.match(r"([^:]*):\s+\S", cells[0])
        remark = any(cells[width + 1 :]) or bool(lead and position not in timed)
        attribute = term(cells[0]) in _ATTRIBUTES and position not in timed
        prose = sum(len(cell.split()) > 2 - cell.islower() for cell in cells) > len(cells) / 2
        gaps = sum("n" in kinds[p] or p not in wordy for p in range(position + 1, wordy[-1]))
        return (
            bool(roles & {*terms.TIME} and roles & {*terms.VALUE, *terms.TAG}) and not gaps,
            sum(fold(cell) in known for cell in cells),
            not (attribute or (remark and position not in timed)),
            labelled or not plain,
            position not in units,
            not any("n" in row for row in kinds[position + 1 : wordy[-1]]),
            len(set(filter(None, _over(cells, data[1:] or data)))),
            position in timed,
            corner in titles,
            labelled,
            not any(cells[width:]),
            not prose,
            -gaps,
            # Of two rows that both fit, a title stands above the names, and a description below.
            -position if labelled and not _after_gap(rows, position, wordy[-1]) else position - 1e6,
        )

    best = max(wordy, key=merit)
    below = [p for p in sorted(units) if p > best]
    labelled = [p for p in sorted(units) if p < best and "unit" in term(rows[p][1][0])]
    nearest = [p for p in units if p == best - 1 and term(rows[p][1][0]) not in terms.ZONE]
    return best, next(iter([*below, *labelled[-1:], *nearest]), None)


def _over(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cells[column] for column in columns if column < len(cells)] or [""]


def _after_gap(rows: Sequence[Row], position: int, last: int) -> bool:
    return rows[last][0] - rows[position][0] != last - position


def _heading(rows: Sequence[Row], best: int, units: int | None) -> Heading:
    names = [re.sub(r"^'(?=[=+@-])", "", cell) for cell in rows[best][1]]
    names[0] = re.sub(r"^#(?: +|(?=\w\w))", "", names[0])
    if best:
        names = _qualified(names, rows[best - 1][1])
    texts = [] if units is None else rows[units][1]
    cornered = bool(names[0])
    for _, cells in rows[best + 1 :]:  # the time's name may stand lower than the others
        sparse = "" in cells and term(cells[0]) in terms.TIME
        for column, cell in enumerate(cells[: len(names)]):
            if (not names[column] and terms.is_about_time(cell)) or (
                sparse and term(cell) in _CALENDAR and not (cornered and names[column])
            ):
                names[column] = cell
    remarks = [row for p, row in enumerate(rows) if p not in (best, units)]
    found = ["" if unit == "-" else re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for unit in texts]
    return Heading(names, found, rows[-1][0], True, rows, remarks)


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
        if not (name and group) or counts[name] == 1 or term(name) in terms.TIME
        else group
        if term(name) in terms.VALUE
        else f"{group} {name}"
        for name, group in zip(names, spread, strict=False)
    ]
