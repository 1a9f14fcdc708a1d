"""Operating points that were accepted as normal beside the fitted one, and which the plant is at.

Each is an offset of the scaled tags, and the fitted one's is 0. The plant is taken to be on its way
to another point when the line to it explains most of the Mahalanobis distance from the present one.
It may be on that line for a short while. After that it is held against the nearer end.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel

TRANSIT = 64  # samples
CLEAR = 6.0  # standard deviations between two points, at which one sample tells them apart

_LEFT, _ARRIVED = 3.0, 1.0  # standard deviations from a point
_RIDGE = 0.01  # so that an exact relation, or a missing tag in it, decides nothing
_REACH = 1e6


class Points(NamedTuple):
    """The first is the fitted one."""

    columns: Ints
    mean: Floats
    scale: Floats
    metric: Floats
    offsets: Floats
    """A row for each point."""
    pace: float
    """The weight of a new sample in the moving mean that is located; 1 if the points are clear."""


def metric_of(precision: Floats) -> Floats:
    return np.asarray(np.linalg.inv(np.linalg.inv(precision) + _RIDGE * np.eye(len(precision))))


def distances(offsets: Floats, metric: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...j,jk,...k->...", offsets, metric, offsets)))


def pace_for(offsets: Floats, metric: Floats) -> float:
    apart = distances(offsets[:, None] - offsets, metric)
    return float(np.clip((apart[apart > 0].min(initial=CLEAR) / CLEAR) ** 2, 1 / TRANSIT, 1.0))


def unexplained(mean: Floats, precision: Floats, limit: float) -> Floats:
    """Return the part of a scaled mean that the fewest tags must answer for.

    The rest is within `limit` standard deviations of what the history holds, tag by tag.
    """
    chosen, offset = np.abs(mean) > limit, np.zeros(len(mean))
    while True:
        if chosen.any():
            inner = precision[np.ix_(chosen, chosen)]
            offset[chosen] = np.linalg.solve(inner, precision[chosen] @ mean)
        scores = np.abs(precision @ (mean - offset)) / np.sqrt(np.diag(precision))
        if scores.max() <= limit or chosen.all():
            return offset
        chosen[scores.argmax()] = True


@kernel
def locate(values: Floats, points: Points, smoothed: Floats, where: Ints) -> tuple[Floats, Ints]:
    """Return the rows with their point's offset taken off, and each row's point.

    `where` holds the present point and the samples spent between points.
    """
    out, found, size = values.copy(), np.empty(len(values), np.int64), len(points.columns)
    noise = np.sqrt(points.pace / (2 - points.pace))
    for row in range(len(values)):
        for j in range(size):
            scaled = (values[row, points.columns[j]] - points.mean[j]) / points.scale[j]
            if not np.isnan(scaled):
                smoothed[j] += points.pace * (min(max(scaled, -_REACH), _REACH) - smoothed[j])
        here = points.offsets[where[0]]
        target, share, length = _heading(points, smoothed - here, where[0], noise)
        where[1] = where[1] + 1 if share else 0
        if share and (1 - share) * length < _ARRIVED * noise:
            where[0], where[1], share = target, 0, 1.0
        elif where[1] > TRANSIT:
            where[0], share = (target, 1.0) if share > 0.5 else (where[0], 0.0)
        for j in range(size):
            offset = here[j] + share * (points.offsets[target, j] - here[j])
            out[row, points.columns[j]] -= offset * points.scale[j]
        found[row] = where[0]
    return out, found


@kernel
def _heading(points: Points, away: Floats, here: int, noise: float) -> tuple[int, float, float]:
    """Return the point that the plant is on its way to, the share of the way, and its length."""
    excess, best = _product(away, points.metric, away) - len(away) * noise**2, (here, 0.0, 0.0)
    most = max(excess / 2, 0.0)
    for point in range(len(points.offsets)):
        line = points.offsets[point] - points.offsets[here]
        square = _product(line, points.metric, line)
        if square == 0:
            continue
        along = _product(line, points.metric, away)
        share, length = min(max(along / square, 0.0), 1.0), np.sqrt(square)
        gain = share * (2 * along - share * square)
        if gain > most and share * length > min(_LEFT * noise, length / 2):
            most, best = gain, (point, share, length)
    return best


@kernel
def _product(first: Floats, metric: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        for k in range(len(second)):
            total += first[j] * metric[j, k] * second[k]
    return total
