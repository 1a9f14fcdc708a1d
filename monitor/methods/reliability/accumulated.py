"""The Bayes test with evidence that accumulates: when to flag, and what."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import Solution
from monitor.methods.balances.standing import exposure_of
from monitor.methods.balances.suspects import Flag, Suspects
from monitor.methods.reliability import evidence
from monitor.methods.reliability.evidence import (
    INFORMATION,
    LASTING,
    ODDS,
    ONSETS,
    PARTS,
    SCORE,
)
from monitor.methods.reliability.identification import Case, identify

PATIENCE = 10  # periods; after so many, the likeliest is named along with its rivals
MOSTLY, SHORT_PATIENCE = 0.8, 4  # where errors mostly stand still, waiting tells little more
# A limit of 1 / rate is a bound. With the overshoot and the second look, this one still meets it.
SLACK = 3.0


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
    lasting: Floats
    reach: Floats
    """These two as in `Exposure`."""
    errors: Floats
    """For each variable in turn: 1, its adjustment, its noise's variance, its standing error's
    standard deviation, and that error's limit."""


class Step(NamedTuple):
    """What a test made of some periods. Only the last of them can have changed the flags."""

    probability: Floats
    statistic: Floats
    flags: list[Flag]


class Accumulated:
    """Flags when the Shiryaev-Roberts statistic passes its limit in two periods running."""

    def __init__(
        self, suspects: Suspects, worth: Floats, false_flag_rate: float, *, legacy: bool = False
    ) -> None:
        """With `legacy`, it flags as it did for a model of format 1."""
        self.suspects, self.worth, self._legacy = suspects, worth, legacy
        self.limit = float(-np.log(SLACK * false_flag_rate))

    def fresh(self) -> Tree:
        count = len(self.suspects.keys)
        return {
            "kept": np.zeros((count, ONSETS, PARTS)),
            "since": np.zeros((ONSETS, 5 * self.suspects.sheet.size)),
            "ages": np.zeros(ONSETS, np.int64),
            "bias": np.zeros(count),
            "size": np.ones(count),
            "waited": 0,
            "awaited": [],
        }

    def restored(self, state: Tree) -> None:
        """Format 1 kept nothing of standing errors."""
        state["kept"] = np.pad(state["kept"], [(0, 0), (0, 0), (0, PARTS - state["kept"].shape[2])])
        state.setdefault("since", self.fresh()["since"])
        state.setdefault("awaited", [])

    def inspected(self, state: Tree, h: int, *, repaired_unawares: bool) -> None:
        if repaired_unawares:
            self.wipe(state)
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
            # One that was carried over counts as found with 6 sigmas of evidence.
            size = flag["size"]
            memory[:] = flag["memory"] or _memory(size, 36 / size**2, 1, data.usual[0, h])
        count = 1 if state["waited"] else count
        if state["awaited"]:
            count = (
                int(
                    np.append(data.information[: count - 1, state["awaited"][0]] > 0, True).argmax()
                )
                + 1
            )
        out = np.zeros((count, len(flagged))), np.zeros(count), np.zeros((count, len(flags)))
        taken, shares = evidence.accumulate(
            tuple(part[:count] for part in data),  # type: ignore[arg-type]
            (state["kept"], state["since"], state["ages"], state["bias"], state["size"]),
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
        latest = data.scores[taken - 1], data.information[taken - 1]
        repeated = not self._legacy and self._repeated(state, shares, *latest)
        if (repeated or state["waited"] > 1) and len(standing) == len(flags):
            fit = solution.fit(rows[taken - 1])
            standing += self._identify(state, shares, *latest, fit, repeated=repeated)
        return Step(probability, statistic, standing)

    def _repeated(self, state: Tree, shares: Floats, scores: Floats, information: Floats) -> bool:
        """Whether a tag that is seldom read, such as an analysis, is off for the second time.

        The periods between say nothing of it, so its evidence is set aside until it is read again.
        """
        if state["awaited"] and information[h := state["awaited"][0]] > 0:
            sign, state["awaited"] = state["awaited"][1], []
            if state["waited"] and sign * scores[h] > 3 * np.sqrt(information[h]):
                return True
        if state["waited"] == 1 and state["since"][-2, 0] > 1:
            best = int(shares.argmax())
            if np.equal(*state["kept"][best, -2:, INFORMATION]):
                self.wipe(state)
                state["awaited"] = [best, float(np.sign(scores[best]))]
        return False

    def _identify(
        self,
        state: Tree,
        shares: Floats,
        scores: Floats,
        information: Floats,
        fit: Fit,
        *,
        repeated: bool,
    ) -> list[Flag]:
        """Judge the evidence since the likeliest onset, given the latest period's share in it."""
        kept, ratios = state["kept"], np.zeros(ONSETS)
        order = np.argsort(-shares.round(6), kind="stable")[: np.isfinite(shares).sum()]
        best, worth = int(order[0]), self._worth_of_onsets(state)
        evidence.weigh(kept[best], worth, state["size"][best], ratios)
        # Capped as in the statistic, so that no onset is chosen for its age alone.
        priors = np.minimum(kept[:, :, ODDS], evidence.AGE_CAP * kept[:, -1:, ODDS])
        onset = int(np.argmax(priors[best] * ratios))
        if repeated:
            onset = ONSETS - 1
        elif kept[
            best, -1, LASTING
        ]:  # a longer sum gains little, so the latest period may look best
            onset = min(onset, ONSETS - 2)
        total, weight = kept[:, onset, SCORE], kept[:, onset, INFORMATION]
        if not repeated:
            if not weight[best] > information[best] * (1 + 1e-9):
                return []
            before = (total[best] - scores[best]) / (weight[best] - information[best])
            now, unit = (
                scores[best] / information[best],
                (information[best] * self.worth[1]) ** -0.5,
            )
            if abs(now - before) > 4 * unit and now / before < 0.5:  # a spike
                self.wipe(state)
                return []
        prior, patience = priors[:, onset] / priors[:, onset].sum(), PATIENCE
        case = Case(
            total * worth[onset], weight * worth[onset], state["size"], prior, order, 0 * prior
        )
        # Sums with changing weights do not fit this period's overlaps, and the misfit of a large
        # fault would pass for further ones.
        uneven = not _even(weight[:, None], information, best)
        if kept[:, onset, LASTING].any() or (uneven and not self._legacy):
            fit, found, reach = self._refit(state["since"][onset], worth[onset], fit)
            variables = self.suspects.variables
            parts = found[variables], fit.information[variables]
            case = Case(*parts, state["size"], prior, order, reach[variables])
            if kept[best, onset, LASTING] > MOSTLY * weight[best]:
                patience = SHORT_PATIENCE
        patient = state["waited"] < patience and not repeated
        flags = identify(case, fit, self.suspects, patient=patient)
        for flag in flags:
            members = [self.suspects.place[key] for key in flag["members"]]
            own = flag["memory"][0] * weight[members[0]] / case.information[members[0]]
            odds = float(kept[members, onset, ODDS].sum())
            flag["memory"] = _memory(flag["size"], own, state["ages"][onset], odds)
        plain = not (self._legacy or kept[:, :, LASTING].any())
        if flags and plain and _even(kept[:, :, INFORMATION], information, best):
            self._take_out(state, self.suspects.leaders(flags), fit)
        elif flags:
            self.wipe(state)
        return flags

    def _take_out(self, state: Tree, leaders: Ints, fit: Fit) -> None:
        """Keep the evidence as it would be had these been set free all along."""
        kept, variables = state["kept"], self.suspects.variables
        overlaps = fit.overlaps(variables[leaders])[variables]
        slopes = np.linalg.solve(overlaps[leaders], overlaps.T).T
        information = fit.information[variables]
        left = 1 - (slopes * overlaps).sum(axis=1) / np.where(information > 0, information, np.inf)
        left[left < 1e-9] = 0.0
        biases = np.linalg.solve(overlaps[leaders], kept[leaders, :, SCORE])  # summed, by onset
        state["since"][:, self.suspects.sheet.size + variables[leaders]] -= biases.T
        kept[:, :, SCORE] -= overlaps @ biases
        kept[:, :, SCORE] *= (left > 0)[:, None]
        kept[:, :, INFORMATION] *= left[:, None]
        state["waited"] = 0

    def _refit(self, sums: Floats, worth: float, fit: Fit) -> tuple[Fit, Floats, Floats]:
        """Reconcile the mean since an onset, in which noise weighs less than in one period.

        Return the fit, its scores, and their reach.
        """
        count, *parts = sums.reshape(5, -1)
        moves, noise, standing, limits = np.array(parts) / count
        sigmas = np.sqrt(noise / count / worth + standing**2)
        fit = Fit(fit.structure, sigmas, self.suspects.sheet.correlation_root)
        scores = fit.adjust(np.where(fit.structure.free, 0.0, moves)[:, None])[1][:, 0]
        return fit, scores, exposure_of(fit, standing, limits, 0 * standing).reach

    def _worth_of_onsets(self, state: Tree) -> Floats:
        return np.asarray(self.worth[np.minimum(state["ages"], len(self.worth) - 1)])

    def wipe(self, state: Tree) -> None:
        """Forget evidence that a fault has tainted. What had cleared a meter still counts."""
        kept, ratios = state["kept"], np.zeros(ONSETS)
        worth = self._worth_of_onsets(state)
        for h, size in enumerate(state["size"]):
            top = evidence.weigh(kept[h], worth, size, ratios)
            kept[h, :, ODDS] *= np.minimum(ratios * np.exp(min(top, 300.0)), 1.0)
        kept[:, :, :ODDS] = kept[:, :, LASTING:] = state["since"][:] = state["waited"] = 0


def _even(sums: Floats, information: Floats, h: int) -> bool:
    """Whether sums of information, a column for each onset, are multiples of this period's."""
    return np.allclose(sums * information[h], np.outer(information, sums[h]), atol=0)


def _memory(size: float, information: float, periods: int, odds: float) -> list[float]:
    """Lay out what `evidence.accumulate` keeps for a flag."""
    return [size * information, information, float(periods), 0.0, 0.0, 0.0, 0.0, odds]
