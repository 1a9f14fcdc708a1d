"""Taking samples into the signals one at a time, up to the first that exceeds a limit."""

import math
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable, inlined
from monitor.core.lanes import (
    WIDTH,
    aligned,
    greater,
    highest,
    lesser,
    load,
    store,
    total,
    where,
    zeros,
)
from monitor.core.products import write_products
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    DRIFT,
    ERRATIC,
    FEW,
    JUMP,
    LEVEL,
    QUICK,
    RANGE,
    RESIDUAL,
    SHIFT,
    SPANS,
    SUDDEN,
    SWING,
    TESTS,
)
from monitor.methods.similarity.limits import EVERY, Limits, fade, revise
from monitor.methods.similarity.memory import LATEST, Memory, Singles, search
from monitor.methods.similarity.signals import RING, Relations, Signals
from monitor.methods.similarity.statistics import close_block, find_jumps, find_unfamiliar

_REMEMBER = 4  # samples for each of the latest rows
# Samples that are too new to vouch for the present one. For a plain int, numba would compile anew.
_RECENT: Any = np.int64(6 * BLOCK)
_TESTS = len(TESTS)
_REACH = 1e6  # scaled values are cut here, to keep the sums precise


def following(
    model: Relations, state: Signals, memory: Memory, limits: Limits, held_out: int = 0
) -> Bound:
    """Return the kernel that takes values, a table for scores, a start and a stop.

    It judges the rows from the start up to the first that exceeds a limit, and returns the row
    after that, and the highest ratio that any test has stood at. The sudden tests' largest
    statistic ÷ limit goes into the table's first row. On the history nothing stops it, and
    `held_out` is how many samples around the present are no neighbours for `creep`.
    """
    relations = *model[:3], aligned(model.regression), model.limits, model.spread
    room = np.empty(len(model.columns)), np.empty(len(memory.stamps), np.float32)
    tables = relations, state[:], memory[:], limits[:]
    return Bound(_follow, *tables, held_out, *room, np.empty((BLOCKS, WIDTH)))


@bindable
def _follow(
    model: tuple[Any, ...],
    state: tuple[Any, ...],
    memory: tuple[Singles, Ints],
    tables: tuple[Floats, Floats, Floats, Floats, Floats],
    held_out: int,
    outside: Floats,
    distances: Singles,
    moves: Floats,
    values: Floats,
    scores: Floats,
    start: int,
    stop: int,
) -> tuple[int, float]:
    columns, centre, scale, regression, fitted, spread = model
    taken, samples, blocks, means, absent, waits, statistics, ratios, peaks = state
    (rows, stamps), current, limits = memory, tables[0], Limits(*tables)
    size, long, top = len(columns), len(stamps) - LATEST, 0.0
    thread = unlock(stop - start)
    for row in range(start, stop):
        now = taken[0]
        taken[0], at = now + 1, now % RING
        levels = samples[at, LEVEL]
        for j in range(size):
            outside[j] = (values[row, np.uint64(columns[j])] - centre[j]) / scale[j]
        seen = _take(outside, regression, samples, means, absent, at)
        _count_absences(outside, samples, blocks, means, absent, waits, now)
        wanted = find_jumps(samples, means, current, at, statistics)
        if wanted:  # the search is the costly part, and cannot matter otherwise
            search(rows, stamps, levels, now, _RECENT, distances, outside)
        find_unfamiliar(samples, outside, wanted, at, statistics)
        if seen and now % _REMEMBER == 0:
            slot = long + now // _REMEMBER % LATEST
            stamps[slot] = now
            for j in range(size):
                rows[j, slot] = levels[j]
        tests = QUICK
        if now % BLOCK == BLOCK - 1:
            search(rows, stamps, levels, now, held_out, distances[:long], outside)
            close_block(samples, blocks, means, waits, outside, now, statistics)
            tests = _TESTS
        if now % EVERY == EVERY - 1 and not held_out:
            fade(limits, blocks, now // BLOCK, moves)
            revise(limits, fitted, spread)
        over, score = _compare(statistics, tests, current, waits, absent, now, peaks, ratios)
        scores[0, row] = score if seen else np.nan
        for test in range(_TESTS):
            top = max(top, ratios[test])
        if over and not held_out:
            stop = row + 1
            break
    relock(thread)
    return stop, top


@inlined
def _take(
    scaled: Floats, regression: Floats, samples: Floats, means: Floats, absent: Ints, at: int
) -> bool:
    """Put a row's levels and residuals into the ring, and say whether it has any value."""
    levels, residuals, before = samples[at, LEVEL], samples[at, RESIDUAL], (at - 1) % RING
    size, present = len(scaled), zeros()
    for j in range(0, size, WIDTH):
        level = lesser(greater(load(scaled, j), -_REACH), _REACH)
        there = abs(level) > -1.0
        store(levels, j, where(there, level, load(samples, (before, LEVEL, j))))
        present += there - 1.0
    missing = -total(present)
    write_products(samples[at, :RESIDUAL], regression, samples[at, RESIDUAL:])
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
            value = samples[now % RING, signal, j] if signal < RANGE else 0.0
            for place in range(BLOCKS):
                blocks[place, signal, j] = value
                if signal <= RANGE and place < RING:
                    samples[place, signal, j] = value
            if signal < RANGE:
                means[2 + signal, j] = value
                means[signal, j] = value if away < 0 else means[signal, j]
        for test in (JUMP, ERRATIC, SHIFT, SWING):
            waits[test, j] = max(waits[test, j], now + SPANS[test])
        waits[DRIFT, j] = now + SPANS[DRIFT] + 8 * BLOCK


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
