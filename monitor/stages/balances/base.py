"""What the `reconcile` and `bayes` stages share: periods, noise, flags and their alarms."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
from pydantic import Field

from monitor.core.actions import Inspection
from monitor.core.arrays import Bools, Floats, Ints, rounded
from monitor.core.errors import SettingError, suggest
from monitor.core.stored import Tree
from monitor.methods.balances.flowsheet import Flowsheet, equations_of
from monitor.methods.balances.noise import Noise
from monitor.methods.balances.solver import Solution, Solver
from monitor.methods.balances.standing import Exposure, exposure
from monitor.methods.balances.suspects import INSTRUMENT, Flag, Suspects, explains, without
from monitor.plant import Duration, Plant, Settings
from monitor.plant.equations import names
from monitor.stages.balances.coverage import UNTESTED, Coverage
from monitor.stages.balances.wording import Suspect, condition, explain
from monitor.stages.base import Block, Report, Result, Stage
from monitor.stages.delays import CHATTER_HOLD
from monitor.stages.history import History
from monitor.stages.verdicts import Finding, Verdict

if TYPE_CHECKING:
    from monitor.methods.balances.periods import Periods

UNSOLVED = "balances:unsolved"


class BalanceSettings(Settings):
    """Keys that both stages have. Set in the table of one, they hold for the other too."""

    period: int = Field(default=10, ge=1, le=1_000_000)
    """The samples that are averaged for each test."""
    false_flag_rate: float = Field(default=0.001, ge=1e-12, le=0.1)
    """The most false flags in a period, for all meters and leaks together."""
    leaks: tuple[str, ...] | None = None
    """The balances at which a leak is possible. By default, all."""
    offsets: bool | None = None
    """Whether `fit` takes standing imbalances for normal. By default, those of no one meter."""
    skip_unsteady: bool = True
    """Whether the first periods of an abrupt change of load are skipped."""
    untested_after: Annotated[Duration, Field(gt=0)] | None = None
    """How long a balance may go untested before that is an alarm. By default 30 periods."""


def shared_settings(plant: Plant, own: str = "reconcile") -> BalanceSettings:
    """Return the keys that both stages have, as one of them sees them."""
    merged: dict[str, Any] = {}
    for name in sorted(("bayes", "reconcile"), key=lambda name: name == own):
        table = (plant.stages or {}).get(name, {})
        keys = {key: table[key] for key in BalanceSettings.model_fields if key in table}
        for leak in BalanceSettings.parse(keys, ["stages", name]).leaks or ():
            if leak not in plant.balances:
                problem = f"Unknown balance {leak!r}.{suggest(leak, plant.balances)}"
                raise SettingError(["stages", name, "leaks"], problem)
        merged |= keys
    return BalanceSettings.parse(merged)


@dataclass
class PartialResult:
    """What a stage has made of a block so far."""

    block: Block
    table: Floats
    distrusted: list[tuple[int, Bools]]
    """From each of these rows on, the variables that no reconciled value may rest on."""
    verdicts: list[Verdict] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    calm: int = 0


class _Everything:
    def __contains__(self, key: object) -> bool:
        return True


B = TypeVar("B", bound=BalanceSettings)


class BalanceStage(Stage[B]):
    """Tests the balances once a period, and fills its columns in the period's last row."""

    name: str

    def __init__(self, settings: B, plant: Plant) -> None:
        super().__init__(settings, plant)
        self.common = shared_settings(plant, self.name)
        self._used = list(dict.fromkeys(names(*equations_of(plant).values())))
        if not self._used:
            problem = 'It needs balances. Add a [balances] table, with lines like a = "F1 = F2".'
            raise SettingError(["stages", self.name], problem)

    @property
    def needs_model(self) -> bool:
        tags = self.plant.tags
        return not tags or any(
            tags[n].is_input and not any(tags[n].spread + tags[n].tolerance) for n in self._used
        )

    def fingerprint(self) -> Tree:
        roles = {n: tag.constant for n, tag in self.plant.tags.items() if not tag.is_input}
        return {
            "balances": {
                name: " ".join(text.split()) for name, text in self.plant.balances.items()
            },
            "measures": {n: tag.measures for n, tag in self.plant.tags.items() if tag.measures},
            "unmeasured": {name: roles[name] for name in self._used if name in roles},
            "correlations": sorted(map(list, self.plant.correlations)),
            "offsets": self.common.offsets,
            "convert_units": self.plant.convert_units,
        }

    @cached_property
    def sheet(self) -> Flowsheet:
        return Flowsheet(self.plant)

    @cached_property
    def suspects(self) -> Suspects:
        return Suspects(self.sheet, self.common.leaks)

    def fit(self, history: History) -> Sequence[str]:
        from monitor.methods.balances.learning import learn  # loads numba

        found = learn(self.sheet, history.values, self.suspects.mask, self.common.offsets)
        self.learned = found.learned
        both = self.name == "bayes" and "reconcile" in (self.plant.stages or ["reconcile"])
        return () if both else found.warnings

    def start(self) -> None:
        from monitor.methods.balances.periods import Averager

        self.noise = Noise(self.sheet, self.learned)
        sources = [*self.sheet.tags, *self.sheet.inventories]
        lacking = [sources[i] for i in np.flatnonzero(self.sheet.metered & ~self.noise.usable)]
        if lacking := [name for name in lacking if name in self._used]:
            problem = "It has no sigma, here or in the model. Give one, or run `plantwatch fit`."
            raise SettingError(["tags", lacking[0]], problem)
        self._solver = Solver(self.sheet, self.learned.get("typical"))
        self._averager = Averager(self.noise, self.common.period, skip=self.common.skip_unsteady)
        self._seconds = self.common.period * self.plant.period
        self._coverage = Coverage(self.sheet, self._seconds, self.common.untested_after)
        # What follows a change of flags is solved again, so little is solved ahead if that is dear.
        cheap = self.sheet.linear and not (self.noise.share + self.noise.accuracy_share).any()
        self._ahead = max(1, min(512 if cheap else 16, 200_000 // self.sheet.size))
        self.state = {"averages": self._averager.fresh(), "flags": [], "periods": 0, "skipped": {}}
        self.state |= {"coverage": self._coverage.fresh(), "conditions": {}}

    def restore(self, state: Tree) -> None:
        """What format 1 did not keep starts afresh."""
        self.state = self.state | state | {"averages": self.state["averages"] | state["averages"]}

    def interrupt(self) -> None:
        self._averager.interrupt(self.state["averages"])

    def carry_over(self, state: Tree) -> None:
        flags = [flag | {"memory": []} for flag in state.get("flags", [])]
        named = {key for flag in flags for key in flag["members"] + flag["rivals"]}
        self.state["flags"] = without(flags, named - self.suspects.place.keys())
        self.state |= {key: state[key] for key in ("periods", "skipped") if key in state}

    def inspect(self, inspection: Inspection) -> Mapping[str, Any]:
        key, flags = INSTRUMENT + inspection.tag, self.state["flags"]
        if inspection.failed:
            flags = [flag for flag in flags if key not in flag["members"] + flag["rivals"]]
        self.state["flags"] = without(flags, {key})
        return {}

    def update(self, block: Block) -> Result:
        flags: list[Flag] = self.state["flags"]
        named = (key for flag in flags for key in flag["members"] if key.startswith(INSTRUMENT))
        idle = {key for key in named if key.removeprefix(INSTRUMENT) in block.out_of_service}
        # While one of a group is out, the others cannot be judged, so only a lone one is let go.
        flags = self.state["flags"] = [
            flag
            for flag in flags
            if {key for key in flag["members"] if key.startswith(INSTRUMENT)} - idle
            or flag["members"][0] not in idle
        ]
        distrusted = [(0, self.suspects.distrusted(flags))]
        periods = self._averager.take(self.state["averages"], block.times, block.values)
        if periods is None:
            return Result(shared=distrusted)
        work = PartialResult(
            block, np.full((len(self.quantities), len(block.times)), np.nan), distrusted
        )
        done = 0
        while done < len(periods.ends):
            count = int(np.append(periods.anew[done + 1 : done + self._ahead], True).argmax()) + 1
            done += self.advance(periods.take(slice(done, done + count)), work)
        columns = dict(zip(self.quantities, work.table, strict=True))
        return Result(columns, work.verdicts, work.reports, work.distrusted)

    @abstractmethod
    def advance(self, periods: "Periods", work: PartialResult) -> int:
        """Take periods up to one that changes the flags, and return how many."""

    def sigmas(self, periods: "Periods", *, lasting: bool = False) -> Floats:
        """Return the sigmas with which the periods are tested."""
        noise = self.noise.of_means(periods.sample_sigmas, periods.counts, lasting=lasting)
        return np.hypot(noise, periods.standing)

    def solve(self, periods: "Periods", sigmas: Floats, free: Bools, *, bounded: bool) -> Solution:
        """Solve for the tests, and so with the errors that the model knows taken off."""
        wanted = periods.steady & np.isfinite(sigmas[:, : len(self.sheet.names)]).any(axis=1)
        readings, sigmas = periods.readings - periods.fitted, np.where(free, np.inf, sigmas)
        return self._solver.solve(readings, sigmas, wanted=wanted, bounded=bounded)

    def evidence(
        self, periods: "Periods", solution: Solution, sigmas: Floats, flags: Sequence[Flag]
    ) -> tuple[Floats, Floats, Exposure]:
        """Return each hypothesis's scores, information, and exposure to standing errors."""
        suspects, readings = self.suspects, periods.readings - periods.fitted
        found = exposure(solution, sigmas, periods.standing, periods.limits)
        exposed = Exposure._make(part.take(suspects.variables, axis=1) for part in found)
        return *suspects.evidence(solution, readings, sigmas, flags), exposed

    def conclude(
        self,
        periods: "Periods",
        solution: Solution,
        information: Floats,
        flags: list[Flag],
        work: PartialResult,
        distrusted: Bools | None = None,
    ) -> None:
        """Count these periods and give a verdict on each. The last of them brings these flags."""
        state, last = self.state, len(periods.ends) - 1
        state["periods"] += last + 1
        solved, standing = solution.solved.tolist(), list(map(id, state["flags"]))
        overdue = self._overdue(periods, solution, work, distrusted)
        for t, row in enumerate(periods.ends.tolist()):
            if t == last:
                state["flags"] = [
                    f if id(f) in standing else self.suspects.with_dead_first(f, periods.dead[t])
                    for f in flags
                ]
                work.distrusted.append((row, self.suspects.distrusted(state["flags"])))
            blind = {}
            if t in overdue:
                blind[UNTESTED] = self._coverage.finding(overdue[t], np.isnan(periods.readings[t]))
            if solved[t]:
                # After so many clean verdicts no alarm can stand, and more would only cost time.
                work.calm = 0 if state["flags"] or blind else work.calm + 1
                if work.calm <= CHATTER_HOLD:
                    work.verdicts += self._verdicts(periods, t, information[t], blind)
                continue
            reason = (
                "no_readings" if periods.steady[t] else "shut" if periods.shut[t] else "unsteady"
            )
            if problem := solution.problems.get(t):
                reason = "unsolved"
                blind = {UNSOLVED: Finding("data", (), f"The balances give no values. {problem}")}
            state["skipped"][reason] = state["skipped"].get(reason, 0) + 1
            if blind:
                work.calm = 0
                work.verdicts.append(Verdict(row, blind, _Everything()))

    def _overdue(
        self, periods: "Periods", solution: Solution, work: PartialResult, distrusted: Bools | None
    ) -> dict[int, Bools]:
        """Return the balances that have gone untested for too long, in the periods with any."""
        sheet, count = self.sheet, len(periods.ends)
        known = np.zeros((count, sheet.size), bool)
        known |= work.distrusted[-1][1] if distrusted is None else distrusted
        if work.block.out_of_service:
            known[:, : len(sheet.tags)] |= [
                name in work.block.out_of_service for name in sheet.tags
            ]
        excused = np.tile(periods.shut[:, None], len(sheet.equations))
        if known.any():
            excused |= (sheet.members @ known.T.astype(float)).T > 0
        tested = solution.information[:count, sheet.leaks] > 0
        overdue = self._coverage.follow(self.state["coverage"], tested, excused)
        return {t: overdue[t] for t in np.flatnonzero(overdue.any(axis=1)).tolist()}

    def _verdicts(
        self, periods: "Periods", t: int, information: Floats, blind: Mapping[str, Finding]
    ) -> list[Verdict]:
        abnormal: dict[str, Any] = dict(blind)
        unknown, before, now = set(), self.state["conditions"], {}
        for flag in self.state["flags"]:
            h = self.suspects.place[key := flag["members"][0]]
            if not information[h] > 0:
                unknown.add(key)
                now[key] = before.get(key)
            elif flag["quiet"]:
                flag["quiet"] -= 1
            else:
                i = self.suspects.variables[h]
                fitted = None if np.isnan(self.noise.errors[i]) else float(periods.fitted[t, i])
                dead = len(flag["members"]) == 1 and explains(periods.dead[t, i], flag["size"])
                suspect = Suspect(float(periods.readings[t, i]), fitted, dead)
                abnormal[key] = partial(explain, flag.copy(), suspect, self.plant)
                # An alarm is worded anew once, when a meter that had shifted leaves its accuracy.
                settled = before.get(key) not in (None, "shifted")
                now[key] = before[key] if settled else condition(flag, suspect, self.plant)
        self.state["conditions"] = now
        worse = any(before.get(key) == "shifted" != kind for key, kind in now.items())
        return [Verdict(int(periods.ends[t]), abnormal, unknown, review=worse)]

    def summary(self) -> Mapping[str, Any]:
        state, names = self.state, self.sheet.names
        periods, skipped = state["periods"], sum(state["skipped"].values())
        doubted = [names[i] for i in np.flatnonzero(state["averages"]["doubted"])]
        return {
            "periods": periods,
            "skipped": dict(state["skipped"]),
            "tested": rounded(1 - skipped / periods, 4) if periods else None,
            "tested_by_balance": self._coverage.shares(state["coverage"]),
            "standing_sigmas": list(dict.fromkeys([*self.learned.get("standing", ()), *doubted])),
            "flagged": [flag["members"] + flag["rivals"] for flag in state["flags"]],
        }


def latest(timeline: list[tuple[int, Bools]], rows: Ints) -> Bools:
    """Return the entry of a timeline that holds at each row."""
    places = np.searchsorted([row for row, _ in timeline], rows, side="right") - 1
    return np.array([timeline[place][1] for place in places])
