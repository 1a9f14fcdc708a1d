"""What a process model expects of each tag, to be drawn beside what was measured."""

from collections import defaultdict
from copy import copy, deepcopy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from monitor.core.arrays import Floats, Ints

if TYPE_CHECKING:
    from monitor.stages.process.model import ProcessModel
    from monitor.stages.similarity import Similarity

_USUAL = 3  # standard deviations
_FURTHEST = 6  # standard deviations from normal within which relations are believed
_LARGEST = 1e12  # beside a larger reading, an offset is lost in rounding
_BEFORE = 100  # samples


class Expectation:
    """A process model as it is now. Any thread may use it while the pipeline goes on."""

    def __init__(self, model: "ProcessModel", similarity: "Similarity | None" = None) -> None:
        self._similarity, self._fixed = similarity, model.trusted and bool(model.detectors)
        self.bands = similarity.bands() if similarity else {}
        """How far each column may depart suddenly from what similarity expects."""
        self._model = model.reference
        self._detectors = [copy(detector) for detector in model.detectors.values()]
        self._accepted, self._width = copy(model.accepted), len(model.plant.inputs)
        if self._accepted:
            self._accepted.state = deepcopy(self._accepted.state)

    def values(self, measured: Floats, basis: str | None, onset: int | None = None) -> Floats:
        """Return what was expected in the view that an alarm's `expected_from` names, or NaN.

        Similarity expects the relations that held before the row `onset`, or in the first half.
        No relation is known to hold far from normal, so a reading that is far out explains no other
        tag, and nothing is expected to be that far out.
        """
        offsets = self._offsets(measured)
        measured = measured - offsets
        if self._similarity and (basis == "recent" or not self._fixed) and len(measured):
            stop = max(onset or len(measured) // 2, 1)
            before, relations = slice(max(stop - _BEFORE, 0), stop), self._similarity.changes.model
            columns, scale, regression = relations.columns, relations.scale, relations.regression
            earlier = measured[before, columns]
            unknown = np.isnan(earlier).all(axis=0)
            centre = np.nanmedian(np.where(unknown, relations.centre, earlier), axis=0)
            plausible = _plausible(measured, columns, centre, scale, regression)
            expected = self._similarity.expected(plausible, before)
        else:
            columns, centre, scale, precision, _ = self._model
            plausible = _plausible(measured, columns, centre, scale, precision)
            expected = np.where(
                np.isnan(measured), np.nan, self._against_reference(plausible, basis)
            )
        reach = _FURTHEST * scale
        expected[:, columns] = np.clip(expected[:, columns], centre - reach, centre + reach)
        return expected + offsets

    def _offsets(self, measured: Floats) -> Floats:
        """Return how far each row's accepted operating point is from the fitted one."""
        if not (self._accepted and len(measured)):
            return np.zeros(measured.shape)
        readings = np.where(np.abs(measured) < _LARGEST, measured, np.nan)
        offsets = readings - self._accepted.as_fitted(readings)
        unknown = np.isnan(offsets)
        usual = np.nanmedian(np.where(unknown.all(axis=0), 0.0, offsets), axis=0)
        return np.where(unknown, usual, offsets)

    @cached_property
    def _present_offsets(self) -> Floats:
        """Those of the moving mean by which the pipeline tells where the plant is."""
        row, model = np.zeros((1, self._width)), self._model
        if self._accepted:
            row[0, model.columns] = model.mean + self._accepted.state["smoothed"] * model.scale
            row -= self._accepted.take(row)[0]
        return np.asarray(row[0])

    def _against_reference(self, measured: Floats, basis: str | None) -> Floats:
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

    def usual(self, column: int, measured: Floats | None = None) -> list[float] | None:
        """Return the range that a tag keeps to in normal operation, if it is modelled.

        That is at the operating point where the `measured` rows end, or else at the present one.
        """
        model = self._model
        offsets = self._present_offsets if measured is None else self._offsets(measured)[-1]
        for j in np.flatnonzero(model.columns == column) if self._fixed else ():
            centre = model.mean[j] + offsets[column]
            return [float(centre + side * _USUAL * model.scale[j]) for side in (-1, 1)]
        return None


def _plausible(
    measured: Floats, columns: Ints, centre: Floats, scale: Floats, ties: Floats
) -> Floats:
    """Replace readings that are missing or far out by what the others imply.

    Column j of `ties` turns a scaled row into tag j's error given the others, or a multiple of it.
    """
    from scipy.ndimage import maximum_filter1d  # which the service need not load to start

    with np.errstate(over="ignore"):
        scaled = (measured[:, columns] - centre) / scale
    # A tag that hovers at the bound stays out, or what is expected of the others would flicker.
    far = maximum_filter1d(np.abs(scaled) > _FURTHEST, _BEFORE, axis=0)
    wild = ~(np.abs(scaled) <= np.where(far, _USUAL, _FURTHEST))
    scaled[wild] = 0.0
    alike: defaultdict[bytes, list[int]] = defaultdict(list)
    for row in np.flatnonzero(wild.any(axis=1)).tolist():
        alike[wild[row].tobytes()].append(row)
    for rows in alike.values():
        lost = np.flatnonzero(wild[rows[0]])
        implied = np.linalg.solve(ties[np.ix_(lost, lost)].T, -(scaled[rows] @ ties[:, lost]).T).T
        scaled[np.ix_(np.array(rows), lost)] = np.clip(implied, -_FURTHEST, _FURTHEST)
    plausible = measured.copy()
    plausible[:, columns] = np.where(wild, centre + scaled * scale, measured[:, columns])
    return plausible
