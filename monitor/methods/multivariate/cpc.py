"""Correlative principal components (Tong, Yan and Ma, 2013).

Over a moving window of d rows of scores t, component i has changed by

    ΔT(i) = |mean(t_i)| / √λ_i · ‖r_i‖₁ + ‖(S − S₀)_i‖₁,

where r_i is column i of the window's correlation matrix, S = Σ t t′ / (d − 1), and S₀ is S of
the reference window. T² is taken over the fewest components that hold a share η of the change.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.core.bound import Bound
from monitor.core.compiled import in_place, inlined
from monitor.core.lanes import (
    BAND,
    WIDTH,
    Lanes,
    aligned,
    band,
    load,
    sqrt,
    store,
    total,
    where,
    zeros,
)

_REFRESH = 20  # windows between recomputations of the sliding sums
_SWAMPED = 1e5  # a row this much larger than those that stay takes the sums' precision with it
_FLAT = 1e-9  # a variance below this share of the mean square is rounding error
# The rows of the work space, which hold a number for each component.
_NEW, _OLD, _SQUARES, _MEAN, _WEIGHT, _RELATED, _MOVED, _CHANGE, _SPREAD = range(9)


class Window(NamedTuple):
    """The latest scores with their sliding sums."""

    scores: Floats
    sums: Floats
    products: Floats
    written: Ints

    @classmethod
    def holding(cls, scores: Floats) -> "Window":
        return cls(scores.copy(), scores.sum(axis=0), scores.T @ scores, np.zeros(1, np.int64))


@inlined
def _recompute(held: Floats, sums: Floats, products: Floats, work: Floats) -> None:
    for i in range(len(sums)):
        for j in range(0, len(sums), WIDTH):
            summed = product = zeros()
            for row in range(len(held)):
                summed += load(held, (row, j))
                product += held[row, i] * load(held, (row, j))
            store(sums, j, summed)
            store(products, (i, j), product)
            store(work, (_NEW, j), zeros())
            store(work, (_OLD, j), zeros())
        work[_SQUARES, i] = products[i, i]


@inlined
def _exchange(held: Floats, slot: int, scores: Floats, sums: Floats, work: Floats) -> bool:
    """Put a row in place of the oldest, and say whether that one swamped the rest."""
    swamped = zeros()
    for j in range(0, len(sums), WIDTH):
        new, old = load(scores, j), load(held, (slot, j))
        squares = load(work, (_SQUARES, j)) + new * new - old * old
        swamped += old * old > _SWAMPED * squares
        store(held, (slot, j), new)
        store(sums, j, load(sums, j) + (new - old))
        store(work, (_NEW, j), new)
        store(work, (_OLD, j), old)
        store(work, (_SQUARES, j), squares)
    return bool(total(swamped))


@inlined
def _move(sums: Floats, products: Floats, reference: Floats, per_row: float, work: Floats) -> None:
    """Bring the products up to date, and sum each column's correlations and its movement."""
    size = len(sums)
    for j in range(0, size, WIDTH):
        squares, summed = load(work, (_SQUARES, j)), load(sums, j)
        scatter = squares - summed * summed * per_row
        store(work, (_MEAN, j), summed * per_row)
        store(work, (_WEIGHT, j), where(scatter > _FLAT * squares, 1.0 / sqrt(scatter), 0.0))
    for top in range(0, size, BAND):
        for j in range(0, size, WIDTH):
            new, old, mean = load(work, (_NEW, j)), load(work, (_OLD, j)), load(work, (_MEAN, j))
            related = load(work, (_RELATED, j)) if top else zeros()
            moved = load(work, (_MOVED, j)) if top else zeros()
            for i in band(top, size):
                product = load(products, (i, j)) + work[_NEW, i] * new - work[_OLD, i] * old
                related += abs(product - sums[i] * mean) * work[_WEIGHT, i]
                moved += abs(product - load(reference, (i, j)))
                store(products, (i, j), product)
            store(work, (_RELATED, j), related)
            store(work, (_MOVED, j), moved)


@inlined
def _changes(spread: Floats, length: int, work: Floats) -> float:
    """Work out each component's ΔT, and return their sum."""
    changes = zeros()
    for j in range(0, len(spread), WIDTH):
        related = load(work, (_RELATED, j)) * load(work, (_WEIGHT, j))
        related = where(related > 1.0, related, 1.0)  # a flat component has itself alone
        change = abs(load(work, (_MEAN, j))) * load(spread, j) * related
        change += load(work, (_MOVED, j)) * (1 / (length - 1))
        store(work, (_CHANGE, j), change)
        changes += change
    return float(total(changes))


@inlined
def _chosen(work: Floats, size: int, j: int, enough: float) -> Lanes:
    """Take each component for which those that changed more fall short. This beats sorting."""
    larger, own = zeros(), load(work, (_CHANGE, j))
    for i in range(size):
        larger = where(work[_CHANGE, i] > own, larger + work[_CHANGE, i], larger)
    return 1.0 - (larger > enough)


def sliding(
    window: Window, reference: Floats, eigenvalues: Floats, share: float, limits: Floats
) -> tuple[Window, Bound]:
    """Return a window that goes on from this one, and the kernel that moves it.

    `reference` is (d − 1)·S₀, and `limits[l − 1]` is the limit for l components. The kernel takes
    rows of scores, passing over those of NaN, and the share of each score's variance that the tags
    present supply. Into a third table it writes each row's T², limit and number of components.
    """
    size, products = len(eigenvalues), aligned(window.products)
    work = aligned(np.zeros((_SPREAD + 1, size)))  # all that lies past the last component is 0
    work[_SPREAD, :size] = 1 / np.sqrt(eigenvalues)
    state = window._replace(products=products)
    kernel = Bound(_slide, *state, aligned(reference), share, limits, work)
    return window._replace(products=products[:, :size]), kernel


@in_place
def _slide(
    held: Floats,
    sums: Floats,
    products: Floats,
    written: Ints,
    reference: Floats,
    share: float,
    limits: Floats,
    work: Floats,
    scores: Floats,
    supplied: Floats,
    out: Floats,
) -> None:
    length, size = held.shape
    spread = work[_SPREAD]
    for row in range(len(scores)):
        if math.isnan(scores[row, 0]):
            out[0, row] = out[1, row] = out[2, row] = np.nan
            continue
        for i in range(size):
            work[_SQUARES, i] = products[i, i]
        swamped = _exchange(held, written[0] % length, scores[row], sums, work)
        written[0] += 1
        if swamped or written[0] % (_REFRESH * length) == 0:
            _recompute(held, sums, products, work)
        _move(sums, products, reference, 1 / length, work)
        enough = share * _changes(spread, length, work)
        t2 = present = count = zeros()
        for j in range(0, size, WIDTH):
            taken = _chosen(work, size, j, enough) * (load(spread, j) > 0.0)
            score = load(scores, (row, j)) * load(spread, j)
            t2 += taken * score * score
            present += taken * load(supplied, (row, j))
            count += taken
        chosen, weight = total(count), total(present)
        out[0, row], out[2, row] = total(t2), chosen
        out[1, row] = limits[int(chosen) - 1] * (weight if weight > 1 else 1.0) / chosen
