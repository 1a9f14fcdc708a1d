"""The Bayes test with evidence that accumulates: when to flag, and what."""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.balances.linear import Fit
from monitor.balances.solver import Solution, standardised
from monitor.balances.suspects import Flag, Suspects
from monitor.reliability import evidence
from monitor.reliability.evidence import INFORMATION, ODDS, ONSETS, SCORE
from monitor.reliability.groups import unknown_sizes
from monitor.stored import Tree

CANDIDATES = 7
SURE = 0.95  # the share of the explanations that a hypothesis needs to be named at once
PATIENCE = 12  # periods; after so many, the likeliest is named along with its rivals
PLAUSIBLE = 0.1


class Evidence(NamedTuple):
    """A row for each period, and a column for each hypothesis."""

    scores: Floats
    information: Floats
    sizes: Floats
    """The size of a typical fault."""
    hazards: Floats
    """Since the last period that was tested."""
    usual: Floats
    """The hazard of one period."""


class Step(NamedTuple):
    """What a test made of some periods. Only the last of them can have changed the flags."""

    probability: Floats
    statistic: Floats
    flags: list[Flag]


class Accumulated:
    """Flags when the Shiryaev-Roberts statistic passes 1 / the false flag rate twice running."""

    def __init__(self, suspects: Suspects, worth: Floats, false_flag_rate: float) -> None:
        self.suspects, self.worth = suspects, worth
        self.limit = float(-np.log(false_flag_rate))

    def fresh(self) -> Tree:
        count = len(self.suspects.keys)
        return {
            "kept": np.zeros((count, ONSETS, 3)),
            "ages": np.zeros(ONSETS, np.int64),
            "bias": np.zeros(count),
            "size": np.ones(count),
            "waited": 0,
        }

    def inspected(self, state: Tree, h: int, *, repaired_unawares: bool) -> None:
        if repaired_unawares:
            self._wipe(state)
        state["kept"][h] = state["bias"][h] = 0.0

    def step(
        self, state: Tree, flags: list[Flag], data: Evidence, solution: Solution, rows: Ints
    ) -> Step:
        """Take periods until the flags may have changed. `rows` are their places in `solution`."""
        suspects, count = self.suspects, len(data.scores)
        leaders = suspects.leaders(flags)
        flagged = np.zeros(len(suspects.keys), bool)
        flagged[[suspects.place[key] for flag in flags for key in flag["members"]]] = True
        followed = np.zeros((len(flags), 8))
        for flag, h, memory in zip(flags, leaders, followed, strict=True):
            memory[:] = flag["memory"] or self._adopted(flag["size"], data.usual[0, h])
        count = 1 if state["waited"] else count
        out = np.zeros((count, len(flagged))), np.zeros(count), np.zeros((count, len(flags)))
        taken, shares = evidence.accumulate(
            tuple(part[:count] for part in data),  # type: ignore[arg-type]
            (state["kept"], state["ages"], state["bias"], state["size"]),
            (leaders, followed, flagged),
            self.worth,
            self.limit,
            out,
        )
        probability, statistic, odds = (part[:taken] for part in out)
        standing = []
        for flag, memory, column in zip(flags, followed, odds.T, strict=True):
            members = [suspects.place[key] for key in flag["members"]]
            probability[:, members] = np.outer(np.exp(-np.logaddexp(0, -column)), flag["shares"])
            flag["memory"] = memory.tolist()
            flag["size"] = float(memory[evidence.TOTAL] / memory[evidence.WEIGHT])
            if column[-1] > -np.inf:
                standing.append(flag)
            else:
                state["kept"][members] = 0.0
        state["waited"] = state["waited"] + 1 if statistic[-1] > self.limit else 0
        if state["waited"] > 1 and len(standing) == len(flags):
            latest = data.scores[taken - 1], data.information[taken - 1]
            standing += self._identify(state, shares, *latest, solution.fit(rows[taken - 1]))
        return Step(probability, statistic, standing)

    def _adopted(self, size: float, usual: float) -> list[float]:
        """Follow a flag from elsewhere as if it had been found with 6 sigmas of evidence."""
        return [36 / size, 36 / size**2, 1, 0, 0, 0, 0, usual]

    def _identify(
        self, state: Tree, shares: Floats, scores: Floats, information: Floats, fit: Fit
    ) -> list[Flag]:
        kept, ages, size = state["kept"], state["ages"], state["size"]
        order = np.argsort(-shares.round(6), kind="stable")[: np.isfinite(shares).sum()]
        best, ratios = int(order[0]), np.zeros(ONSETS)
        worth = self.worth[np.minimum(ages, len(self.worth) - 1)]
        evidence.weigh(kept[best], worth, size[best], ratios)
        # The prior odds of one period, so that no onset is chosen for its age alone.
        usual = np.minimum(kept[:, :, ODDS], evidence.AGE_CAP * kept[:, -1:, ODDS])
        onset = int(np.argmax(usual[best] * ratios))
        total, weight = kept[:, onset, SCORE], kept[:, onset, INFORMATION]
        if not weight[best] > information[best] * (1 + 1e-9):
            return []
        before = (total[best] - scores[best]) / (weight[best] - information[best])
        now, unit = scores[best] / information[best], (information[best] * self.worth[1]) ** -0.5
        if abs(now - before) > 4 * unit and now / before < 0.5:  # it was a spike
            self._wipe(state)
            return []
        labels = fit.groups[self.suspects.variables[order]]
        groups = [order[labels == label] for label in list(dict.fromkeys(labels))[:CANDIDATES]]
        heads = [int(group[0]) for group in groups]
        variables = self.suspects.variables
        columns = fit.overlaps(variables[heads])[variables]
        scale = np.sqrt(columns[heads].diagonal())
        typical, prior = (
            size * np.sqrt(weight * worth[onset]),
            usual[:, onset] / usual[:, onset].sum(),
        )
        z = standardised(total, weight)[heads] * np.sqrt(worth[onset])
        correlations = columns[heads] / np.outer(scale, scale)
        chances = unknown_sizes(
            z, correlations, [[(prior[h], typical[h]) for h in g] for g in groups]
        )
        chosen = list(max(chances, key=lambda group: round(chances[group], 9)))
        each = [sum(p for group, p in chances.items() if i in group) for i in range(len(heads))]
        needed = SURE if state["waited"] < PATIENCE else 0.0
        inverse = np.linalg.inv(correlations[np.ix_(chosen, chosen)])
        flags = []
        for i, joint, variance in zip(chosen, inverse @ z[chosen], inverse.diagonal(), strict=True):
            if each[i] < needed or abs(joint) < 3 * np.sqrt(variance):
                continue
            head, members = heads[i], groups[i]
            odds = [prior[h] * evidence.fault_density(joint, typical[h], variance) for h in members]
            members = members[
                rank := np.argsort(-np.log(np.maximum(odds, 1e-300)).round(6), kind="stable")
            ]
            sizes = (
                joint
                / np.sqrt(weight[head] * worth[onset])
                * columns[members, i]
                / information[members]
            )
            flag = self.suspects.flag(members.tolist(), sizes, np.maximum(odds, 1e-300)[rank])
            rivals = [j for j in range(len(heads)) if j not in chosen and each[j] > PLAUSIBLE]
            if each[i] < SURE:
                flag["rivals"] = [self.suspects.keys[h] for j in rivals for h in groups[j]]
            own = weight[members[0]] / variance
            start = float(kept[members, onset, ODDS].sum())
            flag["memory"] = [flag["size"] * own, own, float(ages[onset]), 0, 0, 0, 0, start]
            flags.append(flag)
            if needed == 0 and each[i] < SURE:
                break  # what is left can be judged better with this one set free
        if flags:
            self._wipe(state)
        return flags

    def _wipe(self, state: Tree) -> None:
        """Forget evidence that a fault has tainted. What had cleared a meter still counts."""
        kept, ratios = state["kept"], np.zeros(ONSETS)
        worth = self.worth[np.minimum(state["ages"], len(self.worth) - 1)]
        for h, size in enumerate(state["size"]):
            top = evidence.weigh(kept[h], worth, size, ratios)
            kept[h, :, ODDS] *= np.minimum(ratios * np.exp(min(top, 300.0)), 1.0)
        kept[:, :, SCORE] = kept[:, :, INFORMATION] = state["waited"] = 0
