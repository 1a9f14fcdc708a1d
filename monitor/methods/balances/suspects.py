"""The hypotheses of a flowsheet, a biased meter or a leak, and the flags that stand on them."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.solver import Solution

INSTRUMENT, LEAK = "instrument:", "leak:"


class Flag(TypedDict):
    """A fault that has been found. It names hypotheses by their alarm keys, so it can be stored."""

    members: list[str]
    """Those that the balances cannot tell apart, the likeliest first."""
    ratios: list[float]
    """Each member's error if it is the cause, over the first one's."""
    shares: list[float]
    """Each member's part of the probability."""
    rivals: list[str]
    """Others that could be told apart, but that the evidence had not ruled out."""
    size: float
    """By how much the first member reads too high. For a leak, right − left."""
    quiet: int
    """The periods to wait before it is an alarm."""
    memory: list[float]
    """Whatever the test that raised it needs to follow it."""


class Suspects:
    """Meters first, then leaks."""

    def __init__(self, sheet: Flowsheet, leaks: Sequence[str] | None = None) -> None:
        self.sheet = sheet
        self.meters = [name for name, tag in sheet.tags.items() if tag.is_input]
        allowed = set(sheet.plant.balances if leaks is None else leaks)
        nodes = {
            name: leak
            for leak, name in enumerate(sheet.equations, len(sheet.names))
            if name in allowed and not (sheet.linear and leak in sheet.dependent)
        }
        self.keys = [*(INSTRUMENT + name for name in self.meters), *(LEAK + name for name in nodes)]
        self.place = {key: h for h, key in enumerate(self.keys)}
        self.variables: Ints = np.array([*map(sheet.index.get, self.meters), *nodes.values()], int)
        self.mask: Bools = np.isin(np.arange(sheet.size), self.variables)

    def named(self, variables: Sequence[int]) -> dict[str, list[str]]:
        """Return JSON with the tags and the leaks' balances among some variables."""
        sheet, count = self.sheet, len(self.sheet.names)
        return {
            "tags": [sheet.names[i] for i in variables if i < count],
            "leaks": [sheet.equation(i) for i in variables if i >= count],
        }

    def flag(self, members: Sequence[int], sizes: Sequence[float], shares: Floats) -> Flag:
        return Flag(
            members=[self.keys[h] for h in members],
            ratios=[float(size / sizes[0]) for size in sizes],
            shares=(shares / shares.sum()).tolist(),
            rivals=[],
            size=float(sizes[0]),
            quiet=0,
            memory=[],
        )

    def leaders(self, flags: Sequence[Flag]) -> Ints:
        return np.array([self.place[flag["members"][0]] for flag in flags], np.int64)

    def freed(self, flags: Sequence[Flag]) -> Bools:
        """Mark one variable for each flag: enough to take its fault out of every other test."""
        mask = np.zeros(self.sheet.size, bool)
        mask[self.variables[self.leaders(flags)]] = True
        return mask

    def distrusted(self, flags: Sequence[Flag]) -> Bools:
        """Mark the variables that no reconciled value may rest on."""
        mask = self.freed(flags)
        meters = [
            self.place[k] for flag in flags for k in flag["members"] if k.startswith(INSTRUMENT)
        ]
        mask[self.variables[meters]] = True
        return mask

    def with_dead_first(self, flag: Flag, dead: Floats) -> Flag:
        """Narrow a new flag to a member that has just died, if that explains all of it."""
        for key, ratio in zip(flag["members"], flag["ratios"], strict=True):
            bias = dead[self.variables[self.place[key]]]
            if explains(bias, flag["size"] * ratio):
                others = {*flag["members"], *flag["rivals"]} - {key}
                return without([flag], others, quiet=0)[0]
        return flag

    def evidence(
        self, solution: Solution, readings: Floats, sigmas: Floats, flags: Sequence[Flag]
    ) -> tuple[Floats, Floats]:
        """Return each hypothesis's scores and information, from a solution with `freed` set free.

        A flagged one is judged by how far its reading lies from what the others make of it.
        """
        scores = solution.scores.take(self.variables, axis=1)
        information = solution.information.take(self.variables, axis=1)
        for h in self.leaders(flags):
            i = self.variables[h]
            variance = sigmas[:, i] ** 2 + solution.uncertainty[:, i] ** 2
            information[:, h] = 1 / np.where(variance > 0, variance, np.inf)
            scores[:, h] = np.nan_to_num(readings[:, i] - solution.values[:, i]) * information[:, h]
        return scores, information


def explains(dead: float, size: float) -> bool:
    """Whether a meter's death, with the bias given in `Behaviour.dead`, is a fault of this size."""
    return bool(np.isinf(dead) or (dead and 0.3 < size / dead < 3))


def without(flags: Sequence[Flag], keys: Any, quiet: int = 6) -> list[Flag]:
    """Strike hypotheses off the flags. Where the likeliest goes, the next waits to be borne out."""
    kept = []
    for flag in flags:
        rest = [i for i, key in enumerate(flag["members"]) if key not in keys]
        if rest:
            first, total = flag["ratios"][rest[0]], sum(flag["shares"][i] for i in rest)
            kept.append(
                Flag(
                    members=[flag["members"][i] for i in rest],
                    ratios=[flag["ratios"][i] / first for i in rest],
                    shares=[flag["shares"][i] / total if total else 1 / len(rest) for i in rest],
                    rivals=[key for key in flag["rivals"] if key not in keys],
                    size=flag["size"] * first,
                    quiet=quiet if rest[0] else flag["quiet"],
                    memory=[] if rest[0] else flag["memory"],
                )
            )
    return kept
