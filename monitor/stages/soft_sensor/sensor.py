"""One target's running soft sensor: its columns, verdicts and words."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from monitor.core.arrays import Floats, rounded
from monitor.core.stored import Tree
from monitor.methods.latent import tracking
from monitor.methods.latent.streams import Inputs, Past, Timing, arrivals, nothing_seen
from monitor.methods.latent.surface import Surface
from monitor.methods.latent.tracking import Memory, Tuning, track
from monitor.methods.multivariate.diagnosis import (
    Reference,
    diagnose,
    from_the_mean,
    given_the_others,
)
from monitor.plant import Plant
from monitor.stages.base import Block, Reading
from monitor.stages.soft_sensor.settings import SoftSensorSettings
from monitor.stages.verdicts import Finding

QUANTITIES = {
    "prediction": "The soft sensor's prediction of the tag.",
    "lower": "The lower end of the soft sensor's prediction interval.",
    "upper": "The upper end of the soft sensor's prediction interval.",
    "error": "The latest laboratory value less the prediction for its sample.",
    "extrapolation": "How far the inputs are from those fitted; above 1 is extrapolation.",
    "t2": "Hotelling's T-squared of the soft sensor's scores.",
}
_ERROR = list(QUANTITIES).index("error")
_STANDS_OUT = 9.0  # three standard deviations, squared


class Sensor:
    """Runs what was learned about one target."""

    def __init__(
        self, target: str, settings: SoftSensorSettings, plant: Plant, learned: Tree
    ) -> None:
        self.target, self.settings, self.plant = target, settings, plant
        self.column = plant.inputs.index(target)
        self.keys = f"soft_sensor:{target}", f"extrapolation:{target}"
        own = learned["targets"][target]
        self.inputs, self.timing = Inputs(**learned["inputs"]), Timing(**own["timing"])
        self.surface = surface = Surface(**own["surface"])
        fitted = own["report"]["values"]
        spare = max(fitted - len(surface.coefficients), 1)
        self.width, bound = (
            float(special.stdtrit(spare, (1 + chance) / 2))
            for chance in (settings.confidence, settings.alarm_confidence)
        )
        # Steps of this size make the filter settle at a gain of about 1 / memory.
        drift = surface.covariance * (fitted / settings.memory / settings.memory)
        stored = (own[key] for key in ("sigma", "limits", "gains", "centre", "scale"))
        self.tuning = Tuning._make([*stored, bound, settings.recursive, drift])

    def fresh_state(self) -> Tree:
        counts = self.settings.past_values, self.settings.past_errors
        return {
            "past": Past.empty(self.inputs)._asdict(),
            "memory": Memory.fresh(
                self.surface, self.timing, self.tuning.centre, *counts
            )._asdict(),
            "seen": nothing_seen(),
            "latest": np.full(len(QUANTITIES), np.nan),
            "counts": np.zeros(3),
            "totals": np.zeros(3),
        }

    def update(self, block: Block, state: Tree) -> tuple[Floats, Floats]:
        """Return a row for each of `QUANTITIES`, and all that `track` found."""
        target = block.values[:, self.column].copy()
        new = arrivals(target, self.timing.layout, state["seen"])
        model = self.inputs, self.timing, self.surface, self.tuning
        carried = Past(**state["past"]), Memory(**state["memory"])
        found = track(block.values, block.times, target, new, *model, *carried)
        prediction, half = found[tracking.PREDICTION], self.width * found[tracking.SPREAD]
        rest = found[tracking.ERROR], found[tracking.EXTRAPOLATION], found[tracking.T2]
        table = np.array([prediction, prediction - half, prediction + half, *rest])
        state["latest"] = self.current(table, found, -1)
        if (came := ~np.isnan(found[tracking.ERROR])).any():
            marks = found[[tracking.ERROR, tracking.HOLDING_ERROR, tracking.SURPRISE]][:, came] ** 2
            marks[2] = marks[2] <= self.width**2
            state["counts"] += (~np.isnan(marks)).sum(axis=1)
            state["totals"] += np.nansum(marks, axis=1)
        return table, found

    def performance(self, state: Tree) -> Tree:
        """Return JSON on how the predictions have fared since the start."""
        counts = state["counts"]
        squares, holding, covered = state["totals"] / np.where(counts > 0, counts, np.nan)
        return {
            "values": int(counts[0]),
            "rmse": rounded(np.sqrt(squares)),
            "rmse_of_holding": rounded(np.sqrt(holding)),
            "coverage": rounded(covered),
        }

    def current(self, table: Floats, found: Floats, row: int) -> Floats:
        """Return the quantities at a row, with the error held from the latest laboratory value."""
        values = table[:, row].copy()
        values[_ERROR] = found[tracking.MEASURED, row] - found[tracking.EXPECTED, row]
        return values

    def readings(self, values: Floats) -> Iterator[Reading]:
        for (name, text), value in zip(QUANTITIES.items(), values.tolist(), strict=True):
            yield Reading(f"soft_sensor_{name}", value, text, self.target)

    def abnormal(self, found: Floats) -> Floats:
        """Return for each of `keys` a row of 1, 0, or −1 where unknown.

        A laboratory value's verdict stands until the next, as long as there are predictions.
        """
        beyond = found[tracking.EXTRAPOLATION] - 1
        left = np.abs(found[tracking.SURPRISE]) - self.tuning.bound + 0 * beyond
        return np.asarray(np.fmax(np.heaviside([left, beyond], 0), -1))

    def has_left(self, found: Floats, row: int) -> Finding:
        measured, expected, surprise = found[tracking.MEASURED :, row]
        unit = f" {self.plant.tags[self.target].unit}".rstrip()
        allowed = self.tuning.bound * abs((measured - expected) / surprise)
        digits = int(np.clip(2 + np.log10(max(abs(expected) / allowed, 1.0)), 3, 12)) + 1
        message = (
            f"{self.plant.label(self.target)} was measured at {measured:.{digits}g}{unit}, but the "
            f"soft sensor predicted {expected:.{digits}g} ± {allowed:.2g}{unit}. Check the "
            "analysis, then the inputs."
        )
        facts = {"measured": measured, "predicted": expected, "allowed": allowed}
        details = {key: rounded(value) for key, value in facts.items()}
        return Finding("instrument", (self.target,), message, details)

    def extrapolates(self, block: Block, found: Floats, row: int) -> Finding:
        inputs, values = self.inputs, block.values[row : row + 1]
        steady = np.ones(len(inputs.columns))
        normal = Reference(inputs.columns, inputs.mean, inputs.scale, inputs.precision, steady)
        suspects = diagnose([given_the_others(values, normal), from_the_mean(values, normal)], 1)
        # None may stand out, when the cause is an earlier row or a past laboratory value.
        tags = [self.plant.inputs[s.column] for s in suspects if s.contribution > _STANDS_OUT]
        most = f", most of all {self.plant.label(tags[0])}," if tags else ""
        message = (
            f"The soft sensor for {self.plant.label(self.target)} is extrapolating: its "
            f"inputs{most} are unlike those that it was fitted to."
        )
        details = {"extrapolation": rounded(found[tracking.EXTRAPOLATION, row])}
        return Finding("data", (*tags, self.target), message, details)
