"""What the `reconcile` and `bayes` stages share: periods, noise, flags and their alarms."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic import Field

from monitor.core.actions import Inspection
from monitor.core.arrays import Bools, Floats, Ints, rounded
from monitor.core.errors import SettingError, listing, suggest
from monitor.core.stored import Tree
from monitor.methods.balances.flowsheet import Flowsheet, equations_of
from monitor.methods.balances.noise import Noise
from monitor.methods.balances.solver import Solution, Solver
from monitor.methods.balances.suspects import INSTRUMENT, LEAK, Flag, Suspects, without
from monitor.plant import Plant, Settings
from monitor.plant.equations import names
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
    """Whether periods in which the plant is in transit are skipped."""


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
class Work:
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


class Balancing(Stage[B]):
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
        return not tags or any(tags[n].is_input and not any(tags[n].spread) for n in self._used)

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
        self._averager = Averager(self.noise, self.common.period)
        # What follows a change of flags is solved again, so little is solved ahead if that is dear.
        cheap = self.sheet.linear and not self.noise.share.any()
        self._ahead = max(1, min(512 if cheap else 16, 200_000 // self.sheet.size))
        self.state = {"averages": self._averager.fresh(), "flags": [], "periods": 0, "skipped": {}}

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
        work = Work(block, np.full((len(self.quantities), len(block.times)), np.nan), distrusted)
        if not self.common.skip_unsteady:
            periods.steady[:] = True
        done = 0
        while done < len(periods.ends):
            done += self.advance(periods.take(slice(done, done + self._ahead)), work)
        columns = dict(zip(self.quantities, work.table, strict=True))
        return Result(columns, work.verdicts, work.reports, work.distrusted)

    @abstractmethod
    def advance(self, periods: "Periods", work: Work) -> int:
        """Take periods up to one that changes the flags, and return how many."""

    def solve(self, periods: "Periods", sigmas: Floats, free: Bools, *, bounded: bool) -> Solution:
        wanted = periods.steady & np.isfinite(sigmas[:, : len(self.sheet.names)]).any(axis=1)
        sigmas = np.where(free, np.inf, sigmas)
        return self._solver.solve(periods.readings, sigmas, wanted=wanted, bounded=bounded)

    def conclude(
        self,
        periods: "Periods",
        solution: Solution,
        information: Floats,
        flags: list[Flag],
        work: Work,
    ) -> None:
        """Count these periods and give a verdict on each. The last of them brings these flags."""
        state, last = self.state, len(periods.ends) - 1
        state["periods"] += last + 1
        solved = solution.solved.tolist()
        for t, row in enumerate(periods.ends.tolist()):
            if t == last:
                state["flags"] = flags
                work.distrusted.append((row, self.suspects.distrusted(flags)))
            if solved[t]:
                # After so many clean verdicts no alarm can stand, and more would only cost time.
                work.calm = 0 if state["flags"] else work.calm + 1
                if work.calm <= CHATTER_HOLD:
                    work.verdicts.append(self._verdict(row, information[t]))
                continue
            problem = solution.problems.get(t)
            reason = "unsolved" if problem else "no_readings" if periods.steady[t] else "unsteady"
            state["skipped"][reason] = state["skipped"].get(reason, 0) + 1
            if problem:
                work.calm = 0
                finding = Finding("data", (), f"The balances give no values. {problem}")
                work.verdicts.append(Verdict(row, {UNSOLVED: finding}, _Everything()))

    def _verdict(self, row: int, information: Floats) -> Verdict:
        abnormal: dict[str, Any] = {}
        unknown = set()
        for flag in self.state["flags"]:
            key = flag["members"][0]
            if not information[self.suspects.place[key]] > 0:
                unknown.add(key)
            elif flag["quiet"]:
                flag["quiet"] -= 1
            else:
                abnormal[key] = partial(_explain, flag.copy(), self.plant)
        return Verdict(row, abnormal, unknown)

    def summary(self) -> Mapping[str, Any]:
        return {
            "periods": self.state["periods"],
            "skipped": dict(self.state["skipped"]),
            "flagged": [flag["members"] + flag["rivals"] for flag in self.state["flags"]],
        }


def latest(timeline: list[tuple[int, Bools]], rows: Ints) -> Bools:
    """Return the entry of a timeline that holds at each row."""
    places = np.searchsorted([row for row, _ in timeline], rows, side="right") - 1
    return np.array([timeline[place][1] for place in places])


def _explain(flag: Flag, plant: Plant, row: int) -> Finding:
    """Put a flag into words."""
    keys = flag["members"] + flag["rivals"]
    tags = [key.removeprefix(INSTRUMENT) for key in keys if key.startswith(INSTRUMENT)]
    nodes = [key.removeprefix(LEAK) for key in keys if key.startswith(LEAK)]
    size, meter = flag["size"], keys[0].startswith(INSTRUMENT)
    amount = f"{float(f'{abs(size):.3g}'):g}"
    if meter:
        amount = f"{amount} {plant.tags[tags[0]].unit}".strip()
        message = (
            f"{plant.label(tags[0])} reads about {amount} too {'high' if size > 0 else 'low'}."
        )
    else:
        sides = "left side exceeds its right" if size < 0 else "right side exceeds its left"
        message = (
            f"Balance {nodes[0]} does not close, as with a leak: its {sides} by about {amount}."
        )
    words = [
        f"a bias in {plant.label(key.removeprefix(INSTRUMENT))}"
        if key.startswith(INSTRUMENT)
        else f"a leak at {key.removeprefix(LEAK)}"
        for key in keys
    ]
    if alike := words[1 : len(flag["members"])]:
        message += f" The balances cannot tell this from {listing(alike)}."
    if rivals := words[len(flag["members"]) :]:
        message += f" The evidence has not ruled out {listing(rivals)}."
    details = {"bias" if meter else "leak": rounded(size if meter else -size, 4), "nodes": nodes}
    return Finding("instrument" if meter else "leak", tuple(tags), message, details)
