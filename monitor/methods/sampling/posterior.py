"""Sampling a posterior: choosing the sampler and the number of draws, and judging the outcome."""

from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import InputError, listing
from monitor.methods.sampling import Metric, Sampler, independence, walk
from monitor.methods.sampling.chains import Chains
from monitor.methods.sampling.independence import Trial
from monitor.methods.sampling.problem import Problem
from monitor.methods.sampling.target import SamplingError, Target

WANTED = 40_000  # effective draws, which give a mean to 0.005 sigma
POOR, STUCK = 400, 30  # effective draws
USUAL_NUMBERS = 20_000_000  # kept by default, draws times variables
FEW_CHECKS = 4
STEEP = 10.0  # sigmas of a dependent variable for each sigma of a free one


@dataclass(frozen=True)
class Options:
    """How to sample."""

    metric: Metric = "scaled"
    draws: int | None = None
    """By default, enough for `WANTED` effective ones."""
    seed: int = 0
    sampler: Sampler = "auto"
    free: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Sample:
    """Draws from a target."""

    target: Target
    chains: Chains
    prior_acceptance_rate: float
    """What proposing from the priors accepts, whichever sampler ran: a measure of their overlap."""
    fold: tuple[int, int] | None
    """A dependent and a free variable between which the solutions may turn back unseen."""

    @property
    def poor(self) -> bool:
        return self.chains.effective_size < POOR

    def worst(self) -> list[str]:
        """Name the variables whose draws are worth least."""
        sizes = self.chains.effective_sizes
        order = [i for i in np.argsort(sizes) if sizes[i] <= 2 * sizes.min()]
        return [self.target.sheet.names[i] for i in self.target.kept[order]]

    def require_movement(self) -> None:
        if (size := self.chains.effective_size) < STUCK:
            raise SamplingError(
                f"The chain is too poor to give a result: its {self.chains.draws.shape[1]:,} draws "
                f"are worth {size:.0f} independent ones for {listing(self.worst(), 6)}. Check "
                "their priors, or ask for more draws or another sampler."
            )


def sample(problem: Problem, options: Options) -> Sample:
    """Draw from the posterior. The same options give the same draws."""
    with np.errstate(all="ignore"):  # a proposal outside the equations' domain is simply refused
        if options.free is not None:
            return _sample(Target(problem, options.metric, options.free), options)
        return _sample(_unfolded(Target(problem, options.metric), options.metric), options)


def _unfolded(target: Target, metric: Metric) -> Target:
    """Exchange free variables while that leaves fewer proposals without a solution.

    Where solutions end they usually turn back, as √x does at 0, and the far side would be missed.
    """
    if not target.surface.curved:
        return target
    points, unsolved = _probe(target)
    while 0.001 < unsolved < 1:
        dependent, free, _ = target.surface.steepest(points)
        others = [dependent if i == free else i for i in target.surface.free.tolist()]
        try:
            other = Target(target.problem, metric, others)
        except InputError:
            break
        points, fewer = _probe(other)
        if fewer > unsolved / 2:
            break
        target, unsolved = other, fewer
    return target


def _probe(target: Target) -> tuple[Floats, float]:
    """Return solutions for free variables from their priors, and the share that had none."""
    proposal, count = independence.from_priors(target), min(target.surface.batch, 2000)
    points = independence.points_at(target, proposal.draw(np.random.default_rng(0), count)[0])[0]
    failed = np.isnan(points).any(axis=0)
    return points[:, ~failed], float(failed.mean())


def _sample(target: Target, options: Options) -> Sample:
    rng, surface = np.random.default_rng(options.seed), target.surface
    tries = int(np.clip((options.draws or 100_000) // 5, 2000, 20_000))
    trial = independence.try_out(target, independence.from_priors(target), rng, tries)
    overlap, sampler = trial.acceptance_rate, options.sampler if len(surface.free) else "priors"
    if not trial.efficiency and (sampler == "priors" or not surface.newton):
        target.inner_point()  # or a message that names the tags
    if sampler != "priors" and not (sampler == "auto" and _priors_will_do(target, trial, options)):
        trial = independence.fitted(target, rng, tries)
    most = min(USUAL_NUMBERS // max(len(target.kept), 1), 400_000 if surface.newton else 1_000_000)
    # More draws make up for a poor proposal, and a walk solves nonlinear balances at every step.
    least = 0.03 if surface.newton or (options.draws or most) >= 500_000 else 0.15
    chains = None
    if sampler != "walk" and trial.efficiency > (least if sampler == "auto" else 0):
        needed = max(2 * WANTED / trial.efficiency, 100_000)
        chains = independence.run(target, trial, rng, options.draws or _rounded(min(most, needed)))
        if sampler == "auto" and chains.effective_size < 0.01 * chains.draws.shape[1]:
            chains = None  # the trial missed some rare, heavy weights
    if chains is None and sampler in ("auto", "walk"):
        chains = _walk(target, trial, rng, options.draws or _rounded(min(most, 100_000)))
    if chains is None:
        target.inner_point()
        raise SamplingError(
            f"The chain is too poor to give a result: the sampler {sampler} found no values for "
            f"{listing((target.sheet.names[i] for i in target.kept), 6)}. Try the sampler auto."
        )
    return Sample(target, chains, overlap, _fold(target, chains))


def _priors_will_do(target: Target, trial: Trial, options: Options) -> bool:
    """Keep to the thesis while it works well, and on problems of its own size while it works."""
    enough = options.draws is None or options.draws * trial.efficiency > 10 * POOR
    if enough and len(target.surface.dependent) <= FEW_CHECKS:
        return trial.acceptance_rate > 0.1 and trial.efficiency > 0.05
    return trial.efficiency > 0.5


def _walk(target: Target, trial: Trial, rng: np.random.Generator, count: int) -> Chains:
    chains = walk.chains_for(count)
    if trial.efficiency:
        starts, margin = independence.points_at(target, trial.resampled(rng, chains))[0], 0.5
    else:
        point, margin = target.inner_point()
        starts = np.tile(point, chains)
    return walk.run(target, starts, margin, rng, count)


def _fold(target: Target, chains: Chains) -> tuple[int, int] | None:
    surface = target.surface
    if not surface.curved:
        return None
    some = chains.draws[:, :: -(-chains.draws.shape[1] // min(surface.batch, 2000))]
    points = surface.through(some[np.searchsorted(target.kept, surface.free)])
    dependent, free, slope = surface.steepest(points)
    return (dependent, free) if slope > STEEP else None


def _rounded(draws: float) -> int:
    return int(round(draws, -4))
