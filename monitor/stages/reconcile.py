"""The `reconcile` stage."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from monitor.core.actions import Inspection
from monitor.core.arrays import Bools, Floats, rounded
from monitor.core.stored import Tree
from monitor.methods.balances import gross
from monitor.methods.balances.elimination import KINDS
from monitor.methods.balances.estimates import Estimates, estimates
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import Solution, standardised
from monitor.methods.balances.standing import RELEASE, Exposure
from monitor.methods.balances.suspects import Flag
from monitor.methods.sampling import Method, Metric, check_size
from monitor.plant import Plant
from monitor.stages.balances.accounting import ShiftTotals
from monitor.stages.balances.base import BalanceSettings, BalanceStage, PartialResult, latest
from monitor.stages.balances.posteriors import Sampling
from monitor.stages.base import Reading, Report

if TYPE_CHECKING:
    from monitor.methods.balances.periods import Periods

CALM_Z, CALM_PERIODS = 2.0, 3  # a flag ends after so many periods in a row within this

_TESTS = {
    "global_test": "The weighted sum of squared adjustments.",
    "global_limit": "The limit of the global test.",
    "measurement_test": "The largest standardised adjustment of a meter.",
    "measurement_limit": "The limit of the measurement test.",
    "nodal_test": "The largest standardised imbalance of one balance.",
    "nodal_limit": "The limit of the nodal test.",
}
_PER_TAG = {
    "measured_value": "The mean reading over the last period.",
    "reconciled_value": "The value that satisfies the balances.",
    "reconciled_sigma": "The standard deviation of the reconciled value.",
    "reconciled_z": "The measurement test's statistic for this meter.",
}


class ReconcileSettings(BalanceSettings):
    """The [stages.reconcile] table."""

    alpha: float | None = Field(default=None, ge=1e-12, le=0.5)
    """The level of each period's tests. By default, the one that meets `false_flag_rate`."""
    method: Method = "wls"
    """With bayes or robust, each period's posterior is sampled too. No alarm depends on it."""
    metric: Metric = "scaled"
    """How sampling measures nonlinear balances: in each prior's sigmas, or in the tags' units."""
    draws: int = Field(default=10_000, ge=1000, le=1_000_000)
    """The draws for each period's posterior."""


