"""The order of a wide table's rows. They keep their places, unless these are plainly wrong."""

from collections.abc import Iterable, Iterator

import numpy as np

from connectors.files.counts import RowCounts
from connectors.files.disk_sort import DiskSort
from connectors.files.reader import Rows
from connectors.files.sheet import Sheet
from connectors.files.times.zones import Zone
from monitor.core.arrays import Ints
from monitor.core.times import SECOND
from monitor.stages.operation import GAP

_ROUND = (0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 180)
_ROUND_PERIODS = np.array([*_ROUND, 300, 600, 900, 1800, 3600, 7200, 14_400, 28_800, 86_400])


def round_period(seconds: float) -> float:
    """Return the nearest of the periods that people choose."""
    return float(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / seconds)).argmin()])


def usual_period(steps: Ints) -> float:
    """Return the middle step in seconds, without the digits that are only jitter."""
    middle = int(np.sort(steps)[(len(steps) - 1) // 2])
    if (steps == middle).mean() > 0.3:
        return middle / SECOND
    nearest = round_period(middle / SECOND)
    return nearest if abs(nearest * SECOND / middle - 1) < 0.05 else float(f"{middle / SECOND:.3g}")


def direction(times: Ints) -> str:
    """Say how a file's first rows run: "forward", "backward" or "shuffled"."""
    steps = np.diff(times)
    back, forth = int((steps < 0).sum()), int((steps > 0).sum())
    if back > 3 * forth:
        return "backward"
    return "shuffled" if back > 2 and 3 * back > forth else "forward"


def _taken(rows: Rows, chosen: slice | Ints) -> Rows:
    arrays = rows.times[chosen], rows.local[chosen], rows.values[chosen], rows.lines[chosen]
    return Rows(*arrays, rows.progress)


def _joined(blocks: list[Rows]) -> Rows:
    names = ("times", "local", "values", "lines")
    times, local, values, lines = (np.concatenate([getattr(b, n) for b in blocks]) for n in names)
    return Rows(times, local, values, lines, blocks[-1].progress)


def in_time_order(
    blocks: Iterable[Rows], way: str, zone: Zone, sheet: Sheet, row_counts: RowCounts
) -> Iterator[Rows]:
    """Yield rows with times in UTC, oldest first."""
    if way != "forward":
        blocks = _sorted(blocks, way, zone)
    held: Rows | None = None
    last: int | None = None
    for block in blocks:
        block.times = zone.to_utc(block.times, block.local)
        block = _mended(block, sheet, row_counts)  # noqa: PLW2901
        if held and block.times[0] < held.times[-1]:
            both = _mended(_joined([held, block]), sheet, row_counts)
            size = len(held.times)
            held, block = _taken(both, slice(size)), _taken(both, slice(size, None))  # noqa: PLW2901
        if held:
            last = _remark(held, last, sheet, row_counts)
            yield held
        held = block
    if held:
        _remark(held, last, sheet, row_counts)
        yield held


def _sorted(blocks: Iterable[Rows], way: str, zone: Zone) -> Iterator[Rows]:
    sort: DiskSort | None = None
    for rows in blocks:
        if sort is None:
            fields = [(name, "i8") for name in ("place", "time", "local", "line")]
            sort = DiskSort(np.dtype([*fields, ("values", "f8", rows.values.shape[1:])]), "place")
        records = np.empty(len(rows.times), sort.dtype)
        if way == "backward":
            records["place"] = -np.arange(sort.count, sort.count + len(records))
            records["time"], records["local"] = rows.times, rows.local
        else:
            records["place"] = records["time"] = zone.to_utc(rows.times, rows.local)
            records["local"] = False
        records["line"], records["values"] = rows.lines, rows.values
        sort.add(records)
    done = 0
    for window in sort.windows() if sort else ():
        share = (done := done + len(window)) / (sort.count if sort else 1)
        times, values, lines = (window[name].copy() for name in ("time", "values", "line"))
        yield Rows(times, window["local"] > 0, values, lines, share)


def _mended(rows: Rows, sheet: Sheet, row_counts: RowCounts) -> Rows:
    """Sort rows that were written a little early or late, and fit the holes that they left."""
    steps = np.diff(rows.times)
    if not (steps < 0).any():
        return rows
    order = np.argsort(rows.times, kind="stable")
    moved = order != np.arange(len(order))
    after = np.diff(rows.times[order])
    near = after[moved[1:] & moved[:-1]]
    if not len(near) or near.min() == 0 or near.max() > GAP * np.median(after):
        return rows  # a clock was set back, or one time is wild
    row_counts.remark("reordered", moved.sum(), sheet.place(rows.lines[moved.argmax()]))
    return _taken(rows, order)


def _remark(rows: Rows, last: int | None, sheet: Sheet, row_counts: RowCounts) -> int:
    steps = np.diff(rows.times, prepend=rows.times[0] - 1 if last is None else last)
    if steps.min() <= 0:
        for reason, odd in (("repeated_time", steps == 0), ("backwards", steps < 0)):
            row_counts.remark(reason, odd.sum(), sheet.place(rows.lines[odd.argmax()]))
    return int(rows.times[-1])
