"""The `similarity` stage on blocks and on single samples, and its size over a long run."""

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

ROWS = 4000


def run(quick: bool) -> Iterator[Figure]:
    model = fit_model(Plant(sample_period=1, stages={"similarity": {}}), synthetic(33, 5000))
    yield from speed(model)
    yield from growth(model, 25 if quick else 250)


def speed(model: Model) -> Iterator[Figure]:
    stage = cast("Similarity", Pipeline(model.plant, model).stages["similarity"])
    samples = synthetic(33, ROWS, 1)
    rows = [Block(samples.times[i : i + 1], samples.values[i : i + 1]) for i in range(ROWS)]
    block, single = best_times(
        lambda: stage.update(Block(samples.times, samples.values)),
        lambda: [stage.update(row) for row in rows],
    )
    yield Figure("33 tags on a block: µs a sample", 1e6 * block / ROWS)
    yield Figure("one sample at a time: times as long", single / block)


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
