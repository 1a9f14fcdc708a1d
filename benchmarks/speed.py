"""The speed of the CPC loop and of replay, and how they grow."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import Figure, best_times
from benchmarks._data import measured, synthetic, write_parquet
from monitor.core.arrays import Floats
from monitor.fitting import fit_model
from monitor.methods.multivariate.cpc import Window, sliding
from monitor.methods.multivariate.pca import Projection, project
from monitor.pipeline import Pipeline
from monitor.plant import Plant

WINDOW = 50


def recompute_each_window(scores: Floats, reference: Floats, eigenvalues: Floats) -> None:
    """CPC in plain NumPy, from the window up, for each sample."""
    for end in range(WINDOW, len(scores)):
        window = scores[end - WINDOW : end]
        correlations = np.abs(np.corrcoef(window, rowvar=False)).sum(axis=0)
        change = np.abs(window.mean(axis=0)) / np.sqrt(eigenvalues) * correlations
        change += np.abs(window.T @ window - reference).sum(axis=0) / (WINDOW - 1)
        order = np.argsort(-change)
        chosen = order[: np.searchsorted(np.cumsum(change[order]), 0.7 * change.sum()) + 1]
        (window[-1, chosen] ** 2 / eigenvalues[chosen]).sum()


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from against_numpy(Path(folder), 200_000 if quick else 2_000_000)
        yield from in_tags()


def against_numpy(folder: Path, rows: int) -> Iterator[Figure]:
    model, stream = fit_model(Plant(sample_period=1), synthetic(33, 5000)), synthetic(33, rows, 1)
    (folder / "m.model").write_bytes(model.to_bytes())
    learned = model.learned["modes"][""]["stages"]["cpc"]
    projection, window = Projection(**learned["projection"]), Window.holding(learned["reference"])
    scores, supplied = project(stream.values[: 5000 + WINDOW], projection)
    fixed = window.products.copy(), projection.eigenvalues
    slide, out = sliding(window, *fixed, 0.7, learned["limits"])[1], np.empty((3, len(scores)))

    # Each runs for seconds, like the replay, so that none can slip into a lull of the machine.
    def plain() -> None:
        for _ in range(10):
            recompute_each_window(scores, *fixed)

    def loop() -> None:
        for _ in range(1000):
            slide.run(scores, supplied, out)

    def replay(path: Path) -> None:
        measured(
            "replay", path, "-m", folder / "m.model", "-o", path.with_suffix(""), "--no-report"
        )

    sizes = [rows, rows // 2, 1000]
    replays = [partial(replay, write_parquet(stream[:n], folder / f"{n}.parquet")) for n in sizes]
    os.sync()  # else the machine is still writing these files while it is timed
    numpy, compiled, whole, half, start = best_times(plain, loop, *replays)
    numpy, compiled = numpy / 50_000, compiled / (1000 * len(scores))
    yield Figure("NumPy recomputing the CPC window: µs a sample", 1e6 * numpy)
    yield Figure("CPC loop, 33 tags, window 50: times NumPy's rate", numpy / compiled, at_least=100)
    yield Figure(
        f"replay of {rows:,} rows, whole process: times NumPy's rate", numpy * rows / whole, 30
    )
    growth = (whole - start) / (half - start)
    yield Figure("replay of twice the rows: times as long, less start-up", growth, at_most=2.3)


def in_tags() -> Iterator[Figure]:
    sizes, work = (33, 125, 500), []
    for tags in sizes:
        model = fit_model(Plant(sample_period=1, robust=False), synthetic(tags, 6000))
        work.append(partial(Pipeline(model.plant, model).update, synthetic(tags, 8192, 1)))
    exponent = np.polyfit(np.log(sizes), np.log(best_times(*work, repeats=3)), 1)[0]
    yield Figure("pipeline's time as a power of the tags, from 33 to 500", exponent, at_most=2)
