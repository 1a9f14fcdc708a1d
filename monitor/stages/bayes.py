"""The `bayes` stage."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from monitor.core.actions import Inspection
from monitor.core.arrays import Floats, Ints, rounded
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.methods.balances.noise import mean_inflation
from monitor.methods.balances.solver import standardised
from monitor.methods.balances.standing import Exposure
from monitor.methods.balances.suspects import INSTRUMENT, Suspects
from monitor.methods.reliability.lifetimes import YEAR, Lifetimes, failed_by
from monitor.plant import Duration
from monitor.stages.balances.base import BalanceSettings, BalanceStage, PartialResult
from monitor.stages.base import Block, Reading, Result

if TYPE_CHECKING:
    from monitor.methods.balances.periods import Periods

CLEARED_ODDS = 1e-4  # of its usual odds, for a meter that has twice been blamed in vain

_HELP = {
    "fault_probability": "The probability that the instrument is biased.",
    "bias": "The instrument's estimated bias.",
    "failure_rate": "The instrument's failures a year.",
    "failure_rate_low": "The low end of the failure rate's 90% interval.",
    "failure_rate_high": "The high end of the failure rate's 90% interval.",
}


class BayesSettings(BalanceSettings):
    """The [stages.bayes] table."""

    form: Literal["accumulated", "published"] = "accumulated"
    """Whether evidence accumulates, or each period is judged alone as in the 1988 paper."""
    size: float = Field(default=5.0, ge=0.1, le=1000)
    """The size of a typical bias, in sigmas of one sample."""
    mtbf: Annotated[Duration, Field(gt=0)] = 2 * YEAR
    """The mean time between failures, for the tags that give none."""
    ageing: Annotated[Duration, Field(gt=0)] | None = None
    """The age at which a failure rate has doubled, for the tags that give none."""
    prior_change: float = Field(default=1.5, ge=1.001, le=2)
    """How many times over an immediate failure would raise a failure rate."""
    leak_odds: float = Field(default=0.1, ge=1e-6, le=1000)
    """How likely a leak at a balance is, against a bias in a typical meter."""
    memory: int = Field(default=100, ge=2, le=10_000)
    """The most periods' worth of evidence, which keeps trifling biases from ever being flagged."""
    delay: int = Field(default=2, ge=0)
    """Published form: the periods taken off a lifetime for the delay in detection."""
    age_after_check: int = Field(default=5, ge=0)
    """Published form: the age, in periods, of an instrument that was just found sound."""


