"""From the charts' statistics and the tags' to one score and verdict for each sample."""

import math

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound
from monitor.core.compiled import bindable


def combining(places: Ints, factors: Floats, sustained: Floats, joint: int) -> Bound:
    """Return the kernel that takes a table and another of two rows, and scores the samples.

    `places` holds the rows of each chart's statistic and limit, and whether it is a cumulative
    sum. The limit is multiplied by the chart's factor: NaN for a chart with no vote. Each sample's
    largest statistic ÷ limit goes into the row `joint`, and is unknown where nothing is over its
    limit and a chart has no value. The second table receives the same with each limit raised to
    what the chart has `sustained` in normal operation: first of the other charts, then of the sums.
    """
    return Bound(_combine, places, factors, sustained, joint)


@bindable
def _combine(
    places: Ints, factors: Floats, sustained: Floats, joint: int, table: Floats, out: Floats
) -> None:
    for row in range(table.shape[1]):
        largest, blind, out[0, row], out[1, row] = 0.0, False, 0.0, 0.0
        for chart in range(len(factors)):
            table[places[chart, 1], row] = limit = table[places[chart, 1], row] * factors[chart]
            ratio, kind = table[places[chart, 0], row] / limit, places[chart, 2]
            if math.isnan(ratio):
                blind |= not math.isnan(factors[chart])
            else:
                largest = max(largest, ratio)
                out[kind, row] = max(out[kind, row], ratio / sustained[chart])
        table[joint, row] = np.nan if blind and largest <= 1 else largest


def concluding(joint: int, other: int) -> Bound:
    """Return the kernel that takes a table, and says whether any of its samples is abnormal.

    It raises the scores in the row `joint` to those in another, and writes the verdict into the
    last. Both are unknown where one score is unknown and the other is normal.
    """
    return Bound(_conclude, joint, other)


@bindable
def _conclude(joint: int, second: int, table: Floats) -> bool:
    abnormal = False
    for row in range(table.shape[1]):
        one, other = table[joint, row], table[second, row]
        larger = other if other > one or math.isnan(one) else one
        known = larger > 1 or not math.isnan(one + other)
        table[joint, row] = larger if known else np.nan
        table[-1, row] = (1.0 if larger > 1 else 0.0) if known else np.nan
        abnormal |= larger > 1
    return abnormal
