"""Data that several benchmarks use."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks import SHARED
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from replay.studies.tep import read_run


def tep_run(name: str) -> Samples:
    return read_run(SHARED / "data" / name)


def normal_runs() -> list[Samples]:
    return [read_run(path) for path in sorted(SHARED.glob("data/tep-normal/*.csv"))]


def synthetic(tags: int, rows: int, seed: int = 0) -> Samples:
    """Normal operation of one plant, whose tags follow a few wandering causes."""
    rng, causes = np.random.default_rng(seed), max(2, tags // 4)
    mixing = np.random.default_rng(99).normal(size=(causes, tags)) / np.sqrt(causes)
    values = lfilter([0.6], [1, -0.8], rng.normal(size=(rows, causes)), axis=0) @ mixing
    for start in range(0, rows, 10_000):
        part = values[start : start + 10_000]
        part += 0.3 * rng.normal(size=part.shape)
    times = (1_700_000_000 + np.arange(rows)) * SECOND
    return Samples(tuple(f"tag{j}" for j in range(tags)), times, values)


def write_parquet(samples: Samples, path: Path) -> Path:
    import pyarrow as pa
    from pyarrow import parquet

    columns = {"time": pa.array(samples.times, pa.timestamp("ns", "UTC"))}
    columns |= dict(zip(samples.tags, samples.values.T, strict=True))
    parquet.write_table(pa.table(columns), path)
    return path


def measured(*arguments: object) -> tuple[float, float]:
    """Run the command line, and return its seconds and its peak memory in MB."""
    # The peak of a child starts at its parent's size, so a small launcher stands between.
    launcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "plantwatch"]
    start = time.perf_counter()
    peak = subprocess.check_output([*command, *map(str, arguments)])
    return time.perf_counter() - start, int(peak) / 1024
