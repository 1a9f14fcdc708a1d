"""The signals of each tag, and the relations from which they are worked out."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    FEW,
    TESTS,
)

RING = 2 * FEW  # samples that are kept


class Relations(NamedTuple):
    """What the history says of the modelled tags."""

    columns: Ints
    centre: Floats
    scale: Floats
    regression: Floats
    """Scaled tags times this are their residuals."""
    limits: Floats
    """For each test and tag."""
    spread: Floats
    """How far each tag moves over a few blocks, when it is at its liveliest."""


class Signals(NamedTuple):
    """All that the tests remember. The last axis of each table runs over the tags."""

    taken: Ints
    """The samples so far, in an array of one."""
    samples: Floats
    """A ring of the latest levels, residuals, and statistics of `unfamiliar`."""
    blocks: Floats
    """A ring of the blocks' four signals."""
    means: Floats
    """The level's and the residual's moving means: two over 30 samples, two of older blocks."""
    absent: Ints
    """The samples for which each tag has had no value."""
    waits: Ints
    """For each test, the count before which it says nothing."""
    statistics: Floats
    """Each test's latest, with the sign of the change."""
    ratios: Floats
    """Each test's largest statistic ÷ limit."""
    peaks: Floats
    """The largest sizes of those statistics, until someone sets them to 0."""

    @classmethod
    def fresh(cls, size: int) -> "Signals":
        return cls(
            np.zeros(1, np.int64),
            np.zeros((RING, 3, size)),
            np.zeros((BLOCKS, 4, size)),
            np.zeros((4, size)),
            np.full(size, -1),
            np.zeros((len(TESTS), size), np.int64),
            np.zeros((len(TESTS), size)),
            np.zeros(len(TESTS)),
            np.zeros((len(TESTS), size)),
        )

    def of_samples(self, back: int = 0) -> Floats:
        """Return the mean levels and residuals of a few samples, up to `back` before the last."""
        last = self.taken[0] - back
        return np.asarray(self.samples[np.arange(last - FEW, last) % RING, :2].mean(axis=0))

    def of_blocks(self, blocks: int, back: int = 0) -> Floats:
        """Return the mean signals of some whole blocks, up to `back` before the last."""
        last = self.taken[0] // BLOCK - back
        return np.asarray(self.blocks[np.arange(last - blocks, last) % BLOCKS].sum(axis=0) / blocks)
