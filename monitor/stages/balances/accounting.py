"""The accounting table: totals of the streams and the balances' losses, by shift and by day."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints, rounded
from monitor.core.stored import Tree
from monitor.core.times import DAY, SECOND, to_datetime, to_nanoseconds
from monitor.plant.conversion import leading_term, total_unit
from monitor.plant.equations import rate_of, terms
from monitor.plant.tags import COVERAGE

if TYPE_CHECKING:  # they load scipy.sparse, which a replay with no balances does without
    from monitor.methods.balances.estimates import Estimates
    from monitor.methods.balances.flowsheet import Flowsheet

KEPT_DAYS, KEPT_LINES = 62, 5000  # by the service, which saves them with each checkpoint
WHOLE_DAY = "day"
COLUMNS = (
    "day", "shift", "from", "until", "hours", "kind", "name", "unit",
    "measured", "measured_uncertainty", "reconciled", "reconciled_uncertainty",
    "hours_measured", "hours_reconciled", "hours_set_aside",
)  # fmt: skip

_SUMS = 9  # four each of the measured and the reconciled values, and the time set aside


class ShiftTotals:
    """Adds periods up. One that spans a change of shift is shared out by time."""

    def __init__(self, sheet: "Flowsheet", seconds: float, delay: float) -> None:
        plant = sheet.plant
        self._zone, self._shifts = ZoneInfo(plant.timezone), plant.shifts
        self._length = round(seconds * SECOND)
        self.items = list(_items(sheet))
        self.totalled = np.array([per > 0 for *_, per in self.items], bool)
        # A sample stands until the next, but a totaliser's rate is that since the last.
        flows = zip(sheet.tags.values(), self.totalled, strict=False)
        counted = {bool(tag.counter) for tag, flow in flows if flow and tag.is_input} == {True}
        self._lead = round((plant.period * (not counted) - delay) * SECOND)
        self._length -= round(plant.period * counted * SECOND)  # the first count has no rate

    def fresh(self) -> Tree:
        return {"closed": [], "open": None, "sums": np.zeros((_SUMS, len(self.items))), "end": None}

    def carried(self, state: Tree) -> Tree:
        """Return a fresh state with the shifts of one that was saved with another plant."""
        return self.fresh() | {"closed": self.shifts(state)}

    def add(
        self,
        state: Tree,
        times: Ints,
        measured: "Estimates",
        reconciled: "Estimates",
        aside: Bools,
        *,
        live: bool,
    ) -> None:
        """Take periods by the times of their last samples."""
        ends = times + self._lead
        starts = np.append(ends[0] - self._length if state["end"] is None else state["end"], ends)
        # With no sample period no gap is noticed, and one must not be filled.
        longest = max(10 * self._length, round(DAY * SECOND))
        starts, state["end"] = np.clip(starts[:-1], ends - longest, ends), int(ends[-1])
        parts = np.array([*_parts(measured), *_parts(reconciled), aside])
        moment = int(starts[0])
        while moment < ends[-1]:
            if not (state["open"] and state["open"]["from"] <= moment < state["open"]["until"]):
                self._begin(state, moment, live=live)
            until = state["open"]["until"]
            seconds = np.maximum(np.minimum(ends, until) - np.maximum(starts, moment), 0) / SECOND
            weights = np.tile(seconds, (_SUMS, 1))
            weights[[2, 6]] *= (ends - starts) / SECOND  # noise adds up as a variance
            state["sums"] += np.einsum("kt,kti->ki", weights, parts)
            moment = max(until, int(starts[ends > until].min(initial=ends[-1])))

    def shifts(self, state: Tree) -> list[str]:
        """Return each shift as JSON text, which is cheap to save and to hand on."""
        if not state["open"]:
            return list(state["closed"])
        sums = [[float(f"{x:.12g}") for x in column] for column in state["sums"].T.tolist()]
        return [*state["closed"], json.dumps(state["open"] | {"sums": sums}, separators=(",", ":"))]

    def _begin(self, state: Tree, moment: int, *, live: bool) -> None:
        state["closed"] = self.shifts(state)
        if live:
            most = min(KEPT_DAYS * len(self._shifts or [0]), max(3, KEPT_LINES // len(self.items)))
            del state["closed"][:-most]
        date = to_datetime(moment).astimezone(self._zone).date()
        clocks = [time.fromisoformat(start) for start in self._shifts or ["00:00"]]
        for day in (date - timedelta(1), date, date + timedelta(1)):
            local = [datetime.combine(day + timedelta(c < clocks[0]), c) for c in clocks]
            local.append(local[0] + timedelta(1))
            found = [to_nanoseconds(one.replace(tzinfo=self._zone)) for one in local]
            edges = np.maximum.accumulate(found).tolist()  # a start may fall in a skipped hour
            if moment < edges[-1]:
                break
        place = next(i for i, (_, until) in enumerate(pairwise(edges)) if moment < until)
        state["sums"] = np.zeros_like(state["sums"])
        state["open"] = {
            "day": [day.isoformat(), edges[0], edges[-1]],
            "shift": self._shifts[place] if self._shifts else None,
            "from": edges[place],
            "until": edges[place + 1],
            "items": self.items,
        }


def _parts(estimates: "Estimates") -> list[Floats]:
    known = np.abs(estimates.values) < 1e100
    values, sigmas, standing = (np.where(known & (abs(a) < 1e100), a, 0.0) for a in estimates)
    return [values, known * 1.0, np.maximum(sigmas**2 - standing**2, 0.0), standing]


def _items(sheet: "Flowsheet") -> Iterator[list[Any]]:
    """Yield each variable's kind, name and unit, and the seconds that it is per; 0 for a mean."""
    units = sheet.plant.units
    added = {t for e in sheet.expressions.values() for _, t in terms(e) if isinstance(t, str)}
    for name, tag in sheet.tags.items():
        total = total_unit(name, units) if units[name] or name in added or tag.counter else None
        yield ["stream", name, *total] if total else ["mean", name, units[name], 0.0]
    for name in sheet.inventories:
        yield ["stock", rate_of(name), units[name], 1.0]
    for name, equation in sheet.expressions.items():
        term = leading_term(equation)
        plain = units.get(term, "") if isinstance(term, str) else ""
        yield ["loss", name, *(total_unit(term, units) or (plain, 0.0))]


