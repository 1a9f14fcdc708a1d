"""Limits that stay honest in service, in units of each tag's spread in the history.

A limit starts where the history puts it. That of a sudden test is then the largest of:

- the fitted one, raised a little by each alarm of that test, that tag and the whole unit;
- a multiple of how far the tag has lately moved, if that is further than in the history;
- the second largest of the tag's recent upsets, so that one fault alone blinds nothing.

All of these fade, so a plant that calms down is watched as closely as before.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import in_place
from monitor.core.lanes import WIDTH, greater, lesser, load, store, where, zeros
from monitor.methods.similarity import BLOCKS, LEVEL, SUDDEN

EVERY = 128  # samples between revisions
RISE, UNIT_RISE = np.log(1.3), np.log(1.05)

_SHARED = 0.5  # of the rises of a tag's sudden tests, which holds for each of them
_SPREADS = (1.0, 2.0, 2.0, 2.0, 2.0, 0.5, 0.5)  # for each test
_RECURRING = 1.0
_SLOWLY, _SOON = np.exp(-EVERY / 8000), np.exp(-EVERY / 3000)
_LAG = 4  # blocks
_TRIMMED = 5.0  # moves that are passed over at either end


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


@in_place
def revise(limits: Limits, fitted: Floats, usual_spread: Floats) -> None:
    current, rises, unit_rise, upsets, spread = limits
    for j in range(len(spread)):
        shared, excess = 0.0, spread[j] * spread[j] - usual_spread[j] * usual_spread[j]
        for test in range(SUDDEN):
            shared += _SHARED * rises[test, j]
        for test in range(len(fitted)):
            rise, least = rises[test, j], _SPREADS[test] * math.sqrt(max(excess, 0.0))
            if test < SUDDEN:
                rise, least = max(rise, shared), max(least, _RECURRING * upsets[1, j])
            rise += unit_rise[0 if test < SUDDEN else 1]
            current[test, j] = max(fitted[test, j] * (math.exp(rise) if rise else 1.0), least)


@in_place
def fade(limits: Limits, blocks: Floats, last: int, moves: Floats) -> None:
    """Let `EVERY` samples pass, which end with block `last`. `moves` is room for lanes."""
    _, rises, unit_rise, upsets, spread = limits
    for kind in range(2):
        unit_rise[kind] *= _SOON
    for j in range(0, len(spread), WIDTH):
        for test in range(len(rises)):
            store(rises, (test, j), load(rises, (test, j)) * _SLOWLY)
        for rank in range(2):
            store(upsets, (rank, j), load(upsets, (rank, j)) * _SOON)
        for back in range(BLOCKS - _LAG):
            new, old = (last - back) & (BLOCKS - 1), (last - back - _LAG) & (BLOCKS - 1)
            store(moves, (back, 0), load(blocks, (new, LEVEL, j)) - load(blocks, (old, LEVEL, j)))
        # Between two quantiles, so that neither one step nor a steady ramp counts.
        low, high = zeros() - np.inf, zeros() + np.inf
        for back in range(BLOCKS - _LAG):
            move, below, above = load(moves, (back, 0)), zeros(), zeros()
            for other in range(BLOCKS - _LAG):
                compared = load(moves, (other, 0))
                below, above = below + (compared < move), above + (compared > move)
            low = where(below > _TRIMMED, low, greater(low, move))
            high = where(above > _TRIMMED, high, lesser(high, move))
        store(spread, j, greater(load(spread, j) * _SOON, (high - low) * 0.5))
