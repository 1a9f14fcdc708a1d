"""What a process model expects of each tag, to be drawn beside what was measured."""

from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from monitor.core.arrays import Floats

if TYPE_CHECKING:
    from monitor.stages.process.model import ProcessModel
    from monitor.stages.similarity import Similarity

_USUAL = 3  # standard deviations
_BEFORE = 100  # samples


class Expectation:
    """A process model as it is now. Any thread may use it while the pipeline goes on."""

    def __init__(self, model: "ProcessModel", similarity: "Similarity | None" = None) -> None:
        self._similarity, self._fixed = similarity, model.trusted and bool(model.detectors)
        self.bands = similarity.bands() if similarity else {}
        """How far each column may depart suddenly from what similarity expects."""
        self._model = model.reference
        self._detectors = [copy(detector) for detector in model.detectors.values()]

    def values(self, measured: Floats, basis: str | None, onset: int | None = None) -> Floats:
        """Return what was expected in the view that an alarm's `expected_from` names, or NaN.

        Similarity expects the relations that held before the row `onset`, or in the first half.
        """
        if self._similarity and (basis == "recent" or not self._fixed) and len(measured):
            stop = max(onset or len(measured) // 2, 1)
            return self._similarity.expected(measured, slice(max(stop - _BEFORE, 0), stop))
        from monitor.methods.multivariate.diagnosis import (  # loads numba
            from_the_mean,
            given_the_others,
        )

        plain = from_the_mean if basis == "mean" else given_the_others
        own = () if basis in (None, "others", "mean") else self._detectors
        offered = filter(None, (detector.departures(measured) for detector in own))
        view = next((one for one in offered if one.expected_from == basis), None)
        view = view or plain(measured, self._model)
        expected = np.full(measured.shape, np.nan)
        expected[:, view.columns] = measured[:, view.columns] - view.sizes
        return expected

    def usual(self, column: int) -> list[float] | None:
        """Return the range that a tag keeps to in normal operation, if it is modelled."""
        model = self._model
        for j in np.flatnonzero(model.columns == column) if self._fixed else ():
            return [float(model.mean[j] + side * _USUAL * model.scale[j]) for side in (-1, 1)]
        return None
