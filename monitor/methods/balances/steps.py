"""Totalisers and levels that stand still between steps: a pulse a tonne, or a reading at times."""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.compiled import kernel

FIRST_WAIT = 60  # samples in which one that has not yet moved may only be slow
FLOWING = 3  # rises in a row, after which a standstill was a stop and no wait for a step
FADING = 0.8  # so that one small step, as where a level turns, is not taken for the usual
ENDS = (2 / 12) ** 0.5  # of a step: the error of a period's count, from its two ends

_WAITED, _WAIT, _STEP, _RISES = range(KEPT := 4)


@kernel
def follow_steps(
    values: Floats, columns: Ints, filled: int, period: int, kept: Floats
) -> tuple[Floats, Floats]:
    """Return by period the error that steps give one sample's rate, and the rate that they imply.

    `values` are the sizes of the moves. Both results are 0 for a tag that moves with every sample,
    or whose next step is overdue.
    """
    errors, rates = np.zeros((2, (filled + len(values)) // period, len(columns)))
    for j in range(len(columns)):
        own = kept[:, j]
        for row in range(len(values)):
            rate = values[row, columns[j]]
            if rate == 0:
                own[_WAITED] += 1
            elif rate > 0:
                own[_RISES] = 1 if own[_WAITED] else own[_RISES] + 1
                if own[_WAITED]:  # the first wait was seen only in part
                    own[_WAIT] = own[_WAITED] if own[_STEP] else max(own[_WAITED], FIRST_WAIT / 2)
                    own[_STEP], own[_WAITED] = max(rate, FADING * own[_STEP]), 0
                elif own[_RISES] >= FLOWING:
                    own[_STEP] = own[_WAIT] = 0
            if (filled + row + 1) % period == 0:
                t = (filled + row) // period
                if not own[_RISES] and 0 < own[_WAITED] <= FIRST_WAIT:
                    errors[t, j] = np.inf
                elif own[_WAITED] <= 2 * own[_WAIT] + 2:
                    errors[t, j], rates[t, j] = ENDS * own[_STEP], own[_STEP] / (own[_WAIT] + 1)
    return errors, rates
