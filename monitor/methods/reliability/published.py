"""The sequential Bayes test as Tamhane, Iordache and Mah (1988) published it."""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import Solution
from monitor.methods.balances.suspects import Flag, Suspects
from monitor.methods.reliability.accumulated import Evidence, Step
from monitor.methods.reliability.groups import known_sizes, normalised, top_quarter

NEW_ESTIMATE = 0.5  # the weight of a period's estimate of a magnitude against the earlier ones


class Published:
    """Judges each period by itself, with biases of known size, and flags by the 2-of-3 rule.

    Its evidence holds, in place of the hazards, the log odds that each meter has failed (eq. 4.7).
    """

    limit = 0.0

    def __init__(self, suspects: Suspects) -> None:
        self.suspects = suspects

    def fresh(self) -> Tree:
        count = len(self.suspects.keys)
        return {
            "bias": np.zeros(count),
            "magnitude": np.full(count, np.nan),
            "indicated": np.zeros((3, count), bool),
        }

    def restored(self, state: Tree) -> None:
        """Its state is as it was in format 1."""

    def wipe(self, state: Tree) -> None:
        state["indicated"][:] = False

    def inspected(self, state: Tree, h: int, *, repaired_unawares: bool) -> None:
        state["indicated"][:, h] = state["bias"][h] = 0

    def step(
        self, state: Tree, flags: list[Flag], data: Evidence, solution: Solution, rows: Ints
    ) -> Step:
        """Take periods until the flags change. `rows` are their places in `solution`."""
        probability, statistic = np.zeros(data.scores.shape), np.full(len(rows), np.nan)
        leaders = self.suspects.leaders(flags).tolist()
        for t, row in enumerate(rows):
            period, fit = Evidence._make(part[t] for part in data), solution.fit(row)
            probability[t], statistic[t] = self._test(state, period, fit)
            # A flag that is up stays until three periods in a row have had nothing against it.
            votes = state["indicated"].sum(axis=0)
            standing = [
                f
                for f, h in zip(flags, leaders, strict=True)
                if votes[h] or not period.information[h]
            ]
            for flag, h in zip(flags, leaders, strict=True):
                flag["size"] = float(state["bias"][h]) or flag["size"]
            named = {key for flag in standing for key in flag["members"]}
            for h in np.flatnonzero((votes >= 2) & state["indicated"][-1]):
                if self.suspects.keys[h] not in named:
                    standing.append(self._flag(int(h), state["bias"][h], period, fit))
                    named.update(standing[-1]["members"])
            if list(map(id, standing)) != list(map(id, flags)):
                return Step(probability[: t + 1], statistic[: t + 1], standing)
        return Step(probability, statistic, flags)

    def _test(self, state: Tree, period: Evidence, fit: Fit) -> tuple[Floats, float]:
        """Return each meter's probability, and the log odds of the best group against none."""
        seen, variables = period.information > 0, self.suspects.variables
        magnitudes = np.where(np.isnan(state["magnitude"]), period.sizes, state["magnitude"])
        sizes = np.where(seen, np.copysign(magnitudes, period.scores), 0.0)
        singles = period.hazards + sizes * period.scores - sizes**2 * period.information / 2
        probability = np.exp(-np.logaddexp(0, -period.hazards))
        if not (candidates := np.array(top_quarter(np.where(seen, singles, -np.inf)), int)).size:
            return probability, np.nan
        overlaps = fit.overlaps(variables[candidates])[variables[candidates]]
        groups, odds = known_sizes(singles[candidates], sizes[candidates], overlaps)
        everything = np.logaddexp.reduce(
            [*odds, *np.delete(singles, candidates)[np.delete(seen, candidates)]]
        )
        probability[seen] = np.exp(np.minimum(singles[seen] - everything, 0.0))
        probability[candidates] = normalised(odds) @ groups
        best = np.flatnonzero(groups[np.argmax(odds.round(6))])
        chosen = candidates[best]
        state["indicated"] = np.vstack(
            [state["indicated"][1:], np.isin(np.arange(len(seen)), chosen)]
        )
        state["bias"][seen & ~state["indicated"].any(axis=0)] = 0.0
        if len(best):  # eq. 5.3
            found = np.linalg.lstsq(overlaps[np.ix_(best, best)], period.scores[chosen])[0]
            # A spike must not leave a magnitude that no later bias could match.
            blend = NEW_ESTIMATE * np.minimum(np.abs(found), 2 * period.sizes[chosen])
            state["magnitude"][chosen] = blend + (1 - NEW_ESTIMATE) * magnitudes[chosen]
            state["bias"][chosen] = found
        return probability, float(odds[1:].max())

    def _flag(self, h: int, size: float, period: Evidence, fit: Fit) -> Flag:
        variables = self.suspects.variables
        labels = fit.groups[variables]
        members = [h, *(int(j) for j in np.flatnonzero(labels == labels[h]) if j != h)]
        ratios = fit.overlaps(variables[[h]])[variables[members], 0] / period.information[members]
        return self.suspects.flag(members, size * ratios, normalised(period.hazards[members]))
