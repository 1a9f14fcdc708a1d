"""What the stream shows of each meter: its scatter, held values, and readings of about zero."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel
from monitor.core.stored import Tree
from monitor.methods.balances.loops import ABSURD
from monitor.methods.balances.noise import FAR_BELOW, HELD_RUN, Noise

MEMORY = 500.0  # samples over which the scatter is averaged
IDLE = 0.02  # of the usual reading; below it a meter counts as reading zero
TURNDOWN = 0.1  # of the usual reading; below it a share of the reading shrinks no further
RECENT = 15  # periods for which a meter that fell to zero is the first suspect
STUCK_RUN = 8  # equal readings, from a meter whose readings always differed

_Rows = tuple[Any, Any, Any]  # a sparse matrix's row starts, column numbers and values
# What is kept for each meter.
_USUAL, _SEEN, _IDLE_FOR, _DOUBTED, _VARIANCE, _RUN, _RUNS, _USUAL_RUN = range(8)


class Behaviour(NamedTuple):
    """A row for each period, and a column for each meter."""

    sizes: Floats
    """The reading of which a share is to be taken."""
    idle: Floats
    """For a meter that reads about zero, how uncertain that is; else NaN."""
    doubted: Bools
    """Its sigma is far above its scatter, so it describes an error that stands still."""
    held: Bools
    """Its readings repeat, as those of a laboratory do between analyses."""
    dead: Floats
    """The bias of a meter that has just fallen to zero; infinite if any would do; else NaN."""
    rounding: Floats
    """For a totaliser that counts in coarse steps, the error that they give one sample's rate."""


class Meters:
    """Follows the meters' second differences, which a smooth change of load does not enter.

    A balance's imbalance holds the noise of all its meters and no change of load at all, so the
    least of these bounds on a meter's scatter counts.
    """

    def __init__(self, noise: Noise, meters: Ints, columns: Ints, checks: Any) -> None:
        self._columns, self._noise, self._meters = columns, noise, meters
        rows = sparse.csr_array(sparse.vstack([sparse.eye_array(len(meters)), checks]))
        self._rows = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
        r, tags = noise.correlation[meters], list(noise.sheet.tags.values())
        amount, share = noise.amount[meters], noise.share[meters]
        expected = noise.stated[meters] * (1 - r) * (1 - r / 3)  # of an autoregression
        coarse = [float(bool(tags[i].counter)) for i in meters]
        self._given = np.array([amount, share, expected, noise.accuracy_share[meters], coarse])

    def fresh(self) -> Tree:
        kept, typical = np.zeros((8, len(self._meters))), self._noise.typical[self._meters]
        kept[_USUAL] = np.nan_to_num(typical)
        kept[_SEEN] = np.where(kept[_USUAL] != 0, 10, 0)
        kept[_RUNS] = kept[_USUAL_RUN] = 10 * self._noise.held[self._meters]
        series = np.zeros((4, len(self._rows[0]) - 1))
        series[:2] = np.nan
        return {"kept": kept, "series": series, "scatter": np.zeros((2, len(self._rows[1])))}

    def interrupt(self, state: Tree) -> None:
        state["series"][:2], state["series"][2:] = np.nan, 0.0

    def add(self, state: Tree, values: Floats, filled: int, period: int) -> Floats:
        """Take samples, and return what `judge` needs of the periods that end in them."""
        memory = state["series"], state["kept"]
        return _differences(values, self._columns, self._rows, filled, period, *memory)

    def judge(self, state: Tree, means: Floats, differences: Floats) -> Behaviour:
        memory = state["kept"], state["scatter"]
        sizes, idle, doubted, dead, steps = _judge(
            means, differences, self._rows, self._given, *memory, not self._noise.legacy
        )
        runs = differences[:, 2:, : means.shape[1]]
        held = (np.where(runs[:, 1] > 0, runs[:, 1], runs[:, 0] / 4) >= HELD_RUN) & np.isnan(idle)
        held &= (self._given[4] == 0) & (not self._noise.legacy)  # whole counts repeat too
        return Behaviour(sizes, idle, (doubted > 0) | held, held, dead, steps)


