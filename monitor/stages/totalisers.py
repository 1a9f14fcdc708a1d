"""Totalisers, which every stage reads as their rate per hour."""

import re
from dataclasses import replace

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.errors import SettingError, listing
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.plant.engineering_units import amount_of
from monitor.plant.equations import inventories, names

HOUR = 3600 * SECOND
LEAP = 1000.0  # times the last rate; a count that rises faster was set by hand
FEWEST_RISES = 30

_ROLLOVERS = np.array([*(10.0**n for n in range(2, 16)), *(2.0**n for n in (15, 16, 24, 31, 32))])
_NEVER_COUNTED = re.compile(r"°|%|deg|bar|psi|pa\b|rpm|hz|^[CFKAV]$", re.IGNORECASE)


class Totalisers:
    """Turns counts into rates. The first count, and the one after a reset, give no rate."""

    def __init__(self, plant: Plant) -> None:
        self._columns = {tag: j for j, tag in enumerate(plant.inputs) if plant.tags[tag].counter}
        self.state: Tree = {}
        """By tag: the last count and its time, the last rate above 0, and the count last lost."""

    def restore(self, state: Tree) -> None:
        self.state = {tag: kept for tag, kept in state.items() if tag in self._columns}

    def rates(self, samples: Samples) -> Samples:
        """Take the next samples, which have a column for each of the plant's inputs."""
        if not self._columns:
            return samples
        values = samples.values.copy()
        for tag, j in self._columns.items():
            rows = np.flatnonzero(np.abs(values[:, j]) < 1e50)
            counts, values[:, j] = values[rows, j], np.nan
            if len(rows):
                values[rows, j] = self._follow(tag, counts, samples.times[rows])
        return replace(samples, values=values)

    def _follow(self, tag: str, counts: Floats, times: Ints) -> Floats:
        last, time, usual, lost = self.state.get(tag, (np.nan, int(times[0]), np.nan, np.nan))
        before, hours = np.append(last, counts[:-1]), np.diff(times, prepend=time) / HOUR
        rates = (counts - before) / np.where(hours > 0, hours, np.nan)
        moving = np.append(usual, rates)
        latest = np.maximum.accumulate(np.where(moving > 0, np.arange(len(moving)), 0))
        recent = moving[latest]
        leaps = rates > LEAP * recent[:-1]
        for row in np.flatnonzero((rates < 0) | ((rates > 0) & (counts > 2 * before))).tolist():
            if rates[row] < 0:
                step = _rolled_over(before[row], counts[row], recent[row] * hours[row])
                rates[row], lost = step / hours[row], float(before[row])
            elif counts[row] >= lost > 4 * (recent[row] * hours[row]):  # back from a dropout
                rates[row] = lost = np.nan
        rates[leaps] = np.nan
        self.state[tag] = [float(counts[-1]), int(times[-1]), float(recent[-1]), lost]
        return np.asarray(rates)


def _rolled_over(before: float, count: float, usual: float) -> float:
    """Return the step, if a round limit makes it about the usual one. Else it was a reset: NaN."""
    steps = np.concatenate([_ROLLOVERS, 2 * _ROLLOVERS[-5:]]) - before + count
    fitting = steps[(np.abs(steps - usual) < usual / 2) & (steps >= count)]
    return float(fitting[0]) if len(fitting) else np.nan


def recognise(plant: Plant, samples: Samples) -> tuple[Plant, Samples, list[str]]:
    """Return the plant with undeclared totalisers marked, the history as rates, and warnings."""
    levels = {*names(plant.condition), plant.mode}
    levels.update(tag for sides in plant.equations.values() for tag in inventories(*sides))
    found = [
        name
        for name, column in zip(plant.inputs, samples.values.T, strict=True)
        if (tag := plant.tags[name]).counter is None
        and name not in levels
        and not (tag.range or tag.states or tag.max is not None)
        and not (amount_of(tag.unit) or _NEVER_COUNTED.search(tag.unit))
        and _counts(column)
    ]
    warnings = []
    if found:
        plant = _marked(plant, found)
        warnings.append(
            f"Taken for totalisers, since they only ever count up: {listing(found)}. Each is read "
            "as its rate per hour. Set `counter = true` on the tag to confirm it, or `false` if "
            "it is a level."
        )
    return plant, Totalisers(plant).rates(samples), warnings


def as_fitted(plant: Plant, fitted: Plant) -> Plant:
    """Read as totalisers the tags that a model took for them, and refuse a contradiction."""
    shared = [name for name in plant.inputs if name in fitted.tags]
    for name in shared:
        if (given := plant.tags[name].counter) not in (None, bool(fitted.tags[name].counter)):
            raise SettingError(
                ["tags", name, "counter"],
                f"It is {str(given).lower()}, but the model was fitted on this tag's "
                f"{'level' if given else 'rate'}. Run `plantwatch fit` again with this plant file.",
            )
    found = [name for name in shared if fitted.tags[name].counter and not plant.tags[name].counter]
    return _marked(plant, found) if found else plant


def _marked(plant: Plant, counters: list[str]) -> Plant:
    tags = plant.table()["tags"]
    return plant.changed(tags=tags | {name: tags[name] | {"counter": True} for name in counters})


def _counts(column: Floats) -> bool:
    """Whether a tag rises all through its history, and falls only seldom and to about zero."""
    counts = column[np.abs(column) < 1e50]
    steps = np.diff(counts)
    rises, falls = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    if len(rises) < max(FEWEST_RISES, 20 * len(falls)) or counts.min() < 0:
        return False
    spread = rises[-1] - rises[0] > len(steps) / 2
    return bool(spread and (counts[falls + 1] <= 0.1 * counts[falls]).all())
