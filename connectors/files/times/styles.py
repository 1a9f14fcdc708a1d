"""Whether a column tells the time, and in which of the styles of a `TimeColumn`."""

import re

import numpy as np

from connectors.files import terms
from connectors.files.cells import first_texts, is_text
from connectors.files.terms import term
from connectors.files.times.candidates import Candidates
from connectors.files.times.column import (
    COUNTS,
    PART_SECONDS,
    spaced,
)
from connectors.files.times.ranking import FIRST_ROWS
from connectors.files.times.statements import (
    stated_start,
    stated_times,
)
from connectors.readings.timestamps import (
    DAY,
    ORDERS,
    epoch_unit,
    is_time,
    parse_clock,
    parse_date,
    split_time,
)
from monitor.core.arrays import Floats

_UNITS = {name: PART_SECONDS[part] for part in ("hour", "minute", "second", "ms", "us")
          for name in terms.CALENDAR[part] if name not in ("mm", "he", *terms.CLOCK)}  # fmt: skip
_UNITS |= {"d": 86_400, "days": 86_400, "hrs": 3600, "mins": 60, "secs": 1, "ns": 1e-9}
_ELAPSED = re.compile(r"(elapsed(time)?|(?:rel|relative)time|timeoffset|time)([a-z]*)")
_MAYBE_ELAPSED = re.compile(r"(offset|(test|run|log|total)time|laufzeit|messzeit|t|x|)([a-z]*)")
DOUBTFUL = ("t", "ts", "data", "tid", "ora", "when", "sampled", "recorded", "logged", "temps")
"""Words for time that may as well name a tag."""


def style_of(table: Candidates, column: int, *, sure: bool) -> str:
    kinds, cells = table.kinds[column], table.head.columns[column]
    if kinds.is_numeric:
        return _number_style(table, column, sure=sure) if column in table.free else ""
    if not kinds.is_time and not (sure or (kinds.words and is_text(cells))):
        return ""
    texts = first_texts(cells[:100]) or first_texts(cells)
    if _are_clocks(table, texts, column):
        return "clock"
    return "text" if kinds.is_time else ""


def _are_clocks(table: Candidates, texts: list[str], column: int) -> bool:
    """Whether these are times of day with no date. 13.05.00 could be either."""
    clocks = [text for text in texts if parse_clock(text)]
    if len(clocks) <= 0.6 * len(texts):
        return False
    parts = [part for text in clocks if (part := split_time(text))]
    if 2 * sum(part[1] is not None for part in parts) > len(clocks):  # plainly a clock
        dates = {part[0] for part in parts if part[1] is not None and is_time(part[0])}
        return dates <= {"1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01"}
    titled = term(table.names[column]) in terms.CLOCK
    beside = any(
        0 <= c < len(table.names) and table.kinds[c].is_time for c in (column - 1, column + 1)
    )
    for order in ORDERS:
        days = [parse_date(text, order) for text in clocks]
        if None not in days and np.ptp(np.array(days)) < 31 * DAY * len(days):
            return titled and (beside or all(text.endswith("00") for text in clocks))
    return titled or beside


def _number_style(table: Candidates, column: int, *, sure: bool) -> str:
    """Return what the numbers count, if they are times."""
    name, title = term(table.names[column]), table.sheet.title(column)
    elapsed = _ELAPSED.fullmatch(name)
    titled = sure or (name in terms.TIME and name not in DOUBTFUL)
    titled |= bool(elapsed and elapsed[3] in ("", *_UNITS))
    maybe = _MAYBE_ELAPSED.fullmatch(name)
    counts = bool(name and maybe and (maybe[3] in _UNITS or not maybe[3])) or name in _UNITS
    likely = titled or terms.is_about_time(table.names[column]) or (not name and column == 0)
    if not (likely or counts or column < 3) or not len(numbers := table.numbers(column)):
        return ""
    style = _by_size(table, column, numbers, seconds_in_unit(title))
    steps = np.diff(numbers)
    steady = len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    if titled:
        return style
    if style == "elapsed":  # T may well be a temperature
        first = column == 0 and bool(seconds_in_unit(title)) and numbers[0] < steps[:1].sum() * 2
        stated = column < 2 and bool(stated_start(stated_times(table.sheet.remarks)))
        after = column > 0 and table.kinds[column - 1].is_time and name.startswith("offset")
        named = table.names[column] == "t" or (column == 0 and name in ("temps", "tid", "ora"))
        likely = named or (first and stated) or ((counts or likely) and (first or stated))
        return style if after or (steady and likely) else ""
    if likely:
        exact = style in ("epoch", "digits") or (steady and bool((numbers % 1).any()))
        exact |= style == "serial" and "date" in terms.words(table.names[column])
        return style if exact else ""
    alone = not any(kinds.is_time for kinds in table.kinds)
    if style == "digits":
        return style if alone and len(steps) > 1 and steps.any() and steps.min() >= 0 else ""
    return style if alone and column == 0 and style == "epoch" and _is_even(numbers) else ""


def _by_size(table: Candidates, column: int, numbers: Floats, unit: float | None) -> str:
    middle = float(np.median(numbers))
    if middle > 1.9e7:
        texts = first_texts(spaced(table.head.columns[column][:FIRST_ROWS]))
        if sum("-" in text and is_time(text) for text in texts) > 0.9 * len(texts):
            return "digits"
    for style, count in COUNTS.items():
        other_unit = count.seconds == 86_400 and unit not in (None, 86_400)
        if count.least < numbers.min() and middle < count.most and not other_unit:
            rare = style in ("datenum", "julian") and not (numbers % 1).any()
            return "elapsed" if rare else style
    counts = [style for style, c in COUNTS.items() if 1e8 < c.least < middle < c.most]
    return counts[0] if counts else "epoch" if middle > 1e8 else "elapsed"


def seconds_in_unit(title: str) -> float | None:
    """Return the seconds in the unit that a heading ends with."""
    last = (terms.words(title) or [""])[-1]
    joined = _ELAPSED.fullmatch(last)
    return _UNITS.get(joined[3] if joined else last)


def _is_even(numbers: Floats) -> bool:
    """Whether numbers rise evenly through times of our century."""
    steps = np.diff(numbers)
    if len(steps) < 2 or np.median(steps) <= 0:
        return False
    even = np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.9
    return bool(even) and 1e18 < float(numbers[0]) * epoch_unit(numbers[0]) < 4e18
