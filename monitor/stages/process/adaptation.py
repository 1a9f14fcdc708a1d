"""Following slow drift, as moving-window PCA with recursive updates.

The window's mean and covariance are updated as rows enter and leave it. Time is one more column,
so that the window's trend can be taken out: without that, the model would trail a steady drift by
half a window, and the CUSUM would take the difference for a shift.

A window holds few swings of a slow tag, so it can look calmer than the plant is, and misplace its
mean. A model made from such a window would raise a false alarm, stop learning, and never clear it.
So the covariance is at least the fitted one in every direction, with the mean's error added.

Rows wait for one further batch before they enter. A batch enters only if neither it nor the next
was abnormal for as long as it takes to raise an alarm, so the first, unnoticed part of a fault is
not learned either.
"""

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.stored import Tree
from monitor.methods.multivariate.baseline import Baseline, at_least
from monitor.methods.multivariate.cusum import correlation_time
from monitor.methods.multivariate.diagnosis import Reference
from monitor.methods.multivariate.missing import fill_rows
from monitor.plant import Plant
from monitor.plant.monitoring import AdaptationSettings
from monitor.stages.history import TREND_DOUBT, History, Roughness

_REFRESH = 50  # updates between recomputations of the sums, which rounding would wear down


def starting_window(history: History, length: int) -> Tree:
    """Return what the model must keep of the history: its last rows, with NaN at the breaks."""
    edge = np.concatenate([[False], history.usable[:-1]])
    rough = history.rough._asdict() if history.rough else None
    eigenvalues, loadings = history.baseline.components
    scaled = history.baseline.scaled(history.values)
    scaled[np.isnan(scaled) & history.usable[:, None]] = 0.0
    return {
        "values": history.values[history.usable | edge][-length:],
        "rough": rough,
        "axes": loadings.T * np.sqrt(eigenvalues),
        "correlation_times": np.array([correlation_time(scaled @ axis) for axis in loadings]),
    }


