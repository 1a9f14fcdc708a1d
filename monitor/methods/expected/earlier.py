"""Expected values and limits for a model of format 1 or 2, from what it holds.

Such a model has no history to hold out. So each tag gets a straight line with no lags, and limits
that do not shrink at the longer time scales.
"""

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.stored import Tree
from monitor.methods.expected.blocks import CHANGE, LEVEL, MOVE, SWING
from monitor.methods.expected.limits import FLOOR, USUAL_ROOM, WANDER
from monitor.methods.expected.model import Learned, Limits
from monitor.methods.expected.regions import RIDGE, Regions
from monitor.methods.expected.regression import MOST_PREDICTORS, Regressions

_SIGMAS = 5.0
_PERCENTILE = 2.33  # standard deviations at the 99th
_GAIN = 0.95  # of the variance that was left, at most, for a predictor to be added
_SCALES = 4
_HISTORY_ROWS = 384  # that format 2 remembered, before any that were accepted
# Its tests, in the order in which it stored their limits.
_JUMP, _SHIFT, _SWING, _DRIFT = 0, 3, 4, 5


def derived(learned: Tree) -> Learned:
    """Return what a later `fit` would have stored, as nearly as it can be known."""
    references = {mode: own["diagnosis"] for mode, own in learned["modes"].items()}
    if not (stored := learned["stages"].get("similarity")):
        return _of_reference(references)
    relations, rows = stored["relations"], stored["memory"][:, :_HISTORY_ROWS].astype(float)
    rows = np.clip(rows, *np.quantile(rows, [0.005, 0.995], axis=1, keepdims=True))
    regressions, scatter = _lines(rows.mean(axis=1), np.atleast_2d(np.cov(rows)))
    limits = _limits(scatter, stored["wander"][1] > WANDER)
    limits.tests[:, CHANGE] = relations["limits"][[_JUMP, _JUMP, _SHIFT, _DRIFT]].T
    limits.tests[:, MOVE] = limits.tests[:, CHANGE]
    limits.tests[:, SWING] = np.maximum(
        limits.tests[:, SWING], relations["limits"][_SWING, :, None]
    )
    if not all(own["trust"]["trusted"] for own in learned["modes"].values()):
        # A line misses the curves of a plant that moves, which format 2 allowed for otherwise.
        limits.tests[:, LEVEL] = np.maximum(limits.tests[:, LEVEL], limits.tests[:, CHANGE])
    peaks = np.quantile(rows, [0.01, 0.99], axis=1).T.copy()
    scaling = relations["columns"], relations["centre"], relations["scale"]
    return Learned(*scaling, peaks, stored["offsets"], regressions, limits, derived=True)


def _of_reference(references: Tree) -> Learned:
    """Use the commonest mode's covariance, about each mode's own means."""
    first = next(iter(references.values()))
    columns, size = first["columns"], len(first["columns"])
    offsets = {}
    for mode, other in references.items():
        means = dict(zip(other["columns"].tolist(), other["mean"], strict=True))
        own = zip(columns.tolist(), first["mean"], strict=True)
        offsets[mode] = np.array([means.get(column, mean) - mean for column, mean in own])
    regressions, scatter = _lines(np.zeros(size), np.asarray(np.linalg.inv(first["precision"])))
    limits = _limits(scatter * first["tolerance"], np.zeros(size, bool))._replace(scatter=scatter)
    peaks = np.tile([-_PERCENTILE, _PERCENTILE], (size, 1))
    return Learned(
        columns, first["mean"], first["scale"], peaks, offsets, regressions, limits, derived=True
    )


def _lines(means: Floats, covariance: Floats) -> tuple[Regressions, Floats]:
    """Regress each tag on the few others that say most, and return the residuals' scatter too."""
    covariance, tags, scatter = covariance + RIDGE * np.eye(len(means)), [], []
    for j in range(len(means)):
        chosen: list[int] = []
        basis: list[Floats] = []
        variances, shared = np.diag(covariance).copy(), covariance[j].copy()
        while len(chosen) < MOST_PREDICTORS:
            gains = shared**2 / np.maximum(variances, RIDGE)
            gains[[j, *chosen]] = 0.0
            if gains[best := int(gains.argmax())] <= (1 - _GAIN) * variances[j]:
                break
            axis = (covariance[best] - sum(one * one[best] for one in basis)) / variances[
                best
            ] ** 0.5
            variances, shared = variances - axis**2, shared - axis * axis[j]
            chosen.append(best)
            basis.append(axis)
        places = [*chosen, j]
        regions = Regions(np.ones(1), means[None, places], covariance[np.ix_(places, places)][None])
        tags.append(([(source, 0.0) for source in chosen], regions))
        scatter.append(max(variances[j], RIDGE) ** 0.5)
    return Regressions.of(tags), np.array(scatter)


def _limits(scatter: Floats, own_past: np.typing.NDArray[np.bool_]) -> Limits:
    tests = np.full((len(scatter), 4, _SCALES), np.inf)
    tests[:, LEVEL] = tests[:, SWING] = np.maximum(_SIGMAS * scatter, FLOOR)[:, None]
    tests[:, CHANGE] = tests[:, LEVEL] * np.sqrt(2)  # of a difference of two such residuals
    usual = np.outer(_PERCENTILE * scatter + USUAL_ROOM, [-1, 1])
    bands = np.outer(scatter, [3.0, 3.0])
    return Limits(tests, scatter, bands, own_past, usual, np.zeros((len(scatter), 2)))
