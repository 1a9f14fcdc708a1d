"""The cost of reconciling very large flowsheets, and whether a slow solve holds up others."""

import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import ROOT, Figure, best_times
from connectors.plantfile import read_plant
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.methods.balances.elimination import dense
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.pipeline import Pipeline
from monitor.plant import Plant


def network(streams: int, rng: np.random.Generator) -> tuple[Plant, np.ndarray]:
    """Make a site whose pipes mostly join nearby nodes, with one in 50 going anywhere."""
    nodes = streams * 2 // 5
    starts = np.concatenate([np.arange(nodes), rng.integers(nodes, size=streams - nodes)])
    hops = rng.integers(2, np.where(rng.random(streams) < 0.02, nodes, 20))
    ends = (starts + np.where(np.arange(streams) < nodes, 1, hops)) % nodes
    flows = np.append(np.full(nodes, 100.0), rng.uniform(0.1, 1, streams - nodes))
    sides = [([], []) for _ in range(nodes)]
    for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
        sides[end][0].append(f"F{i}")
        sides[start][1].append(f"F{i}")
        if i >= nodes:  # it comes back round the ring
            flows[(end + np.arange((start - end) % nodes)) % nodes] += flows[i]
    balances = {f"n{j}": " = ".join(map(" + ".join, side)) for j, side in enumerate(sides[1:])}
    tags = {f"F{i}": {"sigma": sigma} for i, sigma in enumerate(rng.uniform(0.5, 2, streams))}
    stages = {"reconcile": {"period": 1}, "bayes": {}}
    table = {"sample_period": 1, "tags": tags, "balances": balances, "stages": stages}
    return Plant.parse(table), flows


def _feed(pipeline: Pipeline, flows: np.ndarray, rng: np.random.Generator, rows: int = 1) -> None:
    sigmas = pipeline.stages["reconcile"].noise.amount[: len(flows)]
    values = flows + sigmas * rng.normal(size=(rows, len(flows)))
    times = (pipeline.count + np.arange(rows)) * SECOND
    outcome = pipeline.update(Samples(pipeline.plant.inputs, times, values))
    assert not outcome.failures
    assert np.isfinite(outcome.table[pipeline.columns.index("reconcile.F0")]).all()


def run(quick: bool) -> Iterator[Figure]:
    streams, rng = 1000 if quick else 5000, np.random.default_rng(0)
    plant, flows = network(streams, rng)
    sheet = Flowsheet(plant)
    matrix = dense(sheet.structure(np.zeros(sheet.size, bool)).equations)[:, :streams]
    variances = np.array([tag.sigma for tag in plant.tags.values()]) ** 2

    def dense_solve() -> np.ndarray:
        weighted = matrix * variances
        return flows - weighted.T @ np.linalg.solve(weighted @ matrix.T, matrix @ flows)

    alone, both = Pipeline(plant.changed(stages={"reconcile": {"period": 1}})), Pipeline(plant)

    def lose_a_meter() -> None:
        _feed(both, np.where(np.arange(streams) == rng.integers(1, streams), np.nan, flows), rng)

    base, *ours = best_times(
        dense_solve, lambda: _feed(alone, flows, rng), lambda: _feed(both, flows, rng), lose_a_meter
    )
    most = None if quick else 0.1
    for what, cost, bound in zip(
        ("reconcile", "reconcile and bayes", "both, when another meter goes missing"),
        ours,
        (most, most, None),
        strict=True,
    ):
        yield Figure(
            f"{streams:,} streams, a period of {what} / dense solve", cost / base, at_most=bound
        )
    command = [sys.executable, "-m", __name__, str(2 * streams)]
    peak = float(subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout)
    yield Figure(f"{2 * streams:,} streams, peak memory / 1 GB", peak / 1e9, at_most=1)
    yield Figure("longest pause of another thread / a solve that fails", _pause(), at_most=0.25)


def _pause() -> float:
    plant = read_plant(ROOT / "config" / "exchanger.toml").plant
    hopeless = plant.changed(balances=plant.balances | {"never": "exp(-U) + sqrt(duty) + 1 = 0"})
    pipeline = Pipeline(hopeless)
    values = np.tile([plant.tags[tag].value for tag in plant.inputs], (10, 1))
    samples = Samples(plant.inputs, np.arange(10) * SECOND, values)
    pipeline.update(samples)
    worker = threading.Thread(target=pipeline.update, args=[samples])
    ticks = [time.perf_counter()]
    worker.start()
    while worker.is_alive():
        time.sleep(0.001)
        ticks.append(time.perf_counter())
    return float(np.diff(ticks).max() / (ticks[-1] - ticks[0]))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    site, truth = network(int(sys.argv[1]), generator)
    running = Pipeline(site, live=True)
    for _ in range(10):
        _feed(running, truth, generator, 10)
    running.save()
    # getrusage would count the parent's peak too.
    print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024)
