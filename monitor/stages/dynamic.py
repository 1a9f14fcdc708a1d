"""The `dynamic` stage."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np
from pydantic import Field

from monitor.core.arrays import Floats
from monitor.core.stored import Tree
from monitor.methods.multivariate.baseline import at_least, precision_of, principal_components
from monitor.methods.multivariate.dynamic import Predictor, nominal_limits, regress, tag_weights
from monitor.methods.multivariate.tracking import Filter, Prepared, Tracker
from monitor.plant import Settings
from monitor.stages.base import Block, Detector, Result
from monitor.stages.history import History
from monitor.stages.worksheet import form_for

_ROWS_FOR_WEIGHTS = 3000
_NO_DETAIL = np.zeros((0, 0))


class DynamicSettings(Settings):
    """The [stages.dynamic] table."""

    lags: int = Field(default=2, ge=1, le=10)
    """The earlier samples from which each is predicted."""


class Dynamic(Detector[DynamicSettings]):
    """Watches the errors of predicting each sample from those before it.

    Taking away what the past explains leaves far less noise for a fault to hide in.
    """

    settings_type = DynamicSettings

    @property
    def charts(self) -> Mapping[str, str]:
        return {"t2": "t2_limit", "smoothed": "smoothed_limit", "per_tag": "per_tag_limit"}

    def survey(self, history: History) -> None:
        """On a rough plant, judge each tag by the worst of its own held-out errors."""
        if not history.rough:
            return
        scores = np.full(history.values.shape, np.nan)
        for rows, rest in history.folds():
            self._regress(rest)
            scores[rows, self._model.columns] = self._errors(history.values[rows])[1]
            del rest  # a copy of the history, which should go before the next is made
        weights = tag_weights(scores, 0.001)
        # The future outdoes the past's worst half of the time, so a heavy tail gets a margin.
        self.learned = {"weights": weights * np.maximum(np.sqrt(weights), 0.25)}

    def fit(self, history: History) -> Sequence[str]:
        surveyed = self.learned.get("weights")
        self._regress(history)
        if surveyed is None:
            scores = self._errors(history.excerpt(_ROWS_FOR_WEIGHTS))[1]
            self.learned["model"]["weights"] = tag_weights(scores, 0.005)
        else:
            self.learned["weights"] = surveyed
            self.learned["model"]["weights"] = surveyed[self._model.columns]
        return ()

    def adapt(self, window: History) -> None:
        """The errors may grow, but never fall below those that the limits were set on."""
        fitted = self.learned.get("fitted") or self.learned["model"]
        self._regress(window)
        eigenvalues, directions = np.linalg.eigh(fitted["precision"])
        axes = (fitted["scale"] / self._model.scale)[:, None] * directions / np.sqrt(eigenvalues)
        errors = at_least(np.asarray(np.linalg.inv(self._model.precision)), axes)
        precision = precision_of(*principal_components(errors, window.baseline.rows))
        self.learned["model"] |= {"precision": precision, "weights": fitted["weights"]}
        self.learned["fitted"] = fitted

    def _regress(self, history: History) -> None:
        baseline = history.baseline
        size = len(baseline.columns)
        fitted = regress(*history.lagged_covariance(self.settings.lags), size)
        model = Predictor(baseline.columns, baseline.mean, baseline.scale, *fitted, np.ones(size))
        limits = nominal_limits(size, self.plant.false_alarm_rate)
        self.learned = {"model": model._asdict(), "limits": limits}
        self.start()

    def start(self) -> None:
        self._model, limits = Predictor(**self.learned["model"]), self.learned["limits"]
        factors = [self.factors.get(chart, np.inf) for chart in self.charts]
        self._prepared = Prepared.of(self._model, limits, limits[:, -1] * factors)
        self.interrupt()

    def interrupt(self) -> None:
        self._tracker = Tracker(self._prepared, Filter.fresh(self._model))

    def _afresh(self) -> Self:
        fresh = copy(self)
        fresh.interrupt()
        return fresh

    @property
    def state(self) -> Tree:
        return self._tracker.state._asdict()

    @state.setter
    def state(self, state: Tree) -> None:
        if state:
            self._tracker = Tracker(self._prepared, Filter(**state))

    def update(self, block: Block) -> Result:
        form = form_for(self, block)
        self._tracker.kernel.run(block.values, form.table, _NO_DETAIL)
        return form

    def smallest_steps(self) -> Mapping[int, float]:
        """A lasting step leaves a lasting error: what the tag's own past does not carry forward."""
        model, size = self._model, len(self._model.columns)
        errors = np.eye(size) - model.coefficients.reshape(-1, size, size).sum(axis=0)
        weighted = errors @ model.precision
        limits = self.learned["limits"][:, -1] * [self.factors[chart] for chart in self.charts]
        pooled = np.einsum("jk,jk->j", weighted, errors) / (size * (limits[1] - 1))
        single = (weighted**2 / np.diag(model.precision) * model.weights).max(axis=1) / (
            limits[2] - 1
        )
        steps = model.scale / np.sqrt(np.maximum(np.maximum(pooled, single), 1e-30))
        return dict(zip(model.columns.tolist(), steps.tolist(), strict=True))

    def _errors(self, values: Floats) -> list[Floats]:
        """Return each tag's raw and standardised errors given the others. `state` is left alone."""
        detail = np.full((len(values), 2 * len(self._model.columns)), np.nan)
        kernel = Tracker(self._prepared, Filter.fresh(self._model)).kernel
        kernel.run(np.ascontiguousarray(values, float), np.empty((6, len(values))), detail)
        return np.hsplit(detail, 2)
