"""Limits that stay honest in service, in units of each tag's spread in the history.

A limit starts where the history puts it. That of a sudden test is then the largest of:

- the fitted one, raised a little by each alarm of that test, that tag and the whole unit;
- a multiple of how far the tag has lately moved, if that is further than in the history;
- the second largest of the tag's recent upsets, so that one fault alone blinds nothing.

All of these fade, so a plant that calms down is watched as closely as before.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import kernel
from monitor.methods.similarity import BLOCKS, LEVEL, SUDDEN

EVERY = 128  # samples between revisions
RISE, UNIT_RISE = np.log(1.3), np.log(1.05)

_SHARED = 0.5  # of the rises of a tag's sudden tests, which holds for each of them
_SPREADS = (1.0, 2.0, 2.0, 2.0, 2.0, 0.5, 0.5)  # for each test
_RECURRING = 1.0
_SLOWLY, _SOON = np.exp(-EVERY / 8000), np.exp(-EVERY / 3000)
_LAG = 4  # blocks


class Limits(NamedTuple):
    """The last axis of each table runs over the tags."""

    current: Floats
    """For each test."""
    rises: Floats
    """For each test, the logarithm of what its alarms have multiplied the limit by."""
    unit_rise: Floats
    """The same for all of the unit's upsets, and for its slow changes."""
    upsets: Floats
    """The sizes of the largest and the second largest recent upset."""
    spread: Floats

    @classmethod
    def fresh(cls, fitted: Floats) -> "Limits":
        size = fitted.shape[1]
        return cls(
            fitted.copy(), np.zeros(fitted.shape), np.zeros(2), np.zeros((2, size)), np.zeros(size)
        )

    def count_upset(self, j: int, size: float) -> None:
        largest, second = self.upsets[:, j]
        self.upsets[:, j] = max(largest, size), max(second, min(largest, size))


@kernel
def revise(limits: Limits, fitted: Floats, usual_spread: Floats) -> None:
    for j in range(fitted.shape[1]):
        shared = _SHARED * limits.rises[:SUDDEN, j].sum()
        excess = np.sqrt(max(limits.spread[j] ** 2 - usual_spread[j] ** 2, 0.0))
        for test in range(len(fitted)):
            rise, least = limits.rises[test, j], _SPREADS[test] * excess
            if test < SUDDEN:
                rise = max(rise, shared)
                least = max(least, _RECURRING * limits.upsets[1, j])
            rise += limits.unit_rise[int(test >= SUDDEN)]
            limits.current[test, j] = max(fitted[test, j] * np.exp(rise), least)


@kernel
def fade(limits: Limits, blocks: Floats, last: int) -> None:
    """Let `EVERY` samples pass, which end with block `last`."""
    limits.unit_rise[:] *= _SOON
    moves = np.empty(BLOCKS - _LAG)
    for j in range(len(limits.spread)):
        for test in range(len(limits.rises)):
            limits.rises[test, j] *= _SLOWLY
        for rank in range(2):
            limits.upsets[rank, j] *= _SOON
        for back in range(len(moves)):
            new, old = (last - back) & (BLOCKS - 1), (last - back - _LAG) & (BLOCKS - 1)
            move, place = blocks[new, LEVEL, j] - blocks[old, LEVEL, j], back
            while place and moves[place - 1] > move:
                moves[place] = moves[place - 1]
                place -= 1
            moves[place] = move
        # Between two quantiles, so that neither one step nor a steady ramp counts.
        limits.spread[j] = max(_SOON * limits.spread[j], (moves[-6] - moves[5]) / 2)
