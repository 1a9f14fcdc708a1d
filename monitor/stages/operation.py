"""How a stream of samples falls into stretches: gaps, stops, settling and modes."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints, runs
from monitor.core.errors import listing
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.plant.equations import evaluate, names
from monitor.stages.verdicts import Finding, Verdict

GAP = 10  # sample periods; over a shorter step, windows and lags simply carry on

RUNNING, SETTLING, STOPPED, UNKNOWN = "running", "settling", "stopped", "unknown"


class Stretch(NamedTuple):
    """Rows in one operating state."""

    rows: slice
    state: str
    mode: str
    broken: bool
    """Whether its first row does not follow on from the row before."""


_ONE_MORE = (Stretch(slice(0, 1), RUNNING, "", False),)


class Operation:
    """Follows a unit's operating state. A tag that goes missing leaves the state as it was."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._plain = not (plant.when or plant.mode)
        self._used = {tag: plant.inputs.index(tag) for tag in names(plant.condition)}
        self.state = RUNNING if self._plain else UNKNOWN
        self._longest = GAP * (plant.sample_period or np.inf) * SECOND
        self.mode = ""
        self.last_time: int | None = None
        self._running = self._grade = np.nan
        self._settled_at: int | None = None

    def split(self, samples: Samples) -> Iterable[Stretch]:
        """Cut the next samples, of which there must be some, where anything changes."""
        if len(samples.times) == 1 and self.state == RUNNING and self.last_time is not None:
            time = samples.times.item()
            follows = abs(time - self.last_time) <= self._longest
            if follows and (self._plain or self._is_unchanged(samples)):
                self.last_time = time
                return (
                    _ONE_MORE if self._plain else (Stretch(slice(0, 1), RUNNING, self.mode, False),)
                )
        return self._split(samples)

    def _is_unchanged(self, sample: Samples) -> bool:
        """Whether a running unit's next sample is sure to leave it running in the same mode."""
        if (
            self.plant.mode
            and sample.values.item(sample.tags.index(self.plant.mode)) != self._grade
        ):
            return False
        with np.errstate(all="ignore"):
            columns = {tag: sample.values[0, j] for tag, j in self._used.items()}
            return bool(evaluate(self.plant.condition, columns) == 1)

    def _split(self, samples: Samples) -> Iterator[Stretch]:
        gaps = _find_gaps(samples.times, self.last_time, self._longest)
        self.last_time = int(samples.times[-1])
        if self._plain:
            edges = [0, *filter(None, gaps), len(samples)]
            for start, stop in pairwise(edges):
                yield Stretch(slice(start, stop), RUNNING, "", start > 0 or 0 in gaps)
            return
        running, grade = self._running_by_row(samples), self._grade_by_row(samples)
        after_gaps = np.cumsum(np.isin(np.arange(len(samples)), gaps))
        keys = np.nan_to_num(np.column_stack([running, grade, after_gaps]), nan=-np.inf)
        for start, stop in runs(keys):
            broken = start in gaps
            for rows, state in self._states(
                samples.times, start, stop, running[start], grade[start]
            ):
                mode = self._mode_name(grade[start])
                broken |= (state, mode) != (self.state, self.mode)
                self.state, self.mode = state, mode
                yield Stretch(rows, state, mode, broken)

    def doubts(self, samples: Samples, stretch: Stretch, *, unmodelled: bool) -> list[Verdict]:
        """Say why a unit is not watched, where the reason is not simply that it is stopped."""
        plant, found = self.plant, {}
        if stretch.state == RUNNING:
            if unmodelled:
                message = (
                    f"There is no model for {plant.mode} = {mode_label(plant, stretch.mode)}, so "
                    "the process is not watched. Fit again on history that has this mode."
                )
                found["mode"] = Finding("data", (str(plant.mode),), message)
            return [Verdict(0, found, count=len(samples))]
        tags = (*self._used, *([plant.mode] if plant.mode and stretch.state == UNKNOWN else []))
        message = f"The unit is not watched: its state depends on {listing(tags)}, with no value."
        found["state"] = Finding("data", tags, message)
        blind = np.isnan(samples.select(tags).values.sum(axis=1))
        return [Verdict(a, found if blind[a] else {}, count=b - a) for a, b in runs(blind)]

    def _states(
        self, times: Ints, start: int, stop: int, running: float, grade: float
    ) -> Iterator[tuple[slice, str]]:
        changed = self._running == 0 or (grade != self._grade and not np.isnan(self._grade))
        self._running, self._grade = float(running), float(grade)
        if running != 1 or np.isnan(grade):
            yield slice(start, stop), STOPPED if running == 0 else UNKNOWN
            return
        if changed:
            self._settled_at = int(times[start]) + round(self.plant.settle * SECOND)
        if self._settled_at is not None:
            settled = times[start:stop] >= self._settled_at
            cut = start + int(settled.argmax()) if settled.any() else stop
            if cut > start:
                yield slice(start, cut), SETTLING
            if (start := cut) < stop:
                self._settled_at = None
        if start < stop:
            yield slice(start, stop), RUNNING

    def _running_by_row(self, samples: Samples) -> Floats:
        columns = {tag: samples.values[:, j] for tag, j in self._used.items()}
        with np.errstate(all="ignore"):
            running = np.ones(len(samples)) * evaluate(self.plant.condition, columns)
        for column in columns.values():
            running[np.isnan(column)] = np.nan
        return _held(running, self._running)

    def _grade_by_row(self, samples: Samples) -> Floats:
        if not self.plant.mode:
            return np.zeros(len(samples))
        return _held(samples.values[:, samples.tags.index(self.plant.mode)], self._grade)

    def _mode_name(self, grade: float) -> str:
        return f"{grade + 0.0:.12g}" if self.plant.mode and not np.isnan(grade) else ""

    def save(self) -> Tree:
        return {
            "settings": [self.plant.when, self.plant.mode],
            "last_time": self.last_time,
            "where": [self.state, self.mode, self._running, self._grade, self._settled_at],
        }

    def restore(self, state: Tree) -> None:
        self.last_time = state["last_time"]
        if state["settings"] == [self.plant.when, self.plant.mode]:
            self.state, self.mode, self._running, self._grade, self._settled_at = state["where"]


def mode_label(plant: Plant, mode: str) -> str:
    """Name a mode by the word that the plant file gives for its number, if any."""
    words = plant.tags[plant.mode].states if plant.mode else {}
    return next((word for word, number in words.items() if f"{number:.12g}" == mode), mode)


def _held(column: Floats, before: float) -> Floats:
    padded = np.concatenate([[before], column])
    latest = np.maximum.accumulate(np.where(np.isnan(padded), 0, np.arange(len(padded))))
    return np.asarray(padded[latest][1:])


def _find_gaps(times: Ints, previous: int | None, longest: float) -> list[int]:
    """Return the rows that come long after, or long before, the row before them."""
    first = [0] if previous is not None and abs(int(times[0]) - previous) > longest else []
    if len(times) < 2:
        return first
    return [*first, *(np.flatnonzero(np.abs(np.diff(times)) > longest) + 1).tolist()]