class Adaptation:
    """The moving window of one mode, in the fitted model's standard deviations."""

    def __init__(self, plant: Plant, settings: AdaptationSettings, learned: Tree) -> None:
        self.plant, self.settings = plant, settings
        self.fitted = Reference(**learned["diagnosis"])
        rough = learned["window"]["rough"]
        self._rough = Roughness(**rough) if rough else None
        self._axes, self._times = (learned["window"][key] for key in ("axes", "correlation_times"))
        self._history = learned["window"]["values"]
        batch = np.full((settings.every, len(plant.inputs)), np.nan)
        self.state: Tree = {"batch": batch, "latest": batch.copy(), "abnormal": 0, "count": 0}
        self.start_over()

    def start_over(self) -> None:
        """Go back to the window that the history left."""
        numbers = self.state["count"] + np.arange(-len(self._history), 0)
        window = self._scaled(self._history, numbers, self.fitted)
        self.state |= {"window": window, "sums": _sums(window), "waiting": window[:0]}
        self.state |= {"updates": 0, "updated_at": 0}

    @property
    def is_stuck(self) -> bool:
        """Whether a batch has just been refused by models that have moved."""
        state = self.state
        return self.room == self.settings.every and state["updates"] and not len(state["waiting"])

    @property
    def room(self) -> int:
        """The samples until the next update may come."""
        return int(self.settings.every - self.state["count"] % self.settings.every)

    def observe(self, values: Floats, abnormal: Floats, current: Reference) -> bool:
        """Take at most `room` rows with their verdicts, and say whether the window has moved."""
        state, every = self.state, self.settings.every
        start = state["count"] % every
        state["batch"][start : start + len(values)] = np.where(
            abnormal[:, None] == 0, values, np.nan
        )
        state["latest"][start : start + len(values)] = values
        state["abnormal"] += int((abnormal > 0).sum())
        state["count"] += len(values)
        if state["count"] % every:
            return False
        calm = state["abnormal"] < min(self.plant.alarms.on_delay, every)
        entering, state["abnormal"] = state["waiting"], 0
        batch = self._scaled(state["batch"], state["count"] + np.arange(-every, 0), current)
        state["waiting"] = batch if calm else batch[:0]
        most = self.settings.max_drift
        if not calm or np.isnan(entering).all() or (most and np.abs(self.drift()).max() >= most):
            return False
        self._slide(entering)
        return True

    def _scaled(self, values: Floats, numbers: np.typing.ArrayLike, current: Reference) -> Floats:
        """Scale rows, fill their missing cells, and add their numbers as the last column."""
        values, known = values.copy(), ~np.isnan(values[:, current.columns]).all(axis=1)
        scaled = (values[np.ix_(known, current.columns)] - current.mean) / current.scale
        fill_rows(scaled, np.zeros(len(current.mean)), current.precision)
        values[np.ix_(known, current.columns)] = scaled * current.scale + current.mean
        scaled = (values[:, self.fitted.columns] - self.fitted.mean) / self.fitted.scale
        return np.column_stack([scaled, np.where(known, numbers, np.nan)])

    def _slide(self, entering: Floats) -> None:
        state = self.state
        if entering[:, -1][np.isfinite(entering[:, -1])][0] > np.nanmax(state["window"][:, -1]) + 1:
            entering = np.vstack([np.full(entering.shape[1], np.nan), entering])
        rows = np.vstack([state["window"], entering])
        leaving, state["window"] = np.split(rows, [max(0, len(rows) - self.settings.window)])
        state["updates"] += 1
        state["updated_at"] = state["count"]
        if state["updates"] % _REFRESH:
            state["sums"] = state["sums"] + _sums(entering) - _sums(leaving)
        else:
            state["sums"] = _sums(state["window"])

    def _moments(self) -> tuple[Floats, Floats, Floats, int]:
        """Return the present mean, the slopes, the covariance about the trend, and the rows."""
        sums = self.state["sums"]
        rows = round(sums[-1, -1])
        mean = sums[-1, :-1] / rows
        covariance = (sums[:-1, :-1] - rows * np.outer(mean, mean)) / (rows - 1)
        slopes = covariance[-1, :-1] / covariance[-1, -1]
        ahead = self.state["updated_at"] + self.settings.every / 2 - mean[-1]
        about = covariance[:-1, :-1] - np.outer(slopes, covariance[-1, :-1])
        return mean[:-1] + slopes * ahead, slopes, about, rows

    def drift(self) -> Floats:
        """How far each modelled tag's mean has moved, in fitted standard deviations."""
        return self._moments()[0] if self.state["updates"] else np.zeros(len(self.fitted.mean))

    def history(self) -> History:
        """Return the window, with its trend taken out, as something to fit on."""
        mean, slopes, covariance, rows = self._moments()
        fitted, window = self.fitted, self.state["window"]
        ahead = self.state["updated_at"] + self.settings.every / 2 - window[:, -1:]
        values = np.full((len(window), len(self.plant.inputs)), np.nan)
        values[:, fitted.columns] = (window[:, :-1] + slopes * ahead) * fitted.scale + fitted.mean
        watched = np.isin(np.arange(values.shape[1]), fitted.columns)
        history = History(self.plant.inputs, np.arange(len(window)), values, watched, self._rough)
        doubt = np.minimum(TREND_DOUBT * self._times / rows, 1.0)
        covariance = at_least(covariance, self._axes) + (self._axes * doubt) @ self._axes.T
        centre = fitted.mean + mean * fitted.scale
        return history.knowing(Baseline.of(fitted.columns, centre, fitted.scale, covariance, rows))


def _sums(rows: Floats) -> Floats:
    """Return the sums of products of the whole rows, with a column of ones added last."""
    whole = rows[~np.isnan(rows).any(axis=1)]
    extended = np.column_stack([whole, np.ones(len(whole))])
    return np.asarray(extended.T @ extended)
