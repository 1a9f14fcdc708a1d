"""One Parquet file of the archive. Its footer says what it holds, so there is no index to lose."""

import base64
import io
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from connectors.storage.rows import widen
from connectors.storage.schema import flush_folder
from monitor.core.arrays import Floats, Ints
from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.stored import pack, unpack
from monitor.core.times import to_datetime

BINS = 32  # of a file's outline, from which a chart of a long period is drawn

_KEY = b"plantwatch"
_NAME = re.compile(r"\d{8}T\d{6}Z-(\d+)\.parquet")


class File(NamedTuple):
    """What the folder says of a file."""

    number: int
    """That of its first chunk, which is about when that was written, in nanoseconds."""
    path: str
    size: int
    written: int


@dataclass(frozen=True)
class Segment:
    """What a file's footer says."""

    file: File
    session: str
    """That of the store that its rows came through."""
    last_chunk: int
    rows: int
    columns: dict[str, int]
    units: dict[str, str]
    first: int
    last: int
    spans: Ints
    """The first and last time in each bin of the outline."""
    extremes: Floats
    """For each column and bin, the lowest and the highest value."""

    def read(self, columns: Sequence[str] | None = None) -> Samples:
        """Return the rows that the footer told of, though the file may have more by now."""
        from pyarrow import ArrowException, parquet

        wanted = tuple(self.columns if columns is None else columns)
        present = tuple(name for name in wanted if name in self.columns)
        try:
            with parquet.ParquetFile(self.file.path, page_checksum_verification=True) as file:
                # By position, since pyarrow takes a dot in a name for a level of nesting.
                places = [0, *(1 + self.columns[name] for name in present)]
                table = file.reader.read_all(places, use_threads=False).slice(0, self.rows)
        except FileNotFoundError:
            raise
        except (ArrowException, OSError) as error:
            raise InputError(f"{self.file.path}: It is damaged: {error}") from None
        values = np.empty((len(present), len(table)))
        for place, row in enumerate(values, 1):
            row[:] = table[place].to_numpy()
        return widen(Samples(present, table[0].to_numpy().view(np.int64), values.T), wanted)


def files(folder: Path) -> list[File]:
    """List a folder's files in the order in which they were begun."""
    found = []
    try:
        with os.scandir(folder) as listed:
            entries = list(listed)
    except (FileNotFoundError, NotADirectoryError):
        return []
    for entry in entries:
        try:
            if name := _NAME.fullmatch(entry.name):
                facts = entry.stat()
                found.append(File(int(name[1]), entry.path, facts.st_size, facts.st_mtime_ns))
        except FileNotFoundError:
            continue
    return sorted(found)


def new_path(folder: Path, time: int, number: int) -> Path:
    return folder / f"{to_datetime(time):%Y%m%dT%H%M%SZ}-{number}.parquet"


@lru_cache(maxsize=4096)
def describe(file: File) -> Segment:
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(file.path) as opened:
            footer = opened.metadata
        tree = unpack(base64.b64decode((footer.metadata or {})[_KEY]))
    except FileNotFoundError:
        raise
    except (ArrowException, OSError, KeyError, ValueError, InputError) as error:
        raise InputError(f"{file.path}: It is damaged: {error}") from None
    return Segment(
        file,
        tree["session"],
        tree["last_chunk"],
        footer.num_rows,
        {name: place for place, name in enumerate(tree["columns"])},
        tree["units"],
        int(tree["spans"].min()),
        int(tree["spans"].max()),
        tree["spans"],
        tree["extremes"],
    )


def encode(rows: Samples, units: Mapping[str, str], session: str, last_chunk: int) -> bytes:
    import pyarrow as pa
    from pyarrow import parquet

    columns = np.ascontiguousarray(rows.values.T)
    spans, extremes = _outline(rows.times, columns)
    about = {"session": session, "last_chunk": last_chunk, "columns": rows.tags, "units": units}
    footer = pack({**about, "spans": spans, "extremes": extremes})
    arrays = [pa.array(column, from_pandas=True) for column in columns]
    table = pa.table(
        [pa.array(rows.times, pa.timestamp("ns", "UTC")), *arrays], ["time", *rows.tags]
    )
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": ["time"]}
    sink = io.BytesIO()
    with parquet.ParquetWriter(
        sink, table.schema, store_schema=False, write_page_checksum=True, **options
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({_KEY: base64.b64encode(footer)})
    return sink.getvalue()


def write(path: Path, data: bytes) -> None:
    """Put a file in place in one step. Readers of a folder pass over a name with a dot first."""
    draft = path.with_name(".draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    flush_folder(path.parent)


def _outline(times: Ints, columns: Floats) -> tuple[Ints, Floats]:
    if (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        times, columns = times[order], columns[:, order]
    count = min(BINS, 1 + len(times) // 32)
    even = np.linspace(0, len(times), count, endpoint=False).astype(np.int64)
    # A bin ends at each of the longest gaps too, so that a chart draws no line through them.
    steps = np.diff(times)
    gaps = np.argsort(steps)[-count:]
    gaps = gaps[steps[gaps] > np.median(steps) * max(10, len(times) / count)] if len(gaps) else gaps
    starts = np.union1d(even, gaps + 1)
    spans = np.column_stack([times[starts], times[np.append(starts[1:], len(times)) - 1]])
    extremes = [pick.reduceat(columns, starts, axis=1) for pick in (np.fmin, np.fmax)]
    largest = np.finfo(np.float32).max
    return spans, np.stack(extremes, axis=2).clip(-largest, largest).astype(np.float32)
