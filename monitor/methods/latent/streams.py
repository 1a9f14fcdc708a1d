"""A soft sensor's two streams: inputs with their past, and laboratory values that come late.

Fitting and running share these kernels, so that both see the same rows.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.compiled import kernel
from monitor.methods.multivariate.missing import dot, fill, scale_row, solve_lower

EVERY, SPARSE, HELD = range(3)
"""How a column holds laboratory values: each is new; between them it is empty; or it repeats."""

NEVER = np.iinfo(np.int64).min
_SLOTS = 500  # a longer delay is kept at a coarser step, so that the state stays small


class Inputs(NamedTuple):
    """The tags that a soft sensor reads, and how to fill in those that are missing."""

    columns: Ints
    mean: Floats
    scale: Floats
    precision: Floats
    lags: Ints
    gap: int
    """The nanoseconds without inputs after which the lags start afresh."""


class Timing(NamedTuple):
    """When laboratory values come. Time is cut into slots, by which a value finds its sample."""

    layout: int
    step: int
    """The nanoseconds in a slot."""
    delay: int
    """In slots."""

    @classmethod
    def of(cls, layout: int, period: int, delay: int) -> "Timing":
        step = max(period, -(-delay // _SLOTS), 1)
        return cls(layout, step, round(delay / step))

    def no_slots(self) -> Ints:
        return np.full(self.delay + 3, NEVER)


class Past(NamedTuple):
    """The latest rows of inputs."""

    rows: Floats
    clock: Ints
    """How many rows have followed each other, and the time of the last."""

    @classmethod
    def empty(cls, inputs: Inputs) -> "Past":
        return cls(np.zeros((inputs.lags.max() + 1, len(inputs.columns))), np.zeros(2, np.int64))


def layout_of(column: Floats) -> int:
    """Tell from history how a column holds its laboratory values."""
    present = ~np.isnan(column)
    repeats = (column[1:] == column[:-1]).sum()
    if repeats >= 0.4 * present.sum():
        return HELD
    return EVERY if present.mean() > 0.6 else SPARSE


def nothing_seen() -> Floats:
    """Return the state of `arrivals`: the value to compare with, and whether a row has come."""
    return np.array([np.nan, 0.0])


@kernel
def arrivals(column: Floats, layout: int, seen: Floats) -> Bools:
    """Mark the rows at which a new laboratory value comes."""
    new = np.zeros(len(column), np.bool_)
    for row, value in enumerate(column):
        if not np.isnan(value):
            # A value that is already held when the stream starts is of unknown age.
            new[row] = layout == EVERY or (value != seen[0] and (layout == SPARSE or seen[1] > 0))
        if layout != HELD or not np.isnan(value):
            seen[0] = value
        seen[1] = 1.0
    return new


@kernel
def slot_of(time: int, timing: Timing) -> int:
    return (time + timing.step // 2) // timing.step


@kernel
def recall(slots: Ints, time: int, timing: Timing) -> int:
    """Return where the sample is kept whose laboratory value comes at `time`, or −1."""
    wanted = slot_of(time, timing) - timing.delay
    for slot in (wanted, wanted - 1):
        if slots[slot % len(slots)] == slot:
            return slot % len(slots)
    return -1


@kernel
def keep(slots: Ints, time: int, timing: Timing) -> int:
    """Return where to keep the sample of `time`."""
    slot = slot_of(time, timing)
    slots[slot % len(slots)] = slot
    return slot % len(slots)


@kernel
def pair(times: Ints, usable: Bools, new: Bools, timing: Timing, slots: Ints) -> Ints:
    """Return for each new laboratory value the row of its sample, or −1."""
    rows, found, count = np.zeros(len(slots), np.int64), np.empty(new.sum(), np.int64), 0
    for row in range(len(times)):
        if usable[row]:
            rows[keep(slots, times[row], timing)] = row
        if new[row]:
            place = recall(slots, times[row], timing)
            found[count] = rows[place] if place >= 0 else -1
            count += 1
    return found


def usable_rows(values: Floats, inputs: Inputs) -> Bools:
    """Mark the rows that `advance` takes."""
    return np.asarray(2 * np.isnan(values)[:, inputs.columns].sum(axis=1) <= len(inputs.columns))


@kernel
def advance(
    row: Floats, time: int, inputs: Inputs, past: Past, gains: Floats, absent: Ints
) -> float:
    """Add a row to the past. Return the variance that filling it in adds to `gains` @ row.

    With more than half of the inputs missing the row is passed over, and the result is NaN.
    """
    size, variance = len(inputs.columns), 0.0
    if past.clock[0] and abs(time - past.clock[1]) > inputs.gap:
        past.clock[0] = 0
    count = 0
    for column in inputs.columns:
        count += np.isnan(row[column])
    if 2 * count > size:
        return np.nan
    latest = past.rows[past.clock[0] % len(past.rows)]
    scale_row(row, inputs.columns, inputs.mean, inputs.scale, latest, absent)
    if count:
        lower = fill(latest, inputs.precision, absent[:count])
        picked = np.empty(count)
        for k in range(count):
            picked[k] = gains[absent[k]]
        solve_lower(lower, picked)
        variance = dot(picked, picked)
    for j in range(size):
        latest[j] = inputs.mean[j] + inputs.scale[j] * latest[j]
    past.clock[0] += 1
    past.clock[1] = time
    return variance


@kernel
def gather(past: Past, lags: Ints, out: Floats) -> None:
    """Write the inputs at each lag into `out`. The first row stands in for those before it."""
    size = past.rows.shape[1]
    for i, lag in enumerate(lags):
        source = past.rows[max(past.clock[0] - 1 - lag, 0) % len(past.rows)]
        for j in range(size):
            out[i * size + j] = source[j]


@kernel
def lagged_rows(values: Floats, times: Ints, inputs: Inputs, past: Past, wanted: Ints) -> Floats:
    """Return what `gather` gives at the `wanted` rows, which are usable and in rising order."""
    size, done = len(inputs.columns), 0
    out = np.empty((len(wanted), size * len(inputs.lags)))
    gains, absent = np.zeros(size), np.empty(size, np.int64)
    for row in range(len(values)):
        if done < len(wanted):
            advance(values[row], times[row], inputs, past, gains, absent)
        while done < len(wanted) and wanted[done] == row:
            gather(past, inputs.lags, out[done])
            done += 1
    return out
