"""From the charts' statistics to one score and verdict for each sample."""

import math

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound
from monitor.core.compiled import bindable

UNKNOWN, NORMAL, ABNORMAL, SURGED = -1, 0, 1, 2

_SURGE = 4.0  # times a chart's recent peak: something new has happened
_FADING = 0.99  # of that peak, each sample


def combining(places: Ints, factors: Floats, joint: int, wait: int, memory: Floats) -> Bound:
    """Return the kernel that takes a table, and says whether all of its samples are normal.

    `places` holds the rows of each chart's statistic and limit, which it multiplies by the chart's
    factor. It writes each sample's largest statistic ÷ limit into the row `joint`, and the code of
    its verdict into the last.

    The verdict is unknown where nothing is over its limit and a chart has no value. An abnormal
    row is `SURGED` if it is the `wait`th since a chart surged. `memory` holds each chart's fading
    peak, and last the rows still to wait.
    """
    return Bound(_combine, places, factors, joint, wait, memory)


@bindable
def _combine(
    places: Ints, factors: Floats, joint: int, wait: int, memory: Floats, table: Floats
) -> bool:
    charts, normal, score, codes = len(factors), True, table[joint], table[-1]
    for row in range(table.shape[1]):
        largest, blind, surging = 0.0, False, False
        for chart in range(charts):
            table[places[chart, 1], row] = limit = table[places[chart, 1], row] * factors[chart]
            ratio, peak = table[places[chart, 0], row] / limit, memory[chart]
            if math.isnan(ratio):
                blind = True
                continue
            largest = max(largest, ratio)
            surging |= ratio > _SURGE * max(peak, 1.0)
            memory[chart] = max(ratio, _FADING * peak)
        if surging and not memory[charts]:
            memory[charts] = wait
        due = memory[charts] == 1
        memory[charts] -= memory[charts] > 0
        if blind and largest <= 1:
            score[row], codes[row] = np.nan, UNKNOWN
        else:
            score[row] = largest
            codes[row] = NORMAL if largest <= 1 else SURGED if due else ABNORMAL
        normal &= codes[row] == NORMAL
    return normal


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
