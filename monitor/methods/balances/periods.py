"""From samples to periods: means, inventories' rates, and whether the plant was steady."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.balances.gross import sidak_limit
from monitor.methods.balances.loops import in_transit, level_changes, sum_periods
from monitor.methods.balances.noise import Noise
from monitor.plant.equations import rate_of, variables

NEARLY_ALL = 0.8


class Periods(NamedTuple):
    """A row for each period, and a column for each of the flowsheet's variables."""

    ends: Ints
    """The row of the block with which each period ends."""
    readings: Floats
    sample_sigmas: Floats
    counts: Floats
    steady: Bools

    def take(self, which: slice | Bools | Ints) -> "Periods":
        return Periods._make(part[which] for part in self)


class Averager:
    """Cuts a stream into periods of so many samples."""

    def __init__(self, noise: Noise, period: int) -> None:
        self.noise, self.period = noise, period
        sheet = noise.sheet
        column = {name: j for j, name in enumerate(sheet.plant.inputs)}
        self._meters = np.array([sheet.index[n] for n in sheet.tags if n in column], np.int64)
        self._columns = np.array([column[n] for n in sheet.tags if n in column], np.int64)
        self._tanks = np.array([column[n] for n in sheet.inventories if n in column], np.int64)
        self._rates = [sheet.index[rate_of(n)] for n in sheet.inventories if n in column]
        self._full = np.full(sheet.size, float(period))
        self._full[noise.rates] *= sheet.plant.period
        # A balance that has its inventory holds in a transit too.
        used = (set(variables(expression)) for expression in sheet.expressions.values())
        rates = set(sheet.names[noise.rates])
        static = {name for names in used if not names & rates for name in names}
        self._watched = self._meters[[sheet.names[i] in static for i in self._meters]]
        self._limit = max(4.0, sidak_limit(0.003, len(self._watched)))

    def fresh(self) -> Tree:
        return {
            "filled": 0,
            "partial": np.zeros((2, len(self._meters))),
            "levels": np.full((2, len(self._tanks)), np.nan),
            "level_times": np.zeros((2, len(self._tanks)), np.int64),
            "movement": np.stack([np.full(len(self._watched), fill) for fill in (np.nan, 0.0)]),
            "transit": np.zeros(2, np.int64),
        }

    def interrupt(self, state: Tree) -> None:
        """Drop the unfinished period, but remember how much the plant usually moves."""
        state["filled"] = state["partial"][:] = state["transit"][1] = 0
        state["levels"][:] = state["movement"][0] = np.nan

    def take(self, state: Tree, times: Ints, values: Floats) -> Periods | None:
        """Return the periods that end in these samples, if any do."""
        noise, filled, period = self.noise, state["filled"], self.period
        state["filled"] = (filled + len(times)) % period
        parts = [
            (self._meters, sum_periods(values, self._columns, filled, period, state["partial"]))
        ]
        if self._rates:
            levels = state["levels"], state["level_times"]
            changes = level_changes(values, times, self._tanks, filled, period, *levels)
            parts.append((np.array(self._rates), changes))
        if filled + len(times) < period:
            return None
        ends = np.arange(period - filled - 1, len(times), period)
        readings = np.tile(np.where(noise.unknown, np.nan, noise.offsets), (len(ends), 1))
        shares = np.ones(readings.shape)
        for where, (sums, counts) in parts:
            readings[:, where] = sums / np.where(counts > 0, counts, np.nan)
            shares[:, where] = np.where(counts > 0, counts / self._full[where], 1.0)
        # Counts go in steps, so that a stray missing sample needs no new factorisation.
        short = shares < NEARLY_ALL
        counts = np.tile(self._full, (len(ends), 1))
        counts[short] *= 2 ** np.floor(np.log2(shares[short]))
        counts[:, self._meters] = np.maximum(counts[:, self._meters], 1.0)
        sigmas = noise.of_samples(readings)
        transit = in_transit(
            readings.take(self._watched, axis=1),
            noise.of_means(sigmas, counts).take(self._watched, axis=1),
            self._limit,
            state["movement"],
            state["transit"],
        )
        return Periods(ends, readings, sigmas, counts, ~transit)
