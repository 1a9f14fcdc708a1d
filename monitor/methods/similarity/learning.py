"""What the similarity tests learn from a history: scales, relations, rows to remember, limits."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.lanes import WIDTH
from monitor.methods.multivariate import FOLDS
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.repeats import is_switch, while_alive
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    CREEP,
    ERRATIC,
    FEW,
    JUMP,
    SHIFT,
    SUDDEN,
    TESTS,
)
from monitor.methods.similarity.following import following
from monitor.methods.similarity.limits import EVERY, Limits, fade
from monitor.methods.similarity.memory import FITTED, Memory, Singles
from monitor.methods.similarity.signals import Relations, Signals

# In units of a tag's spread, for each test. No fitted limit is under its floor, since a smaller
# change is not worth an operator's time on a plant that moves.
_FLOORS = (1.0, 1.0, 1.5, 1.0, 2.0, 0.8, 0.8)
_CAUTION = (1.0, 1.3, 1.0, 1.3, 1.0, 1.0, 1.0)
_MARGIN = 1.2
_STRETCHES_OVER = 0.1  # of the history's stretches, shared among all tags, may exceed a limit
_CEILING = 2.5  # a fault in the history raises no limit beyond this, or twice the usual peak
_CREEP = 1.0
_MANY, _CROWDING = 12, 0.2  # more tags have more chances to alarm: limits grow by this power
_WANDER = 2.0  # widens a limit for each part of the history that a tag's correlation time takes
_STEPS = 1.5  # of a rounded reading, or a state, that are no change
_SWITCH = 5.0  # times the sudden limits, for a tag that sets a condition and is no symptom
_RIDGE = 0.01
_ACCEPTED = 32  # rows that are remembered of each accepted way of running
_MOST_ROWS = 20_000  # for the regression and the noise


class Learned(NamedTuple):
    """Tables with two rows have one for the levels and one for the residuals."""

    relations: Relations
    memory: Singles
    usual: Floats
    """The means."""
    unrest: Floats
    """The difference between neighbouring means of four blocks that is rarely exceeded."""
    wander: Floats
    """The standard deviation of the means of eight blocks."""
    swing: Floats
    """The mean range of a block of levels."""
    smallest_steps: Floats
    """What raises an alarm at least half of the time, in engineering units."""


def learn(values: Floats, columns: Ints) -> Learned:
    """Learn from rows in their order, in which these columns vary."""
    usable = np.flatnonzero(~np.isnan(values)[:, columns].all(axis=1))
    centre, scale, steps = np.array([_scaling(values[:, j]) for j in columns]).T.copy()

    def scaled(rows: Ints) -> Floats:
        return held((values[np.ix_(rows, columns)] - centre) / scale)

    levels = scaled(_excerpt(usable))
    regression = _regression(levels)
    stamps = usable[np.linspace(0, len(usable) - 1, FITTED).astype(int)]
    rows = np.ascontiguousarray(scaled(stamps).T, np.float32)
    unset = np.full((len(TESTS), len(columns)), 1e-9)
    relations = Relations(columns, centre, scale, regression, unset, np.zeros(len(columns)))
    peaks, spread = _peaks(values, relations, Memory.holding(rows, stamps))
    # Of a tag that wanders, a short history has seen only part of the range.
    slowness = np.array([correlation_time(column) for column in levels.T]) / len(usable)
    floors = np.outer(_FLOORS, 1 + _WANDER * slowness)
    limits = np.maximum(_limits(peaks, floors), _STEPS * steps / scale)
    switches = np.array([is_switch(values[:, j]) for j in columns])
    limits[:SUDDEN, switches] *= _SWITCH
    signals = np.stack([levels, levels @ regression], axis=1)
    return Learned(
        relations._replace(limits=limits, spread=spread),
        rows,
        signals.mean(axis=0),
        np.quantile(np.abs(np.diff(_means(signals, 4 * BLOCK), axis=0)), 0.95, axis=0),
        _means(signals, 8 * BLOCK).std(axis=0),
        _swing(levels),
        _smallest_steps(signals, limits) * scale,
    )


def extended(learned: Learned, values: Floats) -> Learned:
    """Remember some of these rows too, and widen the limits to what they do among themselves."""
    model = learned.relations
    stamps = np.linspace(0, len(values) - 1, min(len(values), _ACCEPTED)).astype(int)
    levels = held((values[:, model.columns] - model.centre) / model.scale)
    memory = np.ascontiguousarray(np.hstack([learned.memory, levels[stamps].T]), np.float32)
    known = Memory.holding(memory, np.full(memory.shape[1], -len(values)))
    peaks, spread = _peaks(values, model, known)
    largest = peaks.max(axis=0)
    noisier = _swing(levels) / np.maximum(learned.swing, 0.1)
    limits = np.maximum(model.limits * np.where(noisier > 2, noisier, 1), _MARGIN * largest)
    return learned._replace(
        relations=model._replace(limits=limits, spread=np.maximum(model.spread, spread)),
        memory=memory,
    )


def _scaling(column: Floats) -> tuple[float, float, float]:
    """Return a tag's median, its spread with outliers clipped, and its smallest usual step."""
    present = while_alive(column[~np.isnan(column)])
    low, centre, high = np.quantile(present, [0.01, 0.5, 0.99])
    steps = np.abs(np.diff(present))
    spread = np.clip(present, low, high).std() if high > low else np.ptp(present) / 4
    return float(centre), float(spread), float(np.quantile(steps[steps > 0], 0.1))


