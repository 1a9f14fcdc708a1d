"""Which tags have come to rest away from a fixed reference, as the similarity signals show it."""

import numpy as np

from monitor.core.arrays import Bools, Floats
from monitor.methods.multivariate.diagnosis import Reference
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    CREEP,
    DRIFT,
    LEVEL,
    RANGE,
    RESIDUAL,
    SHIFT,
    SWING,
)
from monitor.methods.similarity.changes import SIGNIFICANT, Changes
from monitor.methods.similarity.departures import Change

_FAR = 1.0  # of its spread, which a tag that does not lead must have moved
_SLIGHT = 0.2  # of its spread, under which no creep is worth a word
_GRADUAL = 0.4  # of a departure, which was there before it had been creeping for long


def settled(
    changes: Changes, reference: Reference, since: int, *, regardless: bool
) -> list[Change]:
    """Return the tags that are away, once the whole plant has stopped moving or `regardless`."""
    now, moves = changes.latest(since)
    departures = now[:2] - _resting(changes, reference)[0]
    if not regardless and changes.is_moving(moves[:2], departures).any():
        return []
    found = _away(changes, reference, now, SHIFT, since)
    # A tag that swings further than it has moved is not at a level.
    level = all(now[RANGE, c.j] < max(abs(c.size), 2 * changes.learned.swing[c.j]) for c in found)
    return found if level or regardless else []


def creeping(changes: Changes, reference: Reference) -> list[Change]:
    """Return the tags that are away, if the leading one got there slowly."""
    signals, onset = changes.signals, changes.count - BLOCKS * BLOCK
    if not (found := _away(changes, reference, signals.of_blocks(8), CREEP, onset)):
        return []
    first = found[0]
    earlier = signals.of_blocks(BLOCKS // 2, BLOCKS // 2)[first.signal, first.j]
    # Only rows that were abnormal bring this question, so chance has to be ruled out twice.
    gone = (earlier - first.base) * np.sign(first.size)
    chance = SIGNIFICANT / 2 * changes.learned.wander[first.signal, first.j]
    return found if gone > max(_GRADUAL * abs(first.size), chance, _SLIGHT) else []


def unsteady(changes: Changes, column: int, since: int) -> list[Change]:
    """Describe an alarm's first suspect, which has found no level."""
    swings = changes.signals.of_blocks(BLOCKS)[RANGE]
    places = np.flatnonzero(changes.model.columns == column).tolist()
    return [Change(j, SWING, RANGE, 0.0, max(float(swings[j]), 1e-9), since, since) for j in places]


def _resting(changes: Changes, reference: Reference) -> tuple[Floats, Bools]:
    """Return the levels and residuals that the reference stands for, and the tags that it has."""
    model = changes.model
    places = reference.columns[:-1].searchsorted(model.columns)  # both are in order
    shared = reference.columns[places] == model.columns
    levels = (reference.mean[places] - model.centre) / model.scale
    levels = np.where(shared, levels, changes.learned.usual[LEVEL])
    return np.array([levels, levels @ model.regression]), shared


def _away(
    changes: Changes, reference: Reference, now: Floats, test: int, onset: int
) -> list[Change]:
    """Only the clearest tag may lead by its residual, which the others' faults also move."""
    resting, shared = _resting(changes, reference)
    departures = now[:2] - resting
    clarity = np.abs(departures) / np.maximum(changes.learned.wander, 1e-3)
    if clarity.max() < SIGNIFICANT:  # as it is for nearly every false alarm
        return []
    clarity[:, ~shared | (changes.signals.absent != 0)] = 0
    if test == CREEP:  # a tag that has just started afresh has only a stand-in for its past
        clarity[:, changes.signals.waits[DRIFT] > changes.count] = 0
    clarity[RESIDUAL, departures[LEVEL] * departures[RESIDUAL] < departures[RESIDUAL] ** 2 / 3] = 0
    signal, first = map(int, np.unravel_index(clarity.argmax(), clarity.shape))
    if clarity[signal, first] < SIGNIFICANT:
        return []
    others = np.flatnonzero((clarity[LEVEL] > SIGNIFICANT) & (np.abs(departures[LEVEL]) > _FAR))
    chosen = {first: signal} | {j: LEVEL for j in others.tolist() if j != first}
    return [
        Change(j, test, k, float(resting[k, j]), float(departures[k, j]), onset, changes.count)
        for j, k in chosen.items()
    ]
