"""One variable's prior: its density, and a map from normal scores to its values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from monitor.core.arrays import Floats
from monitor.core.errors import InputError
from monitor.methods.sampling.smoothing import bandwidth, smoothed
from monitor.plant.priors import CORNERS, Prior, flaw

REACH, STEPS = 6, 128  # the table covers scores of ±6, in 128 steps to each unit

_SCORES = np.linspace(-REACH, REACH, 2 * REACH * STEPS + 1)
_TAIL = ndtr(_SCORES[: REACH * STEPS + 1])

Function = Callable[[Floats], Any]


@dataclass(frozen=True)
class Marginal:
    """A continuous distribution.

    Between its tabulated quantiles, and beyond them, the map from scores to values is a straight
    line. Samplers correct for that with its exact slope, so it costs no accuracy.
    """

    log_density: Function
    quantiles: Floats
    mean: float
    sigma: float
    support: tuple[float, float]
    is_share: bool = False

    def values(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the values at these normal scores, and the logarithm of the map's slope there."""
        places = (scores + REACH) * STEPS
        cells = np.clip(places, 0, len(self._rises) - 1).astype(np.intp)
        values = self.quantiles[cells] + (places - cells) * self._rises[cells]
        return values, self._log_rises[cells]

    def scores(self, values: Floats) -> Floats:
        """Return Φ⁻¹(F(x)), the inverse of `values`."""
        cells = np.clip(np.searchsorted(self.quantiles, values) - 1, 0, len(self._rises) - 1)
        places = cells + (values - self.quantiles[cells]) / np.maximum(self._rises[cells], 1e-200)
        return np.asarray(places / STEPS - REACH)

    def cdf(self, values: Floats) -> Floats:
        return np.asarray(ndtr(self.scores(values)))

    @cached_property
    def _rises(self) -> Floats:
        return np.diff(self.quantiles)

    @cached_property
    def _log_rises(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._rises)

    @property
    def continuous(self) -> bool:
        """Whether floating-point numbers can tell its values apart, but for the far tails."""
        return bool((self._rises[np.abs(_SCORES[1:]) < 1.6] > 0).all())

    @property
    def width(self) -> float:
        """Sigma, or less if most of the mass is packed into a spike."""
        return min(self.sigma, _middle_half(self.quantiles) or self.sigma)

    @cached_property
    def mode(self) -> float:
        """The likeliest value; of a flat top its centre, and of a U the median."""
        heights = np.nan_to_num(self.log_density(self.quantiles), nan=-np.inf)
        if min(heights[STEPS], heights[-STEPS]) > heights[REACH * STEPS] + 1e-9:
            return float(self.quantiles[REACH * STEPS])
        top = self.quantiles[heights >= heights.max() - 1e-9]
        return float(top[0] + top[-1]) / 2

    def stretched(self, anchor: float, to: float, factor: float) -> "Marginal":
        """Return the distribution of to + factor · (x − anchor)."""
        low, high = (to + factor * (end - anchor) for end in self.support)
        return replace(
            self,
            log_density=lambda x: self.log_density(anchor + (x - to) / factor) - math.log(factor),
            quantiles=to + factor * (self.quantiles - anchor),
            mean=to + factor * (self.mean - anchor),
            sigma=factor * self.sigma,
            support=(low, high),
        )

    def dilated(self, factor: float) -> "Marginal":
        """Widen it about its mode (eq. 2.50). What was never negative, or a share, stays so."""
        wide = self.stretched(self.mode, self.mode, factor)
        low, high = wide.support
        support = max(low, 0.0) if self.support[0] >= 0 else low, 1.0 if self.is_share else high
        return replace(wide, support=support)


def from_prior(prior: Prior, moments: tuple[float, float] | None = None) -> Marginal:
    """Make what a plant file describes, or its like with another mean and standard deviation.

    >>> round(from_prior(Prior(trapezoidal=(0, 2, 4, 9))).mode, 1)
    3.0
    """
    (name, numbers), own = prior.chosen, prior.moments()
    mean, sigma = moments or own
    if name == "samples" or name in CORNERS:
        made = (
            _from_samples(np.array(numbers), *own)
            if name == "samples"
            else _made(*prior.chosen, *own)
        )
        return made if (mean, sigma) == own else made.stretched(own[0], mean, sigma / own[1])
    # A reading can be impossible, as below zero. SciPy loses its digits where the skew is nil.
    room = min(mean, 1 - mean) if name == "beta" else mean
    if name != "normal" and (flaw(name, (mean, sigma)) or sigma < 1e-5 * room):
        support = 0.0, 1.0 if name == "beta" else np.inf
        return replace(_made("normal", (), mean, sigma), support=support, is_share=name == "beta")
    return _made(name, numbers, mean, sigma)


