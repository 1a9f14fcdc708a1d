"""What a test that has passed its limit says of one tag: how far it has gone, and from where."""

from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Floats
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
    SWING,
    UNFAMILIAR,
    WINDOWS,
)
from monitor.methods.similarity.memory import Memory
from monitor.methods.similarity.signals import Signals

_NEAR = 0.3  # of a change, within which like conditions account for it
_ALONE = 0.7  # of a change that its residual shows, unless the other tags moved with it


@dataclass(slots=True)
class Change:
    """One tag's departure, in units of its spread. Times are counts of samples."""

    j: int
    test: int
    signal: int
    """The signal that is held against `base`."""
    base: float
    size: float
    onset: int
    found: int
    ratio: float = 0.0
    """The statistic ÷ its limit when it was found."""
    peak: float = 0.0
    """The largest statistic of an upset, or the size that was last told of a lasting state."""
    calm: int = 0
    """The looks in a row at which it seemed to be over."""


def measure(
    signals: Signals, usual: Floats, j: int, test: int, ratio: float
) -> tuple[Change, Floats, Floats]:
    """Return the change that a test has found, and the tag's signals before and after it."""
    signal, now = RESIDUAL, int(signals.taken[0])
    statistic = float(signals.statistics[test, j])
    if test <= UNFAMILIAR:
        after = signals.of_samples()[:, j]
        before = signals.of_samples(FEW)[:, j] if test == JUMP else signals.means[:2, j].copy()
        if (after[RESIDUAL] - before[RESIDUAL]) / statistic < _ALONE:
            signal = LEVEL
    elif test == ERRATIC:
        before, signal = signals.of_blocks(BLOCKS - 2, 2)[:, j], RANGE
        after = before + statistic
    elif test == SHIFT:
        before, after = signals.of_blocks(10, 6)[:, j], signals.of_blocks(5)[:, j]
    elif test == SWING:
        before, after, signal = (
            signals.of_blocks(26, 4)[:, j],
            signals.of_blocks(3)[:, j],
            RANGE,
        )
    elif test == DRIFT:
        before, after = signals.means[2:, j].copy(), signals.of_blocks(8)[:, j]
    else:
        after, signal = signals.of_blocks(WINDOWS[CREEP] // BLOCK)[:, j], LEVEL
        before = after - after[NOVELTY]
        if (after[RESIDUAL] - usual[RESIDUAL, j]) / statistic >= _ALONE:
            signal = RESIDUAL
    base, size = float(before[signal]), float(after[signal] - before[signal])
    onset = now - WINDOWS[test]
    return (
        Change(j, test, signal, base, size, onset, now, ratio, abs(statistic)),
        before,
        after,
    )


def is_expected(signals: Signals, memory: Memory, change: Change, *, lasting: bool) -> bool:
    """Whether like conditions account for a change, by the tags that bear on this one."""
    j, test = change.j, change.test
    if test == UNFAMILIAR and change.signal == LEVEL and lasting:
        return True  # a lasting state is novel again at each new load
    if test not in (JUMP, UNFAMILIAR, SHIFT, CREEP):
        return False
    new = (signals.of_samples() if test < QUICK else signals.of_blocks(1))[LEVEL]
    implied = memory.implied(new, j, change.onset - FEW if test != CREEP else 0)
    return bool(np.median(np.abs(implied - new[j])) < _NEAR * abs(signals.statistics[test, j]))


def has_returned(old: Change, new: Change, before: Floats, after: Floats) -> bool:
    """Whether a change takes a tag most of the way back from its lasting state."""
    if RANGE in (old.signal, new.signal) or new.test == CREEP:
        return False
    return bool(abs(after[old.signal] - old.base) < 0.5 * abs(before[old.signal] - old.base))


def after_return(signals: Signals, old: Change, back: Change) -> Floats:
    """Return the signals of a tag that has returned, with less noise than a few samples'."""
    if back.test > UNFAMILIAR:
        return signals.of_blocks(4)[:, old.j]
    return np.asarray(signals.of_blocks(8, 1)[:, old.j] - old.size)
