"""Training data, as stages see it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.multivariate import FOLDS

if TYPE_CHECKING:
    from monitor.methods.multivariate.baseline import Baseline

TREND_DOUBT = 4  # the variance of the end of a fitted line, over that of a plain mean


class Roughness(NamedTuple):
    """For each column of a history in which some tag is nearly always doing something new."""

    noise: Floats
    """A variance to add, so that no part of the history takes a tag or a relation for exact."""
    tolerance: Floats
    """How many times further than a steady tag it strays from a model of the other folds."""


@dataclass(frozen=True)
class History:
    """Normal operation, with a column for each of `plant.inputs`.

    Rows that are left out are all NaN, and so is one row put into each gap in time. Two
    neighbouring rows with values therefore did follow each other.
    """

    tags: tuple[str, ...]
    times: Ints
    values: Floats
    watched: Bools
    """For each column, whether the process stages may use it."""
    rough: Roughness | None = None

    @cached_property
    def usable(self) -> Bools:
        """For each row, whether it has any value."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @cached_property
    def baseline(self) -> "Baseline":
        """The means, scales and correlations of the watched tags that vary."""
        from monitor.methods.multivariate.baseline import Baseline  # loads numba

        return Baseline.fit(self.values, self.watched, self.rough.noise if self.rough else None)

    @property
    def tolerance(self) -> Floats:
        """For each of the baseline's columns; 1 unless the history is rough."""
        tolerance = self.rough.tolerance if self.rough else np.ones(len(self.tags))
        return tolerance[self.baseline.columns]

    def lagged_covariance(self, lags: int) -> tuple[Floats, int]:
        """Return the covariance of the baseline's scaled tags with their past, and its rows."""
        from monitor.methods.multivariate.baseline import moments

        baseline = self.baseline
        scaling = baseline.columns, baseline.mean, baseline.scale
        _, covariance, rows = moments(self.values, scaling, lags)
        if self.rough:
            noise = self.rough.noise[baseline.columns] / baseline.scale**2
            covariance += np.diag(np.tile(noise, lags + 1))
        return covariance, rows

    def excerpt(self, rows: int, stretches: int = 3) -> Floats:
        """Return about `rows` rows in stretches from all over the history, parted by NaN."""
        if len(self.values) <= rows:
            return self.values
        length, usable = rows // stretches, np.flatnonzero(self.usable)
        starts = usable[np.arange(stretches) * len(usable) // stretches]
        gap = np.full((1, len(self.tags)), np.nan)
        return np.vstack([part for i in starts for part in (self.values[i : i + length], gap)])

    def folds(self) -> Iterator[tuple[slice, "History"]]:
        """Yield contiguous stretches with equal numbers of usable rows, each with all the rest."""
        usable = np.flatnonzero(self.usable)
        edges = [*usable[np.arange(FOLDS) * len(usable) // FOLDS], len(self.times)]
        for start, stop in pairwise(edges):
            yield slice(start, stop), self.without(slice(start, stop))

    def knowing(self, baseline: "Baseline") -> "History":
        """Return this history with a baseline that has been worked out already."""
        history = replace(self)
        vars(history)["baseline"] = baseline
        return history

    def without(self, rows: slice | Bools) -> "History":
        values = self.values.copy()
        values[rows] = np.nan
        return replace(self, values=values)
