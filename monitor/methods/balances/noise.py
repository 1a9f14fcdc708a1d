"""The meters' random errors: each a first-order autoregression with its own sigma."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.balances.flowsheet import Flowsheet

SMALLEST_SHARE = 1e-6  # of the largest reading; a meter at zero must not count as exact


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
        sources = [*sheet.tags.items(), *sheet.inventories.items()]
        self.amount, self.share, self.correlation, self.offsets = np.zeros((4, sheet.size))
        self.rates = slice(len(sheet.tags), len(sheet.names))
        for i, (name, tag) in enumerate(sources):
            self.amount[i], self.share[i] = tag.spread
            if not (tag.sigma or tag.prior):
                self.amount[i] = learned.get("sigma", {}).get(name, 0.0)
        self.correlation[: len(sheet.tags)] = [
            learned.get("correlation", {}).get(name, 0.0) for name in sheet.tags
        ]
        offsets = learned.get("offsets", {})
        self.offsets[sheet.leaks] = [offsets.get(name, 0.0) for name in sheet.equations]
        self.usable = sheet.metered & (self.amount + self.share > 0)
        self.unknown = ~self.usable
        self.unknown[sheet.leaks] = False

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
