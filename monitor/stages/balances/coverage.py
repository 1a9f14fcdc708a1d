"""Which balances have been tested, and the alarm for those that have long gone without."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Bools, rounded
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import format_duration
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.stages.verdicts import Finding

UNTESTED = "balances:untested"
PATIENCE = 30  # periods

_COUNT, _WAITED, _STREAK, _USUAL_WAIT = range(4)


class Coverage:
    """Follows the balances that the plant's meters can test, when they all have readings."""

    def __init__(self, sheet: Flowsheet, seconds: float, patience: float | None) -> None:
        self.sheet, self._seconds = sheet, seconds
        self._testable = sheet.testable()
        ages = [(sheet.plant.tags[name].max_age or 0.0) / seconds for name in sheet.tags]
        self._patience = np.full(len(sheet.equations), patience / seconds if patience else PATIENCE)
        self._adapts = patience is None
        if self._adapts and any(ages):
            longest = sheet.members[:, : len(ages)].multiply(np.array(ages)).max(axis=1)
            self._patience = np.maximum(self._patience, longest.toarray().ravel())

    def fresh(self) -> Tree:
        return {"periods": 0, "balances": np.zeros((4, len(self.sheet.equations)), np.int64)}

    def follow(self, state: Tree, tested: Bools, excused: Bools) -> Bools:
        """Take periods, and return for each which balances are overdue.

        A balance is excused while the plant is shut, or a known fault keeps it from being tested.
        """
        kept, overdue = state["balances"], np.zeros(tested.shape, bool)
        state["periods"] += len(tested)
        kept[_COUNT] += tested.sum(axis=0)
        if tested[:, self._testable].all() and not kept[_WAITED].any():
            kept[_STREAK] += len(tested)
            kept[_USUAL_WAIT] *= kept[_STREAK] <= 2
            return overdue
        for t, (done, spared) in enumerate(zip(tested, excused, strict=True)):
            waited = done & (kept[_WAITED] > 0)
            # One that is tested only when an analysis comes may take as long again.
            brief = self._adapts & (kept[_STREAK] <= 2)
            kept[_USUAL_WAIT] = np.where(waited, kept[_WAITED], kept[_USUAL_WAIT]) * brief
            kept[_STREAK] = np.where(waited, 1, kept[_STREAK] + done)
            kept[_WAITED] = np.where(done | ~self._testable, 0, kept[_WAITED] + ~spared)
            overdue[t] = kept[_WAITED] >= np.maximum(self._patience, 2 * kept[_USUAL_WAIT])
        return overdue

    def finding(self, overdue: Bools, missing: Bools) -> Finding:
        sheet = self.sheet
        names = [sheet.equations[i] for i in np.flatnonzero(overdue)]
        absent = [sheet.names[i] for i in np.flatnonzero(missing & sheet.metered)]
        own = set(sheet.members[np.flatnonzero(overdue)].indices.tolist())
        absent = [name for name in absent if sheet.index[name] in own] or absent
        span = format_duration(self._patience[overdue].min() * self._seconds)
        cause = f"There are no readings of {listing(absent, 6)}." if absent else ""
        message = (
            f"{listing(names, 6)} {'have' if names[1:] else 'has'} not been tested for at least "
            f"{span}, so a bias or a leak there would pass unseen. {cause}"
        )
        tags = tuple(name for name in absent if name in sheet.tags)
        noun = "Balances" if names[1:] else "Balance"
        return Finding("data", tags, f"{noun} {message.strip()}", {"balances": names})

    def shares(self, state: Tree) -> Mapping[str, Any]:
        """Return the share of the periods in which each balance was tested."""
        counts = state["balances"][_COUNT]
        return {
            self.sheet.equations[i]: rounded(counts[i] / state["periods"], 4)
            for i in np.flatnonzero(self._testable & (state["periods"] > 0))
        }
