"""Tags that are read and shown, but that no stage has: all, while a unit learns what they are."""

import numpy as np

from connectors.storage.rows import widen
from monitor.core.samples import RingBuffer, Samples
from monitor.core.stored import Tree
from monitor.pipeline import MEMORY
from monitor.plant import Plant
from monitor.plant.tags import Tag


class Unmodelled:
    """Their latest samples, to show beside the pipeline's."""

    def __init__(self, running: Plant, written: Plant) -> None:
        self.plant = self._running = running
        """The plant that runs, with these tags added. It is only for showing."""
        self._written = written
        self._recent = RingBuffer((), MEMORY)

    def extend(self, samples: Samples) -> None:
        if samples.tags == self._running.inputs and not self._recent.tags:
            return
        modelled = set(self._running.inputs)
        if (tags := tuple(tag for tag in samples.tags if tag not in modelled)) != self._recent.tags:
            earlier = widen(self._recent.latest(MEMORY), tags)
            self._recent = RingBuffer(tags, MEMORY)
            self._recent.extend(earlier)
            more = {tag: self._written.tags.get(tag) or Tag() for tag in tags}
            self.plant = self._running.model_copy(update={"tags": self._running.tags | more})
        if tags:
            self._recent.extend(widen(samples, tags))

    def beside(self, recent: Samples) -> Samples:
        """Add their columns to the pipeline's latest samples."""
        if not self._recent.tags:
            return recent
        own = self._recent.latest(len(recent))
        values = np.full((len(recent), len(own.tags)), np.nan)
        values[len(recent) - len(own) :] = own.values
        return Samples(recent.tags + own.tags, recent.times, np.hstack([recent.values, values]))

    def save(self) -> Tree:
        recent = self._recent.latest(MEMORY)
        return {"tags": recent.tags, "times": recent.times, "values": recent.values}

    def restore(self, state: Tree | None, tags: tuple[str, ...]) -> None:
        """Go on from `save`, with the tags that are read now."""
        if state:
            self.extend(widen(Samples(tuple(state["tags"]), state["times"], state["values"]), tags))
