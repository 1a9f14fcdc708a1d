"""The process stages of one mode of operation, and their joint verdict."""

from collections.abc import Callable, Sequence

import numpy as np

from monitor.alarms.verdicts import Finding, Verdict
from monitor.arrays import Floats, runs
from monitor.multivariate.diagnosis import Reference, diagnose, from_the_mean, given_the_others
from monitor.plant import Plant
from monitor.process.training import make_detectors
from monitor.process.wording import describe
from monitor.samples import Samples
from monitor.stages.base import Block
from monitor.stored import Tree

PROCESS = "process"


class Team:
    """Detectors that share one calibration."""

    def __init__(self, plant: Plant, learned: Tree) -> None:
        self.plant = plant
        self.learned = learned
        self.detectors = make_detectors(plant)
        for name, detector in self.detectors.items():
            detector.learned = learned["stages"][name]
            detector.start()
        self._charts = [
            (name, statistic, limit, learned["factors"].get(f"{name}.{statistic}", 1.0))
            for name, detector in self.detectors.items()
            for statistic, limit in detector.charts.items()
        ]

    def score(self, block: Block) -> Floats:
        """Calibrate the limits in the block's results, and return the largest statistic ÷ limit.

        It is NaN where the verdict is unknown: nothing is over its limit, and a chart has no value.
        """
        ratios = np.full((len(self._charts), len(block.times)), np.nan)
        for ratio, (name, statistic, limit, factor) in zip(ratios, self._charts, strict=True):
            if result := block.results.get(name):
                limits = result.columns[limit]
                limits *= factor
                np.divide(result.columns[statistic], limits, out=ratio)
        largest = np.fmax.reduce(ratios)
        score: Floats = np.where(largest > 1, largest, ratios.max(axis=0))
        return score

    def verdicts(
        self, block: Block, abnormal: Floats, recent: Callable[[int, int], Samples]
    ) -> Sequence[Verdict]:
        finding = {PROCESS: lambda row: self._explain(block, row, recent)}
        return [
            Verdict(start, finding if abnormal[start] else {}, count=stop - start)
            for start, stop in runs(np.fmax(abnormal, -1))
            if abnormal[start] >= 0
        ]

    def _explain(self, block: Block, row: int, recent: Callable[[int, int], Samples]) -> Finding:
        over = {
            name: self.detectors[name].explain(block, result, row)
            for name, statistic, limit, _ in self._charts
            if (result := block.results.get(name))
            and result.columns[statistic][row] > result.columns[limit][row]
        }
        samples, reference = recent(row, 240), Reference(**self.learned["diagnosis"])
        views = [
            given_the_others(samples.values, reference),
            from_the_mean(samples.values, reference),
        ]
        views += filter(None, (self.detectors[name].departures(samples.values) for name in over))
        return describe(self.plant, samples, diagnose(views, self.plant.alarms.on_delay), over)
