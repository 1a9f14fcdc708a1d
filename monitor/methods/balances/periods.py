"""From samples to periods: means, inventories' rates, and how wrong each of them may be."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.balances.delays import Delays
from monitor.methods.balances.gross import sidak_limit
from monitor.methods.balances.holdup import Holdup
from monitor.methods.balances.loops import in_transit, level_changes, sum_periods
from monitor.methods.balances.meters import Behaviour, Meters
from monitor.methods.balances.noise import Noise
from monitor.methods.balances.steps import KEPT, follow_steps
from monitor.plant.equations import rate_of, variables
from monitor.plant.tags import COVERAGE

NEARLY_ALL = 0.8
SCATTER = 0.1  # of a doubted sigma, taken for noise; the rest stands still


class Periods(NamedTuple):
    """A row for each period, and a column for each of the flowsheet's variables."""

    ends: Ints
    """The row of the block with which each period ends."""
    readings: Floats
    sample_sigmas: Floats
    """The noise of one sample."""
    counts: Floats
    steady: Bools
    """Whether the period is to be tested."""
    shut: Bools
    accuracy: Floats
    """The standard deviation of the error that stands still."""
    fitted: Floats
    """The part of that error which the model knows, and which the tests take off the readings."""
    standing: Floats
    """The standard deviation of what is left for the tests."""
    limits: Floats
    """The most that a sound meter has of it."""
    idle: Bools
    dead: Floats
    """As in `Behaviour`."""
    doubted: Bools
    anew: Bools
    """Whether a sigma has just been doubted, so that earlier evidence was given too much weight."""

    def take(self, which: slice | Bools | Ints) -> "Periods":
        return Periods._make(part[which] for part in self)


