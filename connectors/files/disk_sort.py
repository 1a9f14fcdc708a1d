"""Sorting more records than memory holds."""

import io
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Ints

Records = NDArray[Any]

RUN_BYTES = 2**22
_MARKS = 512  # in each run


class DiskSort:
    """Records in sorted runs in a temporary file, which come back in the order of one field.

    Records that are equal in that field keep the order in which they were added.
    """

    def __init__(self, dtype: np.dtype[Any], field: str) -> None:
        self.dtype, self._field = dtype, field
        self._size = max(RUN_BYTES // dtype.itemsize, 4)
        self._stride = max(self._size // _MARKS, 1)
        self._waiting: list[Records] = []
        self._held = 0
        self._runs: list[tuple[int, int, Ints]] = []  # the place, the length and some keys
        self._file: IO[bytes] | None = None
        self.count = 0

    def add(self, records: Records) -> None:
        self._waiting.append(records)
        self._held += len(records)
        self.count += len(records)
        if self._held >= self._size:
            self._write()

    def _sorted(self, parts: list[Records]) -> Records:
        records = np.concatenate(parts) if parts else np.zeros(0, self.dtype)
        return records.take(records[self._field].argsort(kind="stable"))

    def _write(self) -> None:
        records, self._waiting, self._held = self._sorted(self._waiting), [], 0
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            place = self._file.seek(0, io.SEEK_END)
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"Cannot sort the rows in {tempfile.gettempdir()}: {error.strerror}. "
                "Name a folder with more room in TMPDIR."
            ) from None
        keys = records[self._field]
        self._runs.append((place, len(keys), np.append(keys[:: self._stride], keys[-1])))

    def windows(self) -> Iterator[Records]:
        """Yield all records in order. Those with equal keys come in the same window."""
        if self._file is None:
            if self._held:
                yield self._sorted(self._waiting)
            return
        if self._held:
            self._write()
        marks = np.sort(np.concatenate([keys for _, _, keys in self._runs]))
        edges = np.unique(np.append(marks[:: _MARKS // 2], marks[-1] + 1))
        spans = np.array([keys[[0, -1]] for _, _, keys in self._runs])
        for low, high in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
            runs = np.flatnonzero((spans[:, 0] < high) & (spans[:, 1] >= low)).tolist()
            yield self._sorted([self._read(self._file, run, low, high) for run in runs])

    def _read(self, file: IO[bytes], run: int, low: int, high: int) -> Records:
        place, length, keys = self._runs[run]
        first, last = np.searchsorted(keys, [low, high]).tolist()
        start, stop = max(first - 1, 0) * self._stride, min(last * self._stride, length)
        file.seek(place + start * self.dtype.itemsize)
        records = np.frombuffer(file.read((stop - start) * self.dtype.itemsize), self.dtype)
        return records[slice(*np.searchsorted(records[self._field], [low, high]))].copy()
