"""Data that several benchmarks use."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks import ROOT, SHARED
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from replay.studies.tep import read_run

RELEASE = "bf35588"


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


def release(folder: Path) -> Path:
    """Unpack the source of the release that figures are compared with."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(source := folder / RELEASE, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
    return source


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """At the peak."""
    processor: float
    """Seconds on all cores together, which other work on the machine changes less."""


def cost_of(*arguments: object, source: Path = ROOT, cache: Path | None = None) -> Cost:
    """Run the command line of a source tree, perhaps with its own folder for compiled code."""
    # The peak of a child starts at its parent's size, so a small launcher stands between.
    launcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_maxrss / 1024, used.ru_utime + used.ru_stime)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "plantwatch"]
    environment = os.environ | {"PYTHONPATH": str(source)}
    environment |= {"NUMBA_CACHE_DIR": str(cache)} if cache else {}
    start = time.perf_counter()
    used = subprocess.check_output([*command, *map(str, arguments)], cwd=source, env=environment)
    return Cost(time.perf_counter() - start, *map(float, used.split()))


def measured(*arguments: object) -> tuple[float, float]:
    """Run the command line, and return its seconds and its peak memory in MB."""
    return cost_of(*arguments)[:2]


def least(costs: list[Cost]) -> Cost:
    return Cost(*map(min, zip(*costs, strict=True)))