class Averager:
    """Cuts a stream into periods of so many samples."""

    def __init__(self, noise: Noise, period: int, *, skip: bool = True) -> None:
        self.noise, self.period, self._skip = noise, period, skip
        sheet = noise.sheet
        column = {name: j for j, name in enumerate(sheet.plant.inputs)}
        self.meters = np.array([sheet.index[n] for n in sheet.tags if n in column], np.int64)
        self._columns = np.array([column[n] for n in sheet.tags if n in column], np.int64)
        self._tanks = np.array([column[n] for n in sheet.inventories if n in column], np.int64)
        self._rates = [sheet.index[rate_of(n)] for n in sheet.inventories if n in column]
        self._full = np.full(sheet.size, float(period))
        self._full[noise.rates] *= sheet.plant.period
        # A balance that has its inventory holds in a transit too.
        used = [set(variables(expression)) for expression in sheet.expressions.values()]
        rates = set(sheet.names[noise.rates])
        static = {name for names in used if not names & rates for name in names}
        watched = np.array([sheet.names[i] in static for i in self.meters], bool)
        self._watched, self._static = self.meters[watched], watched
        self._limit = max(4.0, sidak_limit(0.003, len(self._watched)))
        checks = sheet.plain_checks[:, self.meters]
        self._flows = np.unique(self.meters[checks.indices])
        self._counters = np.flatnonzero(
            [bool(sheet.tags[sheet.names[i]].counter) for i in self.meters]
        )
        self.delays = Delays(sheet)
        self.holdup = Holdup(sheet, self.meters, noise.lags, period, legacy=noise.legacy)
        self._behaviour = Meters(noise, self.meters, self._columns, checks)

    def fresh(self) -> Tree:
        return {
            "filled": 0,
            "partial": np.zeros((2, len(self.meters))),
            "levels": np.full((2, len(self._tanks)), np.nan),
            "level_times": np.zeros((2, len(self._tanks)), np.int64),
            "movement": np.stack([np.full(len(self._watched), fill) for fill in (np.nan, 0.0)]),
            "transit": np.zeros(2, np.int64),
            "delays": self.delays.fresh(),
            "holdup": self.holdup.fresh(),
            "meters": self._behaviour.fresh(),
            "counts": np.zeros((KEPT, len(self._counters))),
            "last_levels": np.full((1, len(self._tanks)), np.nan),
            "level_steps": np.zeros((KEPT, len(self._tanks))),
            "squares": np.zeros((2, len(self.meters))),
            "doubted": np.zeros(self.noise.sheet.size, bool),
        }

    def interrupt(self, state: Tree) -> None:
        """Drop the unfinished period, but remember how much the plant usually moves."""
        state["filled"] = state["partial"][:] = state["squares"][:] = state["transit"][1] = 0
        state["levels"][:] = state["last_levels"][:] = state["movement"][0] = np.nan
        state["delays"] = self.delays.fresh()
        self.holdup.interrupt(state["holdup"])
        self._behaviour.interrupt(state["meters"])

    def take(self, state: Tree, times: Ints, values: Floats) -> Periods | None:
        """Return the periods that end in these samples, if any do."""
        noise, filled, period = self.noise, state["filled"], self.period
        state["filled"] = (filled + len(times)) % period
        values = self.delays.align(state["delays"], values)
        parts = [
            (self.meters, sum_periods(values, self._columns, filled, period, state["partial"]))
        ]
        differences = self._behaviour.add(state["meters"], values, filled, period)
        steps, rates = self._counter_steps(state, values, filled)
        typical = self._root_mean_squares(state, values, filled)
        if self._rates:
            levels = state["levels"], state["level_times"]
            changes, spans, held = level_changes(
                values, times, self._tanks, filled, period, *levels
            )
            parts.append((np.array(self._rates), (changes, spans)))
            stale = self._level_steps(state, values, filled)
        if filled + len(times) < period:
            return None
        ends = np.arange(period - filled - 1, len(times), period)
        readings = np.tile(np.where(noise.unknown, np.nan, 0.0), (len(ends), 1))
        shares = np.ones(readings.shape)
        for where, (sums, counts) in parts:
            readings[:, where] = sums / np.where(counts > 0, counts, np.nan)
            shares[:, where] = np.where(counts > 0, counts / self._full[where], 1.0)
        means = readings.take(self.meters, axis=1)
        means = np.where(means == 0, rates, means)  # between two steps a totaliser is not idle
        seen = self._behaviour.judge(state["meters"], means, differences)
        seen = seen._replace(rounding=np.where(steps > 0, steps, seen.rounding))
        sizes = self._widened(np.maximum(seen.sizes, typical), readings)
        if self._rates:  # an inventory's noise is a share of its level, and not of its rate
            sizes[:, self._rates] = np.where(spans > 0, held, np.nan)
        sigmas = noise.of_samples(sizes)
        if self._rates and not noise.legacy:
            sigmas[:, self._rates] = np.maximum(sigmas[:, self._rates], stale)
        return self._weighed(state, ends, readings, sigmas, shares, seen)

    def _counter_steps(self, state: Tree, values: Floats, filled: int) -> Floats:
        """Return `follow_steps` by period and meter."""
        found = np.zeros((2, (filled + len(values)) // self.period, len(self.meters)))
        if len(self._counters):
            columns, kept = self._columns[self._counters], state["counts"]
            found[..., self._counters] = follow_steps(values, columns, filled, self.period, kept)
        return found

    def _level_steps(self, state: Tree, values: Floats, filled: int) -> Floats:
        """Return by period how far each inventory may have moved since its reading last did."""
        levels = np.vstack([state["last_levels"], values.take(self._tanks, axis=1)])
        state["last_levels"] = levels[-1:].copy()
        with np.errstate(all="ignore"):
            moves, columns = np.abs(np.diff(levels, axis=0)), np.arange(len(self._tanks))
        return follow_steps(moves, columns, filled, self.period, state["level_steps"])[0]

    def _root_mean_squares(self, state: Tree, values: Floats, filled: int) -> Floats | float:
        """A percent sigma is of each sample, which counts where a flow stops within a period."""
        if self.noise.legacy or self.period == 1 or not self.noise.share.any():
            return 0.0
        with np.errstate(all="ignore"):
            squares = np.square(values)
        sums, counts = sum_periods(squares, self._columns, filled, self.period, state["squares"])
        return np.asarray(np.sqrt(sums / np.maximum(counts, 1)))

    def _widened(self, of_meters: Floats | Bools, others: Floats | float) -> Floats:
        whole = np.full((len(of_meters), self.noise.sheet.size), others)
        whole[:, self.meters] = of_meters
        return whole

    def _weighed(
        self,
        state: Tree,
        ends: Ints,
        readings: Floats,
        sigmas: Floats,
        shares: Floats,
        seen: Behaviour,
    ) -> Periods:
        noise, meters = self.noise, self.meters
        # Counts go in steps, so that a stray missing sample needs no new factorisation.
        short = shares < NEARLY_ALL
        counts = np.tile(self._full, (len(ends), 1))
        counts[short] *= 2 ** np.floor(np.log2(shares[short]))
        counts[:, meters] = np.maximum(counts[:, meters], 1.0)
        # The rounding of a count enters a period at its two ends alone.
        sigmas[:, meters] = np.hypot(sigmas[:, meters], seen.rounding / np.sqrt(counts[:, meters]))
        of_means = noise.of_means(sigmas, counts)
        watched, noises = (part.take(self._watched, axis=1) for part in (readings, of_means))
        transit = in_transit(watched, noises, self._limit, state["movement"], state["transit"])
        transit &= self._skip
        accuracy, fitted, unfitted = noise.of_standing(
            self._widened(seen.sizes, readings), readings
        )
        means, noises, errors = (
            part.take(meters, axis=1) for part in (readings, of_means, unfitted)
        )
        allowance, held, moves = self.holdup.follow(state["holdup"], means, noises, errors, transit)
        # While the load moves, a meter that missed some samples has the mean of another load.
        allowance = np.hypot(allowance * self._static, moves * (1 - shares[:, meters]) / 2)
        if noise.legacy:
            allowance[~transit] = held[~transit] = 0.0
        idle = self._widened(~np.isnan(seen.idle), 0.0) > 0
        doubted = self._widened(seen.doubted, 0.0) > 0
        known = np.isfinite(sigmas)
        lasting = np.where(doubted & known, sigmas, 0.0)
        sigmas = np.where(doubted, SCATTER * sigmas, sigmas)
        others = np.hypot(allowance, np.nan_to_num(seen.idle))
        others = np.hypot(self._widened(others, 0.0), lasting * np.sqrt(1 - SCATTER**2 / counts))
        accuracy, standing = (np.hypot(part, others) * known for part in (accuracy, unfitted))
        standing[:, noise.sheet.leaks] = np.hypot(held, noise.of_offsets(readings))
        if noise.offsets.any():  # a balance that nothing flows through has no offset
            running = noise.sheet.members @ (noise.sheet.metered & ~idle).T.astype(float)
            fitted[:, noise.sheet.leaks] *= running.T > 0
        # Each analysis is a new draw, so no data sheet bounds the worst of them.
        limits = COVERAGE * standing * self._widened(np.where(seen.held, 2.0, 1.0), 1.0)
        shut = self._shut(readings, idle)
        skipped = transit if noise.legacy else self.holdup.skipped(state["holdup"], transit)
        steady = ~skipped & ~shut
        anew = np.asarray((doubted & ~np.vstack([state["doubted"], doubted[:-1]])).any(axis=1))
        state["doubted"] = doubted[-1].copy()
        marks = idle, self._widened(seen.dead, np.nan), doubted, anew
        return Periods(
            ends, readings, sigmas, counts, steady, shut, accuracy, fitted, standing, limits, *marks
        )

    def _shut(self, readings: Floats, idle: Bools) -> Bools:
        """Nothing flows. With an inventory there is still something to test: it must stay put."""
        if self._rates or not len(self.meters):
            return np.zeros(len(idle), bool)
        if not len(self._flows):
            return np.asarray(idle.sum(axis=1) > max(1, len(self.meters) / 2))
        running = ~idle & ~np.isnan(readings)
        return np.asarray(~running[:, self._flows].any(axis=1) & (idle.sum(axis=1) > 1))