@kernel
def _differences(
    values: Floats, columns: Ints, rows: _Rows, filled: int, period: int, at: Floats, kept: Floats
) -> Floats:
    """Return by period and row: the squared second differences, their count, and equal readings.

    Of the last there are two: the present run, and the usual one.
    """
    starts, meters, factors = rows
    found = np.zeros(((filled + len(values)) // period, 4, at.shape[1]))
    for sample in range(len(values)):
        for i in range(at.shape[1]):
            value = 0.0
            for k in range(starts[i], starts[i + 1]):
                value += factors[k] * values[sample, columns[meters[k]]]
            if not abs(value) < ABSURD:
                continue
            bend = value - 2 * at[0, i] + at[1, i]
            if not np.isnan(bend):
                at[2, i] += bend * bend / 6
                at[3, i] += 1
            if i < len(columns):
                if value != at[0, i] and kept[_RUN, i]:
                    if at[0, i] != 0:
                        kept[_RUNS, i] = min(kept[_RUNS, i] + 1, 10)
                        length = min(kept[_RUN, i], 10.0)
                        kept[_USUAL_RUN, i] += (length - kept[_USUAL_RUN, i]) / kept[_RUNS, i]
                    kept[_RUN, i] = 0
                kept[_RUN, i] += 1
            at[0, i], at[1, i] = value, at[0, i]
        if (filled + sample + 1) % period == 0:
            ended = found[(filled + sample) // period]
            for i in range(at.shape[1]):
                ended[0, i], ended[1, i], at[2, i], at[3, i] = at[2, i], at[3, i], 0.0, 0.0
                if i < len(columns):
                    ended[2, i], ended[3, i] = kept[_RUN, i], kept[_USUAL_RUN, i]
    return found


@kernel
def _judge(
    means: Floats,
    differences: Floats,
    rows: _Rows,
    given: Floats,
    kept: Floats,
    scatter: Floats,
    stops: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    sizes, idle, doubted, dead, steps = np.full((5, len(means), means.shape[1]), np.nan)
    for t in range(len(means)):
        _follow_variance(differences[t], rows, kept)
        stopped = _stopped(means[t], rows, kept[_USUAL])
        for j in range(means.shape[1]):
            mean, usual, noise = means[t, j], kept[_USUAL, j], np.sqrt(kept[_VARIANCE, j])
            sizes[t, j] = max(abs(mean), TURNDOWN * abs(usual)) if abs(mean) >= 0 else np.nan
            share, sigma = given[1, j] + given[3, j], given[0, j] + given[1, j] * sizes[t, j]
            steps[t, j] = 1.5 * noise if given[4, j] and noise > 2 * sigma else 0.0
            # With no usual reading to go by, zero is where the scatter rivals the reading.
            lost = max(abs(mean), abs(usual) / 2) < 20 * noise > 60 * sigma and not given[4, j]
            low = abs(mean) <= IDLE * abs(usual)
            if stops and stopped[j]:
                idle[t, j] = max(share * abs(usual), abs(mean))
                kept[_IDLE_FOR, j] += 1
                dead[t, j] = mean - usual if kept[_IDLE_FOR, j] <= RECENT else np.nan
            elif low or (lost and given[1, j] > 0 and abs(mean) >= 0):
                idle[t, j] = max(share * abs(usual), abs(mean), 0.0 if low else noise) * (share > 0)
                kept[_IDLE_FOR, j] += 1
                if kept[_IDLE_FOR, j] <= RECENT and (usual or not mean):
                    dead[t, j] = mean - usual if usual else np.inf
            elif abs(mean) >= 0:
                _follow_usual(mean, kept[:, j])
                if (
                    differences[t, 2, j] >= STUCK_RUN
                    and 0 < differences[t, 3, j] < 1.5
                    and not steps[t, j]
                ):
                    dead[t, j] = np.inf
        if not np.isnan(idle[t]).any():  # a meter that dies in a shutdown shows at the restart
            kept[_IDLE_FOR] = 0
        _follow_scatter(differences[t], rows, given, sizes[t], idle[t], kept, scatter)
        for j in range(means.shape[1]):
            doubted[t, j] = kept[_DOUBTED, j]
    return sizes, idle, doubted, dead, steps


@kernel
def _stopped(means: Floats, rows: _Rows, usual: Floats) -> Bools:
    """Mark the meters of checks in which one has fallen to zero and the rest nearly so.

    What they then read is their zero error, or a trickle below another's low-flow cut-off.
    """
    starts, meters, _ = rows
    stopped = np.zeros(len(means), np.bool_)
    for i in range(len(means), len(starts) - 1):
        fallen, running = False, False
        for j in meters[starts[i] : starts[i + 1]]:
            fallen |= abs(means[j]) < IDLE * abs(usual[j])
            running |= not abs(means[j]) <= TURNDOWN * abs(usual[j])
        for j in meters[starts[i] : starts[i + 1]]:
            stopped[j] |= fallen and not running
    return stopped


@kernel
def _follow_usual(mean: float, kept: Floats) -> None:
    """Rise fast and sink slowly. Of the first readings the least counts, in case one is wild."""
    usual = abs(kept[_USUAL])
    if kept[_SEEN] < 3:
        usual = min(usual, abs(mean)) if usual else abs(mean)
    else:
        usual += (0.2 if abs(mean) > usual else 0.02) * (min(abs(mean), 3 * usual) - usual)
    kept[_USUAL], kept[_IDLE_FOR] = usual if mean > 0 else -usual, 0
    kept[_SEEN] += 1


@kernel
def _follow_variance(differences: Floats, rows: _Rows, kept: Floats) -> None:
    starts, meters, factors = rows
    least = np.full(kept.shape[1], np.inf)
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1] if differences[1, i] else 0):
            bound = differences[0, i] / differences[1, i] / factors[k] ** 2
            least[meters[k]] = min(least[meters[k]], bound)
    for j in range(len(least)):
        if least[j] < np.inf:
            pace = min(1.0, 0.1 + differences[1, j] / 10)
            kept[_VARIANCE, j] += pace * (least[j] - kept[_VARIANCE, j])


@kernel
def _follow_scatter(
    differences: Floats,
    rows: _Rows,
    given: Floats,
    sizes: Floats,
    idle: Floats,
    kept: Floats,
    scatter: Floats,
) -> None:
    """Average each bound over the stated variance, and doubt a sigma that is surely far above."""
    starts, meters, factors = rows
    doubted = np.zeros(len(sizes))
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            j, count = meters[k], differences[1, i]
            stated = given[2, j] * (factors[k] * (given[0, j] + given[1, j] * sizes[j])) ** 2
            if count and stated > 0 and np.isnan(idle[j]):
                scatter[1, k] = max(count, min(scatter[1, k] + count, MEMORY))
                ratio = min(differences[0, i] / count / stated, 3.0)
                scatter[0, k] += count / scatter[1, k] * (ratio - scatter[0, k])
            if scatter[1, k]:
                # The 0.1% point of χ² (Wilson and Hilferty); two differences are worth one.
                spread = 4 / (9 * scatter[1, k])
                sure = max(1 - spread - 3.1 * np.sqrt(spread), 0.0) ** 3
                limit = min(sure, FAR_BELOW**2) * (1 + kept[_DOUBTED, j])
                doubted[j] = max(doubted[j], 1.0 if scatter[0, k] < limit else 0.0)
    for j in range(len(sizes)):
        kept[_DOUBTED, j] = doubted[j]
