"""Training data, as stages see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from monitor.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from monitor.multivariate.baseline import Baseline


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
    slack: Floats | None = None
    """For each column, a variance that the process stages add to that of an erratic tag."""

    @cached_property
    def usable(self) -> Bools:
        """For each row, whether it has any value."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @cached_property
    def baseline(self) -> "Baseline":
        """The means, scales and correlations of the watched tags that vary."""
        from monitor.multivariate.baseline import Baseline  # loads numba

        return Baseline.fit(self.values, self.watched, self.slack)

    def lagged_covariance(self, lags: int) -> tuple[Floats, int]:
        """Return the covariance of the baseline's scaled tags with their past, and its rows."""
        from monitor.multivariate.baseline import moments

        baseline = self.baseline
        _, covariance, rows = moments(baseline.scaled(self.values), lags)
        if self.slack is not None:
            extra = self.slack[baseline.columns] / baseline.scale**2
            covariance += np.diag(np.tile(extra, lags + 1))
        return covariance, rows

    def excerpt(self, rows: int, stretches: int = 8) -> Floats:
        """Return about `rows` rows in stretches from all over the history, parted by NaN."""
        if len(self.values) <= rows:
            return self.values
        length, usable = rows // stretches, np.flatnonzero(self.usable)
        starts = usable[np.arange(stretches) * len(usable) // stretches]
        gap = np.full((1, len(self.tags)), np.nan)
        return np.vstack([part for i in starts for part in (self.values[i : i + length], gap)])

    def without(self, rows: slice | Bools) -> "History":
        values = self.values.copy()
        values[rows] = np.nan
        return History(self.tags, self.times, values, self.watched, self.slack)