class Bayes(BalanceStage[BayesSettings]):
    """Weighs each meter's record against the balances, and names the one that has failed."""

    name = "bayes"
    settings_type = BayesSettings

    @cached_property
    def quantities(self) -> Sequence[str]:
        return [*(f"{tag}.probability" for tag in self.suspects.meters), "statistic", "limit"]

    @cached_property
    def suspects(self) -> Suspects:
        return Suspects(self.sheet, () if self.settings.form == "published" else self.common.leaks)

    def start(self) -> None:
        from monitor.methods.reliability.accumulated import Accumulated  # loads numba
        from monitor.methods.reliability.published import Published

        super().start()
        settings, meters = self.settings, self.suspects.meters
        tags = [self.plant.tags[name] for name in meters]
        self._lifetimes = Lifetimes(
            meters,
            np.array([tag.mtbf or settings.mtbf for tag in tags]),
            np.array([tag.ageing or settings.ageing or np.inf for tag in tags]),
            self.common.period * self.plant.period,
            settings.prior_change,
        )
        # Where errors linger, a second look at the same error is no second opinion.
        lingering = float(mean_inflation(self.noise.carry(self.common.period), np.inf))
        rate = self.common.false_flag_rate / lingering
        self._test: Accumulated | Published = (
            Published(self.suspects)
            if settings.form == "published"
            else Accumulated(self.suspects, self._worth(), rate, legacy=self.noise.legacy)
        )
        self.state |= {
            "test": self._test.fresh(),
            "records": {},
            "now": None,
            "tested": None,
            "probability": np.full(len(meters), np.nan),
        }
        self._has_records = False

    def _worth(self) -> Floats:
        """Return, by the periods in a sum, what its information is to be multiplied by."""
        from monitor.methods.reliability.evidence import HORIZON

        periods = np.maximum(np.arange(HORIZON * self.settings.memory), 1.0)
        samples = periods * self.common.period
        # Sigmas are those of long sums. Short ones vary less, if every meter's errors linger.
        r = self.noise.correlation[self.noise.usable].min(initial=1.0) % 1
        short = mean_inflation(r, np.inf) / mean_inflation(r, samples)
        # History fixes a standing offset, even one of zero, only as well as its length allows.
        rows = self.learned.get("rows") if self.common.offsets is not False else None
        offsets = samples / (rows or np.inf)
        return np.asarray(short * np.minimum(1.0, self.settings.memory / periods) / (1 + offsets))

    def restore(self, state: Tree) -> None:
        super().restore(state)
        self._test.restored(self.state["test"])
        self._has_records = False
        self._lifetimes.load(state["records"])

    def carry_over(self, state: Tree) -> None:
        super().carry_over(state)
        self.state |= {key: state[key] for key in ("records", "now") if key in state}
        if self.state["now"] is not None:
            self._open_records(self.state["now"])

    def _open_records(self, time: int) -> None:
        """Open a record for each instrument that has none."""
        for name in self.suspects.meters:
            since = time / SECOND - self.plant.tags[name].age
            record = {"failures": 0, "lived": 0.0, "repaired": since, "checked": since}
            self.state["records"].setdefault(name, record)
        self._lifetimes.load(self.state["records"])
        self._has_records = True

    def update(self, block: Block) -> Result:
        if not self._has_records:
            self._open_records(int(block.times[0]))
        self.state["now"] = int(block.times[-1])
        return super().update(block)

    def advance(self, periods: "Periods", work: PartialResult) -> int:
        from monitor.methods.reliability.accumulated import Evidence

        state, suspects, meters = self.state, self.suspects, len(self.suspects.meters)
        published, flags = self.settings.form == "published", state["flags"]
        freed = [] if published else flags
        if periods.anew[0]:
            self._test.wipe(state["test"])
        sigmas = self.sigmas(periods, lasting=not published)
        solution = self.solve(periods, sigmas, suspects.freed(freed), bounded=False)
        scores, information, exposed = self.evidence(periods, solution, sigmas, freed)
        rows = np.flatnonzero(solution.solved)
        times = work.block.times[periods.ends[rows]]
        exposed = Exposure._make(part[rows] for part in exposed)
        moves = periods.readings - periods.fitted - solution.values
        moves[:, suspects.freed(freed)] = 0.0  # or its fault would outlast its flag in the sums
        noise = sigmas**2 - periods.standing**2
        errors = np.hstack([np.ones(moves.shape), moves, noise, periods.standing, periods.limits])
        tests = scores[rows], information[rows]
        weights = self._weights(periods.take(rows), times, tests[1], exposed)
        if published and exposed.reach.any():
            beyond = exposed.beyond(standardised(*tests))
            tests = np.copysign(beyond * np.sqrt(tests[1]), tests[0]), tests[1]
        data = Evidence(
            *tests, *weights, *exposed, np.where(np.isfinite(errors), errors, 0.0)[rows]
        )
        done, taken = 0, len(periods.ends)
        while done < len(rows):
            rest = Evidence._make(part[done:] for part in data)
            step = self._test.step(state["test"], flags, rest, solution, rows[done:])
            ends = periods.ends[rows[done : (done := done + len(step.statistic))]]
            work.table[:meters, ends] = step.probability[:, :meters].T
            work.table[-2, ends], work.table[-1, ends] = step.statistic, self._test.limit
            state["probability"] = step.probability[-1, :meters].copy()
            state["tested"] = int(times[done - 1])
            if list(map(id, step.flags)) != list(map(id, flags)):
                flags, taken = step.flags, int(rows[done - 1]) + 1
                self._note_onsets(flags, state["tested"])
                break
        self.conclude(periods.take(slice(taken)), solution, information, flags, work)
        return taken

    def _weights(
        self, periods: "Periods", times: Ints, information: Floats, exposed: Exposure
    ) -> tuple[Floats, Floats, Floats]:
        """Return the sizes and the two hazards of `Evidence`."""
        settings, lifetimes, meters = self.settings, self._lifetimes, len(self.suspects.meters)
        sigmas = np.hypot(periods.sample_sigmas, periods.standing)
        sizes = settings.size * sigmas.take(self.suspects.variables, axis=1)
        # A leak is sized as a bias would be in a meter as good as the balances around it.
        seen = np.where(information > 0, information, 1.0)[:, meters:]
        samples = self.common.period - (self.common.period - 1) * exposed.lasting[:, meters:]
        sizes[:, meters:] = settings.size * np.sqrt(samples / seen)
        if settings.form == "published":
            sound = lifetimes.unchecked(times) < lifetimes.age(times)
            ages = lifetimes.unchecked(times) / lifetimes.period + sound * settings.age_after_check
            lifetime = 1 + lifetimes.survivals / lifetimes.failures
            chance = failed_by(lifetimes.failures, lifetimes.survivals, np.clip(ages, 1, lifetime))
            odds = np.log(chance / (1 - chance))
            return sizes, odds, odds
        last = self.state["tested"]
        steps = np.diff(times, prepend=times[:1] if last is None else last)[:, None] / SECOND
        seconds = np.minimum(steps, lifetimes.unchecked(times))
        if last is None:
            seconds[:1] = lifetimes.unchecked(times[:1])
        hazards, usual = np.empty((2, *information.shape))
        hazards[:, :meters] = lifetimes.hazard(times, np.maximum(seconds, lifetimes.period))
        usual[:, :meters] = lifetimes.hazard(times, lifetimes.period)
        typical = np.median(usual[:, :meters], axis=1, keepdims=True) if meters else 1e-6
        hazards[:, meters:] = usual[:, meters:] = settings.leak_odds * typical
        if (cleared := times[:, None] / SECOND < lifetimes.cleared).any():
            hazards[:, :meters][cleared] *= CLEARED_ODDS
            usual[:, :meters][cleared] *= CLEARED_ODDS
        return sizes, hazards, usual

    def _note_onsets(self, flags: Sequence[Any], time: int) -> None:
        """Remember when flagged meters seem to have failed, for the inspection that may follow."""
        for flag in flags:
            if flag not in self.state["flags"]:
                periods = flag["memory"][2] if flag["memory"] else self.settings.delay
                for key in flag["members"] + flag["rivals"]:
                    if record := self.state["records"].get(key.removeprefix(INSTRUMENT)):
                        record["onset"] = time / SECOND - periods * self._lifetimes.period

    def inspect(self, inspection: Inspection) -> Mapping[str, Any]:
        state, key = self.state, INSTRUMENT + inspection.tag
        if (h := self.suspects.place.get(key)) is None:
            return {}
        state["now"] = state["now"] or inspection.time
        self._open_records(state["now"])
        record, now = state["records"][inspection.tag], inspection.time / SECOND
        flagged = any(key in flag["members"] + flag["rivals"] for flag in state["flags"])
        before = self._lifetimes.rates(inspection.time)[0][h]
        onset = record.pop("onset", now)
        if inspection.failed:
            if self.settings.form == "published":
                onset = now - self.settings.delay * self._lifetimes.period
            elif not flagged:
                onset = (record["checked"] + now) / 2
            age = max(0.0, min(max(onset, record["checked"]), now) - record["repaired"])
            record["lived"] += float(self._lifetimes.worn(np.array(age))[h])
            record["failures"] += 1
            record["repaired"] = now
        elif flagged:
            self._note_false_blame(record, onset, now)
        record["checked"] = now
        self._lifetimes.load(state["records"])
        self._test.inspected(state["test"], h, repaired_unawares=inspection.failed and not flagged)
        state["probability"][h] = 0.0
        super().inspect(inspection)
        return {
            "failure_rate_before": rounded(before),
            "failure_rate_after": rounded(self._lifetimes.rates(inspection.time)[0][h]),
            "failures": record["failures"],
        }

    def _note_false_blame(self, record: Tree, onset: float, now: float) -> None:
        """Look elsewhere once a meter has twice been found sound of what seems one fault."""
        memory = self.settings.memory * self._lifetimes.period
        if onset - record.get("acquitted", -np.inf) < memory:
            record["cleared"] = now + memory
        record["acquitted"] = now

    def _instruments(self) -> Floats:
        """Return a row for each meter, and a column for each of the readings."""
        state, place = self.state, self.suspects.place
        probability = state["probability"]
        bias = state["test"]["bias"].copy()
        bias[: len(probability)] *= probability
        for flag in state["flags"]:
            bias[[place[key] for key in flag["members"]]] = flag["size"] * np.array(flag["ratios"])
        rates = self._lifetimes.rates(state["now"] or 0)
        return np.column_stack([probability, bias[: len(probability)], *rates])

    def readings(self) -> Iterator[Reading]:
        for (name, text), column in zip(_HELP.items(), self._instruments().T.tolist(), strict=True):
            for tag, value in zip(self.suspects.meters, column, strict=True):
                yield Reading(f"instrument_{name}", value, text, tag)

    def summary(self) -> Mapping[str, Any]:
        table, lifetimes, now = self._instruments(), self._lifetimes, self.state["now"]
        keys = [name.removeprefix("fault_") for name in _HELP]
        ages = lifetimes.unchecked(now or 0)
        instruments = [
            {
                "tag": (tag := self.suspects.meters[h]),
                **dict(zip(keys, map(rounded, table[h]), strict=True)),
                "failures": int(lifetimes.confirmed[h]),
                "age": self.plant.tags[tag].age if now is None else float(ages[h]),
            }
            for h in np.lexsort((-table[:, 2], -np.nan_to_num(table[:, 0])))
        ]
        return {"instruments": instruments, **super().summary()}
