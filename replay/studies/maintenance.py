"""A long life of a simulated plant, whose meters fail, are flagged, inspected and repaired."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from monitor.core.actions import Inspection
from monitor.core.arrays import Bools, Floats
from monitor.pipeline import Pipeline
from replay.studies.simulation import Simulator


@dataclass(frozen=True)
class Life:
    """The `bayes` stage's probability beside the truth, for each meter in each period."""

    probability: Floats
    biased: Bools
    instruments: Mapping[str, Mapping[str, Any]]
    """The stage's last word on each meter."""

    def calibration(self, edges: tuple[float, ...]) -> list[tuple[float, float, int]]:
        """Return for each band of probability its mean, the share truly biased, and the count."""
        bands = np.digitize(self.probability, edges)
        return [
            (
                float(self.probability[inside].mean()),
                float(self.biased[inside].mean()),
                int(inside.sum()),
            )
            for band in range(len(edges) + 1)
            if (inside := bands == band).any()
        ]


def live_through(pipeline: Pipeline, simulator: Simulator, shifts: int, shift: int) -> Life:
    """Run shifts of so many samples. After each, inspect the meters that an alarm names."""
    rows = [pipeline.columns.index(f"bayes.{tag}.probability") for tag in simulator.tags]
    probability, biased = [], []
    for _ in range(shifts):
        run = simulator.run(shift)
        table = pipeline.update(run.samples).table[rows].T
        tested = ~np.isnan(table)
        probability.append(table[tested])
        biased.append(run.biased[tested])
        named = (
            tag for alarm in pipeline.alarms.listing() if alarm["active"] for tag in alarm["tags"]
        )
        for tag in dict.fromkeys(named):
            pipeline.apply(Inspection(int(run.samples.times[-1]), tag, simulator.repair(tag)))
    instruments = {entry["tag"]: entry for entry in pipeline.summary()["bayes"]["instruments"]}
    return Life(np.concatenate(probability), np.concatenate(biased), instruments)
