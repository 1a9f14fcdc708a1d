"""Choosing a stretch of a table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import iso, to_nanoseconds


@dataclass(frozen=True)
class Selection:
    """Rows and times, each from its start up to but not including its end."""

    rows: slice
    since: int | None
    until: int | None

    @classmethod
    def parse(
        cls, rows: str | None, since: str | datetime | None, until: str | datetime | None, zone: str
    ) -> "Selection":
        return cls(_rows(rows or ":"), _time(since, zone), _time(until, zone))

    def apply(
        self, blocks: Iterable[Samples], *, timed: bool = True
    ) -> Iterator[tuple[int, Samples]]:
        """Yield the chosen part of each block, with the number of its first row."""
        end, found, span = 0, False, np.zeros(0, np.int64)
        for block in blocks:
            numbers = np.arange(end, end := end + len(block))
            keep = numbers >= self.rows.start
            if self.rows.stop is not None:
                keep &= numbers < self.rows.stop
            if self.since is not None:
                keep &= block.times >= self.since
            if self.until is not None:
                keep &= block.times < self.until
            if keep.any():
                found = True
                yield int(numbers[keep.argmax()]), block if keep.all() else block[keep]
            if found and self.rows.stop is not None and end >= self.rows.stop:
                return
            span = np.concatenate([span, block.times])[[0, -1]]
        if not found:
            times = f"from {iso(span[0])} to {iso(span[1])}" if timed else "and no times"
            raise InputError(
                "No row of the data lies within --rows, --from and --until. It has "
                f"{end:,} rows, {times}."
            )


def _rows(text: str) -> slice:
    start, colon, stop = (part.strip() for part in text.partition(":"))
    if not colon or not all(part.isdecimal() for part in (start, stop) if part):
        raise InputError(
            f"{text!r} is not a range of rows. Write it like 0:400, or 400: for the rest."
        )
    return slice(int(start or 0), int(stop) if stop else None)


def _time(moment: str | datetime | None, zone: str) -> int | None:
    if moment is None:
        return None
    try:
        parsed = datetime.fromisoformat(moment.strip()) if isinstance(moment, str) else moment
    except ValueError:
        raise InputError(f"{moment!r} is not a time. Write it like '2025-03-12 20:00'.") from None
    return to_nanoseconds(parsed if parsed.tzinfo else parsed.replace(tzinfo=ZoneInfo(zone)))
