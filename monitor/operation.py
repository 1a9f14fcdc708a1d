"""Where a stream of samples does not follow on."""

import numpy as np

from monitor.arrays import Ints
from monitor.times import SECOND

GAP = 10  # sample periods; over a shorter step, windows and lags simply carry on


def find_gaps(times: Ints, previous: int | None, period: float | None) -> list[int]:
    """Return the rows that come long after, or long before, the row before them."""
    if period is None:
        return []
    longest = GAP * period * SECOND
    first = [0] if previous is not None and abs(int(times[0]) - previous) > longest else []
    if len(times) < 2:
        return first
    return [*first, *(np.flatnonzero(np.abs(np.diff(times)) > longest) + 1).tolist()]