class Reconcile(BalanceStage[ReconcileSettings]):
    """Weighted least squares on each period's means, with the global, nodal and measurement tests.

    Beside `bayes` it leaves the alarms to that stage. Alone, it flags what serial elimination
    finds in two periods of three. Either way a flagged meter is treated as unmeasured.
    """

    name = "reconcile"
    settings_type = ReconcileSettings

    def __init__(self, settings: ReconcileSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        self._sampling = None
        if settings.method != "wls":
            check_size(len(self.sheet.names), settings.draws, ["stages", self.name])
            robust = settings.method == "robust"
            self._sampling = Sampling(plant, robust, settings.metric, settings.draws)

    @cached_property
    def quantities(self) -> Sequence[str]:
        names = self.sheet.names
        taken = dict.fromkeys(names)
        sampled = self._sampling.columns(names) if self._sampling else []
        for column in [*(f"{name}.sigma" for name in names), *_TESTS, *sampled]:
            while column in taken:  # a tag has that name
                column += "_"  # noqa: PLW2901
            taken[column] = None
        return list(taken)

    def start(self) -> None:
        super().start()
        count = len(self.sheet.names)
        self._carry = self.noise.carry(self.common.period)
        self._totals = ShiftTotals(self.sheet, self._seconds, self._averager.delays.longest)
        self.state |= {
            "accounts": self._totals.fresh(),
            "indicated": [[], []],
            "latest": np.full((len(_PER_TAG), count), np.nan),
            "tests": np.full(len(_TESTS), np.nan),
            "kinds": np.full(count, -1),
        }

    def inspect(self, inspection: Inspection) -> Mapping[str, Any]:
        self.state["indicated"] = [[], []]
        return super().inspect(inspection)

    def restore(self, state: Tree) -> None:
        super().restore({"accounts": self._totals.fresh()} | state)

    def carry_over(self, state: Tree) -> None:
        super().carry_over(state)
        if "accounts" in state:
            self.state["accounts"] = self._totals.carried(state["accounts"])

    def interrupt(self) -> None:
        super().interrupt()
        self.state["accounts"]["end"] = None

    def advance(self, periods: "Periods", work: PartialResult) -> int:
        sigmas = self.sigmas(periods)
        information = np.zeros((len(sigmas), len(self.suspects.keys)))
        if bayes := work.block.results.get("bayes"):
            assert isinstance(bayes.shared, list)  # noqa: S101
            distrusted = latest(bayes.shared, periods.ends)
            solution = self.solve(periods, sigmas, distrusted, bounded=True)
            self.state["flags"] = []
            self.conclude(periods, solution, information, [], work, distrusted)
        else:
            flags = self.state["flags"]
            free = self.suspects.freed(flags)
            solution = self.solve(periods, sigmas, free, bounded=True)
            scores, information, exposed = self.evidence(periods, solution, sigmas, flags)
            z = standardised(scores, information)
            taken, flags = self._judge(solution, z, information, exposed)
            periods, sigmas = periods.take(slice(taken)), sigmas[:taken]
            self.conclude(periods, solution, information, flags, work)
            if ((distrusted := latest(work.distrusted, periods.ends)) != free).any():
                solution = self.solve(periods, sigmas, distrusted, bounded=True)
        noise = self.noise.of_means(periods.sample_sigmas, periods.counts)
        sigmas = np.hypot(noise, periods.accuracy)
        measured, reconciled = estimates(self._solver, periods, sigmas, distrusted, solution)
        self._publish(periods, solution, reconciled, work)
        self._add_to_totals(periods, measured, reconciled, distrusted, work)
        if self._sampling:
            sigmas = np.where(distrusted, np.inf, sigmas)
            self._sample(self._sampling, periods, sigmas, solution, work)
        return len(periods.ends)

    def _add_to_totals(
        self,
        periods: "Periods",
        measured: Estimates,
        reconciled: Estimates,
        distrusted: Bools,
        work: PartialResult,
    ) -> None:
        if periods.shut.any():  # what reads about zero then is zero
            flowing = self.sheet.metered & ~periods.idle
            still = periods.shut[:, None] & ~flowing & self._totals.totalled
            kept = periods.shut[:, None] & flowing
            reconciled = Estimates._make(
                np.where(still, 0.0, np.where(kept, read, found))
                for read, found in zip(measured, reconciled, strict=True)
            )
        aside = (distrusted | np.isnan(periods.readings)) & self.sheet.metered
        times, state = work.block.times[periods.ends], self.state["accounts"]
        self._totals.add(state, times, measured, reconciled, aside, live=work.block.live)

    def _sample(
        self,
        sampling: Sampling,
        periods: "Periods",
        sigmas: Floats,
        solution: Solution,
        work: PartialResult,
    ) -> None:
        """Sample each period's posterior here, or if the block is live, leave it to the service."""
        for t, row in enumerate(periods.ends.tolist()):
            period = periods.readings[t].copy(), sigmas[t].copy(), int(work.block.times[row])
            if work.block.live:
                # A period without values withdraws the last posterior, by giving no readings.
                later = partial(sampling.readings, *period) if solution.solved[t] else tuple
                work.reports.append(Report(row, later))
            elif solution.solved[t]:
                numbers = sampling.numbers(self.sheet, *period)
                work.table[-len(numbers) :, row] = numbers

    def _limits(self, fit: Fit) -> tuple[float, float, float]:
        """Return the limits of the global, measurement and nodal tests."""
        tests = gross.distinct(fit, self.suspects.mask)
        rate = self.common.false_flag_rate
        alpha = self.settings.alpha or gross.two_of_three_alpha(rate, tests, self._carry)
        if not fit.structure.rank:
            return np.nan, np.nan, np.nan
        nodal = gross.sidak_limit(alpha, len(self.sheet.equations))
        return gross.global_limit(alpha, fit.structure.rank), gross.sidak_limit(alpha, tests), nodal

    def _judge(
        self, solution: Solution, z: Floats, information: Floats, exposed: Exposure
    ) -> tuple[int, list[Flag]]:
        """Go through periods until the flags change. Return how many, and the flags."""
        suspects, state = self.suspects, self.state
        flags: list[Flag] = state["flags"]
        limits = [self._limits(fit)[1] for fit in solution.fits]
        leaders = suspects.leaders(flags)
        standing_z = exposed.beyond(z, RELEASE)
        largest = np.delete(exposed.beyond(z), leaders, axis=1).max(axis=1, initial=0.0).tolist()
        for t, place in enumerate(solution.fit_of.tolist()):
            if place < 0:
                continue
            for flag, h in zip(flags, leaders, strict=True):
                if information[t, h] > 0:
                    calm = sum(flag["memory"]) + 1
                    flag["memory"] = [calm] if standing_z[t, h] < CALM_Z else []
            standing = [flag for flag in flags if sum(flag["memory"]) < CALM_PERIODS]
            found = []
            if largest[t] > limits[place]:
                fit, scores = solution.fits[place], solution.scores[t]
                for error in gross.serial_elimination(fit, scores, suspects.mask, limits[place]):
                    members = np.searchsorted(suspects.variables, error.members).tolist()
                    own = Exposure._make(part[t, members[0]] for part in exposed)
                    if own.beyond(np.array(error.z)) > limits[place]:
                        found.append(suspects.flag(members, error.sizes, np.ones(len(members))))
            before = state["indicated"][0] + state["indicated"][1]
            standing += [flag for flag in found if flag["members"][0] in before]
            state["indicated"] = [state["indicated"][1], [flag["members"][0] for flag in found]]
            if list(map(id, standing)) != list(map(id, flags)):
                return t + 1, standing
        return len(z), flags

    def _publish(
        self, periods: "Periods", solution: Solution, reconciled: Estimates, work: PartialResult
    ) -> None:
        count, named = len(periods.ends), slice(len(self.sheet.names))
        limits = np.array([*map(self._limits, solution.fits), [np.nan] * 3])[solution.fit_of]
        z = np.where(solution.information > 0, solution.z, np.nan)[:, named]
        largest = [np.fmax.reduce(np.abs(part), axis=1) for part in (z, solution.nodal)]
        chi_square = np.where(np.isnan(limits[:, 0]), np.nan, solution.chi_square)
        tests = np.stack([np.column_stack([chi_square, *largest]), limits], axis=2)
        tests = tests.reshape(len(tests), -1)[:count]
        tested = solution.solved[:count, None]
        values, sigmas = (np.where(tested, part[:, named], np.nan) for part in reconciled[:2])
        table = np.hstack([values, sigmas, tests]).T
        work.table[: len(table), periods.ends] = table
        for t in range(count) if work.block.live else [count - 1]:
            self.state["latest"] = np.stack(
                [periods.readings[t, named], values[t], sigmas[t], z[t]]
            )
            self.state["tests"] = tests[t].copy()
            if work.block.live:
                work.reports.append(Report(int(periods.ends[t]), list(self._latest_readings())))
        if len(solved := np.flatnonzero(solution.solved[:count])):
            self.state["kinds"] = solution.fit(solved[-1]).structure.kinds[named].copy()

    def _latest_readings(self) -> Iterator[Reading]:
        for (name, text), row in zip(_PER_TAG.items(), self.state["latest"].tolist(), strict=True):
            for tag, value in zip(self.sheet.names, row, strict=True):
                if not math.isnan(value):
                    yield Reading(name, value, text, tag)
        for (name, text), value in zip(_TESTS.items(), self.state["tests"].tolist(), strict=True):
            if np.isfinite(value):
                yield Reading(f"balance_{name}", value, text)

    def readings(self) -> Iterator[Reading]:
        yield from self._latest_readings()
        periods, skipped = self.state["periods"], sum(self.state["skipped"].values())
        yield Reading("balance_periods", periods, "The periods that have ended.")
        yield Reading("balance_periods_skipped", skipped, "The periods that gave no values.")
        for name, share in self._coverage.shares(self.state["coverage"]).items():
            text = "The share of periods in which the balance named by `tag` was tested."
            yield Reading("balance_tested_ratio", share, text, name)

    def summary(self) -> Mapping[str, Any]:
        tags: Tree = {
            name: {
                "measured": rounded(measured, 10),
                "value": rounded(value, 10),
                "sigma": rounded(sigma),
                "class": KINDS[kind] if kind >= 0 else None,
            }
            for name, (measured, value, sigma, _), kind in zip(
                self.sheet.names, self.state["latest"].T, self.state["kinds"], strict=True
            )
        }
        for name, value in self.sheet.constants.items():
            tags[name] = {"measured": None, "value": value, "sigma": 0.0, "class": "constant"}
        learned = {
            key: {name: rounded(value) for name, value in self.learned[key].items()}
            for key in ("sigma", "correlation", "offsets", "errors")
            if key in self.learned
        }
        accounts = self._totals.shifts(self.state["accounts"])
        return {"tags": tags, **super().summary(), "learned": learned, "accounts": accounts}
