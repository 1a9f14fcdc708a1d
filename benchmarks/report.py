"""The replay report: its size, what its thinning keeps, and what it costs."""

import json
import re
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import parquet

from benchmarks import Figure, best_times
from benchmarks._data import measured, synthetic, write_parquet
from monitor.fitting import fit_model
from monitor.plant import Plant

SPIKES, UPSETS = 200, 2000


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from long_replay(Path(folder), 1_000_000 if quick else 10_000_000)
        yield from wide_replay(Path(folder), 125 if quick else 500)


def charts_in(report: Path) -> list[dict[str, Any]]:
    text = report.read_text(encoding="utf-8").partition("<body")[2].partition("<script>")[0]
    *charts, frame = map(json.loads, re.findall(r'application/json"[^>]*>(.*?)</script>', text))
    return [chart | {"x": frame["axes"][chart["x"]]} if "x" in chart else chart for chart in charts]


def replayed(folder: Path, *options: str) -> tuple[float, float]:
    return measured("replay", folder / "data.parquet", "-m", folder / "m", "-o", folder, *options)


def slowing(folder: Path) -> float:
    both = partial(replayed, folder, "--no-report"), partial(replayed, folder)
    plain, reported = best_times(*both, repeats=2)
    return reported / plain


def prepare(folder: Path, tags: int, rows: int, upsets: int) -> np.ndarray:
    """Write a model and data with upsets and lone spikes, and return the spikes' rows."""
    model = fit_model(Plant(sample_period=1, robust=False), synthetic(tags, 6000))
    (folder / "m").write_bytes(model.to_bytes())
    stream, rng = synthetic(tags, rows, 1), np.random.default_rng(2)
    for start in rng.integers(rows - 20, size=upsets):
        stream.values[start : start + 20, rng.integers(tags)] += 3
    spikes = np.arange(SPIKES) * (rows // SPIKES) + rng.integers(rows // SPIKES // 2, size=SPIKES)
    stream.values[spikes, rng.integers(tags, size=SPIKES)] += rng.uniform(8, 20, SPIKES)
    write_parquet(stream, folder / "data.parquet")
    return spikes


def long_replay(folder: Path, rows: int) -> Iterator[Figure]:
    spikes = prepare(folder, 8, rows, UPSETS)
    replayed(folder, "--rows", ":20000")  # compiles
    _, half = replayed(folder, "--rows", f":{rows // 2}")
    _, memory = replayed(folder)
    alarms = sum(json.loads((folder / "summary.json").read_text())["alarms"].values())
    size = (folder / "report.html").stat().st_size / 1e6
    yield Figure(f"report of {rows:,} samples and {alarms:,} alarms: MB", size, at_most=10)
    times = parquet.read_table(folder / "samples.parquet", columns=["time"])["time"].to_numpy()
    at, kept = times[spikes].astype(np.int64) // 10**6, []
    for chart in charts_in(folder / "report.html"):
        if chart["kind"] == "trend" and chart.get("linked"):
            name = chart["title"].replace("Process score", "process.score")
            true = parquet.read_table(folder / "samples.parquet", columns=[name])[name].to_numpy()
            # A bin is two points, its lowest and then its highest, at its first and last times.
            highest = np.searchsorted(chart["x"], at) | 1
            drawn = np.array(chart["series"][0]["y"], float)[highest]
            kept += list(drawn >= 0.999 * true[spikes])
    title = f"of {SPIKES} lone spikes in {len(kept) // SPIKES} charts: percent drawn at full height"
    yield Figure(title, 100 * float(np.mean(kept)), at_least=100)
    yield Figure("replay with the report: times as long as without", slowing(folder), at_most=1.5)
    yield Figure(
        "replay with the report, twice the rows: times the memory", memory / half, None, 1.1
    )


def wide_replay(folder: Path, tags: int) -> Iterator[Figure]:
    prepare(folder, tags, 10_000, 40)
    ratio = slowing(folder)
    size = (folder / "report.html").stat().st_size / 1e6
    yield Figure(f"report of {tags} tags: MB", size, at_most=10)
    yield Figure(f"replay of {tags} tags with the report: times as long", ratio, None, 1.5)
