"""What a sampler gives, and how much it is worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from monitor.core.arrays import Floats


@dataclass(frozen=True)
class Chains:
    """Markov chains of equal length, one after the other."""

    draws: Floats
    """A row for each variable that has a posterior, and a column for each draw."""
    sampler: str
    acceptance_rate: float
    count: int = 1
    unsolved: float = 0.0
    """The share of proposals for which the balances had no solution."""
    unsettled: tuple[int, ...] = ()
    """The rows that had not forgotten their start when the first draw was kept."""

    @cached_property
    def effective_sizes(self) -> Floats:
        # One long chain is cut into pieces, which shows if it has stuck anywhere.
        pieces = self.count if self.count > 1 else 4
        length = self.draws.shape[1] // pieces
        sizes = np.array(
            [effective_size(row[: pieces * length].reshape(pieces, length)) for row in self.draws]
        )
        sizes[list(self.unsettled)] = 1.0
        return sizes

    @property
    def effective_size(self) -> float:
        """The smallest of any variable."""
        if not self.acceptance_rate:
            return 1.0
        return float(self.effective_sizes.min(initial=self.draws.shape[1]))


def effective_size(chains: Floats) -> float:
    """Return how many independent draws would give as good a mean as these rows of draws.

    The autocorrelations are summed by Geyer's initial monotone sequence. They are taken about the
    mean of all chains, so chains that disagree count for little.

    >>> steps = np.random.default_rng(0).normal(size=(4, 5000))
    >>> round(effective_size(steps.repeat(10, axis=1)), -4)
    20000.0
    """
    length = chains.shape[1]
    if not np.ptp(chains):
        return float(chains.size)
    padded, centre = fft.next_fast_len(2 * length, real=True), chains.mean()
    power = np.zeros(padded // 2 + 1)
    for part in np.array_split(chains, min(len(chains), 4)):
        spectrum = fft.rfft(part - centre, padded)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    covariances = fft.irfft(power, padded)[: length - length % 2]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum() - 1
    return float(chains.size / max(time, 1.0))
