"""What the draws say about each variable, and whether they can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, rounded
from monitor.core.errors import listing
from monitor.methods.balances.elimination import KINDS
from monitor.methods.sampling.marginals import Marginal
from monitor.methods.sampling.posterior import POOR, Options, Sample, sample
from monitor.methods.sampling.problem import Problem
from monitor.methods.sampling.robust import Weighting, sample_robustly
from monitor.methods.sampling.smoothing import bandwidth, smoothed

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
DIGITS = 12
SUSPECT = 0.5  # the weight below which an observation is called a gross error
FAR = 3.0  # sigmas of a prior, between its mean and the posterior's
BATCH = 4096

_BLANK = dict.fromkeys(
    ("value", "sigma", "class", "measured", "measured_sigma", "mode", "skewness", "quantiles")
) | dict.fromkeys(("hpd", "nearest", "discrepancy", "effective_sample_size"))


@dataclass(frozen=True)
class Posterior:
    """A sampled problem, with its priors as they were given."""

    problem: Problem
    options: Options
    sample: Sample
    weighting: Weighting | None

    @classmethod
    def of(cls, problem: Problem, options: Options, *, robust: bool) -> "Posterior":
        """Sample a problem, and refuse a chain that is stuck."""
        found = sample_robustly(problem, options) if robust else (sample(problem, options), None)
        found[0].require_movement()
        return cls(problem, options, *found)

    @cached_property
    def draws(self) -> dict[str, Floats]:
        """Each variable's draws, unless it is unobservable or a constant."""
        names = self.problem.snapshot.sheet.names
        rows = zip(self.sample.target.kept, self.sample.chains.draws, strict=True)
        return {names[i]: row for i, row in rows}

    @cached_property
    def weights(self) -> dict[str, float]:
        names = self.problem.snapshot.sheet.names
        weights = self.weighting.weights.tolist() if self.weighting else []
        return {names[i]: w for i, w in zip(self.problem.observed, weights, strict=False)}

    def density(self, name: str) -> tuple[Floats, Floats] | None:
        """Return places and the smoothed density there, unless the variable has only one value."""
        return _density(np.sort(self.draws[name]), self.sample.chains.effective_size)

    def summary(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return JSON, with intervals that hold all but `alpha` of the posterior."""
        sheet, chains = self.problem.snapshot.sheet, self.sample.chains
        correlations, nearest = _jointly(chains.draws)
        found = {name: self._tag(name, alpha, nearest) for name in sheet.names}
        for name, value in sheet.constants.items():
            known = {"value": value, "sigma": 0.0, "mode": value, "nearest": value}
            found[name] = _BLANK | known | {"class": "constant"}
        unused = _BLANK | {"class": "unobservable"}
        tags = {name: found.get(name, unused) for name in (*sheet.plant.tags, *sheet.names)}
        if self.weighting:
            tags = {
                name: tag | {"weight": rounded(self.weights.get(name, np.nan), 4)}
                for name, tag in tags.items()
            }
        return {
            "method": "robust" if self.weighting else "bayes",
            "tags": tags,
            "metric": self.options.metric,
            "seed": self.options.seed,
            "sampler": chains.sampler,
            "free": [sheet.names[i] for i in self.sample.target.surface.free],
            "draws": chains.draws.shape[1],
            "acceptance_rate": rounded(chains.acceptance_rate, 4),
            "prior_acceptance_rate": round(self.sample.prior_acceptance_rate, 4),
            "effective_sample_size": round(chains.effective_size),
            "poor": self.sample.poor,
            "unsolved": rounded(chains.unsolved, 3),
            **({"rounds": self.weighting.rounds} if self.weighting else {}),
            "level": 1 - alpha,
            "correlations": {
                name: {other: rounded(r, 4) for other, r in zip(self.draws, row, strict=True)}
                for name, row in zip(self.draws, correlations, strict=True)
            },
            "warnings": [*self._doubts(), *self._suspects()],
        }

    def _tag(self, name: str, alpha: float, nearest: int) -> dict[str, Any]:
        snapshot, target = self.problem.snapshot, self.sample.target
        i = snapshot.sheet.index[name]
        found = _BLANK | {
            "class": KINDS[target.problem.least_squares[0].structure.kinds[i]],
            "measured": rounded(snapshot.readings[i], DIGITS),
            "measured_sigma": rounded(snapshot.sigmas[i], DIGITS),
        }
        if name not in self.draws:
            return found
        ordered = np.sort(self.draws[name])
        size = self.sample.chains.effective_sizes[np.searchsorted(target.kept, i)]
        mean, sigma = moments(ordered)
        apart = (ordered - mean) / (sigma or 1.0)
        quantiles = ordered[(np.array(QUANTILES) * len(ordered)).astype(int)]
        prior = self.problem.priors.get(i)
        return found | {
            "value": rounded(mean, DIGITS),
            "sigma": rounded(sigma),
            "mode": rounded(_mode(ordered, size, sigma), DIGITS),
            "skewness": rounded(float(np.square(apart) @ apart) / len(apart), 3),
            "quantiles": {
                f"{p:g}": rounded(q, DIGITS) for p, q in zip(QUANTILES, quantiles, strict=True)
            },
            "hpd": [rounded(end, DIGITS) for end in shortest_interval(ordered, 1 - alpha)],
            "nearest": float(self.draws[name][nearest]),
            "discrepancy": _discrepancies(ordered, prior) if prior else None,
            "effective_sample_size": round(size),
        }

    def _doubts(self) -> Iterator[str]:
        sample, names = self.sample, self.problem.snapshot.sheet.names
        if sample.poor:
            yield (
                f"The chain is poor: its draws are worth only {sample.chains.effective_size:.0f} "
                f"independent ones for {listing(sample.worst(), 6)}, where {POOR} are needed. "
                "Do not rely on these values. Ask for more draws."
            )
        if sample.fold:
            yield (
                f"The balances may give {names[sample.fold[0]]} more than one solution for one "
                f"value of {names[sample.fold[1]]}. Only those that join the least-squares "
                "solution were sampled."
            )
        if self.weighting and not self.weighting.settled:
            yield f"The weights were still moving after {self.weighting.rounds} rounds."

    def _suspects(self) -> Iterator[str]:
        sheet, groups = self.problem.snapshot.sheet, self.problem.least_squares[0].groups
        if not self.weighting:
            far = [
                sheet.names[i]
                for i, prior in self.problem.priors.items()
                if abs(self.draws[sheet.names[i]].mean() - prior.mean) > FAR * prior.sigma
            ]
            if far:
                yield (
                    f"The priors conflict: the balances move {listing(far)} by more than {FAR:g} "
                    "sigmas. Suspect a gross error, and try the method robust."
                )
        for name in sorted(self.weights, key=self.weights.__getitem__):
            if self.weights[name] < SUSPECT:
                group = groups[sheet.index[name]]
                alike = [n for n in self.weights if n != name and groups[sheet.index[n]] == group]
                yield (
                    f"Suspect a gross error in {name}: its prior was widened "
                    f"{self.weights[name] ** -0.5:.3g} times."
                ) + (
                    f" The balances cannot tell it from {listing(alike)}."
                    if alike and group >= 0
                    else ""
                )


def moments(values: Floats) -> tuple[float, float]:
    """Return the mean and standard deviation, exactly so if all values are the same."""
    apart = values - values[0]
    return float(values[0] + apart.mean()), float(apart.std())


def shortest_interval(ordered: Floats, level: float) -> tuple[float, float]:
    """Return the interval of highest posterior density, if the posterior has one peak.

    >>> shortest_interval(np.array([0.0, 1.0, 1.5, 2.0, 9.0]), 0.6)
    (1.0, 2.0)
    """
    span = max(int(np.ceil(level * len(ordered))) - 1, 0)
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[first]), float(ordered[first + span])


def _density(ordered: Floats, size: float) -> tuple[Floats, Floats] | None:
    # A few stray draws of a heavy tail would leave no bins for the rest.
    stray = len(ordered) // 5000
    inner = ordered[stray : len(ordered) - stray]
    if inner[0] == inner[-1]:
        return None
    edges, heights = smoothed(inner, inner[0], inner[-1], 1.5 * bandwidth(inner, size))
    return (edges[1:] + edges[:-1]) / 2, heights


def _mode(ordered: Floats, size: float, sigma: float) -> float:
    """Return the peak of the smoothed density, or the centre of a flat top."""
    if not (density := _density(ordered, size)):
        return float(ordered[len(ordered) // 2])
    places, heights = density
    peak = int(heights.argmax())
    below = np.flatnonzero(np.concatenate([[True], heights < 0.94 * heights[peak], [True]])) - 1
    first, last = places[below[below < peak][-1] + 1], places[below[below > peak][0] - 1]
    return float((first + last) / 2 if last - first > sigma else places[peak])


def _discrepancies(ordered: Floats, prior: Marginal) -> dict[str, float]:
    """Return the Kolmogorov-Smirnov distance, and 1 less the Bhattacharyya coefficient."""
    ranks = np.linspace(0, len(ordered) - 1, 2001).astype(int)
    distance = np.abs(prior.cdf(ordered[ranks]) - (ranks + 0.5) / len(ordered)).max()
    # The bins hold fewer draws towards the ends, so that they resolve the tails too.
    shares = (1 - np.cos(np.pi * np.linspace(0, 1, 101))) / 2
    edges = np.unique(ordered[(shares * (len(ordered) - 1)).astype(int)])
    after = np.diff(np.searchsorted(ordered, edges)) / len(ordered)
    overlap = np.sqrt(after * np.maximum(np.diff(prior.cdf(edges)), 0.0)).sum()
    return {"ks": round(float(distance), 4), "bhattacharyya": round(float(1 - overlap), 4)}


def _jointly(draws: Floats) -> tuple[Floats, int]:
    """Return the correlations, and the draw that is nearest to the mean in posterior sigmas."""
    mean, sigma = np.array([moments(row) for row in draws]).reshape(-1, 2).T[:, :, None]
    products, nearest = np.zeros((len(draws), len(draws))), (np.inf, 0)
    for start in range(0, draws.shape[1], BATCH):
        apart = (draws[:, start : start + BATCH] - mean) / np.where(sigma > 0, sigma, 1.0)
        products += apart @ apart.T
        distances = np.square(apart).sum(axis=0)
        nearest = min(nearest, (distances.min(), start + int(distances.argmin())))
    return np.where(sigma * sigma.T > 0, products / draws.shape[1], np.nan), nearest[1]
