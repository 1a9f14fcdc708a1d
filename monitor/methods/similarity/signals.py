"""The signals of each tag, and the tests on them, a sample at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import in_place, inlined
from monitor.core.lanes import (
    WIDTH,
    Lanes,
    greater,
    highest,
    lesser,
    load,
    store,
    total,
    where,
    zeros,
)
from monitor.methods.multivariate.missing import multiply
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
    QUICK,
    RANGE,
    RESIDUAL,
    SHIFT,
    SPANS,
    SUDDEN,
    SWING,
    TESTS,
    UNFAMILIAR,
)
from monitor.methods.similarity.limits import EVERY, Limits, fade, revise
from monitor.methods.similarity.memory import LATEST, Memory, Singles, search

_REMEMBER = 4  # samples for each of the latest rows
# Samples that are too new to vouch for the present one. For a plain int, numba would compile anew.
_RECENT: Any = np.int64(6 * BLOCK)
_TESTS = len(TESTS)
_RING = 2 * FEW
_BACK = 0.25  # of an excursion, by which an erratic tag then overshoots the other way
_SPIKE = 5.0
_REACH = 1e6  # scaled values are cut here, to keep the sums precise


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
            np.zeros((2 * FEW, 3, size)),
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
        return np.asarray(self.samples[np.arange(last - FEW, last) % (2 * FEW), :2].mean(axis=0))

    def of_blocks(self, blocks: int, back: int = 0) -> Floats:
        """Return the mean signals of some whole blocks, up to `back` before the last."""
        last = self.taken[0] // BLOCK - back
        return np.asarray(self.blocks[np.arange(last - blocks, last) % BLOCKS].sum(axis=0) / blocks)


def follow(
    values: Floats,
    model: Relations,
    state: Signals,
    memory: Memory,
    limits: Limits,
    held_out: int,
    scores: Floats,
) -> int:
    """Judge rows up to the first that exceeds a limit, and return how many that is.

    The sudden tests' largest statistic ÷ limit goes into `scores`. On the history nothing stops it,
    and `held_out` is how many samples around the present are no neighbours for `creep`.
    """
    room = np.empty(len(model.columns)), np.empty(len(memory.stamps), np.float32)
    moves = np.empty((BLOCKS, WIDTH))
    # numba takes far longer to recognise a named tuple than a plain one.
    tables = model[:], state[:], memory[:], limits[:]
    return _follow(values, *tables, held_out, scores, *room, moves)


@in_place
def _follow(
    values: Floats,
    model: tuple[Any, ...],
    state: tuple[Any, ...],
    memory: tuple[Singles, Ints],
    tables: tuple[Floats, Floats, Floats, Floats, Floats],
    held_out: int,
    scores: Floats,
    outside: Floats,
    distances: Singles,
    moves: Floats,
) -> int:
    columns, centre, scale, regression, fitted, spread = model
    taken, samples, blocks, means, absent, waits, statistics, ratios, peaks = state
    (rows, stamps), current, limits = memory, tables[0], Limits(*tables)
    size, long = len(columns), len(stamps) - LATEST
    for row in range(len(values)):
        now = taken[0]
        taken[0], at = now + 1, now % _RING
        levels = samples[at, LEVEL]
        for j in range(size):
            outside[j] = (values[row, np.uint64(columns[j])] - centre[j]) / scale[j]
        seen = _take(outside, regression, samples, means, absent, at)
        _count_absences(outside, samples, blocks, means, absent, waits, now)
        wanted = _jump(samples, means, current, at, statistics)
        if wanted:  # the search is the costly part, and cannot matter otherwise
            search(rows, stamps, levels, now, _RECENT, distances, outside)
        _unfamiliar(samples, outside, wanted, at, statistics)
        if seen and now % _REMEMBER == 0:
            slot = long + now // _REMEMBER % LATEST
            stamps[slot] = now
            for j in range(size):
                rows[j, slot] = levels[j]
        tests = QUICK
        if now % BLOCK == BLOCK - 1:
            search(rows, stamps, levels, now, held_out, distances[:long], outside)
            _close_block(samples, blocks, means, outside, now, statistics)
            tests = _TESTS
        if now % EVERY == EVERY - 1 and not held_out:
            fade(limits, blocks, now // BLOCK, moves)
            revise(limits, fitted, spread)
        over, score = _compare(statistics, tests, current, waits, absent, now, peaks, ratios)
        scores[row] = score if seen else np.nan
        if over and not held_out:
            return row + 1
    return len(values)


@inlined
def _take(
    scaled: Floats, regression: Floats, samples: Floats, means: Floats, absent: Ints, at: int
) -> bool:
    """Put a row's levels and residuals into the ring, and say whether it has any value."""
    levels, residuals, before = samples[at, LEVEL], samples[at, RESIDUAL], (at - 1) % _RING
    size, present = len(scaled), zeros()
    for j in range(0, size, WIDTH):
        level = lesser(greater(load(scaled, j), -_REACH), _REACH)
        there = abs(level) > -1.0
        store(levels, j, where(there, level, load(samples, (before, LEVEL, j))))
        present += there - 1.0
    missing = -total(present)
    multiply(levels, regression, residuals)
    for j in range(size if 0 < missing < size else 0):
        if math.isnan(scaled[j]):  # let it follow the others, with the residual it had
            had = samples[before, RESIDUAL, j]  # which fades, in case it was a fault
            had += (means[2 + RESIDUAL, j] - had) / 8 if absent[j] > FEW else 0.0
            move = had - residuals[j]
            levels[j] += move
            for k in range(0, size, WIDTH):
                store(residuals, k, load(residuals, k) + move * load(regression, (j, k)))
    return bool(missing < size)


