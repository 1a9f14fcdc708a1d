"""A unit's first samples, gathered to learn a model from."""

import numpy as np

from connectors.storage.rows import widen
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.plant import Plant
from monitor.renaming import renames

MAX_VALUES = 10_000_000  # that are gathered, unless the user asks for more


class TrainingSamples:
    """Gathers samples until there are `wanted`. New tags may turn up on the way."""

    def __init__(self, wanted: int | None) -> None:
        self._asked = wanted
        self._failures = 0
        self.samples = Samples((), np.empty(0, np.int64), np.empty((0, 0)))

    @property
    def wanted(self) -> int:
        """By default 15 samples a tag, from 500 to 5,000; and more after a fit has failed."""
        tags = max(1, len(self.samples.tags))
        first = self._asked or min(max(500, 15 * tags), 5000)
        return max(first, min(first << min(self._failures, 4), MAX_VALUES // tags))

    def add(self, samples: Samples) -> int:
        """Take as many of the samples as are wanted, and return how many that is."""
        tags = tuple(dict.fromkeys([*self.samples.tags, *samples.tags]))
        self.samples = widen(self.samples, tags)
        taken = samples[: max(0, self.wanted - len(self.samples))]
        self.samples = Samples.join([self.samples, widen(taken, tags)])
        return len(taken)

    def fit(self, plant: Plant) -> Model:
        """Return the model. After a failure, the older half is dropped and more are wanted."""
        samples = self.samples
        seen = np.flatnonzero(~np.isnan(samples.values).all(axis=0))
        tags = plant.inputs or tuple(samples.tags[column] for column in seen)
        samples = widen(samples, tags)
        try:
            return fit_model(plant.completed(tags, samples.period()), samples)
        except Exception:
            self._failures += 1
            self.samples = self.samples[len(samples) // 2 :]
            raise

    def save(self) -> Tree:
        samples = self.samples
        rows = {"tags": samples.tags, "times": samples.times, "values": samples.values}
        return {**rows, "failures": self._failures}

    def restore(self, state: Tree, plant: Plant) -> None:
        names = renames(state["tags"], plant)
        tags = tuple(names.get(tag, tag) for tag in state["tags"])
        self.samples = Samples(tags, state["times"], state["values"])
        self._failures = state["failures"]
