"""What `fit` does for soft sensors: checks in the user's words, and the report."""

from collections.abc import Iterator

import numpy as np

from monitor.core.arrays import Floats, Ints, rounded
from monitor.core.errors import InputError, SettingError, listing
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND, UNTIMED_START, iso
from monitor.methods.latent import streams
from monitor.methods.latent.streams import Inputs, Timing
from monitor.methods.latent.surface import FitOptions
from monitor.methods.latent.training import Laboratory, Trained, design, train, with_past_errors
from monitor.methods.multivariate.baseline import Baseline
from monitor.plant import Plant
from monitor.stages.history import History
from monitor.stages.operation import GAP
from monitor.stages.soft_sensor.settings import AT, SoftSensorSettings

FEWEST_VALUES = 10
MOST_COLUMNS = 5_000
_LARGEST = 1e100  # a reading beyond this is a historian's mark for "bad"
_WILD = 12  # times the median error, which is eight standard deviations
_LAYOUTS = {"every": streams.EVERY, "sparse": streams.SPARSE, "held": streams.HELD}


class Learner:
    """Fits all targets to one history."""

    def __init__(self, settings: SoftSensorSettings, plant: Plant, history: History) -> None:
        self.settings, self.plant, self.times = settings, plant, history.times
        self.warnings: list[str] = []
        self.values = np.where(np.abs(history.values) < _LARGEST, history.values, np.nan)
        seconds = plant.sample_period or Samples((), history.times, self.values).period() or 1.0
        self.period = round(seconds * SECOND)
        self.columns = {
            target: self.values[:, plant.inputs.index(target)].copy() for target in settings.targets
        }
        for target, column in self.columns.items():
            self._check_values(target, column[~np.isnan(column)], "in this history", "")
        self.inputs = self._inputs()
        self.names = [plant.inputs[j] for j in self.inputs.columns]

    def learned(self) -> Tree:
        targets = {target: self._target(target) for target in self.settings.targets}
        return {"inputs": self.inputs._asdict(), "targets": targets}

    def _inputs(self) -> Inputs:
        settings, plant = self.settings, self.plant
        wanted = settings.inputs or [
            tag for tag in plant.inputs if plant.tags[tag].watch and tag not in settings.targets
        ]
        lags = settings.lag_list
        if len(wanted) * len(lags) > MOST_COLUMNS:
            raise SettingError(
                [*AT, "lags" if len(lags) > 1 else "inputs"],
                f"{len(wanted):,} inputs at {len(lags):,} lags make more than {MOST_COLUMNS:,} "
                "columns, which is the limit. Name fewer inputs, or list just some lags.",
            )
        try:
            baseline = Baseline.fit(self.values, np.isin(plant.inputs, wanted))
        except InputError:
            problem = "There is nothing to predict from: no other tag has enough values that vary."
            raise SettingError([*AT, "inputs"], problem) from None
        kept = {plant.inputs[j] for j in baseline.columns}
        if dropped := [tag for tag in wanted if tag not in kept]:
            self.warnings.append(
                f"The soft sensor leaves out {listing(dropped)}: constant or mostly missing."
            )
        scaling = baseline.columns, baseline.mean, baseline.scale, baseline.precision
        return Inputs(*scaling, np.array(lags), GAP * self.period)

    def _target(self, target: str) -> Tree:
        settings, column = self.settings, self.columns[target]
        layout = _LAYOUTS.get(settings.layout, streams.layout_of(column))
        timing = Timing.of(layout, self.period, round(settings.delay * SECOND))
        lab = Laboratory.find(column, self.values, self.times, self.inputs, timing)
        lagged = len(self.names) * len(self.inputs.lags)
        size = lagged + settings.past_values + settings.past_errors
        chosen = lab.chosen(settings.past_values, size)
        where = "that are new and have inputs at the time of their sample"
        self._check_values(target, lab.values[chosen], where, ", or check delay and layout")
        self._check_components(min(size - len(settings.constraints), len(chosen) - 2), len(chosen))

        y = np.column_stack([lab.values[chosen], *self._companions(target, lab.came[chosen])])
        x = design(self.values, self.times, self.inputs, lab, chosen, settings.past_values)
        options = FitOptions(
            settings.method,
            settings.components,
            settings.scale,
            settings.quadratic,
            self._constraints(size),
        )
        try:
            x = with_past_errors(x, y, lab, chosen, settings.past_errors, options)
            trained = train(x, y, options)
        except ValueError as error:
            raise SettingError(AT, f"Cannot fit {target}. {error}") from None
        self._check_components(len(trained.path.surfaces), len(chosen))
        self._warn(target, trained, y[:, 0], self.times[lab.came[chosen]])

        def by_input(per_column: Floats) -> Floats:
            return per_column[:lagged].reshape(-1, len(self.names))

        gains = by_input(trained.surface.slopes()).sum(axis=0)
        return {
            "timing": timing._asdict(),
            "surface": trained.surface._asdict(),
            "sigma": trained.sigma,
            "limits": trained.limits,
            "gains": gains * self.inputs.scale,
            "centre": float(y[:, 0].mean()),
            "scale": float(y[:, 0].std()),
            "shares": by_input(trained.shares).max(axis=0),
            "report": {
                "values": len(chosen),
                "layout": list(_LAYOUTS)[layout],
                **_report(trained, lab, chosen),
                "coefficients": dict(zip(self.names, (rounded(g, 10) for g in gains), strict=True)),
            },
        }

    def _companions(self, target: str, rows: Ints) -> Iterator[Floats]:
        """Yield the other targets that have a value wherever this one has."""
        for other, column in self.columns.items():
            if other != target and not np.isnan(column[rows]).any():
                yield column[rows]

    def _constraints(self, size: int) -> tuple[Floats, Floats] | None:
        """Return C and f. With lags, a tag stands for the sum of its coefficients."""
        constraints, count = self.settings.linear_constraints, len(self.names)
        if len(constraints) >= size:
            problem = f"They leave none of the {size} coefficients to fit. Give fewer."
            raise SettingError([*AT, "constraints"], problem)
        matrix = np.zeros((len(constraints), size))
        for position, constraint in enumerate(constraints):
            for tag, weight in constraint.weights.items():
                if tag not in self.names:
                    problem = f"{tag!r} is not an input, or is constant or mostly missing."
                    raise SettingError([*AT, "constraints", position], problem)
                lags = np.arange(len(self.inputs.lags))
                matrix[position, self.names.index(tag) + count * lags] = weight
        return (matrix, np.array([c.value for c in constraints])) if constraints else None

    def _check_values(self, target: str, values: Floats, where: str, advice: str) -> None:
        if len(values) > 1 and np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise SettingError(
                [*AT, "target"],
                f"{target} is constant at {values[0]:g} in this history, so there is nothing to "
                "learn. Give a history in which it varies.",
            )
        if len(values) < FEWEST_VALUES:
            raise SettingError(
                [*AT, "target"],
                f"There are too few laboratory values of {target}: {len(values)} {where}, and a "
                f"soft sensor needs at least {FEWEST_VALUES}. Give a longer history{advice}.",
            )

    def _check_components(self, most: int, values: int) -> None:
        if (asked := self.settings.components) and asked > most > 0:
            raise SettingError(
                [*AT, "components"],
                f"{asked} components are too many: these {len(self.names)} inputs and {values} "
                f"laboratory values allow at most {most}. Leave the key out to have it chosen.",
            )

    def _place(self, time: int) -> str:
        """Name a sample by its time or, if the data has no clock, by its row."""
        if time < UNTIMED_START or (self.plant.sample_period and self.times[0] != UNTIMED_START):
            return iso(time)
        return self.plant.without_clock().moment(time, time)

    def _warn(self, target: str, trained: Trained, y: Floats, times: Ints) -> None:
        sizes = np.abs(trained.errors)
        if sizes.max() > max(_WILD * np.median(sizes), 0.1 * y.std()):
            worst = sizes.argmax()
            self.warnings.append(
                f"{target} = {y[worst]:g} at {self._place(int(times[worst]))} is far from what the "
                "inputs imply. If it or an input is wrong there, blank it and fit again."
            )
        used, best = np.sqrt(np.mean(sizes**2)), int(trained.held_out.argmin())
        if not self.settings.components and used > max(2 * trained.held_out[best], 1e-6 * y.std()):
            self.warnings.append(
                f"On held-out history {target} is predicted much better with components = "
                f"{best + 1} than with the H-principle's {trained.path.preferred}: an error of "
                f"{trained.held_out[best]:.3g} against {used:.3g}."
            )
        if used >= y.std(ddof=1):
            self.warnings.append(
                f"On held-out history the soft sensor predicts {target} no better than its mean "
                "does. Check the inputs and the delay, or try lags and past_values."
            )


def _report(trained: Trained, lab: Laboratory, chosen: Ints) -> Tree:
    count, y = len(trained.surface.rotation), lab.values[chosen]
    moves = (y - lab.latest(lab.values, chosen, 1)[:, 0])[lab.known()[chosen] > 0]
    return {
        "components": count,
        "quadratic_terms": len(trained.surface.pairs),
        "rmse": rounded(trained.held_out[count - 1]),
        "rmse_of_mean": rounded(y.std(ddof=1)),
        "rmse_of_holding": rounded(np.sqrt(np.mean(moves**2))) if len(moves) else None,
        "h_principle": {
            "components": trained.path.preferred,
            "rmse": [rounded(spread) for spread in trained.path.spreads],
        },
        "cross_validation": {
            "components": int(trained.held_out.argmin()) + 1,
            "rmse": [rounded(error) for error in trained.held_out],
        },
    }
