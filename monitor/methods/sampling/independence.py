"""The independence sampler (Cencic and Frühwirth, 2015 and 2018), and its two proposals.

A proposal is a distribution of the free variables' normal scores. With the copula's own
correlations it is their prior, as in the thesis. Fitted to the posterior, it keeps the priors'
shapes and bounds, and still works when there are many balances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.linear import within_bounds
from monitor.methods.sampling.chains import Chains
from monitor.methods.sampling.target import Target

MOST_FITS = 20


@dataclass(frozen=True)
class Proposal:
    """Scores centre + root·e, where e is normal or, for a fitted one, has Student's tails."""

    name: str
    centre: Floats
    root: Floats

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Return scores, and the log of their density up to a constant."""
        size = len(self.centre)
        noise = rng.standard_normal((size, count))
        if self.name == "priors":
            heights = -np.einsum("ij,ij->j", noise, noise) / 2
        else:
            freedom = 4 + 3 * size  # heavy tails cost more, the more dimensions there are
            noise /= np.sqrt(rng.chisquare(freedom, count) / freedom)
            heights = -(freedom + size) / 2 * np.log1p(np.square(noise).sum(axis=0) / freedom)
        return self.centre[:, None] + self.root @ noise, heights


class Trial(NamedTuple):
    """Proposals, with the logs of their weights π/p."""

    proposal: Proposal
    scores: Floats
    log_weights: Floats

    @property
    def efficiency(self) -> float:
        """Kish's effective share of the proposals. A chain of them is worth about half as much."""
        return _worth(_weights(self.log_weights)) / len(self.log_weights)

    @property
    def acceptance_rate(self) -> float:
        """What a chain would accept, averaged over all pairs of these proposals."""
        weights = np.sort(_weights(self.log_weights))[::-1]
        return float(weights @ (2 * np.arange(len(weights))) / max(len(weights) - 1, 1))

    def resampled(self, rng: np.random.Generator, count: int) -> Floats:
        weights = _weights(self.log_weights)
        return self.scores[:, rng.choice(len(weights), count, p=weights)]


def from_priors(target: Target) -> Proposal:
    free = target.surface.free
    root = np.linalg.cholesky(target.correlations[np.ix_(free, free)])
    return Proposal("priors", np.zeros(len(free)), root)


def try_out(target: Target, proposal: Proposal, rng: np.random.Generator, count: int) -> Trial:
    parts = [(scores, weights) for scores, _, weights in _batches(target, proposal, rng, count)]
    return Trial(proposal, *map(np.hstack, zip(*parts, strict=True)))


def fitted(target: Target, rng: np.random.Generator, count: int) -> Trial:
    """Start from the least-squares solution, and refit to the weighted proposals while it helps."""
    trial = best = try_out(target, _from_least_squares(target), rng, count)
    size, idle = len(trial.scores), 0
    for _ in range(MOST_FITS):
        feasible = int(np.isfinite(trial.log_weights).sum())
        if best.efficiency > 0.8 or idle == 2 or feasible < 5 * size + 5:
            break
        # Weights that rest on a few proposals are flattened, so it moves only part of the way.
        power, wanted = 1.0, min(feasible / 2, max(count / 20, 10 * size))
        while _worth(weights := _weights(power * trial.log_weights)) < wanted:
            power *= 0.7
        centre = trial.scores @ weights
        apart = trial.scores - centre[:, None]
        proposal = Proposal("fitted", centre, _root((apart * weights) @ apart.T))
        trial = try_out(target, proposal, rng, count)
        idle += power > 0.3 and trial.efficiency < 1.2 * best.efficiency
        best = max(best, trial, key=lambda tried: tried.efficiency)
    return best


def run(target: Target, trial: Trial, rng: np.random.Generator, count: int) -> Chains:
    """Run one chain. It starts from a weighted proposal of the trial, so it needs no burn-in."""
    start = rng.choice(len(trial.log_weights), p=_weights(trial.log_weights))
    current = points_at(target, trial.scores[:, [start]])[0][target.kept]
    level, draws = float(trial.log_weights[start]), np.empty((len(target.kept), count))
    done = accepted = unsolved = 0
    for _, points, log_weights in _batches(target, trial.proposal, rng, count):
        size = len(log_weights)
        taken, level = _accept(log_weights, log_weights + rng.standard_exponential(size), level)
        standing = np.zeros(size, np.int64)
        standing[taken] = taken + 1
        choices = np.hstack([current, points[target.kept]])
        draws[:, done : done + size] = choices[:, np.maximum.accumulate(standing)]
        done, accepted = done + size, accepted + len(taken)
        unsolved += int(np.isnan(points).any(axis=0).sum())
        current = draws[:, [done - 1]]
    return Chains(draws, trial.proposal.name, accepted / count, unsolved=unsolved / count)


def points_at(target: Target, scores: Floats) -> tuple[Floats, Floats]:
    """Return the points whose free variables have these scores, and the map's log Jacobian."""
    free, stretch = np.empty(scores.shape), np.zeros(scores.shape[1])
    for row, variable in enumerate(target.surface.free.tolist()):
        free[row], slopes = target.problem.priors[variable].values(scores[row])
        stretch += slopes
    return target.surface.through(free), stretch


def _batches(
    target: Target, proposal: Proposal, rng: np.random.Generator, count: int
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield scores, points and the logs of their weights."""
    for done in range(0, count, target.surface.batch):
        scores, heights = proposal.draw(rng, min(target.surface.batch, count - done))
        points, stretch = points_at(target, scores)
        yield scores, points, target.log_density(points) + stretch - heights


def _accept(log_weights: Floats, reaches: Floats, level: float) -> tuple[Ints, float]:
    """Apply eq. 2.32 in logarithms. This is the only step that goes one draw at a time."""
    taken, weights = [], log_weights.tolist()
    for i, reach in enumerate(reaches.tolist()):
        if reach > level:
            level = weights[i]
            taken.append(i)
    return np.array(taken, np.int64), level


def _from_least_squares(target: Target) -> Proposal:
    problem, free = target.problem, target.surface.free
    fit, values = problem.least_squares
    if (inside := within_bounds(fit, values, target.low, target.high)) is not None:
        values = inside
    sigmas = problem.snapshot.sigmas[free]
    # Near the end of a bounded prior, and beyond it, the score itself is no guide.
    plain = (values - problem.snapshot.readings)[free] / sigmas
    scores = np.array([problem.priors[i].scores(values[[i]])[0] for i in free])
    centre = np.where(np.abs(scores) < np.abs(plain) + 1, scores, plain)
    return Proposal("fitted", centre, _root(fit.covariances(free)[free] / np.outer(sigmas, sigmas)))


def _root(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance))), np.float64)


def _weights(log_weights: Floats) -> Floats:
    """Return weights that add up to 1, or are all 0."""
    if not np.isfinite(top := log_weights.max()):
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - top)
    return np.asarray(weights / weights.sum())


def _worth(weights: Floats) -> float:
    return float(1 / (weights @ weights)) if weights.any() else 0.0
