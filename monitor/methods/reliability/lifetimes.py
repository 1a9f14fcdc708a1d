"""Each instrument's age and failure rate, learned from inspections."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import betaincinv, betaln

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.core.times import DAY, SECOND

YEAR = 365.25 * DAY
INTERVAL = 0.9


def beta_prior(chance: Floats, change: float) -> tuple[Floats, Floats]:
    """Return l and m from the chance of failing in a period (Colombo and Constantini; eq. 4.12).

    `change` is the factor by which a failure in the very first period would raise that chance.
    """
    failures = (1 - change * chance) / (change - 1)
    return failures, failures * (1 - chance) / chance


def failed_by(failures: Floats, survivals: Floats, periods: Floats) -> Floats:
    """Return the chance of failing within so many periods: 1 − B(l, m + τ) / B(l, m) (eq. 4.7).

    >>> float(failed_by(np.array(1.0), np.array(10.0), np.array(10.0)).round(6))
    0.5
    """
    exact = betaln(failures, survivals + periods) - betaln(failures, survivals)
    # For large m the difference of logarithms loses its digits, and this limit holds.
    limit = -failures * np.log1p(periods / (survivals + (failures - 1) / 2))
    return np.asarray(-np.expm1(np.where(survivals > 1e4, limit, exact)))


class Lifetimes:
    """Beta distributions of the chance of failing in a period.

    `records` holds, by tag: the confirmed failures, the lifetimes that they ended (in seconds,
    weighted for ageing), and when the instrument was last repaired and last checked. None of that
    depends on the settings, so it outlasts any change of them.
    """

    def __init__(
        self, tags: Sequence[str], mtbf: Floats, ageing: Floats, period: float, change: float
    ) -> None:
        self.tags, self.period = tags, period
        self._ageing = ageing
        self._prior = beta_prior(np.minimum(period / mtbf, 0.3), change)
        self.load({})

    def load(self, records: Mapping[str, Tree]) -> None:
        def column(key: str) -> list[float]:
            return [records.get(tag, {}).get(key, 0) for tag in self.tags]

        self.confirmed = np.array(column("failures"), np.int64)
        self.failures = self._prior[0] + self.confirmed
        lived = np.array(column("lived")) / self.period
        self.survivals = self._prior[1] + np.maximum(lived - self.confirmed, 0.0)
        self._repaired, self._checked = np.array(column("repaired")), np.array(column("checked"))
        self.cleared = np.array(column("cleared"))
        """Until when each instrument is above suspicion."""

    def worn(self, age: Floats) -> Floats:
        """Weight an age for a failure rate that rises in a straight line (eq. 5.4)."""
        return age + age**2 / (2 * self._ageing)

    def age(self, times: Ints | int) -> Floats:
        """Return the seconds since each repair, with a row for each time if there are several."""
        return _since(self._repaired, times)

    def unchecked(self, times: Ints | int) -> Floats:
        return _since(self._checked, times)

    def hazard(self, times: Ints | int, seconds: Floats | float) -> Floats:
        """Return −log of the chance of lasting through the seconds before each time."""
        age = np.maximum(self.age(times), seconds)
        wear = seconds * (1 + (age - seconds / 2) / self._ageing)
        before = (self.survivals + (self.failures - 1) / 2) * self.period + self.worn(age - seconds)
        return np.asarray(self.failures * np.log1p(wear / before))

    def rates(self, time: int) -> tuple[Floats, Floats, Floats]:
        """Return the failures a year at the present age: the mean, and the ends of its interval."""
        scale = YEAR / self.period * (1 + self.age(time) / self._ageing)
        low, high = (
            betaincinv(self.failures, self.survivals, (1 + side * INTERVAL) / 2) for side in (-1, 1)
        )
        return scale * self.failures / (self.failures + self.survivals), scale * low, scale * high


def _since(moments: Floats, times: Ints | int) -> Floats:
    return np.asarray(np.maximum(np.asarray(times)[..., None] / SECOND - moments, 0.0))
