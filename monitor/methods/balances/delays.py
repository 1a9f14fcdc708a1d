"""Transport delays: lining the meters up, and noticing a delay that nobody has declared."""

from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import SettingError, listing
from monitor.core.stored import Tree
from monitor.methods.balances.flowsheet import Flowsheet

MOST_KEPT = 2_000_000  # readings
LONGEST_SOUGHT = 300  # samples
MOST_CHECKS = 200


class Delays:
    """Holds each meter's readings back until the latest meter has seen the same flow."""

    def __init__(self, sheet: Flowsheet) -> None:
        plant = sheet.plant
        used = [name in sheet.tags or name in sheet.inventories for name in plant.inputs]
        delays = np.array([plant.tags[name].delay for name in plant.inputs]) * used
        self.longest = float(delays.max(initial=0.0))
        self._lags = np.round((self.longest - delays) / plant.period, 6)
        self._rows = int(np.ceil(self._lags.max(initial=0.0)))
        if self._rows * len(delays) > MOST_KEPT:
            problem = f"It would hold back more than {MOST_KEPT:,} readings, which is the limit."
            raise SettingError(["tags", plant.inputs[delays.argmax()], "delay"], problem)

    def fresh(self) -> Tree:
        return {"earlier": np.zeros((0, len(self._lags)))}

    def align(self, state: Tree, values: Floats) -> Floats:
        """Return the next rows lined up. Until the longest delay has passed they are missing."""
        if not self._rows:
            return values
        known = np.vstack([state["earlier"], values])
        state["earlier"] = known[-self._rows :].copy()
        rows, columns = np.arange(len(known) - len(values), len(known)), np.arange(len(self._lags))
        later, earlier = (
            known[np.maximum(rows[:, None] - whole(self._lags).astype(int), 0), columns]
            for whole in (np.floor, np.ceil)
        )
        with np.errstate(all="ignore"):
            aligned = later + self._lags % 1 * (earlier - later)
        aligned[rows < self._rows] = np.nan
        return np.asarray(aligned)


def suggest_delays(sheet: Flowsheet, series: Floats) -> list[str]:
    """Return a warning if a check closes far better with some of its meters read later.

    `series` has a column for each variable, already lined up by the delays that are declared.
    """
    checks = sheet.plain_checks[:MOST_CHECKS]
    late = np.zeros(sheet.size)
    found = []
    for i in range(checks.shape[0]):
        row = checks[[i]]
        lags = _lags(series[:, row.indices] * row.data, row.data > 0)
        found.append((row.indices, lags))
    for _ in range(len(found) if any(lags.any() for _, lags in found) else 0):
        for meters, lags in found:  # a meter is as late as those upstream, and its own lag more
            late[meters] = np.maximum(late[meters], (late[meters] - lags).max() + lags)
    if not late.any():
        return []
    if late.max() > sum(lags.max() for _, lags in found):  # a recycle: no one set of delays fits
        late[:] = 0
        for meters, lags in found:
            late[meters] = np.maximum(late[meters], lags)
    shown = (
        f'{name} (delay = "{tag.delay + late[i] * sheet.plant.period:g}s")'
        for i, (name, tag) in enumerate(sheet.tags.items())
        if late[i]
    )
    warning = (
        f"Changes of load seem to reach some meters late: {listing(shown)}. If that is transport "
        "delay, give them these keys and fit again, for sharper tests while the load moves."
    )
    return [warning]


def _lags(terms: Floats, left: Any) -> Floats:
    """Return the samples by which each term of a check is late, moving a side or a term."""
    most = min(LONGEST_SOUGHT, len(terms) // 10)
    lags, rows = np.zeros(terms.shape[1], int), np.arange(len(terms) - most)
    groups = [left, ~left, *np.eye(len(left), dtype=bool)[: 8 * (len(left) > 2)]]
    for _ in range(3):
        present = terms[rows[:, None] + lags, np.arange(len(lags))]
        best, choice = _spread(present.sum(axis=1)) / 1.5, None
        for group in groups:
            part, rest = terms[:, group].sum(axis=1), present[:, ~group].sum(axis=1)
            spreads = [_spread(rest + part[lag : lag + len(rows)]) for lag in range(most + 1)]
            if spreads[lag := int(np.argmin(spreads))] < best and lag < most:
                best, choice = spreads[lag], (group, lag)
        if choice is None:
            break
        lags[choice[0]] = choice[1]
    return np.asarray(lags - lags.min(), np.float64)


def _spread(imbalance: Floats) -> float:
    known = imbalance[~np.isnan(imbalance)]
    return float(known.var()) if len(known) > 20 else np.inf
