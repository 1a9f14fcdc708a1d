"""Running a soft sensor: predicting each row, and learning from each laboratory value.

The recursive update is a Kalman filter on the coefficients θ of the terms φ. They follow a random
walk with steps of covariance Q, and y = θ′φ + noise. In units of the noise's variance,

    P ← P + Q,    k = Pφ / (1 + φ′Pφ),    θ ← θ + k(y − θ′φ),    P ← P − kφ′P.

With Q = 0 this is least squares on all values so far.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel
from monitor.methods.latent.streams import Inputs, Past, Timing, advance, gather, keep, recall
from monitor.methods.latent.surface import Surface
from monitor.methods.multivariate.missing import dot

# The rows of what `track` returns.
PREDICTION, SPREAD, T2, EXTRAPOLATION = range(4)
ERROR, HOLDING_ERROR = 4, 5  # where a laboratory value comes
MEASURED, EXPECTED, SURPRISE = 6, 7, 8  # held from the latest laboratory value

_FIXED, _NOISE, _HELD, _TERMS = range(4, 8)  # a kept sample is the first four rows, then these
_ABSURD = 1e4  # an extrapolation so far out that the sample teaches nothing
_FURTHEST = 1e3  # standard deviations to which a past value is cut


class Tuning(NamedTuple):
    """How a soft sensor runs."""

    sigma: float
    limits: Floats
    gains: Floats
    """The prediction's response to a lasting standard deviation of each input."""
    centre: float
    scale: float
    """The target's mean and standard deviation."""
    bound: float
    """The standard errors beyond which a laboratory value has left the prediction."""
    recursive: bool
    drift: Floats
    """Q."""


class Memory(NamedTuple):
    """All that a soft sensor carries from one row to the next, besides its inputs."""

    coefficients: Floats
    covariance: Floats
    slots: Ints
    samples: Floats
    """What was predicted in each slot, until its laboratory value comes."""
    values: Floats
    errors: Floats
    """The latest laboratory values and their errors, newest first."""
    held: Floats

    @classmethod
    def fresh(
        cls, surface: Surface, timing: Timing, centre: float, values: int, errors: int
    ) -> "Memory":
        slots = timing.no_slots()
        samples = np.zeros((len(slots), _TERMS + len(surface.coefficients)))
        learned = surface.coefficients.copy(), surface.covariance.copy()
        latest = np.full(values, centre), np.zeros(errors), np.full(3, np.nan)
        return cls(*learned, slots, samples, *latest)


@kernel
def _push(series: Floats, value: float) -> None:
    for i in range(len(series) - 1, -1, -1):
        series[i] = series[i - 1] if i else value


@kernel
def _predict(x: Floats, surface: Surface, tuning: Tuning, memory: Memory, sample: Floats) -> None:
    """Fill in a kept sample, whose noise is set. `x` is used up."""
    count, terms = len(surface.rotation), sample[_TERMS:]
    for j in range(len(x)):
        x[j] = (x[j] - surface.mean[j]) / surface.scale[j]
    terms[0] = 1.0
    for a in range(count):
        terms[1 + a] = dot(surface.rotation[a], x)
    for k in range(len(surface.pairs)):
        terms[1 + count + k] = terms[1 + surface.pairs[k, 0]] * terms[1 + surface.pairs[k, 1]]
    leverage = 0.0
    for i in range(len(terms)):
        leverage += terms[i] * dot(memory.covariance[i], terms)
    sample[_FIXED] = dot(surface.offset, x)
    sample[PREDICTION] = sample[_FIXED] + dot(memory.coefficients, terms)
    sample[SPREAD] = tuning.sigma * np.sqrt(sample[_NOISE] + max(leverage, 0.0))
    sample[T2] = dot(terms[1 : 1 + count], terms[1 : 1 + count])

    for a in range(count):
        for j in range(len(x)):
            x[j] -= terms[1 + a] * surface.loadings[a, j]
    within, across = sample[T2] / tuning.limits[0], dot(x, x) / tuning.limits[1]
    sample[EXTRAPOLATION] = max(within, across)


@kernel
def _adapt(value: float, sample: Floats, tuning: Tuning, memory: Memory) -> None:
    terms, covariance = sample[_TERMS:], memory.covariance
    covariance += tuning.drift
    pull = np.empty(len(terms))
    for i in range(len(terms)):
        pull[i] = dot(covariance[i], terms)
    variance = sample[_NOISE] + dot(pull, terms)
    reach = tuning.bound * tuning.sigma * np.sqrt(variance)  # so that a typing error does little
    error = min(max(value - sample[_FIXED] - dot(memory.coefficients, terms), -reach), reach)
    for i in range(len(terms)):
        memory.coefficients[i] += pull[i] * error / variance
        for j in range(i + 1):
            covariance[i, j] -= pull[i] * pull[j] / variance
            covariance[j, i] = covariance[i, j]


@kernel
def _absorb(
    value: float, time: int, timing: Timing, tuning: Tuning, memory: Memory
) -> tuple[float, float]:
    """Take in a laboratory value. Return its error, and that of holding the last analysis."""
    place = recall(memory.slots, time, timing)
    value, reach = min(max(value, -1e100), 1e100), _FURTHEST * tuning.scale
    _push(memory.values, min(max(value, tuning.centre - reach), tuning.centre + reach))
    if place < 0:
        _push(memory.errors, 0.0)
        return np.nan, np.nan
    sample = memory.samples[place]
    error, reach = value - sample[PREDICTION], tuning.bound * tuning.sigma
    _push(memory.errors, min(max(error, -reach), reach))
    memory.held[0], memory.held[1] = value, sample[PREDICTION]
    memory.held[2] = error / sample[SPREAD]
    if tuning.recursive and sample[EXTRAPOLATION] < _ABSURD:
        _adapt(value, sample, tuning, memory)
    return error, value - sample[_HELD]


@kernel
def track(
    values: Floats,
    times: Ints,
    target: Floats,
    new: Bools,
    inputs: Inputs,
    timing: Timing,
    surface: Surface,
    tuning: Tuning,
    past: Past,
    memory: Memory,
) -> Floats:
    """Predict each row. A prediction never uses the laboratory value of its own sample."""
    out = np.full((SURPRISE + 1, len(values)), np.nan)
    x, absent = np.empty(len(surface.mean)), np.empty(len(inputs.columns), np.int64)
    first_error = len(x) - len(memory.errors)
    first_value = first_error - len(memory.values)
    for row in range(len(values)):
        time = times[row]
        if new[row] and timing.delay:
            out[ERROR, row], out[HOLDING_ERROR, row] = _absorb(
                target[row], time, timing, tuning, memory
            )
        filled = advance(values[row], time, inputs, past, tuning.gains, absent)
        if not np.isnan(filled):
            gather(past, inputs.lags, x)
            for j in range(first_value, len(x)):
                older = j >= first_error
                x[j] = memory.errors[j - first_error] if older else memory.values[j - first_value]
            sample = memory.samples[keep(memory.slots, time, timing)]
            sample[_NOISE], sample[_HELD] = 1.0 + filled / tuning.sigma**2, memory.held[0]
            _predict(x, surface, tuning, memory, sample)
            for quantity in range(EXTRAPOLATION + 1):
                out[quantity, row] = sample[quantity]
        if new[row] and not timing.delay:
            out[ERROR, row], out[HOLDING_ERROR, row] = _absorb(
                target[row], time, timing, tuning, memory
            )
        for k in range(3):
            out[MEASURED + k, row] = memory.held[k]
    return out
