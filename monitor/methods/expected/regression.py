"""What a few other tags imply of a tag: a mixture of linear regressions.

Each operating region is a normal distribution over the tag and its predictors. A predictor is
another tag, perhaps through a first-order lag. The tag's mean given the predictors is worked out in
each region, and the regions are weighted by how well they fit the predictors alone. So a faulty tag
cannot choose its own region. A predictor that cannot be used is left out of the distribution, which
widens the scatter by just as much as it knew.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import subroutine
from monitor.methods.expected.regions import Regions

MOST_PREDICTORS = 8
FURTHEST = 1e9
"""The spreads at which a reading is cut off, so that no square overflows."""
WARM = 2
"""The time constants after a start for which a lagged predictor is not used."""

_FREEDOM = 5.0  # of Student's t, by which the scatter grows where the predictors are unfamiliar
_WIDEST = 9.0  # times the variance, or a plant that is far from normal would show nothing


class Regressions(NamedTuple):
    """The regions of all tags, one after another. In each, the tag itself comes last."""

    sources: Ints
    """For each tag and predictor, the predicting tag, or -1 from where there are no more."""
    lags: Floats
    """The time constant of each predictor's lag, in samples."""
    first: Ints
    """Each tag's first region, and last the number of all regions."""
    weights: Floats
    means: Floats
    covariances: Floats

    @classmethod
    def of(cls, tags: Sequence[tuple[Sequence[tuple[int, float]], Regions]]) -> "Regressions":
        """Put each tag's predictors, given as a tag and a lag, and its regions into one model."""
        sources = np.full((len(tags), MOST_PREDICTORS), -1)
        lags, size = np.zeros(sources.shape), MOST_PREDICTORS + 1
        first = np.cumsum([0, *(len(regions.weights) for _, regions in tags)])
        means, covariances = np.zeros((first[-1], size)), np.zeros((first[-1], size, size))
        for j, (chosen, regions) in enumerate(tags):
            for a, (source, lag) in enumerate(chosen):
                sources[j, a], lags[j, a] = source, lag
            own, places = np.arange(first[j], first[j + 1]), np.r_[: len(chosen), -1]
            means[np.ix_(own, places)] = regions.means
            covariances[np.ix_(own, places, places)] = regions.covariances
        weights = np.concatenate([regions.weights for _, regions in tags])
        return cls(sources, lags, first, weights, means, covariances)


class Factors(NamedTuple):
    """The regions' Cholesky factors, for the predictors that are in use."""

    used: Ints
    """For each tag, a bit for each predictor."""
    lower: Floats
    """With the reciprocals on the predictors' diagonal."""
    heights: Floats
    """The logarithm of each region's weighted density at its centre."""
    work: Floats

    @classmethod
    def unset(cls, model: Regressions) -> "Factors":
        lower, heights = np.zeros(model.covariances.shape), np.zeros(len(model.weights))
        return cls(np.full(len(model.sources), -1), lower, heights, np.zeros(MOST_PREDICTORS))


@subroutine
def factorise(model: Regressions, factors: Factors, j: int, used: int) -> None:
    """Prepare to predict a tag from the predictors whose bits are set in `used`."""
    factors.used[j], lower, own = used, factors.lower, MOST_PREDICTORS
    for region in range(model.first[j], model.first[j + 1]):
        height = math.log(model.weights[region])
        for a in range(own + 1):
            for b in range(a + 1):
                rest = model.covariances[region, a, b]
                for c in range(b):
                    rest -= lower[region, a, c] * lower[region, b, c]
                if b < a:
                    lower[region, a, b] = rest * lower[region, b, b]
                elif a == own:
                    lower[region, a, a] = max(rest, 1e-18)
                elif used >> a & 1:
                    lower[region, a, a] = 1 / math.sqrt(max(rest, 1e-18))
                    height += math.log(lower[region, a, a])
                else:
                    lower[region, a, a] = 0.0
        factors.heights[region] = height


@subroutine
def predict(model: Regressions, factors: Factors, j: int, inputs: Floats) -> tuple[float, float]:
    """Return a tag's mean and standard deviation, given row `j` of the predictors' values."""
    lower, work, own = factors.lower, factors.work, MOST_PREDICTORS
    count, last, used = 0, 0, factors.used[j]
    while used >> last:
        count, last = count + (used >> last & 1), last + 1
    top, total, mean, scatter = -np.inf, 0.0, 0.0, 0.0
    for region in range(model.first[j], model.first[j + 1]):
        distance, implied = 0.0, model.means[region, own]
        for a in range(last):
            rest = inputs[j, a] - model.means[region, a]
            for b in range(a):
                rest -= lower[region, a, b] * work[b]
            work[a] = rest = rest * lower[region, a, a]
            distance += rest * rest
            implied += lower[region, own, a] * rest
        widening = min(max((_FREEDOM + distance) / (_FREEDOM + count), 1.0), _WIDEST)
        variance = lower[region, own, own] * widening
        if model.first[j + 1] == model.first[j] + 1:
            return implied, math.sqrt(variance)
        height = factors.heights[region] - (_FREEDOM + count) / 2 * math.log(_FREEDOM + distance)
        weight = math.exp(-abs(height - top))
        if height > top:
            top, total, scatter, weight = height, total * weight, scatter * weight, 1.0
        total += weight
        away = implied - mean
        mean += away * weight / total
        scatter += weight * (variance + away * (implied - mean))
    return mean, math.sqrt(scatter / total)
