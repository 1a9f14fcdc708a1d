"""Monte Carlo studies of the flags that a plant's balance stages raise."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from monitor.alarms.events import Event
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.times import DAY, SECOND
from monitor.fitting import fit_model
from monitor.methods.balances.elimination import dense
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.suspects import INSTRUMENT, LEAK
from monitor.model import Model
from monitor.pipeline import Outcome, Pipeline
from monitor.plant import Plant
from monitor.plant.tags import COVERAGE

CLEAN, FAULTY = 20, 20  # samples before and after a fault begins
SIZES = 2.0, 7.0  # sigmas


@dataclass
class Trials:
    """Noisy readings of a linear plant whose tags all have a true `value` and a sigma."""

    plant: Plant
    rng: np.random.Generator
    correlation: float = 0.0
    """That of each meter's error with its error one sample before."""
    model: Model | None = None

    @cached_property
    def sigmas(self) -> Floats:
        return np.array([tag.sigma for tag in self.plant.tags.values()], np.float64)

    def samples(self, rows: int) -> Samples:
        r, truth = self.correlation, [tag.value for tag in self.plant.tags.values()]
        shocks = self.rng.normal(size=(rows, len(truth)))
        shocks[1:] *= np.sqrt(1 - r**2)
        values = np.array(truth) + self.sigmas * lfilter([1.0], [1.0, -r], shocks, axis=0)
        times = 1_700_000_000 * SECOND + np.arange(rows) * round(self.plant.period * SECOND)
        return Samples(self.plant.inputs, times, values)

    def fit(self, rows: int) -> None:
        self.model = fit_model(self.plant, self.samples(rows))

    def false_flags(self, rows: int, runs: int = 1) -> float:
        """Return the flags in a sample of clean data."""
        return sum(len(self._flags(self.samples(rows))) for _ in range(runs)) / (rows * runs)

    def biases(self, runs: int, count: int = 1) -> Mapping[str, float]:
        """Bias each meter in turn, with others at random if `count` is above 1."""

        def faults() -> Iterator[tuple[set[str], Floats]]:
            for run in range(runs):
                first, meters = run % len(self.sigmas), len(self.sigmas)
                others = self.rng.choice(np.arange(1, meters), count - 1, replace=False)
                chosen, shift = (first + np.append(0, others)) % meters, np.zeros(meters)
                signs = self.rng.choice([-1, 1], count)
                shift[chosen] = self.sigmas[chosen] * self.rng.uniform(*SIZES, count) * signs
                yield {INSTRUMENT + self.plant.inputs[i] for i in chosen}, shift

        return self._score(faults())

    def told_the_pair(self, limit: float, runs: int = 100_000) -> float:
        """Return how often both of two biases pass this |z|, in a test told which and since when.

        No search can name both more often with such a limit.
        """
        meters = len(self.sigmas)
        balances = dense(Flowsheet(self.plant).plain_checks)[:, :meters] * self.sigmas
        overlaps = FAULTY * np.linalg.pinv(balances) @ balances
        first = np.arange(runs) % meters
        pairs = np.array([first, (first + self.rng.integers(1, meters, runs)) % meters])
        scale = np.sqrt(overlaps.diagonal()[pairs])
        alike = np.clip(overlaps[pairs[0], pairs[1]] / scale.prod(axis=0), -1, 1)
        apart, errors = np.sqrt(1 - alike**2), self.rng.normal(size=pairs.shape)
        errors[1] = apart * errors[1] - alike * errors[0]
        sizes = self.rng.uniform(*SIZES, pairs.shape) * self.rng.choice([-1, 1], pairs.shape)
        return float((np.abs(sizes * scale * apart + errors) > limit).all(axis=0).mean())

    def leaks(self, runs: int) -> Mapping[str, float]:
        """Let each balance leak in turn, by some sigmas of its imbalance."""
        sheet = Flowsheet(self.plant)
        equations = sheet.structure(np.zeros(sheet.size, bool)).equations
        matrix = dense(equations)[:, : len(self.sigmas)]
        shifts = np.linalg.pinv(matrix) * np.linalg.norm(matrix * self.sigmas, axis=1)
        nodes = np.arange(runs) % len(matrix)
        return self._score(
            ({LEAK + sheet.equations[j]}, shifts[:, j] * self.rng.uniform(*SIZES)) for j in nodes
        )

    def _score(self, faults: Iterator[tuple[set[str], Floats]]) -> Mapping[str, float]:
        """Return shares of the runs.

        The first flag of a run is `right` if its likeliest cause is a true one, else `wrong`, even
        if it came before the fault. In `named` runs it names a true cause anywhere, and in `all`
        runs the flags name every one.
        """
        counts: Counter[str] = Counter()
        for causes, shift in faults:
            samples = self.samples(CLEAN + FAULTY)
            samples.values[CLEAN:] += shift
            flags = self._flags(samples)
            named = [_causes(flag) if flag.sample >= CLEAN else set() for flag in flags]
            counts["runs"] += 1
            if flags:
                counts["right" if named[0] and flags[0].alarm in causes else "wrong"] += 1
                counts["named"] += bool(named[0] & causes)
                counts["all"] += causes <= set().union(*named)
        return {key: counts[key] / counts["runs"] for key in ("right", "wrong", "named", "all")}

    @cached_property
    def _start(self) -> tuple[Pipeline, bytes]:
        pipeline = Pipeline(self.plant, self.model)
        return pipeline, pipeline.save()

    def _flags(self, samples: Samples) -> list[Event]:
        pipeline, fresh = self._start
        pipeline.restore(fresh)
        return _flags_in(pipeline.update(samples))


