"""The archive's rows: `Samples` with a column for each tag, and some of plantwatch's own."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Literal

import numpy as np

from monitor.core.samples import Samples
from monitor.core.stored import pack, unpack

OWN = "plantwatch."
SCORE, ABNORMAL, LATE = f"{OWN}score", f"{OWN}abnormal", f"{OWN}late"
RECONCILED = f"{OWN}reconciled."
NO_ROWS = Samples((), np.empty(0, np.int64), np.empty((0, 0)))

_TAKEN = re.compile(r"_*(time\Z|plantwatch\.)")


@lru_cache(maxsize=64)
def columns_of(tags: tuple[str, ...]) -> tuple[str, ...]:
    """Name the tags' columns, apart from the archive's own.

    >>> columns_of(("F1", "time", "_time")), tag_of("_time")
    (('F1', '_time', '__time'), 'time')
    """
    return tuple(f"_{tag}" if _TAKEN.match(tag) else tag for tag in tags)


def tag_of(column: str) -> str:
    return column[1:] if _TAKEN.match(column) else column


def widen(samples: Samples, tags: tuple[str, ...]) -> Samples:
    """Select tags, of which those that the samples lack are missing."""
    if tags == samples.tags:
        return samples
    position = {tag: i for i, tag in enumerate(samples.tags)}
    padded = np.column_stack([samples.values, np.full(len(samples), np.nan)])
    return Samples(tags, samples.times, padded[:, [position.get(tag, -1) for tag in tags]])


def stack(blocks: Sequence[Samples], order: Literal["C", "F"] = "C") -> Samples:
    """Join blocks whose columns may differ. In the order "F", a file is written with no copy."""
    if not blocks:
        return NO_ROWS
    layouts = dict.fromkeys(block.tags for block in blocks)
    tags = tuple(dict.fromkeys(tag for layout in layouts for tag in layout))
    times = np.concatenate([block.times for block in blocks])
    values = np.empty((len(times), len(tags)), order=order)
    np.concatenate([widen(block, tags).values for block in blocks], out=values)
    return Samples(tags, times, values)


def to_chunk(rows: Samples, units: Mapping[str, str]) -> bytes:
    return pack({"columns": rows.tags, "times": rows.times, "values": rows.values, "units": units})


def from_chunk(chunk: bytes) -> tuple[Samples, dict[str, str]]:
    tree = unpack(chunk)
    return Samples(tuple(tree["columns"]), tree["times"], tree["values"]), tree["units"]
