"""A tag's recent past at every time scale, and the three statistics that test it.

Scale 0 holds the latest samples. A block of each further scale is the median of four blocks of the
scale before, so scale k has blocks of 4**k samples, and a spike reaches none of them. Every scale
keeps its latest 16 blocks. A block with no value is NaN.

At each scale:

    level   the latest three blocks all lie beyond the tag's normal residual
    change  they all lie beyond its own past, about the 12 blocks before them
    swing   of the latest 12 blocks, three rose and three fell by so much
"""

import math

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.compiled import inlined, subroutine

TESTS = ("level", "change", "swing")
LEVEL, CHANGE, SWING, MOVE = range(4)
"""`MOVE` is the change of the reading alone. It is no test, but has a limit like one."""
RESIDUAL, READING, SCATTER = range(3)
"""What a block holds. The scatter is the expected value's, as a multiple of its usual one."""
KEPT = 16
LATEST = 3  # blocks that a test looks at
SWUNG = 12  # blocks in which a swing is sought
BRIEF = 3
"""The scales that a gap in the samples empties."""
AGREEMENT = 0.5
"""The share of a residual's change that the reading itself must have made."""


def empty_blocks(tags: int, scales: int) -> Floats:
    """The last scale is never tested: it is the past of the one before."""
    return np.full((tags, scales + 1, 3, KEPT), np.nan)


@inlined
def block(blocks: Floats, j: int, scale: int, what: int, count: int, age: int) -> float:
    """Return a block of tag `j` after `count` samples. The latest has the age 0."""
    return blocks[j, scale, what, ((count >> 2 * scale) - age) & (KEPT - 1)]  # type: ignore[no-any-return]


@inlined
def extremes(
    blocks: Floats, j: int, scale: int, what: int, count: int, age: int, length: int
) -> tuple[float, float, float, int]:
    """Return the least, the median and the largest of up to four blocks, and how many are known."""
    least, second, third, most, known = np.inf, np.inf, np.inf, -np.inf, 0
    for older in range(age, age + length):
        value = block(blocks, j, scale, what, count, older)
        if not math.isnan(value):
            third = min(third, max(second, value))
            second = min(second, max(least, value))
            least, most, known = min(least, value), max(most, value), known + 1
    if not known:
        return np.nan, np.nan, np.nan, 0
    middle = second if known == 3 else (second + third) / 2 if known == 4 else (least + most) / 2
    return least, middle, most, known


@inlined
def closing(count: int, scales: int) -> int:
    """Return the longest scale whose block ends with sample number `count`, counted from 1."""
    scale = 0
    while scale < scales and not count & (4 ** (scale + 1) - 1):
        scale += 1
    return scale


@subroutine
def add(
    blocks: Floats, j: int, count: int, closed: int, sample: tuple[float, float, float]
) -> None:
    """Take the residual, reading and scatter of sample number `count`."""
    for what in range(3):
        blocks[j, 0, what, count & (KEPT - 1)] = sample[what]
        for scale in range(1, closed + 1):
            middle = extremes(blocks, j, scale - 1, what, count, 0, 4)[1]
            blocks[j, scale, what, (count >> 2 * scale) & (KEPT - 1)] = middle


@subroutine
def forget(blocks: Floats, j: int, count: int, since: int, scales: int) -> None:
    """Empty the blocks of the first scales that hold a sample after number `since`."""
    for scale in range(min(scales, blocks.shape[1])):
        last = count >> 2 * scale
        for number in range(max((since >> 2 * scale) + 1, last - KEPT + 1), last + 1):
            for what in range(3):
                blocks[j, scale, what, number & (KEPT - 1)] = np.nan


@inlined
def past(blocks: Floats, j: int, scale: int, what: int, count: int) -> float:
    """Return the median of what came before the latest three blocks, or NaN."""
    return extremes(blocks, j, scale + 1, what, count, 1, 3)[1]


@inlined
def beyond(least: float, most: float, low: float, high: float) -> float:
    """Return how far a range lies above or below another: 0 if they overlap, or one is NaN."""
    return least - high if least > high else most - low if most < low else 0.0


@subroutine
def swing(blocks: Floats, j: int, scale: int, count: int) -> float:
    """Return the size of the third largest rise or fall, whichever is less."""
    size = np.inf
    for sign in (-1.0, 1.0):
        first = second = third = 0.0
        for age in range(SWUNG - 1):
            move = block(blocks, j, scale, RESIDUAL, count, age)
            move = sign * (move - block(blocks, j, scale, RESIDUAL, count, age + 1))
            if move > third:
                first, second, third = (
                    max(first, move),
                    max(second, min(first, move)),
                    min(second, move),
                )
        size = min(size, third)
    return size


@subroutine
def mean(blocks: Floats, j: int, scale: int, what: int, count: int, length: int) -> float:
    """Return the mean of the latest blocks that are known, or NaN."""
    total, known = 0.0, 0
    for age in range(length):
        value = block(blocks, j, scale, what, count, age)
        if not math.isnan(value):
            total, known = total + value, known + 1
    return total / known if known else np.nan


@subroutine
def change(blocks: Floats, j: int, scale: int, what: int, count: int) -> float:
    """Return how far the latest three blocks all lie beyond the range of their past."""
    least, _, most, _ = extremes(blocks, j, scale, what, count, 0, LATEST)
    if scale:
        low, _, high, _ = extremes(blocks, j, scale + 1, what, count, 1, 3)
    else:  # a step is told from a quick swing best by the very samples before it
        low, _, high, _ = extremes(blocks, j, scale, what, count, LATEST + 2, 4)
    return beyond(least, most, low, high)


@subroutine
def agreed_change(blocks: Floats, j: int, scale: int, count: int, agreement: float) -> float:
    """Return the residual's change, as far as the reading has made that share of it too.

    A tag that stood still is not blamed when one of its predictors jumps.
    """
    size = change(blocks, j, scale, RESIDUAL, count)
    if not (agreement and size):
        return size
    moved = change(blocks, j, scale, READING, count) / agreement
    return beyond(min(size, moved), max(size, moved), 0.0, 0.0)