def accounting_table(shifts: Iterable[str], zone: str) -> Iterator[dict[str, Any]]:
    """Yield the rows of each day, and then those of its shifts. Uncertainties are ± at 95%."""
    records = sorted(map(json.loads, shifts), key=lambda record: (record["day"], record["from"]))
    for (day, start, until), same_day in groupby(records, lambda record: record["day"]):
        parts = list(same_day)
        spans = {(WHOLE_DAY, start, until): parts}
        for part in parts:
            if part["shift"]:
                spans.setdefault((part["shift"], part["from"], part["until"]), []).append(part)
        for (shift, *ends), members in spans.items():
            sums: dict[tuple[Any, ...], Floats] = {}
            for member in members:
                for item, numbers in zip(member["items"], member["sums"], strict=True):
                    sums[tuple(item)] = sums.get(tuple(item), 0.0) + np.array(numbers)
            local = [to_datetime(end).astimezone(ZoneInfo(zone)).isoformat() for end in ends]
            span = [day, shift, *local, _hours((ends[1] - ends[0]) / SECOND)]
            for (kind, name, unit, per), found in sums.items():
                shown = name[len("rate(") : -1] if kind == "stock" else name
                totals = [*_total(found[:4], per), *_total(found[4:8], per)]
                cells = [*span, kind, shown, unit, *totals, *map(_hours, found[[1, 5, 8]])]
                yield dict(zip(COLUMNS, cells, strict=True))


def _total(sums: Floats, per: float) -> list[float | None]:
    amount, seconds, variance, standing = sums.tolist()
    if not seconds:
        return [None, None]
    spread = COVERAGE * np.sqrt(variance + standing**2)
    return [rounded(amount / (per or seconds), 10), rounded(spread / (per or seconds), 4)]


def _hours(seconds: float) -> float:
    return round(float(seconds) * 24 / DAY, 4)
