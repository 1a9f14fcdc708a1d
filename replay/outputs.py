"""The files that a replay writes."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from monitor.core.times import iso
from monitor.pipeline import Outcome
from replay.background import background

_TIME = pa.timestamp("ns", "UTC")


@contextmanager
def recording(
    columns: Sequence[str], folder: Path, expectations: Sequence[str] = ()
) -> Iterator[Callable[[Outcome], None]]:
    """Give a function that adds an outcome to samples.parquet and events.jsonl.

    The expected values and bands are written too, if their columns are named.
    """
    columns = (*columns, *expectations)
    fields = [("time", _TIME), ("abnormal", pa.bool_()), *((c, pa.float64()) for c in columns)]
    schema = pa.schema(fields)
    # Statistics hardly repeat, so dictionaries and compression would cost time and save little.
    options = {"use_dictionary": False, "compression": "none", "write_statistics": ["time"]}
    (folder / "samples.parquet").unlink(missing_ok=True)  # ext4 flushes a file that is overwritten
    with (
        parquet.ParquetWriter(folder / "samples.parquet", schema, **options) as samples,
        (folder / "events.jsonl").open("w", encoding="utf-8") as events,
        background() as writer,
    ):
        writing = writer.submit(lambda: None)

        def record(outcome: Outcome) -> None:
            """Write on another core, one outcome at a time."""
            nonlocal writing
            writing.result()
            writing = writer.submit(write, outcome)

        def write(outcome: Outcome) -> None:
            events.writelines(f"{event.to_json()}\n" for event in outcome.events)
            if len(outcome.samples):
                table = [*outcome.table, *(outcome.expectations.T.copy() if expectations else ())]
                arrays = [
                    pa.array(outcome.samples.times, _TIME),
                    pa.array(outcome.abnormal > 0, mask=np.isnan(outcome.abnormal)),
                    *(pa.array(c, from_pandas=bool(np.isnan(c).any())) for c in table),
                ]
                samples.write_batch(pa.record_batch(arrays, schema=schema))

        yield record
        writing.result()


class Tally:
    """The counts of a replay."""

    def __init__(self) -> None:
        self.samples = self.abnormal = self.unknown = 0
        self.span: list[int] = []
        self.raised: Counter[str] = Counter()
        self.failures: dict[str, str] = {}

    def add(self, outcome: Outcome) -> None:
        if times := outcome.samples.times[[0, -1]].tolist() if len(outcome.samples) else None:
            self.span = [(self.span or times)[0], times[1]]
        self.samples += len(outcome.samples)
        self.abnormal += int((outcome.abnormal > 0).sum())
        self.unknown += int(np.isnan(outcome.abnormal).sum())
        self.raised.update(event.category for event in outcome.events if event.kind == "raised")
        self.failures.update((name, repr(error)) for name, error in outcome.failures)

    def summary(self) -> dict[str, Any]:
        return {
            "samples": self.samples,
            "from": iso(self.span[0]),
            "until": iso(self.span[1]),
            "abnormal": self.abnormal,
            "unknown": self.unknown,
            "alarms": dict(self.raised),
            "failed_stages": self.failures,
        }


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(f"{text}\n", encoding="utf-8")
