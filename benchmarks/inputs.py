"""Reading files and decoding messages."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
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
        yield from _memory(Path(name), 200_000 if quick else 1_000_000)
