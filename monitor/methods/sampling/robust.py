"""Robust reconciliation: priors that the balances contradict are widened (Cencic, 2018, 2.3.4).

A prior that the posterior's mean has left by r sigmas gets the weight w(r), and is dilated by
1/√w. Then the posterior is sampled again, until the weights stand still.
"""

from dataclasses import dataclass, replace

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.balances.solver import UnsolvedError
from monitor.methods.sampling.posterior import Options, Sample, sample
from monitor.methods.sampling.problem import Problem, least_squares
from monitor.methods.sampling.target import ConflictError

CUT = 2.5  # sigmas: the soft border between good and bad observations
MOST_ROUNDS = 40
ROUND_DRAWS = 20_000


@dataclass(frozen=True)
class Weighting:
    """The weights of the observed variables, in the order of the problem's priors."""

    weights: Floats
    rounds: int
    settled: bool


def weight(distances: Floats) -> Floats:
    """Return the redescending weight of eq. 2.52, with Student's density of 4 degrees of freedom.

    >>> weight(np.array([0.0, 2.5, 5.0])).round(2).tolist()
    [1.0, 0.55, 0.08]
    """
    near, cut = ((1 + np.square(r) / 4) ** -2.5 for r in (distances, CUT))
    # A prior that is a hundred times wider than its distance has no say already.
    return np.asarray(np.maximum(near * (1 + cut) / (near + cut), 1e-4 / (1 + distances**2)))


def sample_robustly(problem: Problem, options: Options) -> tuple[Sample, Weighting]:
    """Return draws under the dilated priors, and the weights that dilated them."""
    weights, rounds, settled = normal_weights(problem), 0, False
    # Every round has the same random numbers, so that chance does not keep the weights moving.
    brief = replace(options, draws=min(options.draws or ROUND_DRAWS, ROUND_DRAWS))
    while not settled and rounds < MOST_ROUNDS:
        found, _ = _sample_widened(problem, weights, brief)
        rows = np.searchsorted(found.target.kept, problem.observed)
        means = found.chains.draws.mean(axis=1)[rows]
        before, weights = weights, weight(_distances(problem, means))
        noise = max(0.005, 2 / np.sqrt(found.chains.effective_size))
        rounds, settled = rounds + 1, bool(_change(before, weights) < noise)
    found, weights = _sample_widened(problem, weights, options)
    return found, Weighting(weights, rounds, settled)


def normal_weights(problem: Problem) -> Floats:
    """Return the M-estimator's weights if all priors were normal, which needs no overlap."""
    weights = np.ones(len(problem.observed))
    for _ in range(200):
        sigmas = problem.snapshot.sigmas.copy()
        sigmas[problem.observed] /= np.sqrt(weights)
        try:
            values = least_squares(replace(problem.snapshot, sigmas=sigmas))[1]
        except UnsolvedError:
            break
        before, weights = weights, weight(_distances(problem, values[problem.observed]))
        if _change(before, weights) < 1e-3:
            break
    return weights


def _sample_widened(problem: Problem, weights: Floats, options: Options) -> tuple[Sample, Floats]:
    """Sample with dilated priors. Bounded ones that still do not meet are widened until they do."""
    for _ in range(30):
        pairs = zip(problem.priors.items(), weights, strict=True)
        dilated = problem.having({i: prior.dilated(w**-0.5) for (i, prior), w in pairs})
        try:
            return sample(dilated, options), weights
        except ConflictError as conflict:
            if not (clashing := np.isin(problem.observed, conflict.variables)).any():
                raise
            weights = np.where(clashing, weights / 2, weights)
    return sample(problem, options), np.ones(len(weights))  # to report the priors as they are


def _distances(problem: Problem, means: Floats) -> Floats:
    """Eq. 2.51, with the moments of the priors before dilation."""
    snapshot, observed = problem.snapshot, problem.observed
    return np.asarray((snapshot.readings[observed] - means) / snapshot.sigmas[observed])


def _change(before: Floats, after: Floats) -> float:
    return float(np.abs(np.log(after / before)).max(initial=0.0))
