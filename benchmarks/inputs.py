"""Reading files and decoding messages."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import Figure, best_times
from benchmarks._data import measured
from connectors.files import open_table
from connectors.files.writing import write_table
from connectors.payloads import Decoder, Message
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.plant import Plant
from plantwatch.api.fit import fit


def _blocks(rows: int, width: int) -> Iterator[Samples]:
    random, tags = np.random.default_rng(0), tuple(f"F{i}" for i in range(width))
    for start in range(0, rows, 100_000):
        steps = np.arange(start, min(start + 100_000, rows))
        values = random.normal(100, 5, (len(steps), 1)) + random.normal(0, 1, (len(steps), width))
        yield Samples(tags, (1_741_809_600 + steps) * SECOND, values.round(3))


def _write(path: Path, rows: int, width: int) -> Path:
    write_table(_blocks(rows, width), next(_blocks(1, width)).tags, {}, path)
    return path


def _speed(folder: Path, rows: int) -> Figure:
    path = _write(folder / "clean.csv", rows, 20)

    def read() -> None:
        assert sum(map(len, open_table([path], Plant()).blocks())) == rows

    ours, theirs = best_times(read, lambda: csv.read_csv(path))
    return Figure("Reading a clean CSV, over pyarrow's time", ours / theirs, at_most=1.5)


def _memory(folder: Path, rows: int) -> Iterator[Figure]:
    model = folder / "model"
    fit(_write(folder / "normal.parquet", 5000, 4), output=model)
    for suffix in ("csv", "parquet"):
        peaks = []
        for size in (1000, rows, 10 * rows):  # the first run compiles, if anything is to compile
            path = _write(folder / f"long.{suffix}", size, 4)
            peaks.append(measured("replay", path, "-m", model, "-o", folder / "out")[1])
        name = f"Peak memory of replay from {suffix}, {10 * rows:,} rows over {rows:,}"
        yield Figure(name, peaks[2] / peaks[1], at_least=0.8, at_most=1.2)


def _write_layout(path: Path, layout: str, rows: int) -> Path:
    """Write `rows` times of ten tags."""
    block = Samples.join(list(_blocks(rows, 10)))
    times, tags = pa.array(block.times, pa.timestamp("ns")).cast(pa.timestamp("s")), block.tags
    if layout == "newest first":
        table = pa.table([times, *block.values.T], ["time", *tags])[::-1]
    elif layout == "pairs":
        columns = [one for values in block.values.T for one in (times, values)]
        table = pa.table(columns, [name for tag in tags for name in ("time", tag)])
    else:
        order = "F" if layout == "long by tag" else "C"
        row, tag = (numbers.ravel(order) for numbers in np.indices(block.values.shape))
        fields, devices = pa.array(tags).take(tag // 2), pa.array(["east", "west"]).take(tag % 2)
        columns = [times.take(row), devices, fields, block.values.ravel(order)]
        table = pa.table(columns, ["time", "device", "tag", "value"])
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
    return path


def _growth(folder: Path, rows: int) -> Iterator[Figure]:
    """Compare a file with one ten times as long. The time to start is taken off both."""
    for layout in ("long by time", "long by tag", "pairs", "newest first"):
        runs = []
        for size, repeats in ((10, 3), (rows, 3), (10 * rows, 2)):
            command = (
                "convert",
                _write_layout(folder / "in.csv", layout, size),
                "-o",
                folder / "out.parquet",
            )
            runs.append(np.min([measured(*command) for _ in range(repeats)], axis=0))
        (start, _), (short, low), (long, high) = runs
        name = f"{layout}, {100 * rows:,} values over {10 * rows:,}"
        yield Figure(f"Time to convert, {name}", (long - start) / (short - start), at_most=12)
        yield Figure(f"Peak memory of convert, {name}", high / low, at_most=1.2)


def _decoding(count: int) -> Figure:
    samples = next(_blocks(count, 33))
    plant = Plant.parse({"tags": {tag: {} for tag in samples.tags}})
    messages = []
    for time, row in zip(samples.times.tolist(), samples.values.tolist(), strict=True):
        fields = {"timestamp": iso(time), **dict(zip(samples.tags, row, strict=True))}
        messages.append(Message("samples", json.dumps(fields).encode(), time))

    def decode() -> None:
        decoder = Decoder(plant)
        for message in messages:
            decoder.feed(message)
        assert len(decoder.take()) == count

    ours, theirs = best_times(decode, lambda: sum(len(json.loads(m.payload)) for m in messages))
    return Figure("Flat messages of 33 tags to samples, over json.loads alone", ours / theirs)


def run(quick: bool) -> Iterator[Figure]:
    yield _decoding(5000 if quick else 20_000)
    with tempfile.TemporaryDirectory() as name:
        yield _speed(Path(name), 300_000 if quick else 1_000_000)
        yield from _growth(Path(name), 100_000 if quick else 200_000)
        yield from _memory(Path(name), 200_000 if quick else 1_000_000)
