"""Which tags are behind an upset, by how much, and since when.

With precision matrix K, tag j departs from what the other tags imply by (Kz)_j / K_jj. Taking
that away lowers T² by (Kz)_j² / K_jj: its reconstruction-based contribution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.multivariate.missing import LARGEST, Transform

MOST_SUSPECTS = 5
_PREFERENCE = 2.0  # how much clearer a later view must be to replace an earlier one
_MINOR = 0.02  # of the first suspect's contribution
_NOISE = 3.0  # a contribution that normal operation often reaches


class Reference(NamedTuple):
    """Normal operation, as far as a diagnosis needs it."""

    columns: Ints
    mean: Floats
    scale: Floats
    precision: Floats
    tolerance: Floats
    """How many times further than a steady tag each one strays in normal operation."""


class Departures(NamedTuple):
    """One view of how some rows differ from what was expected. Unknown cells are NaN."""

    columns: Ints
    sizes: Floats
    """In engineering units."""
    scores: Floats
    """In standard deviations of that difference."""
    expected_from: str
    """What the expectation rests on: "others", "mean", "past", or a stage's own word."""


class Suspect(NamedTuple):
    """One tag's part in an upset."""

    column: int
    contribution: float
    departure: float
    """The mean difference from what was expected, in engineering units."""
    swing: float
    """The standard deviation of that difference."""
    rows: int
    """How many rows ago, counting the last, it is likely to have begun."""
    expected_from: str


def given_the_others(values: Floats, model: Reference) -> Departures:
    usual = model.precision.diagonal().copy()
    transform = Transform(model[:3], model.precision, model.precision, usual, 0.0)
    weighted, shares = transform.of(values)
    known = (shares > 0) & ~np.isnan(values[:, model.columns])
    variance = np.where(known, shares * usual, np.nan)
    scores = weighted / np.sqrt(variance) / model.tolerance
    return Departures(model.columns, weighted / variance * model.scale, scores, "others")


def from_the_mean(values: Floats, model: Reference) -> Departures:
    """The view that shows a plant moving as a whole, with its relations intact."""
    reach = LARGEST * model.scale
    sizes = np.clip(values[:, model.columns], model.mean - reach, model.mean + reach) - model.mean
    return Departures(model.columns, sizes, sizes / model.scale / model.tolerance, "mean")


def diagnose(views: Sequence[Departures], rows: int) -> list[Suspect]:
    """Rank the tags by their contributions over the last `rows` rows, in the clearest view."""
    chosen, best = views[0], np.zeros(0)
    for view in views:
        contributions = _mean(view.scores[-rows:] ** 2)
        if not len(best) or contributions.max() > _PREFERENCE * best.max():
            chosen, best = view, contributions
    order = np.argsort(-best, kind="stable")[:MOST_SUSPECTS]
    order = order[best[order] >= min(best.max(), max(_MINOR * best.max(), _NOISE))]
    sizes = chosen.sizes[-rows:, order]
    departures = _mean(sizes)
    swings = np.sqrt(_mean((sizes - departures) ** 2))
    return [
        Suspect(
            int(chosen.columns[j]),
            best[j],
            mean,
            swing,
            _age(chosen.scores[:, j], best[j]),
            chosen.expected_from,
        )
        for j, mean, swing in zip(order, departures, swings, strict=True)
    ]


def _mean(table: Floats) -> Floats:
    """Average each column over its known cells; with none it is 0."""
    return np.asarray(np.nansum(table, axis=0) / np.maximum((~np.isnan(table)).sum(axis=0), 1))


def _age(scores: Floats, mean_square: float) -> int:
    """Find the likeliest change from a mean square of 1 to the present one."""
    mean_square = max(mean_square, 2.0)
    neutral = np.log(mean_square) * mean_square / (mean_square - 1)
    evidence = np.nan_to_num(np.minimum(scores[::-1] ** 2 - neutral, 2 * neutral))
    return int(np.argmax(np.cumsum(evidence))) + 1
