"""Choosing the few tags, and their lags, that predict a tag.

They are added one by one. Each must lessen the error on blocks of the history that were held out,
both in the tag's level and in its changes. Two tags that merely share a season pass only the first.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Floats, Ints
from monitor.methods.expected.regions import RIDGE
from monitor.methods.expected.regression import MOST_PREDICTORS
from monitor.methods.multivariate import FOLDS

Singles = NDArray[np.float32]

_SHORTLIST = 24  # tags, of a unit that has more
_TRIED = 4  # candidates at each step
_GAIN = 0.95  # of the error that was left, at most
_LITTLE = 0.6  # of the changes' variance: predictors that leave more say too little to be used


def choose(levels: Singles, changes: Singles, rows: Ints, j: int) -> list[tuple[int, int]]:
    """Return the lag and the tag of each of tag `j`'s predictors, the best first.

    Both tables have a layer for each lag, then rows and tags, and no NaN. Spare predictors are
    added for when the best one is faulty.
    """
    lags, _, size = levels.shape
    others = np.delete(np.arange(size), j)
    if len(others) > _SHORTLIST:
        norms = np.sqrt(np.einsum("rt,rt->t", changes[0], changes[0])) + 1e-9
        likeness = np.abs(changes[0, :, j] @ changes[0]) / norms
        others = others[np.argsort(-likeness[others], kind="stable")[:_SHORTLIST]]
    tags, layers = np.tile(others, lags), np.repeat(np.arange(lags), len(others))
    sums = np.array(
        [
            _sums(np.column_stack([*table[:, :, others], table[0, :, j], ones])[rows])
            # A change has no intercept.
            for table, ones in zip(
                (levels, changes), np.outer([1.0, 0.0], np.ones(levels.shape[1])), strict=True
            )
        ]
    )
    first = _forward(sums, np.arange(len(tags)), MOST_PREDICTORS // 2 + 1)
    if not first or _held_out_errors(sums, first)[1] > _LITTLE * _held_out_errors(sums, [])[1]:
        return []
    spare = _forward(sums, np.flatnonzero(tags != tags[first[0]]), MOST_PREDICTORS)
    chosen = list(dict.fromkeys(first + spare))[:MOST_PREDICTORS]
    return [(int(layers[k]), int(tags[k])) for k in chosen]


def _sums(table: Floats) -> Floats:
    edges = np.arange(FOLDS + 1) * len(table) // FOLDS
    return np.array([table[a:b].T @ table[a:b] for a, b in pairwise(edges)])


def _forward(sums: Floats, candidates: Ints, most: int) -> list[int]:
    """`sums` has the products of the candidates, the tag and 1, in levels and changes, by fold."""
    whole = sums[0].sum(axis=0)
    left = whole - np.outer(whole[-1], whole[-1]) / whole[-1, -1]
    chosen: list[int] = []
    error = _held_out_errors(sums, chosen)
    while len(chosen) < most and len(candidates):
        own = left[candidates, candidates] + RIDGE * whole[-1, -1]
        tried = candidates[np.argsort(-(left[candidates, -2] ** 2) / own, kind="stable")[:_TRIED]]
        shares = np.array([_held_out_errors(sums, [*chosen, k]) for k in tried]) / error
        merits = np.where(shares.max(axis=1) < 1, np.sqrt(shares.prod(axis=1)), 1.0)
        if merits.min() > _GAIN:
            break
        chosen.append(best := int(tried[merits.argmin()]))
        error, candidates = error * shares[merits.argmin()], candidates[candidates != best]
        left = left - np.outer(left[best], left[best]) / (left[best, best] + RIDGE * whole[-1, -1])
    return chosen


def _held_out_errors(sums: Floats, chosen: list[int]) -> Floats:
    """Return the squared errors of the levels and of the changes."""
    places = [*chosen, -1, -2]
    part = sums[:, :, places][:, :, :, places]
    rest = part[0].sum(axis=0) - part[0]
    ridge = np.diag([RIDGE] * len(chosen) + [0.0]) * rest[:, -2, -2, None, None]
    slopes = np.linalg.solve(rest[:, :-1, :-1] + ridge, rest[:, :-1, -1:])[..., 0]
    errors = np.column_stack([-slopes, np.ones(FOLDS)])
    return np.asarray(np.maximum(np.einsum("fa,tfab,fb->t", errors, part, errors), 1e-12))
