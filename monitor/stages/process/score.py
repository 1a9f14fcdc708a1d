"""From the charts' ratios to one score and verdict for each sample."""

import math

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import in_place

UNKNOWN, NORMAL, ABNORMAL, SURGED = -1, 0, 1, 2

_SURGE = 4.0  # times a chart's recent peak: something new has happened
_FADING = 0.99  # of that peak, each sample


def combine(ratios: Floats, wait: int, memory: Floats) -> tuple[Floats, Floats]:
    """Return each row's largest statistic ÷ limit, and the code of its verdict.

    The verdict is unknown where nothing is over its limit and a chart has no value. An abnormal
    row is `SURGED` if it is the `wait`th since a chart surged. `memory` holds each chart's fading
    peak, and last the rows still to wait.
    """
    score, codes = np.empty(ratios.shape[1]), np.empty(ratios.shape[1])
    _combine(ratios, wait, memory, score, codes)
    return score, codes


@in_place
def _combine(ratios: Floats, wait: int, memory: Floats, score: Floats, codes: Floats) -> None:
    charts, rows = ratios.shape
    for row in range(rows):
        largest, blind, surging = 0.0, False, False
        for chart in range(charts):
            ratio, peak = float(ratios[chart, row]), float(memory[chart])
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