@inlined
def _count_absences(
    scaled: Floats,
    samples: Floats,
    blocks: Floats,
    means: Floats,
    absent: Ints,
    waits: Ints,
    now: int,
) -> None:
    """A tag that is back starts afresh. What changed meanwhile is left to the tests of novelty."""
    for j in range(len(scaled)):
        away = absent[j]
        if math.isnan(scaled[j]):
            absent[j] = away + (away >= 0)
            continue
        absent[j] = 0
        if 0 <= away <= FEW:
            continue
        for signal in range(4):
            value = samples[now % _RING, signal, j] if signal < RANGE else 0.0
            for place in range(BLOCKS):
                blocks[place, signal, j] = value
                if signal <= RANGE and place < _RING:
                    samples[place, signal, j] = value
            if signal < RANGE:
                means[2 + signal, j] = value
                means[signal, j] = value if away < 0 else means[signal, j]
        for test in (JUMP, ERRATIC, SHIFT, SWING):
            waits[test, j] = max(waits[test, j], now + SPANS[test])
        waits[DRIFT, j] = now + SPANS[DRIFT] + 8 * BLOCK


@inlined
def _agreed(low: Lanes, high: Lanes) -> Lanes:
    """Return the end of a range that is nearer to 0, or 0 if the range includes it."""
    return greater(low, 0.0) + lesser(high, 0.0)


@inlined
def _move_mean(means: Floats, which: int, j: int, value: Lanes, length: float) -> Lanes:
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
def _jump(samples: Floats, means: Floats, limits: Floats, at: int, statistics: Floats) -> bool:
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
            _move_mean(means, k, j, load(samples, ((at + FEW) % _RING, k, j)), 30.0)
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
        place = at - age + (_RING if at < age else 0)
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
def _unfamiliar(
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
def _close_block(
    samples: Floats, blocks: Floats, means: Floats, outside: Floats, now: int, statistics: Floats
) -> None:
    at, last = now // BLOCK % BLOCKS, now % _RING
    for j in range(0, len(outside), WIDTH):
        swing = low = lower = zeros() + np.inf
        high = higher = zeros() - np.inf
        for k in range(2):
            least, most = _extremes(samples, k, j, last, BLOCK, 1)
            swing = lesser(swing, most - least)
            store(blocks, (at, k, j), _extremes(samples, k, j, last, 1, BLOCK)[0])
            before = _move_mean(means, 2 + k, j, load(blocks, ((at - 25) % BLOCKS, k, j)), 60.0)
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


@inlined
def _compare(
    statistics: Floats,
    tests: int,
    limits: Floats,
    waits: Ints,
    absent: Ints,
    now: int,
    peaks: Floats,
    ratios: Floats,
) -> tuple[bool, float]:
    """Say whether any of the first tests exceeds a limit, and give the sudden ones' top ratio."""
    over, score = False, 0.0
    for test in range(tests):
        largest = zeros()
        for j in range(0, len(absent), WIDTH):
            silent = (load(waits, (test, j)) > float(now)) + abs(load(absent, j))
            found = where(silent, 0.0, load(statistics, (test, j)))
            store(statistics, (test, j), found)
            store(peaks, (test, j), greater(load(peaks, (test, j)), abs(found)))
            largest = greater(largest, abs(found) / load(limits, (test, j)))
        ratios[test] = ratio = highest(largest)
        over |= ratio > 1
    for test in range(SUDDEN):
        score = max(score, ratios[test])
    return over, score
