"""Testing through changes of load, while vessels and pipes take up or give back some of the flow.

What a balance holds back is about its lag times the rate of change of its throughput. The lag is
learned from the changes that have been judged, and the balance is allowed to miss by that much.
"""

from typing import Any

import numpy as np
from scipy import sparse

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel
from monitor.core.stored import Tree
from monitor.methods.balances.flowsheet import Flowsheet

MOST_SKIPPED = 5.0  # periods in a row
EARNED = 0.25  # skips, by each steady period
MARGIN = 1.5  # times the lag, since real vessels are no first-order lags
WELL_TAUGHT, SMALL_MARGIN = 30, 0.8  # periods in motion, and a smooth move's margin after them
MOVING = 4.0  # standard deviations
TREND = 0.2  # the weight of the latest change in a slow one
LINGERING = 4.0  # periods, which carry a check through the turn of a swing
FORGETTING = 0.995
UNKNOWN_LAG = 0.5  # periods, until the load has moved at different rates and so shown the lag

_Rows = tuple[Any, Any, Any]  # a sparse matrix's row starts, column numbers and values
# What is kept for each check.
_MOVING, _BASELINE, _PRODUCTS, _SQUARES, _LAG, _TAUGHT, _USUAL_SLOPE = range(KEPT := 7)


