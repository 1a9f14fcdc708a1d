"""Many short Metropolis chains side by side, which mostly move one free variable at a time.

No independent proposal fits a large flowsheet whose priors have hard edges. But one free flow
moves only the few flows on its loop, so such a step is cheap, and as likely to be accepted in a
large plant as in a small one. A step along the difference of two chains follows narrow ridges.
"""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.sampling.chains import Chains
from monitor.methods.sampling.target import Target

WARM_UPS = (30, 30, 60, 120, 240)  # sweeps, in which the steps are tuned and nothing is kept
BETWEEN = 3  # sweeps from one draw to the next
LENGTH = 100  # draws in each chain, if there are enough
AIM = 0.4  # the share of steps to accept


def chains_for(count: int) -> int:
    return int(np.clip(count // LENGTH, min(100, count // 10), 1000))


def run(
    target: Target, starts: Floats, margin: float, rng: np.random.Generator, count: int
) -> Chains:
    """Walk from these points, with first steps of `margin` sigmas, and keep about `count` draws."""
    walkers = _Walkers(target, starts, rng)
    steps = np.append(2 * margin * target.problem.snapshot.sigmas[target.surface.free], 0.5)
    for sweeps in WARM_UPS:
        before = walkers.points[target.kept]
        for _ in range(sweeps):
            walkers.guides = walkers.points.copy()
            steps *= np.exp(walkers.sweep(steps) - AIM)
            steps[-1] = min(steps[-1], 1.0)
        if not len(unsettled := _unsettled(before, walkers.points[target.kept])):
            break
    chains, rates = starts.shape[1], []
    draws = np.empty((len(target.kept), chains, count // chains))
    for position in range(draws.shape[2]):
        rates += [walkers.sweep(steps).mean() for _ in range(BETWEEN)]
        draws[:, :, position] = walkers.points[target.kept]
    return Chains(
        draws.reshape(len(draws), -1), "walk", float(np.mean(rates)), chains, unsettled=unsettled
    )


def _unsettled(before: Floats, after: Floats) -> tuple[int, ...]:
    """Return the rows in which the chains remember where they were, or are still drifting.

    Chains that all lag behind in the same way agree with each other, so only this shows it.
    """
    noise, spread = 4 / np.sqrt(after.shape[1]), after.std(axis=1)
    first, second = (part - part.mean(axis=1, keepdims=True) for part in (before, after))
    memory = (first * second).mean(axis=1) > (0.2 + noise) * spread**2
    drift = np.abs((after - before).mean(axis=1)) > (0.05 + 1.5 * noise) * spread
    growth = np.abs(first.std(axis=1) - spread) > (0.15 + 1.5 * noise) * spread
    return tuple(np.flatnonzero((memory | drift | growth) & (np.ptp(after, axis=1) > 0)).tolist())


class _Walkers:
    def __init__(self, target: Target, starts: Floats, rng: np.random.Generator) -> None:
        self.target, self.points, self.guides, self.rng = target, starts.copy(), starts, rng
        self.terms = np.zeros(starts.shape)
        self.terms[target.kept] = [target.term(i, starts[i]) for i in target.kept.tolist()]
        self.joint = target.joint_term(starts)
        moving = target.surface.slopes.T != 0
        if newton := target.surface.newton:
            moving[:, newton.unknown] = True
        moving = np.vstack([moving, moving.any(axis=0)])
        self.rows = [np.flatnonzero(row) for row in moving]
        self.judged = [np.intersect1d(rows, target.kept) for rows in self.rows]
        self.joined = [bool(newton or row[target.linked].any()) for row in moving]

    def sweep(self, steps: Floats) -> Floats:
        """Try a step in each free variable, then one in all. Return the share that took each."""
        rates, count, slopes = [], self.points.shape[1], self.target.surface.slopes
        for column, step in enumerate(steps[:-1]):
            moves = step * self.rng.standard_normal(count)
            rates.append(self._try(column, np.outer(slopes[self.rows[column], column], moves)))
        ends: Ints = self.rng.integers(count, size=(2, count))
        guides = self.guides[self.rows[-1]]
        rates.append(self._try(-1, steps[-1] * (guides[:, ends[0]] - guides[:, ends[1]])))
        return np.array(rates)

    def _try(self, kind: int, moves: Floats) -> float:
        target, rows, judged = self.target, self.rows[kind], self.judged[kind]
        before = self.points[rows]
        self.points[rows] = before + moves
        if target.surface.newton:
            target.surface.newton.solve(self.points)
        terms = np.array([target.term(i, self.points[i]) for i in judged])
        joint = target.joint_term(self.points) if self.joined[kind] else self.joint
        gain = (terms - self.terms[judged]).sum(axis=0) + joint - self.joint
        taken = gain > -self.rng.standard_exponential(len(gain))
        self.points[rows] = np.where(taken, self.points[rows], before)
        self.terms[judged] = np.where(taken, terms, self.terms[judged])
        self.joint = np.where(taken, joint, self.joint)
        return float(taken.mean())
