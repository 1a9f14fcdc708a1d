"""Units of hundreds of tags, beside the release: a replay with missing cells, and a long fit."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyarrow import parquet

from benchmarks import ROOT, Figure
from benchmarks._data import cost_of, least, release, synthetic, write_parquet
from monitor.core.arrays import Bools
from monitor.core.samples import Samples

EVERY, LENGTH = 2000, 100  # samples from one fault to the next, and in each


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sources = ROOT, release(folder)
        yield from replaying(folder, sources, 20_000 if quick else 100_000, 1 if quick else 2)
        yield from fitting(folder, sources, 10_000 if quick else 100_000)


def spoiled(rows: int) -> tuple[Samples, Bools, Bools]:
    """Return 300 tags with 5% of cells missing, the rows of some steps, and those far from any."""
    samples, rng = synthetic(300, rows, 1), np.random.default_rng(0)
    for start in range(EVERY // 2, rows, EVERY):
        samples.values[start : start + LENGTH, rng.integers(300)] += rng.uniform(1, 3)
    samples.values[rng.random(samples.values.shape) < 0.05] = np.nan
    age = (np.arange(rows) - EVERY // 2) % EVERY
    return samples, age < LENGTH, age >= 3 * LENGTH


def replaying(folder: Path, sources: tuple[Path, Path], rows: int, turns: int) -> Iterator[Figure]:
    samples, faulty, normal = spoiled(rows)
    history = write_parquet(synthetic(300, 6000), folder / "history.parquet")
    data = write_parquet(samples, folder / "data.parquet")
    short = write_parquet(samples[:EVERY], folder / "short.parquet")
    commands = []
    for side, source in enumerate(sources):
        cost_of("fit", history, "-o", model := folder / f"{side}.model", source=source)
        commands.append(("-m", model, "-o", folder / str(side), "--no-report"))
        cost_of("replay", short, *commands[side], source=source)  # which compiles
    costs = [
        [cost_of("replay", data, *commands[side], source=sources[side]) for side in (0, 1)]
        for _ in range(turns)
    ]
    ours, theirs = (least([turn[side] for turn in costs]) for side in (0, 1))
    what = f"replay of 300 tags by {rows:,} rows, 5% missing"
    yield Figure(f"{what}: seconds", ours.seconds)
    yield Figure(f"{what}: times as fast as the release", theirs.seconds / ours.seconds, 3)
    yield Figure("the same in processor time", theirs.processor / ours.processor)
    found, before = (
        parquet.read_table(folder / f"{side}/samples.parquet")["abnormal"].to_numpy().astype(bool)
        for side in (0, 1)
    )
    yield Figure("its steps, the release: detection %", bar := 100 * before[faulty].mean())
    yield Figure("its steps, the release: false alarms %", 100 * before[normal].mean())
    yield Figure("its steps: detection %", 100 * found[faulty].mean(), at_least=bar)
    yield Figure("its steps: false alarms %", 100 * found[normal].mean(), at_most=1)


def fitting(folder: Path, sources: tuple[Path, Path], rows: int) -> Iterator[Figure]:
    command = "fit", write_parquet(synthetic(500, rows), folder / "wide.parquet")
    ours, theirs = (cost_of(*command, "-o", folder / "wide.model", source=s) for s in sources)
    half = cost_of(*command, "--rows", f":{rows // 2}", "-o", folder / "wide.model")
    what = f"fit of 500 tags by {rows:,} rows"
    yield Figure(f"{what}: peak MB", ours.megabytes)
    yield Figure(f"{what}: seconds", ours.seconds)
    yield Figure("its memory ÷ the release's", ours.megabytes / theirs.megabytes, at_most=0.5)
    yield Figure("its time ÷ the release's", ours.seconds / theirs.seconds, at_most=1)
    yield Figure("the same in processor time", ours.processor / theirs.processor)
    yield Figure("fit of twice the rows: times as long", ours.seconds / half.seconds, at_most=2.3)