def _made(name: str, numbers: Sequence[float], mean: float, sigma: float) -> Marginal:
    family, keys = _family(name, numbers, mean, sigma)
    logpdf, ppf, isf = (partial(f, **keys) for f in (family.logpdf, family.ppf, family.isf))
    low, high = family.support(**keys)
    # For a small batch SciPy's checks take far longer than these formulas.
    if name in CORNERS:
        logpdf = partial(_log_trapezoid, [numbers[i] for i in CORNERS[name]])
    elif name == "normal":
        logpdf = partial(_log_normal, mean, sigma)
    return Marginal(logpdf, _table(ppf, isf), mean, sigma, (low, high), name == "beta")


def _log_trapezoid(corners: list[float], values: Floats) -> Floats:
    a, b, c, d = corners
    with np.errstate(divide="ignore"):
        heights = np.interp(values, corners, [0, 1, 1, 0], 0, 0) * (2 / (d - a + c - b))
        return np.log(heights)


def _log_normal(mean: float, sigma: float, values: Floats) -> Floats:
    return -np.square((values - mean) / sigma) / 2 - math.log(sigma * math.sqrt(2 * math.pi))


def _family(
    name: str, numbers: Sequence[float], mean: float, sigma: float
) -> tuple[Any, dict[str, float]]:
    """Return SciPy's family with its arguments. Freezing it would take longer than sampling."""
    if name in CORNERS:
        low, span = numbers[0], numbers[-1] - numbers[0]
        c, d = ((numbers[i] - low) / span for i in CORNERS[name][1:3])
        return stats.trapezoid, {"c": c, "d": d, "loc": low, "scale": span}
    if name == "normal":
        return stats.norm, {"loc": mean, "scale": sigma}
    ratio = (sigma / mean) ** 2
    if name == "lognormal":
        return stats.lognorm, {"s": math.log1p(ratio) ** 0.5, "scale": mean / (1 + ratio) ** 0.5}
    if name == "gamma":
        return stats.gamma, {"a": 1 / ratio, "scale": mean * ratio}
    size = mean * (1 - mean) / sigma**2 - 1
    return stats.beta, {"a": mean * size, "b": (1 - mean) * size}


def _from_samples(values: Floats, mean: float, sigma: float) -> Marginal:
    """Smooth the values with a kernel, having drawn them in so that their sigma is kept."""
    width = bandwidth(values, len(values))
    drawn_in = mean + (values - mean) * math.sqrt(sigma**2 - width**2) / values.std()
    low, high = drawn_in.min() - 6 * width, drawn_in.max() + 6 * width
    if values.min() >= 0:
        low, drawn_in = max(low, 0.0), np.abs(drawn_in)
    edges, density = smoothed(drawn_in, low, high, width)
    made = from_scipy(stats.rv_histogram((density, edges), density=True))
    return replace(made, mean=mean, sigma=sigma)


def from_scipy(distribution: Any) -> Marginal:
    """Take a frozen distribution such as `stats.gamma(2)`, or a newer one: `stats.Normal()`."""
    frozen = hasattr(distribution, "ppf")
    names = ("logpdf", "ppf", "isf", "std") if frozen else ("logpdf", "icdf", "iccdf", "variance")
    try:
        logpdf, ppf, isf, spread = (getattr(distribution, name) for name in names)
        with np.errstate(all="ignore"):
            low, high = map(float, distribution.support())
            mean, sigma = float(distribution.mean()), float(spread() ** (1 if frozen else 0.5))
            quantiles = _table(ppf, isf)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "It should be one continuous SciPy distribution with its parameters, such as "
            "scipy.stats.gamma(2, scale=3)."
        ) from None
    if not (np.isfinite(quantiles).all() and quantiles[0] < quantiles[-1]):
        raise InputError("The distribution's parameters are impossible.")
    if not (math.isfinite(mean) and 0 < sigma < math.inf):  # tails too heavy to have moments
        mean, sigma = float(quantiles[REACH * STEPS]), _middle_half(quantiles) / 1.349
    return Marginal(logpdf, quantiles, mean, sigma, (low, high), (low, high) == (0, 1))


def _table(ppf: Function, isf: Function) -> Floats:
    return np.maximum.accumulate(np.concatenate([ppf(_TAIL), isf(_TAIL[-2::-1])]))


def _middle_half(quantiles: Floats) -> float:
    return float(np.ptp(np.interp([-0.6745, 0.6745], _SCORES, quantiles)))
