"""The compiled loops of the balances."""

from typing import Any

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel

ABSURD = 1e50  # a larger reading counts as missing, so that its square cannot overflow

_Columns = tuple[Any, Any, Any]  # a sparse matrix's column starts, row numbers and values


@kernel
def whitened_norms(lower: _Columns, diagonal: Floats, right: _Columns) -> Floats:
    """Return c′(LDL′)⁻¹c for each sparse column c, visiting only the part of L that it reaches."""
    starts, rows, entries = lower
    column_starts, column_rows, column_entries = right
    norms, work = np.zeros(len(column_starts) - 1), np.zeros(len(diagonal))
    for column in range(len(norms)):
        first = len(diagonal)
        for at in range(column_starts[column], column_starts[column + 1]):
            work[column_rows[at]] += column_entries[at]
            first = min(first, column_rows[at])
        for j in range(first, len(diagonal)):
            value = work[j]
            if value != 0.0:
                norms[column] += value * value / diagonal[j]
                for at in range(starts[j], starts[j + 1]):
                    work[rows[at]] -= entries[at] * value
                work[j] = 0.0
    return norms


@kernel
def sum_periods(
    values: Floats, columns: Ints, filled: int, period: int, partial: Floats
) -> tuple[Floats, Floats]:
    """Return the sums and counts of the periods that end, and keep the rest in `partial`."""
    sums, counts = np.zeros((2, (filled + len(values)) // period, len(columns)))
    for row in range(len(values)):
        for j in range(len(columns)):
            if abs(values[row, columns[j]]) < ABSURD:
                partial[0, j] += values[row, columns[j]]
                partial[1, j] += 1.0
        if (filled + row + 1) % period == 0:
            sums[(filled + row) // period] = partial[0]
            counts[(filled + row) // period] = partial[1]
            partial[:] = 0.0
    return sums, counts


@kernel
def level_changes(
    values: Floats, times: Ints, columns: Ints, filled: int, period: int, levels: Floats, at: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return each period's change of each inventory, the seconds that it took, and its level.

    `levels` and `at` hold the reading that the period starts from, and the latest one.
    """
    changes, spans, held = np.zeros((3, (filled + len(values)) // period, len(columns)))
    for row in range(len(values)):
        for j in range(len(columns)):
            if abs(values[row, columns[j]]) < ABSURD:
                levels[1, j], at[1, j] = values[row, columns[j]], times[row]
                if np.isnan(levels[0, j]):
                    levels[0, j], at[0, j] = levels[1, j], at[1, j]
            if (filled + row + 1) % period == 0:
                if not np.isnan(levels[1, j]):
                    changes[(filled + row) // period, j] = levels[1, j] - levels[0, j]
                    held[(filled + row) // period, j] = (
                        np.hypot(levels[0, j], levels[1, j]) / 2**0.5
                    )
                    spans[(filled + row) // period, j] = (at[1, j] - at[0, j]) * 1e-9
                levels[0, j], at[0, j], levels[1, j] = levels[1, j], at[1, j], np.nan
    return changes, spans, held


@kernel
def in_transit(means: Floats, noise: Floats, limit: float, memory: Floats, count: Ints) -> Bools:
    """Mark the periods in which the plant is moving far more than it usually does.

    A transit begins when two meters move, since one alone may have failed. It lasts while any
    meter moves, and for one period more. `memory` holds the last means and their usual squared
    change, and `count` the periods seen and those for which the transit is yet to last.
    """
    transit = np.zeros(len(means), np.bool_)
    for period in range(len(means)):
        count[0] += 1
        moving, pace = 0, max(0.01, 1.0 / (count[0] + 1))
        reach = limit * limit * (0.5 if count[1] else 1.0)
        for j in range(means.shape[1]):
            change = (means[period, j] - memory[0, j]) ** 2
            usual = max(memory[1, j], 2.0 * noise[period, j] ** 2)
            if change >= 0.0 and usual < np.inf:
                moving += change > reach * usual
                most = (2.0 if count[1] and count[0] > 20 else reach) * usual
                memory[1, j] = usual + pace * (min(change, most) - usual)
            memory[0, j] = means[period, j]
        count[1] = 2 if moving >= (1 if count[1] else 2) else max(0, count[1] - 1)
        transit[period] = count[1] > 0
    return transit
