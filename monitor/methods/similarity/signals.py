"""The signals of each tag, and the tests on them, a sample at a time."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import inlined, kernel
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
from monitor.methods.similarity.memory import LATEST, Memory, agreed, novelty

_REMEMBER = 4  # samples for each of the latest rows
_RECENT = 6 * BLOCK  # samples that are too new to vouch for the present one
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


@kernel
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
    size, statistics = len(model.columns), state.statistics
    outside, long = np.zeros(size), len(memory.stamps) - LATEST
    for row in range(len(values)):
        now = state.taken[0]
        state.taken[0] += 1
        seen = _take(values[row], model, state, now)
        _jump(state, now)
        _unfamiliar(state, memory, limits.current[UNFAMILIAR], now, outside)
        levels, tests = state.samples[now % (2 * FEW), LEVEL], QUICK
        if seen and now % _REMEMBER == 0:
            slot = long + now // _REMEMBER % LATEST
            memory.stamps[slot] = now
            for j in range(size):
                memory.rows[j, slot] = levels[j]
        if now % BLOCK == BLOCK - 1:
            novelty(memory, levels, now, held_out, long, outside)
            _close_block(state, now, outside)
            tests = len(TESTS)
        if now % EVERY == EVERY - 1 and not held_out:
            fade(limits, state.blocks, now // BLOCK)
            revise(limits, model.limits, model.spread)
        over = False
        for test in range(tests):
            largest = 0.0
            for j in range(size):
                if state.waits[test, j] > now or state.absent[j]:
                    statistics[test, j] = 0.0
                state.peaks[test, j] = max(state.peaks[test, j], abs(statistics[test, j]))
                largest = max(largest, abs(statistics[test, j]) / limits.current[test, j])
            state.ratios[test] = largest
            over |= largest > 1
        scores[row] = state.ratios[:SUDDEN].max() if seen else np.nan
        if over and not held_out:
            return row + 1
    return len(values)


@inlined
def _take(row: Floats, model: Relations, state: Signals, now: int) -> bool:
    """Put a row's levels and residuals into the rings, and say whether it has any value."""
    samples, absent, regression = state.samples, state.absent, model.regression
    at, before, size, missing = now % (2 * FEW), (now - 1) % (2 * FEW), len(absent), 0
    for j in range(size):
        level = (row[model.columns[j]] - model.centre[j]) / model.scale[j]
        if np.isnan(level):
            samples[at, LEVEL, j] = samples[before, LEVEL, j]
            missing += 1
        else:
            samples[at, LEVEL, j] = min(max(level, -_REACH), _REACH)
    for j in range(size if 0 < missing < size else 0):
        if np.isnan(row[model.columns[j]]):  # let it follow the others, with the residual it had
            residual = 0.0
            for k in range(size):
                residual += samples[at, LEVEL, k] * regression[k, j]
            had = samples[before, RESIDUAL, j]  # which fades, in case it was a fault
            had += (state.means[2 + RESIDUAL, j] - had) / 8 * (absent[j] > FEW)
            samples[at, LEVEL, j] += had - residual
    for j in range(size):
        samples[at, RESIDUAL, j] = 0.0
    for k in range(size):
        level = samples[at, LEVEL, k]
        for j in range(size):
            samples[at, RESIDUAL, j] += level * regression[k, j]
    for j in range(size):
        if np.isnan(row[model.columns[j]]):
            absent[j] += absent[j] >= 0
            continue
        if absent[j] < 0 or absent[j] > FEW:
            _resume(state, j, now, absent[j] < 0)
        absent[j] = 0
    return missing < size


@kernel
def _resume(state: Signals, j: int, now: int, first: bool) -> None:
    """Start a tag's windows afresh. What changed meanwhile is left to the tests of novelty."""
    for signal in (LEVEL, RESIDUAL):
        value = state.samples[now % (2 * FEW), signal, j]
        state.samples[:, signal, j] = state.blocks[:, signal, j] = value
        state.means[2 + signal, j] = value
        if first:
            state.means[signal, j] = value
    state.blocks[:, RANGE:, j] = state.samples[:, 2, j] = 0.0
    for test in (JUMP, ERRATIC, SHIFT, SWING, DRIFT):
        state.waits[test, j] = max(state.waits[test, j], now + SPANS[test])
    state.waits[DRIFT, j] = now + SPANS[DRIFT] + 8 * BLOCK


@inlined
def _limited(difference: float) -> float:
    """Keep a spike out of a moving mean."""
    return min(max(difference, -_SPIKE), _SPIKE)


@inlined
def _window(now: int) -> tuple[int, int, int, int, int]:
    """Return the places of the latest few samples in their ring, the newest first."""
    ring = 2 * FEW
    return now % ring, (now - 1) % ring, (now - 2) % ring, (now - 3) % ring, (now - 4) % ring


