"""The meters' errors: noise, as a first-order autoregression, and a part that stands still."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.plant.tags import COVERAGE

SMALLEST_SHARE = 1e-6  # of the largest reading; a meter at zero must not count as exact
FAR_BELOW = 0.5  # a scatter under this share of a stated sigma shows that the sigma is not noise
HELD_RUN = 2.5  # equal readings in a row, on average, of a value that is held
LOAD_STEPS = 8  # so that a slight change of load needs no new factorisation
OFFSET_STEPS = 32


def mean_inflation(correlation: Any, samples: Any) -> Floats:
    """Return how much serial correlation multiplies the variance of a mean of so many samples.

    >>> mean_inflation(0.8, np.array([1, 2, np.inf])).round(6).tolist()
    [1.0, 1.8, 9.0]
    """
    r = np.asarray(correlation)
    if not r.any():
        return np.ones(np.broadcast(r, samples).shape)
    return np.asarray((1 + r) / (1 - r) - 2 * r * (1 - r**samples) / (samples * (1 - r) ** 2))


class Noise:
    """Sigmas from the plant file, and from a model where the file has none."""

    def __init__(self, sheet: Flowsheet, learned: Mapping[str, Any]) -> None:
        self.sheet = sheet
        self.legacy = "sigma" in learned and "standing" not in learned
        """A model of format 1 took every sigma for noise, and goes on doing so."""
        self.rates = slice(len(sheet.tags), len(sheet.names))
        self.amount, self.share, self.offsets = np.zeros((3, sheet.size))
        self.accuracy_amount, self.accuracy_share = np.zeros((2, sheet.size))
        """As standard deviations."""
        self.stated = np.zeros(sheet.size, bool)
        """Whether the sigma is the plant file's, and so may turn out to be no noise."""
        for i, (name, tag) in enumerate([*sheet.tags.items(), *sheet.inventories.items()]):
            spread, accuracy = np.array(tag.spread), np.array(tag.tolerance) / COVERAGE
            found = learned.get("sigma", {}).get(name)
            if tag.sigma and i < len(sheet.tags) and name in learned.get("standing", ()):
                spread, accuracy = np.array([found, 0.0]), np.hypot(accuracy, spread)
            elif tag.sigma or tag.prior:
                self.stated[i] = bool(tag.sigma) and not self.legacy
            else:
                spread = np.array([found, 0.0]) if found else accuracy
            self.amount[i], self.share[i] = spread
            self.accuracy_amount[i], self.accuracy_share[i] = accuracy
        self.accuracy_amount[self.rates] = 0.0  # a level's offset cancels in its rate

        def by_tag(key: str, default: float) -> Floats:
            values = np.full(sheet.size, default)
            values[: len(sheet.tags)] = [learned.get(key, {}).get(n, default) for n in sheet.tags]
            return values

        self.correlation = by_tag("correlation", 0.0)
        self.lags = np.array([learned.get("lags", {}).get(name, 0.0) for name in sheet.equations])
        self.typical, self.errors = by_tag("typical", np.nan), by_tag("errors", np.nan)
        self.held = by_tag("held", 0.0) > 0
        self.wander = float(learned.get("wander", 1.0))
        offsets = learned.get("offsets", {})
        self.offsets[sheet.leaks] = [offsets.get(name, 0.0) for name in sheet.equations]
        self.usable = sheet.metered & (self.amount + self.share > 0)
        self.unknown = ~self.usable
        self.unknown[sheet.leaks] = False

    def of_accuracy(self, readings: Floats) -> Floats:
        """Return the standard deviation of the standing error at each reading."""
        return np.hypot(self.accuracy_amount, self.accuracy_share * np.nan_to_num(readings))

    def of_standing(self, sizes: Floats, readings: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `of_accuracy`, the errors that the model knows, and the sigma of the rest.

        An error is known at the load of the history, and less and less away from it.
        """
        accuracy, fitted = self.of_accuracy(sizes), np.tile(-self.offsets, (len(readings), 1))
        if np.isnan(self.errors).all():
            return accuracy, fitted, accuracy
        with np.errstate(all="ignore"):
            load = np.where(readings == self.typical, 1.0, readings / self.typical)
            away = np.fmin(np.floor(np.abs(load - 1) * LOAD_STEPS) / LOAD_STEPS, 1.0)
            away[:, np.isnan(self.errors)] = 1.0
            known = self.errors * np.where(self.accuracy_share > 0, load, 1.0) * (1 - away)
        unfitted = accuracy * np.minimum(self.wander + away, 1.0)
        return accuracy, fitted + np.where(away < 1, known, 0.0), unfitted

    def of_offsets(self, readings: Floats) -> Floats:
        """Return how far each balance's offset may have moved, if it grows with the load."""
        offsets = np.abs(self.offsets[self.sheet.leaks])
        if self.legacy or not offsets.any():
            return np.zeros((len(readings), len(offsets)))
        known = np.isfinite(readings + self.typical)
        moved, usual = (
            self.sheet.members @ np.where(known, np.abs(part), 0.0).T
            for part in (readings - self.typical, self.typical)
        )
        away = moved.T / np.where(usual > 0, usual, np.inf).T
        return np.asarray(offsets * np.round(away * OFFSET_STEPS) / OFFSET_STEPS)

    def carry(self, period: int) -> float:
        """Return the largest correlation between the errors of neighbouring periods' means."""
        r = self.correlation.max(initial=0.0)
        return round(float(mean_inflation(r, 2 * period) / mean_inflation(r, period) - 1), 6)

    def of_samples(self, readings: Floats) -> Floats:
        """Return one sample's sigma at each reading: infinite with none, and 0 for a leak."""
        sigmas = np.where(np.isnan(readings) | self.unknown, np.inf, self.amount)
        if self.share.any():
            sizes = np.nan_to_num(np.abs(readings))
            least = SMALLEST_SHARE * np.minimum(1.0, sizes.max(axis=-1, keepdims=True) + 1e-9)
            sigmas += self.share * np.maximum(sizes, least)
        return sigmas

    def of_means(self, sigmas: Floats, counts: Floats, *, lasting: bool = False) -> Floats:
        """Return the sigmas of means of so many samples; for a rate, over so many seconds.

        With `lasting`, a mean's share in the variance of a long sum of means.
        """
        factors = np.sqrt(mean_inflation(self.correlation, np.inf if lasting else counts) / counts)
        factors[..., self.rates] = np.sqrt(2) / counts[..., self.rates]
        return np.asarray(sigmas * factors)
