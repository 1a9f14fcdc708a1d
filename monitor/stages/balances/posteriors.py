"""The `reconcile` stage's sampling of one period, which can be done in another process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.snapshot import Snapshot
from monitor.methods.balances.solver import UnsolvedError
from monitor.methods.sampling import Metric
from monitor.plant import Plant
from monitor.stages.base import Reading

PER_TAG = {
    "posterior_mean": "The mean of the value's posterior distribution.",
    "posterior_sigma": "The standard deviation of the value's posterior distribution.",
    "posterior_low": "The lower end of the shortest interval that holds 95% of the posterior.",
    "posterior_high": "The upper end of the shortest interval that holds 95% of the posterior.",
    "posterior_weight": "The weight that robust reconciliation gives this reading, from 0 to 1.",
}
OF_CHAIN = {
    "posterior_acceptance_rate": "The share of the sampler's proposals that it accepted.",
    "posterior_effective_sample_size": "How many independent draws the chain is worth.",
    "posterior_poor": "1 if the last period gave no chain to rely on, and so no posterior.",
}


@dataclass(frozen=True)
class Sampling:
    """How a unit's periods are sampled."""

    plant: Plant
    robust: bool
    metric: Metric
    draws: int

    @property
    def per_tag(self) -> list[str]:
        return list(PER_TAG)[: None if self.robust else -1]

    def columns(self, names: Sequence[str]) -> list[str]:
        return [*(f"{name}.{what}" for what in self.per_tag for name in names), *OF_CHAIN]

    def numbers(self, sheet: Flowsheet, readings: Floats, sigmas: Floats, time: int) -> Floats:
        """Return a number for each column. The period's time is the seed."""
        from monitor.methods.sampling.posterior import Options  # loads scipy.stats
        from monitor.methods.sampling.problem import Problem
        from monitor.methods.sampling.results import Posterior, moments, shortest_interval
        from monitor.methods.sampling.target import SamplingError

        table = np.full((len(self.per_tag), len(sheet.names)), np.nan)
        try:
            with np.errstate(all="ignore"):
                problem = Problem.of(_with_estimates(sheet, readings, sigmas))
                options = Options(self.metric, self.draws, time % 2**63)
                posterior = Posterior.of(problem, options, robust=self.robust)
        except (SamplingError, UnsolvedError, np.linalg.LinAlgError):
            return np.concatenate([table.ravel(), [np.nan, 0.0, 1.0]])
        chains, poor = posterior.sample.chains, posterior.sample.poor
        for name, draws in () if poor else posterior.draws.items():
            found = *moments(draws), *shortest_interval(np.sort(draws), 0.95)
            weight = posterior.weights.get(name, np.nan)
            table[:, sheet.index[name]] = [*found, weight][: len(table)]
        of_chain = [chains.acceptance_rate, round(chains.effective_size), poor]
        return np.concatenate([table.ravel(), of_chain])

    def readings(self, readings: Floats, sigmas: Floats, time: int) -> list[Reading]:
        sheet = Flowsheet(self.plant)
        numbers = self.numbers(sheet, readings, sigmas, time).tolist()
        found = zip(self._labels(sheet.names), numbers, strict=True)
        return [label._replace(value=value) for label, value in found if np.isfinite(value)]

    def _labels(self, names: Sequence[str]) -> Iterator[Reading]:
        for what in self.per_tag:
            yield from (Reading(what, np.nan, PER_TAG[what], name) for name in names)
        yield from (Reading(what, np.nan, text) for what, text in OF_CHAIN.items())


def _with_estimates(sheet: Flowsheet, readings: Floats, sigmas: Floats) -> Snapshot:
    """Add the priors of tags that have no meter, which stand for every period."""
    readings, sigmas = readings.copy(), sigmas.copy()
    for i, tag in enumerate(sheet.tags.values()):
        if tag.prior and not tag.measured:
            readings[i], sigmas[i] = tag.prior.moments()
    return Snapshot(sheet, readings, sigmas)
