"""The statistic of each test, for eight tags at a time."""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined
from monitor.core.lanes import (
    WIDTH,
    Lanes,
    greater,
    lesser,
    load,
    store,
    total,
    where,
    zeros,
)
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    CREEP,
    DRIFT,
    ERRATIC,
    FEW,
    JUMP,
    LEVEL,
    NOVELTY,
    RANGE,
    RESIDUAL,
    SHIFT,
    SWING,
    UNFAMILIAR,
)
from monitor.methods.similarity.signals import RING

_BACK = 0.25  # of an excursion, by which an erratic tag then overshoots the other way
_SPIKE = 5.0


@inlined
def _agreed(low: Lanes, high: Lanes) -> Lanes:
    """Return the end of a range that is nearer to 0, or 0 if the range includes it."""
    return greater(low, 0.0) + lesser(high, 0.0)


@inlined
def _move_mean(means: Floats, which: int, j: int, value: Lanes, length: Lanes | float) -> Lanes:
    """Move a mean towards a value, keeping a spike out of it."""
    mean = load(means, (which, j))
    mean += lesser(greater(value - mean, -_SPIKE), _SPIKE) / length
    store(means, (which, j), mean)
    return mean


@inlined
def _extremes(
    ring: Floats, signal: int, j: int, last: int, groups: int, length: int
) -> tuple[Lanes, Lanes]:
    """Return the least and the largest mean of some groups in a ring, up to its place `last`."""
    least, most, place = zeros() + np.inf, zeros() - np.inf, last
    for _ in range(groups):
        summed = zeros()
        for _ in range(length):
            place += len(ring) if place < 0 else 0
            summed += load(ring, (place, signal, j))
            place -= 1
        least, most = lesser(least, summed), greater(most, summed)
    return least / float(length), most / float(length)


@inlined
def find_jumps(samples: Floats, means: Floats, limits: Floats, at: int, statistics: Floats) -> bool:
    """Work out `jump` and `erratic`, and say whether any level is far from its mean of late."""
    far = zeros()
    for j in range(0, means.shape[1], WIDTH):
        least, most = _extremes(samples, LEVEL, j, at, FEW, 1)
        under, over = _extremes(samples, LEVEL, j, at - FEW, FEW, 1)
        lowest, uppermost = _extremes(samples, RESIDUAL, j, at, FEW, 1)
        below, above = _extremes(samples, RESIDUAL, j, at - FEW, FEW, 1)
        low, high = lesser(least - over, lowest - above), greater(most - under, uppermost - below)
        store(statistics, (JUMP, j), _agreed(low, high))
        astride = (least < under) * (most > over)
        erratic = _erratic(samples, j, at, (under, over), (below, above))
        store(statistics, (ERRATIC, j), where(astride, erratic, 0.0))
        for k in range(2):
            _move_mean(means, k, j, load(samples, ((at + FEW) % RING, k, j)), 30.0)
        moved = load(samples, (at, LEVEL, j)) - load(means, (LEVEL, j))
        store(samples, (at, 2, j), moved)
        far += abs(moved) > load(limits, (UNFAMILIAR, j))
    return bool(total(far))


@inlined
def _erratic(
    samples: Floats, j: int, at: int, levels: tuple[Lanes, Lanes], residuals: tuple[Lanes, Lanes]
) -> Lanes:
    """Return how far most of the latest samples lie outside two ranges, if they swing back."""
    largest = second = third = furthest = back = zeros()
    for age in range(FEW - 1, -1, -1):
        place = at - age + (RING if at < age else 0)
        level, residual = load(samples, (place, LEVEL, j)), load(samples, (place, RESIDUAL, j))
        level = _agreed(level - levels[1], level - levels[0])
        beyond = lesser(abs(level), abs(_agreed(residual - residuals[1], residual - residuals[0])))
        third = greater(third, lesser(second, beyond))
        second, largest = greater(second, lesser(largest, beyond)), greater(largest, beyond)
        swings = (level * furthest < 0.0) * (_BACK * abs(level) < abs(furthest))
        back = where(swings, greater(back, abs(level)), back)
        furthest = where(abs(level) > abs(furthest), level, furthest)
    return where(back > _BACK * third, third, 0.0)


@inlined
def find_unfamiliar(
    samples: Floats, outside: Floats, wanted: bool, at: int, statistics: Floats
) -> None:
    for j in range(0, len(outside), WIDTH):
        low = high = zeros()
        if wanted:
            found, moved = load(outside, j), load(samples, (at, 2, j))
            store(samples, (at, 2, j), _agreed(lesser(found, moved), greater(found, moved)))
            low, high = _extremes(samples, 2, j, at, FEW, 1)
        else:
            store(samples, (at, 2, j), low)
        store(statistics, (UNFAMILIAR, j), _agreed(low, high))


@inlined
def close_block(
    samples: Floats,
    blocks: Floats,
    means: Floats,
    waits: Ints,
    outside: Floats,
    now: int,
    statistics: Floats,
) -> None:
    at, last = now // BLOCK % BLOCKS, now % RING
    for j in range(0, len(outside), WIDTH):
        swing = low = lower = zeros() + np.inf
        high = higher = zeros() - np.inf
        # The long mean starts from one noisy sample, which it must lose while `drift` waits.
        length = where(load(waits, (DRIFT, j)) > float(now), 3.0, 60.0)
        for k in range(2):
            least, most = _extremes(samples, k, j, last, BLOCK, 1)
            swing = lesser(swing, most - least)
            store(blocks, (at, k, j), _extremes(samples, k, j, last, 1, BLOCK)[0])
            before = _move_mean(means, 2 + k, j, load(blocks, ((at - 25) % BLOCKS, k, j)), length)
            least, most = _extremes(blocks, k, j, at, 5, 1)
            under, over = _extremes(blocks, k, j, at - 6, 2, 5)  # a spike spoils only one half
            low, high = lesser(low, least - over), greater(high, most - under)
            least, most = _extremes(blocks, k, j, at, 12, 2)
            lower, higher = lesser(lower, least - before), greater(higher, most - before)
        store(blocks, (at, RANGE, j), swing)
        store(blocks, (at, NOVELTY, j), load(outside, j))
        store(statistics, (SHIFT, j), _agreed(low, high))
        store(statistics, (DRIFT, j), _agreed(lower, higher))
        swing = _extremes(blocks, RANGE, j, at, 3, 1)[0]
        usual = _extremes(blocks, RANGE, j, at - 4, 28, 1)[1]
        store(statistics, (SWING, j), greater(swing - usual, 0.0))
        low, high = _extremes(blocks, NOVELTY, j, at, 3, 4)
        store(statistics, (CREEP, j), _agreed(low, high))
