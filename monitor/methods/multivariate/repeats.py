"""What each tag did in the history, as far as the checks on it alone need to know."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints

_FEWEST_CHANGES = 20  # a tag with fewer in its history is a setpoint, or too slow to judge
_EDGE = 0.1  # of a tag's span, at either end
_ABSURD = 1000  # times that span, and ten times the largest reading
_STOPS = (0.0, 100.0)  # of pumps and valves
_DEAD = 0.05  # of the rows, and at least 100, for which a lively tag held one value
_SPELLS = 3  # more of those are how the tag behaves
_IRREGULAR = 4  # further patience with a tag that rests for times of all lengths


class Usual(NamedTuple):
    """Runs are the longest, in samples."""

    repeats: float = np.inf
    resting: float = np.inf
    silences: float = 0.0
    lowest: float = np.nan
    highest: float = np.nan
    floor: float = -np.inf
    ceiling: float = np.inf
    noise: float = 0.0
    reach: float = np.nan
    """How far beyond its span a reading can no longer be the plant's doing."""
    low_stop: float = np.nan
    high_stop: float = np.nan
    constant: float = np.nan


def describe_tag(column: Floats) -> tuple[Usual, int]:
    """Return what is usual for a tag, and for how many samples its sensor seems to have died."""
    missing = np.isnan(column)
    present = column[~missing]
    if len(present) < 2:
        return Usual(silences=np.inf), 0
    lengths = run_lengths(present[1:] != present[:-1])
    if len(lengths) == 1:
        return Usual(
            silences=_longest(missing), lowest=present[0], highest=present[0], constant=present[0]
        ), 0
    dead, extremes = _dead_runs(lengths), (present.min(), present.max())
    died_at = present[np.cumsum(lengths) - 1][dead]
    present, lengths = present[np.repeat(~dead, lengths)], lengths[~dead]
    lowest, low, high, highest = np.quantile(present, [0.002, 0.4, 0.6, 0.998], method="nearest")
    # An end of its span is a resting place, unless that is where the tag mostly is.
    span = highest - lowest
    floor = lowest + _EDGE * span if lowest + _EDGE * span < high else -np.inf
    ceiling = highest - _EDGE * span if highest - _EDGE * span > low else np.inf
    resting = max(_longest(present <= floor), _longest(present >= ceiling))
    held = present[np.cumsum(lengths) - 1]
    longest = _patience(present, lengths[(floor < held) & (held < ceiling)])
    if len(lengths) <= _FEWEST_CHANGES:
        longest = np.inf
    noise = float(np.median(np.abs(np.diff(present))))  # 0.95 sigma
    reach = max(_ABSURD * span, 10 * np.abs(present).max()) if span else np.nan
    ends = zip(extremes, _STOPS, strict=True)
    stops = (
        end if end in died_at else _stop(end, usual, span, lengths[held == end])
        for end, usual in ends
    )
    runs = longest, max(longest, resting), _longest(missing)
    return Usual(*runs, lowest, highest, floor, ceiling, noise, reach, *stops), len(
        column
    ) - missing.sum() - len(present)


def _dead_runs(lengths: Ints) -> Bools:
    """Find the few long runs of a tag that otherwise changes with nearly every reading."""
    long = lengths >= max(100, _DEAD * lengths.sum())
    others = lengths[~long]
    lively = len(others) > _FEWEST_CHANGES and np.median(others) == 1
    return np.asarray(long & (lively and long.sum() <= _SPELLS))


def _patience(values: Floats, lengths: Ints) -> float:
    """Return the longest run to expect, from those that the history had."""
    longest = float(lengths.max(initial=1))
    # A coarsely rounded tag or a setpoint rests irregularly, where an analyser keeps its cycle.
    if (
        len(lengths)
        and lengths.sum() > 1.2 * len(lengths)
        and longest > _IRREGULAR * np.median(lengths)
    ):
        longest *= _IRREGULAR
    # A historian draws straight lines between the values that it kept, and a level one repeats.
    slopes = np.diff(values)
    straight = (np.abs(np.diff(slopes)) <= 0.05 * np.abs(slopes[1:])) & (slopes[1:] != 0)
    return max(longest, _longest(straight)) if len(straight) and straight.mean() > 0.5 else longest


def _stop(end: float, usual: float, span: float, lengths: Ints) -> float:
    """Return an end of a tag's range if it rested there, or else a usual stop if that is near."""
    if (lengths >= 3).sum() >= 2:
        return end
    return usual if abs(usual - end) <= span / 2 else np.nan


def _longest(flags: Bools) -> int:
    return int(run_lengths(flags[1:] != flags[:-1])[int(not flags[0]) :: 2].max(initial=0))


def run_lengths(changes: Bools) -> Ints:
    """Return the lengths of the runs into which changes between neighbours cut a series.

    >>> run_lengths(np.array([False, True, True])).tolist()
    [2, 1, 1]
    """
    return np.diff(np.flatnonzero(np.concatenate([[True], changes, [True]])))
