"""Choosing among a table's clocks, by their names and their first rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from connectors.files import terms
from connectors.files.sheet import Batch
from connectors.files.terms import term
from connectors.files.times.column import (
    NO_TIME,
    TimeColumn,
)
from connectors.readings.timestamps import (
    DAY,
    ORDERS,
)
from monitor.core.arrays import Ints
from monitor.core.samples import fold

FIRST_ROWS = 500
_LATER = {
    *("end", "ende", "stop", "fin", "bis", "server", "received", "uploaded", "inserted"),
    *("updated", "modified", "exported", "max", "min", "peak"),
}
"""Words for a time other than that of the measurement, or its start."""


def first_times(
    time: TimeColumn, head: Batch, count: int = FIRST_ROWS, *, whole: bool = False
) -> Ints:
    """Return the first rows' times, in whichever order of day and month reads most of them.

    Unreadable ones are left out, unless the result is to be `whole`.
    """
    rows, found = head[:count], []
    for order in ORDERS:
        found.append(replace(time).read(rows, order, "point")[0])
        if time.style != "text" or (found[-1] != NO_TIME).all():
            break
    best = max(found, key=lambda times: int((times != NO_TIME).sum()))
    return np.where(best == NO_TIME, 0, best) if whole else best[best != NO_TIME]


def is_coarse(time: TimeColumn, head: Batch) -> bool:
    """Whether a column is too coarse to be the rows' clock, as the date of a calibration is."""
    times = first_times(time, head)
    different = len(np.unique(times))
    if different < len(times) and not (times % DAY).any() and not time.relative:
        return True
    return different == 1 < len(times) and term(time.name) not in terms.TIME


def _is_utc(time: TimeColumn) -> bool:
    words = terms.words(time.name)
    return bool({"utc", "gmt"} & {*words}) or "utc" in term(time.name)


def best_time(times: Sequence[TimeColumn], head: Batch, wanted: str | None = None) -> TimeColumn:
    def rank(time: TimeColumn) -> tuple[bool, ...]:
        read = first_times(time, head)
        steps = np.diff(read)
        return (
            fold(time.name) != fold(wanted or "\0"),
            is_coarse(time, head),
            time.relative,
            2 * len(read) < min(len(head.lines), FIRST_ROWS),
            bool({*terms.words(time.name)} & _LATER),
            term(time.name) not in (*terms.TIME, "") and not _is_utc(time),
            bool(min((steps < 0).sum(), (steps > 0).sum()) > len(steps) / 4),
            not _is_utc(time),
        )

    return min(times[:20], key=rank) if len(times) > 1 else times[0]
