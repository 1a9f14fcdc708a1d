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

    @cached_property
    def usable(self) -> Bools:
        """For each row, whether it has any value."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @cached_property
    def baseline(self) -> "Baseline":
        """The means, scales and correlations of the watched tags that vary."""
        from monitor.multivariate.baseline import Baseline  # loads numba

        return Baseline.fit(self.values, self.watched)

    def without(self, rows: slice | Bools) -> "History":
        values = self.values.copy()
        values[rows] = np.nan
        return History(self.tags, self.times, values, self.watched)