def held(levels: Floats) -> Floats:
    """Fill each missing cell with the value before it, or else the centre."""
    known = np.where(np.isnan(levels), 0, np.arange(len(levels), dtype=np.int32)[:, None])
    filled = np.take_along_axis(levels, np.maximum.accumulate(known, axis=0), axis=0)
    return np.clip(np.nan_to_num(filled, copy=False), -1e6, 1e6)


def _excerpt(rows: Ints, pieces: int = 20) -> Ints:
    if len(rows) <= _MOST_ROWS:
        return rows
    length = _MOST_ROWS // pieces
    starts = np.linspace(0, len(rows) - length, pieces).astype(int)
    return np.asarray(rows[(starts[:, None] + np.arange(length)).ravel()])


def _regression(levels: Floats) -> Floats:
    """Regress each tag on the others, where that steadies it over the span of an upset."""
    rows, size = levels.shape
    clipped = np.clip(levels, *np.quantile(levels, [0.005, 0.995], axis=0))
    covariance = np.atleast_2d(np.cov(clipped.T))
    precision = np.linalg.inv(
        covariance + (_RIDGE + size / rows) * np.diag(np.diag(covariance) + 1e-3)
    )
    regression, lag = precision / np.diag(precision), min(8 * BLOCK, rows // 4)
    moves = levels[lag:] - levels[:-lag]
    useless = np.abs(moves @ regression).mean(axis=0) > 0.9 * np.abs(moves).mean(axis=0)
    regression[:, useless] = np.eye(size)[:, useless]
    return np.ascontiguousarray(regression)


def _peaks(values: Floats, relations: Relations, memory: Memory) -> tuple[Floats, Floats]:
    """Return the largest statistics of each stretch of the history, and the tags' spread."""
    state, limits = Signals.fresh(len(relations.columns)), Limits.fresh(relations.limits)
    scores, peaks, spreads = np.empty((1, EVERY)), [], []
    follow = following(relations, state, memory, limits, len(values) // FOLDS + 1)
    for start in range(0, len(values), EVERY):
        stretch = np.ascontiguousarray(values[start : start + EVERY], float)
        state.peaks[:] = limits.spread[:] = 0
        follow.run(stretch, scores, 0, len(stretch))
        fade(limits, state.blocks, state.taken[0] // BLOCK - 1, np.empty((BLOCKS, WIDTH)))
        if not np.isnan(scores[0, : len(stretch)]).all():
            peaks.append(state.peaks.copy())
            spreads.append(limits.spread.copy())
    return np.array(peaks), np.quantile(spreads, 0.9, axis=0)


def _limits(peaks: Floats, floors: Floats) -> Floats:
    stretches, _, size = peaks.shape
    usual, rare = np.quantile(peaks, [0.8, 1 - _STRETCHES_OVER / size], axis=0)
    limits = np.minimum(_MARGIN * (1 + stretches**-0.5) * rare, np.maximum(_CEILING, 2 * usual))
    limits[CREEP] = np.minimum(limits[CREEP], _CREEP)
    caution = np.array(_CAUTION) * max(size / _MANY, 1.0) ** _CROWDING
    caution[ERRATIC] = 1.0  # which noise does not reach, in any number of tags
    return np.asarray(np.maximum(limits, floors) * caution[:, None])


def _swing(levels: Floats) -> Floats:
    blocks = levels[: len(levels) // BLOCK * BLOCK].reshape(-1, BLOCK, levels.shape[1])
    return np.asarray(np.ptp(blocks, axis=1).mean(axis=0))


def _means(signals: Floats, length: int) -> Floats:
    length = min(length, len(signals) // 3)
    whole = signals[: len(signals) // length * length]
    return np.asarray(whole.reshape(-1, length, *signals.shape[1:]).mean(axis=1))


def _smallest_steps(signals: Floats, limits: Floats) -> Floats:
    """Add to the limits of `jump` and `shift` what the noise usually takes off a step."""
    few = signals[: len(signals) // FEW * FEW].reshape(-1, FEW, *signals.shape[1:])
    lost = (few[:-1].max(axis=1) - few[1:].min(axis=1)).max(axis=1)
    steps = limits[JUMP] + np.maximum(np.median(lost, axis=0), 0)
    blocks = _means(signals, BLOCK)
    if len(blocks) >= 16:
        spans = blocks[: len(blocks) // 16 * 16].reshape(-1, 16, *signals.shape[1:])
        lost = (spans[:, :10].mean(axis=1) - spans[:, 11:].min(axis=1)).max(axis=1)
        steps = np.minimum(steps, limits[SHIFT] + np.maximum(np.median(lost, axis=0), 0))
    return np.asarray(steps)
