"""The `similarity` stage beside the same method in plain NumPy, and its size over a long run."""

import gc
import sys
import tracemalloc
from collections.abc import Iterator
from typing import cast

import numpy as np

from benchmarks import Figure, best_times
from benchmarks._data import synthetic
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages.base import Block
from monitor.stages.similarity import Similarity
from tests.monitor.methods.similarity.oracle import PlainSimilarity

ROWS = 4000


def run(quick: bool) -> Iterator[Figure]:
    model = fit_model(Plant(sample_period=1, stages={"similarity": {}}), synthetic(33, 5000))
    yield from against_numpy(model)
    yield from growth(model, 25 if quick else 250)


def against_numpy(model: Model) -> Iterator[Figure]:
    stage = cast("Similarity", Pipeline(model.plant, model).stages["similarity"])
    plain, samples = PlainSimilarity(stage.changes.learned), synthetic(33, ROWS, 1)
    rows = [Block(samples.times[i : i + 1], samples.values[i : i + 1]) for i in range(ROWS)]
    numpy, block, single = best_times(
        lambda: [plain.update(row) for row in samples.values],
        lambda: stage.update(Block(samples.times, samples.values)),
        lambda: [stage.update(row) for row in rows],
    )
    yield Figure("plain NumPy, 33 tags, a sample at a time: µs", 1e6 * numpy / ROWS)
    yield Figure("the stage on a block: times as fast", numpy / block, at_least=10)
    yield Figure("the stage on one sample at a time: times as fast", numpy / single)


def growth(model: Model, blocks: int) -> Iterator[Figure]:
    """Run a plant in which one tag after another steps and stays, so that there is much to keep."""
    pipeline, rng, offsets = Pipeline(model.plant, model), np.random.default_rng(0), np.zeros(33)
    memory, saved = [], []
    for number in range(-5, 2 * blocks):
        if number == 0:  # by now all is loaded
            tracemalloc.start()
            state, pipeline = pipeline.save(), Pipeline(model.plant, model)
            pipeline.restore(state)
            del state
        samples = synthetic(33, ROWS, number + 6)
        offsets[rng.integers(33)] = rng.normal(scale=5)
        times = samples.times + (number + 5) * ROWS * SECOND
        pipeline.update(Samples(samples.tags, times, samples.values + offsets))
        del samples, times
        if number >= 0:
            saved.append(len(pipeline.save()))
            gc.collect()
            sys._clear_type_cache()  # Python's own, which fills with up to 4,096 names
            memory.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    yield Figure(f"saved state after {2 * blocks * ROWS:,} samples: kB", saved[-1] / 1000)
    for name, sizes in (("saved state", saved), ("memory", memory)):
        ratio = max(sizes[blocks:]) / max(sizes[:blocks])
        yield Figure(f"largest {name} in the run's second half ÷ the first's", ratio, at_most=1.05)
