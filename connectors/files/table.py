"""One or more files as a stream of samples."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from monitor.errors import InputError
from monitor.plant import Plant
from monitor.samples import Samples
from monitor.times import SECOND

UNTIMED_START = 946_684_800 * SECOND  # 2000-01-01, for files with no time column
TEP_TAGS = (*(f"XMEAS_{i}" for i in range(1, 42)), *(f"XMV_{i}" for i in range(1, 12)))


class Table:
    """Samples in files, read a block at a time."""

    def __init__(self, samples: Samples, period: float | None) -> None:
        self._samples = samples
        self.tags = samples.tags
        self.period = period
        """The usual step between samples in seconds, if the files tell it."""
        self.units: dict[str, str] = {}
        """Engineering units, where the files give them."""
        self.progress = 0.0
        """The share that `blocks` has read."""

    def blocks(self) -> Iterator[Samples]:
        for start in range(0, len(self._samples), 16_384):
            self.progress = min(1.0, (start + 16_384) / len(self._samples))
            yield self._samples[start : start + 16_384]

    def summary(self) -> dict[str, Any]:
        """Return JSON about what `blocks` has read, with sentences for the user in "notes"."""
        return {"rows": len(self._samples), "notes": []}


def open_table(paths: Sequence[Path], plant: Plant) -> Table:
    """Open files as one stream. The plant says how to read them, and may leave its tags open."""
    path = paths[0]
    if not path.is_file():
        raise InputError(f"{path}: There is no such file.")
    if path.suffix == ".dat":
        values = np.loadtxt(path)
        values = values if values.shape[1] == len(TEP_TAGS) else values.T
        times = UNTIMED_START + np.arange(len(values)) * round(
            (plant.sample_period or 180) * SECOND
        )
        return Table(Samples(TEP_TAGS, times, values), 180.0)
    table = parquet.read_table(path) if path.suffix == ".parquet" else csv.read_csv(path)
    tags = tuple(
        field.name
        for field in table.schema
        if (pa.types.is_floating(field.type) or pa.types.is_integer(field.type))
        and field.name not in plant.input.ignore
    )
    values = np.column_stack([table[tag].to_numpy().astype(float) for tag in tags])
    if not pa.types.is_timestamp(table.schema[0].type):
        times = UNTIMED_START + np.arange(len(values)) * round(plant.period * SECOND)
        return Table(Samples(tags, times, values), None)
    samples = Samples(tags, table[0].to_numpy().astype("datetime64[ns]").astype(np.int64), values)
    return Table(samples, samples.period())