@dataclass
class StandingTrials:
    """A linear plant whose load swings daily, and whose meters each have a standing error.

    Its tags have a true `value`, and a `sigma` and an `accuracy` that are shares.
    """

    plant: Plant
    rng: np.random.Generator
    swing: float = 0.3

    def __post_init__(self) -> None:
        tags, sheet = self.plant.tags.values(), Flowsheet(self.plant)
        self.noise = np.array([tag.spread[1] for tag in tags])
        self.accuracy = np.array([tag.tolerance[1] for tag in tags])
        self.truth = np.array([tag.value for tag in tags], np.float64)
        self.balances = dense(sheet.plain_checks)[:, : len(tags)]
        self.day = round(DAY / self.plant.period)

    def errors(self) -> Floats:
        return np.asarray(self.accuracy * self.rng.uniform(-1, 1, len(self.accuracy)))

    def samples(self, errors: Floats, start: int, rows: int) -> Samples:
        numbers = start + np.arange(rows)
        true = np.outer(1 + self.swing * np.sin(2 * np.pi * numbers / self.day), self.truth)
        values = true * (1 + errors + self.noise * self.rng.normal(size=true.shape))
        times = 1_700_000_000 * SECOND + numbers * round(self.plant.period * SECOND)
        return Samples(self.plant.inputs, times, values)

    def alarms(self, samples: Samples, model: Model | None = None) -> list[Event]:
        return _flags_in(Pipeline(self.plant, model).update(samples))

    def measurement_test(self, samples: Samples, period: int) -> Floats:
        """Return the classical |z| by period and meter, with accuracy and noise as one sigma."""
        means = samples.values.reshape(-1, period, len(self.truth)).mean(axis=1)
        shares = np.hypot(self.accuracy / COVERAGE, self.noise / np.sqrt(period))
        weighted = self.balances * self.truth * shares
        information = self.balances.T @ np.linalg.solve(weighted @ weighted.T, self.balances)
        load = means.sum(axis=1, keepdims=True) / self.truth.sum()
        return np.asarray(np.abs(means / load @ information) / np.sqrt(information.diagonal()))


def _flags_in(outcome: Outcome) -> list[Event]:
    if outcome.failures:
        raise outcome.failures[0][1]
    return [
        event
        for event in outcome.events
        if event.kind in ("raised", "suppressed") and event.category in ("instrument", "leak")
    ]


def _causes(flag: Event) -> set[str]:
    return {INSTRUMENT + tag for tag in flag.tags} | {LEAK + n for n in flag.details["nodes"]}