class Holdup:
    """Allows for hold-up in the checks that have neither an inventory nor an unmeasured stream."""

    def __init__(
        self, sheet: Flowsheet, meters: Ints, fitted: Floats, period: int, *, legacy: bool = False
    ) -> None:
        """`fitted` is each equation's lag in the history, in samples."""
        rows = sparse.csr_array(sheet.plain_checks[:, meters])
        self._rows = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
        self._sheet, self._meters, self._period = sheet, meters, float(period)
        self._checks, self._equations = sheet.plain_leaks.nonzero()
        self._weights = sheet.plain_leaks.data[sheet.plain_leaks.data != 0]
        self._fitted = np.zeros(rows.shape[0])
        np.maximum.at(self._fitted, self._checks, fitted[self._equations])
        # No check learns the lag of a temperature, say, and so it is taken for a period.
        self._unchecked = ~np.isin(np.arange(len(meters)), rows.indices)
        self._unchecked &= not (legacy and len(self._fitted))

    def fresh(self) -> Tree:
        meters, checks = np.zeros((2, len(self._meters))), np.zeros((KEPT, len(self._rows[0]) - 1))
        meters[0] = checks[_BASELINE] = np.nan
        return {"meters": meters, "checks": checks, "credit": np.array([MOST_SKIPPED])}

    def interrupt(self, state: Tree) -> None:
        state["meters"][0], state["meters"][1], state["checks"][_MOVING] = np.nan, 0.0, 0.0

    def skipped(self, state: Tree, transit: Bools) -> Bools:
        """Choose the periods in transit that go untested: never many in a row, nor over a fifth."""
        return _ration(transit, state["credit"])

    def follow(
        self, state: Tree, means: Floats, noise: Floats, standing: Floats, transit: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Return the allowances of the meters and of the equations, and the meters' moves.

        The meters get one where the lag is not known: in the first changes, and for the sake of
        nonlinear balances. A move is 0 unless it is more than noise.
        """
        if lacking := KEPT - len(state["checks"]):  # saved before the usual slope was kept
            state["checks"] = np.pad(state["checks"], [(0, lacking), (0, 0)])
        data, memory = (means, noise, standing), (state["meters"], state["checks"])
        lags, flows, moves, taught = _follow(data, self._rows, self._fitted, self._period, *memory)
        early = (taught < 2 * MOST_SKIPPED)[:, None] * 1.0
        unknown = transit[:, None] * np.where(self._unchecked, self._period, early)
        if not self._sheet.linear:
            unknown += lags.max(axis=1, initial=0.0, keepdims=True)
        of_meters = unknown * moves / self._period
        of_meters[~(of_meters > noise / 10)] = 0.0
        of_equations = np.zeros((len(self._sheet.equations), len(means)))
        held = (lags * flows / self._period)[:, self._checks] / self._weights
        np.maximum.at(of_equations, self._equations, held.T)
        return of_meters, of_equations.T, np.where(moves > MOVING * 2**0.5 * noise, moves, 0.0)

    def lags(self, state: Tree) -> Floats:
        """Return for each equation the longest lag of its checks, in samples."""
        lags = np.zeros(len(self._sheet.equations))
        np.maximum.at(lags, self._equations, state["checks"][_LAG, self._checks])
        return lags


@kernel
def _ration(transit: Bools, credit: Floats) -> Bools:
    skipped = np.zeros(len(transit), np.bool_)
    for t in range(len(transit)):
        skipped[t] = transit[t] and credit[0] >= 1
        credit[0] = min(credit[0] - skipped[t] + EARNED * (not transit[t]), MOST_SKIPPED)
    return skipped


@kernel
def _follow(
    data: tuple[Floats, Floats, Floats],
    rows: _Rows,
    fitted: Floats,
    period: float,
    meters: Floats,
    checks: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return by period each moving check's lag with its margin, and its change of throughput.

    Then come each meter's change, and the periods in motion that the lags rest on.
    A check starts to move when both its sides go the same way, since one alone may be a fault.
    """
    means, noise, standing = data
    starts, columns, factors = rows
    lags, flows = np.zeros((2, len(means), len(fitted)))
    moves, steps, taught = np.zeros(means.shape), np.zeros(means.shape[1]), np.zeros(len(means))
    for t in range(len(means)):
        for j in range(len(steps)):
            steps[j] = 0.0 if np.isnan(means[t, j] - meters[0, j]) else means[t, j] - meters[0, j]
            meters[0, j] = means[t, j]
            meters[1, j] += TREND * (steps[j] - meters[1, j])
            moves[t, j] = max(abs(steps[j]), abs(meters[1, j]))
        for i in range(len(fitted)):
            sides, imbalance = np.zeros((2, 4)), 0.0
            for k in range(starts[i], starts[i + 1]):
                j, size, side = columns[k], abs(factors[k]), sides[int(factors[k] < 0)]
                imbalance += factors[k] * means[t, j]
                side[0] += size * steps[j]
                side[1] += size * meters[1, j]
                side[2] += (size * noise[t, j]) ** 2
                side[3] += (size * standing[t, j]) ** 2
            taught[t] = max(taught[t], checks[_TAUGHT, i])
            lag = _follow_check(sides, imbalance, period, checks[:, i])
            if lag >= 0:
                smooth = np.abs(sides[:, 0]).max() < 3 * np.abs(sides[:, 1]).min()
                margin = SMALL_MARGIN if smooth and checks[_TAUGHT, i] >= WELL_TAUGHT else MARGIN
                lags[t, i] = margin * max(lag, fitted[i])
                flows[t, i] = np.abs(sides[:, :2]).max()
    return lags, flows, moves, taught


@kernel
def _follow_check(sides: Floats, imbalance: float, period: float, kept: Floats) -> float:
    """Return the lag as known before this period, or −1 if the check is not moving."""
    if not abs(imbalance) >= 0:
        return -1.0
    ways = np.zeros(2)
    for s in range(2):
        limit = MOVING * np.sqrt(sides[s, 2]) * (0.7 if kept[_MOVING] else 1.0)
        if abs(sides[s, 1]) > 1.05 * TREND * limit:
            ways[s] = np.sign(sides[s, 1])
        elif abs(sides[s, 0]) > np.sqrt(2) * limit:
            ways[s] = np.sign(sides[s, 0])
    moving = ways[0] * ways[1] > 0 or (kept[_MOVING] > 0 and (ways[0] != 0 or ways[1] != 0))
    kept[_MOVING] = LINGERING if moving else max(kept[_MOVING] - 1, 0.0)
    moving = kept[_MOVING] > 0
    slope, variance = (sides[0, 0] + sides[1, 0]) / 2 / period, sides[:, 2:].sum()
    if np.isnan(kept[_BASELINE]):
        if not slope:
            return -1.0
        kept[_BASELINE], kept[_USUAL_SLOPE] = imbalance, slope
    # A fault moves one side alone, so a period counts as far as both sides move.
    left, right = np.abs(sides[0, :2]).max(), np.abs(sides[1, :2]).max()
    lag, weight = float(kept[_LAG]), (min(left, right) / (max(left, right) + 1e-300)) ** 2
    if 4 * slope * slope > kept[_SQUARES]:
        doubt = 3 * np.sqrt(variance / (kept[_SQUARES] + 1e-300))
        lag += weight * min(UNKNOWN_LAG * period, doubt)
    # A steady slope holds back a steady amount, which looks like a bias, so only changes teach.
    excess, slope = imbalance - kept[_BASELINE], slope - kept[_USUAL_SLOPE]
    kept[_BASELINE] += (0.02 if moving else 0.2) * excess
    kept[_USUAL_SLOPE] += (0.02 if moving else 0.2) * slope
    if not moving:
        return -1.0
    if abs(slope) * period < 2 * np.sqrt(sides[:, 2].sum()):
        return lag
    if kept[_TAUGHT] >= MOST_SKIPPED:  # from then on, a fault must not pass for a longer lag
        usual = kept[_PRODUCTS] / (kept[_SQUARES] + 1e-300) * slope
        most = abs(usual) + 2 * abs(slope) + 3 * np.sqrt(variance)
        excess = min(max(excess, usual - most), usual + most)
    kept[_TAUGHT] += 1
    kept[_PRODUCTS] = FORGETTING * kept[_PRODUCTS] + weight * slope * excess
    kept[_SQUARES] = FORGETTING * kept[_SQUARES] + weight * slope * slope
    if kept[_SQUARES]:  # only as much of it as is more than noise
        doubt = 3 * np.sqrt(kept[_SQUARES] * variance)
        kept[_LAG] = max(abs(kept[_PRODUCTS]) - doubt, 0.0) / kept[_SQUARES]
    return lag
