"""The process stages of one mode of operation, with their calibration."""

from collections.abc import Collection, Mapping
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.multivariate.diagnosis import (
    Reference,
)
from monitor.plant import Plant
from monitor.stages.base import Block, Detector
from monitor.stages.history import History
from monitor.stages.process.accepted import AcceptedPoints
from monitor.stages.registry import make_stages
from monitor.stages.worksheet import Worksheet

if TYPE_CHECKING:
    from monitor.stages.process.adaptation import Adaptation


def make_detectors(plant: Plant) -> dict[str, Detector[Any]]:
    return {name: s for name, s in make_stages(plant).items() if isinstance(s, Detector)}


def reference_of(history: History) -> Reference:
    baseline = history.baseline
    scaling = baseline.columns, baseline.mean, baseline.scale
    return Reference(*scaling, baseline.precision, history.tolerance)


class ProcessModel:
    """Detectors that share one calibration."""

    def __init__(self, plant: Plant, learned: Tree) -> None:
        self.plant = plant
        self.reference = Reference(**learned["diagnosis"])
        self.trust: Tree | None = learned.get("trust")
        """How far the history says that the reference holds. Format 1 did not ask."""
        self.trusted = self.trust is None or self.trust["trusted"]
        accepted = learned.get("accepted")
        self.accepted = AcceptedPoints(self.reference, accepted) if accepted else None
        self.detectors = make_detectors(plant)
        every = self.detectors if self.trusted else ()
        self.votes: Collection[str] = (self.trust or {}).get("votes", every)
        """The stages whose charts count. The others have no limits."""
        for name, detector in self.detectors.items():
            margin = plant.limit_margin if name in self.votes else np.nan
            detector.learned = learned["stages"][name]
            detector.factors = {
                chart: learned["factors"].get(f"{name}.{chart}", 1.0) * margin
                for chart in detector.charts
            }
            detector.start()
        self.charts = [
            (name, statistic, limit, detector.factors[statistic])
            for name, detector in self.detectors.items()
            for statistic, limit in detector.charts.items()
        ]
        sustained = learned.get("sustained", {})
        self.sustained = np.array(
            [sustained.get(f"{c[0]}.{c[1]}", 1.0) for c in self.charts], float
        )
        """For each chart, the multiple of its limit at which it raises an alarm."""
        self.adaptation: Adaptation | None = None
        if plant.adaptation and self.votes:
            from monitor.stages.process import adaptation

            self._fitted = {name: copy(detector) for name, detector in self.detectors.items()}
            self.adaptation = adaptation.Adaptation(plant, plant.adaptation, learned)

    def widen(self, block: Block, points: Ints) -> None:
        """Widen the limits in the block's results as each row's accepted operating point asks."""
        for chart, (name, _, limit, _) in enumerate(self.charts):
            if self.accepted and (result := block.results.get(name)):
                result.columns[limit][:] *= self.accepted.widths[points, chart]

    def ratios_of(self, values: Floats) -> Floats:
        """Return each chart's statistic ÷ limit for these rows alone. The state is left alone."""
        return self._trial(self.detectors, values)[1]

    def recent(self, sheet: Worksheet, row: int) -> Floats:
        """Return the readings up to a row, as they would be at the fitted operating point."""
        values = sheet.up_to(row).values
        return self.accepted.as_fitted(values) if self.accepted else values

    def over(self, sheet: Worksheet, row: int) -> dict[str, Mapping[str, Any]]:
        """Return the stages with a chart over its limit at a row, and what each has to add."""
        return {
            name: self.detectors[name].explain(sheet, result, row)
            for name, statistic, limit, _ in self.charts
            if (result := sheet.results.get(name))
            and result.columns[statistic][row] > result.columns[limit][row]
        }

    def adapt(self, values: Floats, abnormal: Floats) -> None:
        if not (adaptation := self.adaptation):
            return
        if adaptation.observe(values, abnormal, self.reference):
            self._refit(adaptation)
        elif self.trust and adaptation.is_stuck and (fitted := self._as_fitted(adaptation)):
            adaptation.start_over()
            self._take(fitted, adaptation.fitted)

    def _as_fitted(self, adaptation: "Adaptation") -> dict[str, Detector[Any]] | None:
        """Return the detectors as they were fitted, if they find the latest batch normal.

        Then it is the window that has gone astray, and it could never learn its way back.
        """
        latest = adaptation.state["latest"]
        fitted, ratios = self._trial(self._fitted, latest)
        return fitted if (ratios > 1).any(axis=0).sum() < self.plant.alarms.on_delay else None

    def _trial(
        self, detectors: Mapping[str, Detector[Any]], values: Floats
    ) -> tuple[dict[str, Detector[Any]], Floats]:
        """Run fresh copies of detectors on some rows, and return them with the rows' ratios."""
        copies = {name: detector._afresh() for name, detector in detectors.items()}
        block = Block(np.arange(len(values)), values)
        found = {name: detector.update(block).columns for name, detector in copies.items()}
        ratios = np.empty((len(self.charts), len(values)))
        for chart, (name, statistic, limit, factor) in enumerate(self.charts):
            ratios[chart] = found[name][statistic] / (found[name][limit] * factor)
        return copies, ratios

    def _refit(self, adaptation: "Adaptation") -> None:
        """Fit on the window, and run up to the present, so that no chart starts from nothing."""
        history = adaptation.history()
        batch = adaptation.state["batch"]  # what came after the window, up to the present
        latest, refitted = np.vstack([history.values[-3 * len(batch) :], batch]), {}
        for name, detector in self.detectors.items():
            fresh = refitted[name] = copy(detector)  # so that a failure changes nothing
            fresh.adapt(history)
            fresh.start()
            fresh.update(Block(np.arange(len(latest)), latest))
        self._take(refitted, reference_of(history))

    def _take(self, detectors: Mapping[str, Detector[Any]], reference: Reference) -> None:
        self.reference = reference
        for name, detector in self.detectors.items():
            vars(detector).update(vars(detectors[name]))

    def restore_window(self, state: Tree) -> None:
        """Take up a saved moving window. The detectors' own state is restored after this."""
        if self.adaptation:
            self.adaptation.state |= state
            if state["updates"]:
                self._refit(self.adaptation)
