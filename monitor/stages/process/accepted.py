"""Following which of its accepted operating points a unit is at."""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.multivariate.diagnosis import Reference
from monitor.methods.multivariate.operating_points import Points, locate, metric_of, pace_for

_LARGEST = 1e12  # beside a larger reading, an offset is lost in rounding


class AcceptedPoints:
    """Takes the present point's offset off the samples, so that the process stages know them."""

    def __init__(self, reference: Reference, learned: Tree) -> None:
        metric, offsets = metric_of(reference.precision), learned["offsets"]
        scaling = reference.columns, reference.mean, reference.scale
        self._points = Points(*scaling, metric, offsets, pace_for(offsets, metric))
        self.widths: Floats = learned["widths"]
        """For each point, what each chart's limit is multiplied by."""
        self.state: Tree = {"smoothed": np.zeros(len(metric)), "where": np.zeros(2, np.int64)}

    def take(self, values: Floats) -> tuple[Floats, Ints]:
        """Return the next rows as they would be at the fitted point, and each one's point."""
        return locate(np.ascontiguousarray(values), self._points, **self.state)

    def as_fitted(self, values: Floats) -> Floats:
        """Do the same for rows from any time, leaving the state alone."""
        fresh = np.zeros(len(self._points.mean)), np.zeros(2, np.int64)
        return locate(np.ascontiguousarray(values), self._points, *fresh)[0]

    def offsets(self, values: Floats, taken: Floats, points: Ints) -> Floats:
        """Return what `take` took off each cell; where it has no value, its point's offset."""
        own = np.zeros((len(self._points.offsets), values.shape[1]))
        own[:, self._points.columns] = self._points.offsets * self._points.scale
        return np.where(np.abs(values) < _LARGEST, values - taken, own[points])

    def present(self) -> Floats:
        """Return the scaled offset of the point that the unit is at."""
        return np.asarray(self._points.offsets[self.state["where"][0]])