@inlined
def _jump(state: Signals, now: int) -> None:
    samples = state.samples
    a, b, c, d, e = _window(now)
    p, q, r, s, t = _window(now + FEW)
    for j in range(samples.shape[2]):
        low, high, astride = np.inf, -np.inf, False
        for k in range(2):
            new = (
                samples[a, k, j],
                samples[b, k, j],
                samples[c, k, j],
                samples[d, k, j],
                samples[e, k, j],
            )
            old = (
                samples[p, k, j],
                samples[q, k, j],
                samples[r, k, j],
                samples[s, k, j],
                samples[t, k, j],
            )
            low, high = min(low, min(new) - max(old)), max(high, max(new) - min(old))
            state.means[k, j] += _limited(old[0] - state.means[k, j]) / 30
            if k == LEVEL:
                astride = min(new) < min(old) and max(new) > max(old)
        state.statistics[JUMP, j] = agreed(low, high)
        state.statistics[ERRATIC, j] = _erratic(samples, j, now) if astride else 0.0


@inlined
def _erratic(samples: Floats, j: int, now: int) -> float:
    """Return how far most of the latest samples lie outside those before, if they swing back."""
    new, old = _window(now), _window(now + FEW)
    largest = second = third = furthest = back = 0.0
    for age in range(FEW - 1, -1, -1):
        level, residual = (
            _beyond(samples, LEVEL, j, new[age], old),
            _beyond(samples, RESIDUAL, j, new[age], old),
        )
        beyond = min(abs(level), abs(residual))
        third = max(third, min(second, beyond))
        second = max(second, min(largest, beyond))
        largest = max(largest, beyond)
        if level * furthest < 0 and _BACK * abs(level) < abs(furthest):
            back = max(back, abs(level))
        furthest = level if abs(level) > abs(furthest) else furthest
    return third if back > _BACK * third else 0.0


@inlined
def _beyond(samples: Floats, signal: int, j: int, at: int, others: tuple[int, ...]) -> float:
    low, high = np.inf, -np.inf
    for other in others:
        difference = samples[at, signal, j] - samples[other, signal, j]
        low, high = min(low, difference), max(high, difference)
    return agreed(low, high)


@inlined
def _unfamiliar(state: Signals, memory: Memory, limits: Floats, now: int, outside: Floats) -> None:
    s, ring, wanted = state.samples, 2 * FEW, False
    at = now % ring
    for j in range(len(limits)):
        s[at, 2, j] = s[at, LEVEL, j] - state.means[LEVEL, j]
        wanted |= abs(s[at, 2, j]) > limits[j]
    if wanted:  # the search is the costly part, and cannot matter otherwise
        novelty(memory, s[at, LEVEL], now, _RECENT, len(memory.stamps), outside)
    for j in range(len(limits)):
        found = outside[j] if wanted else 0.0
        s[at, 2, j] = low = high = agreed(min(found, s[at, 2, j]), max(found, s[at, 2, j]))
        for back in range(1, FEW if wanted else 0):
            earlier = s[(now - back) % ring, 2, j]
            low, high = min(low, earlier), max(high, earlier)
        state.statistics[UNFAMILIAR, j] = agreed(low, high)


@kernel
def _close_block(state: Signals, now: int, outside: Floats) -> None:
    samples, blocks, statistics = state.samples, state.blocks, state.statistics
    at = now // BLOCK
    for j in range(len(outside)):
        swing = np.inf
        for k in range(2):
            total, low, high = 0.0, np.inf, -np.inf
            for back in range(BLOCK):
                value = samples[(now - back) % (2 * FEW), k, j]
                total, low, high = total + value, min(low, value), max(high, value)
            blocks[at % BLOCKS, k, j], swing = total / BLOCK, min(swing, high - low)
            state.means[2 + k, j] += (
                _limited(blocks[(at - 25) % BLOCKS, k, j] - state.means[2 + k, j]) / 20
            )
        blocks[at % BLOCKS, RANGE, j], blocks[at % BLOCKS, NOVELTY, j] = swing, outside[j]
        low, high, lower, higher = np.inf, -np.inf, np.inf, -np.inf
        for k in range(2):
            least, most = _extremes(blocks, k, j, at, 5, 1)
            under, over = _extremes(blocks, k, j, at - 6, 2, 5)  # a spike spoils only one half
            low, high = min(low, least - over), max(high, most - under)
            least, most = _extremes(blocks, k, j, at, 12, 2)
            before = state.means[2 + k, j]
            lower, higher = min(lower, least - before), max(higher, most - before)
        statistics[SHIFT, j], statistics[DRIFT, j] = agreed(low, high), agreed(lower, higher)
        swing = _extremes(blocks, RANGE, j, at, 3, 1)[0]
        statistics[SWING, j] = max(swing - _extremes(blocks, RANGE, j, at - 4, 28, 1)[1], 0.0)
        statistics[CREEP, j] = agreed(*_extremes(blocks, NOVELTY, j, at, 3, 4))


@inlined
def _extremes(
    blocks: Floats, signal: int, j: int, last: int, groups: int, length: int
) -> tuple[float, float]:
    """Return the least and the largest mean of some groups of blocks, up to block `last`."""
    least, most = np.inf, -np.inf
    for group in range(groups):
        total = 0.0
        for back in range(group * length, (group + 1) * length):
            total += blocks[(last - back) & (BLOCKS - 1), signal, j]
        least, most = min(least, total), max(most, total)
    return least / length, most / length
