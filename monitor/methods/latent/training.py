"""Fitting a soft sensor to one target's laboratory values."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.latent.streams import (
    Inputs,
    Past,
    Timing,
    arrivals,
    lagged_rows,
    nothing_seen,
    pair,
    usable_rows,
)
from monitor.methods.latent.surface import FitOptions, Path, Surface, cross_validate, fit_path

MOST_VALUES = 20_000
_MOST_CELLS = 20_000_000
_STRETCH = 50  # laboratory values that stay together when a long history is thinned
_ARMA_STEPS = 20
_USUAL = 30  # times the median distance; a wild stretch of history may not count for more
_BEYOND = 0.001  # the share of normal rows that count as extrapolation, by each distance


@dataclass(frozen=True)
class Laboratory:
    """A target's values in the order in which they came."""

    values: Floats
    came: Ints
    """The row at which each came."""
    taken: Ints
    """The row of each one's sample, or −1 if that has no inputs."""
    delayed: bool

    @classmethod
    def find(
        cls, column: Floats, values: Floats, times: Ints, inputs: Inputs, timing: Timing
    ) -> "Laboratory":
        new = arrivals(column, timing.layout, nothing_seen())
        taken = pair(times, usable_rows(values, inputs), new, timing, timing.no_slots())
        return cls(column[new], np.flatnonzero(new), taken, timing.delay > 0)

    def known(self) -> Ints:
        """Return how many values had come when each one's sample was predicted."""
        return np.searchsorted(self.came, self.taken, "right" if self.delayed else "left")

    def chosen(self, past_values: int, columns: int) -> Ints:
        """Return the values to fit to: all that can be used, or stretches from all over."""
        usable = np.flatnonzero((self.taken >= 0) & (self.known() >= past_values))
        most = min(MOST_VALUES, _MOST_CELLS // columns)
        every = max(1, -(-len(usable) // most))
        usable = usable[np.arange(len(usable)) // _STRETCH % every == 0]
        return np.asarray(usable[np.argsort(self.taken[usable], kind="stable")])

    def latest(self, series: Floats, chosen: Ints, count: int) -> Floats:
        """Return for each chosen value the last `count` of a series that were known by then."""
        padded = np.concatenate([np.zeros(count), series])
        return np.asarray(padded[self.known()[chosen, None] + count - 1 - np.arange(count)])


@dataclass(frozen=True)
class Trained:
    """A fitted surface, and what the held-out blocks say of it."""

    surface: Surface
    path: Path
    held_out: Floats
    """The root mean square error on each number of components."""
    errors: Floats
    """The held-out error of each laboratory value."""
    sigma: float
    """The standard deviation of the error, apart from the coefficients' uncertainty."""
    limits: Floats
    """The T² and the residual squares beyond which a row is an extrapolation."""
    shares: Floats
    """The share of each column's variance that the scores hold."""


def design(
    values: Floats, times: Ints, inputs: Inputs, lab: Laboratory, chosen: Ints, past_values: int
) -> Floats:
    """Return a row for each chosen value: the inputs at each lag, then the past values."""
    lagged = lagged_rows(values, times, inputs, Past.empty(inputs), lab.taken[chosen])
    return np.hstack([lagged, lab.latest(lab.values, chosen, past_values)])


def with_past_errors(
    x: Floats, y: Floats, lab: Laboratory, chosen: Ints, count: int, options: FitOptions
) -> Floats:
    """Add columns of past errors, fitting again until those are the fit's own errors (ARMA)."""
    errors, previous = np.zeros(len(lab.values)), np.inf
    for step in range(_ARMA_STEPS if count else 0):
        extended = np.hstack([x, lab.latest(errors, chosen, count)])
        surface = fit_path(extended, y, options, options.components).at(options.components)
        found = y[:, 0] - surface.predict(extended)
        # Half steps, since whole ones swing about when the errors' coefficients are large.
        errors[chosen] = (errors[chosen] + found) / 2 if step else found
        if abs(found.std() - previous) <= 1e-4 * found.std():
            break
        previous = found.std()
    return np.hstack([x, lab.latest(errors, chosen, count)])


def train(x: Floats, y: Floats, options: FitOptions) -> Trained:
    path = fit_path(x, y, options)
    surface = path.at(options.components)
    count = len(surface.rotation)
    errors, (leverage, t2, rest) = cross_validate(x, y, options, len(path.surfaces), count)
    sigma = max(np.sqrt(np.mean(errors[count - 1] ** 2 / (1 + leverage))), 1e-6 * y[:, 0].std())
    variances = x.var(axis=0, ddof=1) / surface.scale**2
    fitted = np.quantile(surface.distances(x)[1:], 0.99, axis=1)
    limits = np.maximum([_limit(t2, 1.0), _limit(rest, 1e-6 * variances.sum())], fitted)
    varies: Bools = np.ptp(x, axis=0) > 0
    shares = (surface.loadings**2).sum(axis=0) / np.where(varies, variances, 1.0)
    held_out = np.sqrt((errors**2).mean(axis=1))
    return Trained(surface, path, held_out, errors[count - 1], float(sigma), limits, shares)


def _limit(squares: Floats, least: float) -> float:
    """Return a high quantile of the scaled χ² that has these squares' mean and variance."""
    squares = np.minimum(squares, _USUAL * np.median(squares))
    mean, variance = squares.mean(), squares.var()
    if mean <= least or not variance:
        return float(max(least, 2 * mean))
    return float(variance / (2 * mean) * special.chdtri(2 * mean**2 / variance, _BEYOND))
