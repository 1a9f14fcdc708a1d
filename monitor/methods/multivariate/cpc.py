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
from monitor.core.bound import Bound, relock, unlock
from monitor.core.compiled import bindable, inlined
from monitor.core.lanes import (
    BAND,
    WIDTH,
    aligned,
    band,
    load,
    load_padded,
    sqrt,
    store,
    store_padded,
    total,
    where,
    zeros,
)
from monitor.core.products import TOGETHER

_REFRESH = 20  # windows between recomputations of the sliding sums
_SWAMPED = 1e5  # a row this much larger than those that stay takes the sums' precision with it
_FLAT = 1e-9  # a variance below this share of the mean square is rounding error
# The work space has a table for each row of a group, with a number for each component.
_NEW, _OLD, _SUM, _MEAN, _WEIGHT, _RELATED, _MOVED, _CHANGE = range(8)


class Window(NamedTuple):
    """The latest scores with their sliding sums."""

    scores: Floats
    sums: Floats
    products: Floats
    written: Ints

    @classmethod
    def holding(cls, scores: Floats) -> "Window":
        return cls(scores.copy(), scores.sum(axis=0), scores.T @ scores, np.zeros(1, np.int64))


def sliding(
    window: Window, reference: Floats, eigenvalues: Floats, share: float, limits: Floats
) -> tuple[Window, Bound]:
    """Return a window that goes on from this one, and the kernel that moves it.

    `reference` is (d − 1)·S₀, and `limits[l − 1]` is the limit for l components. The kernel takes
    rows of scores, passing over those of NaN, and the share of each score's variance that the tags
    present supply. Into a third table it writes each row's T², limit and number of components.
    """
    size, products = len(eigenvalues), aligned(window.products)
    work = aligned(np.zeros((TOGETHER * (_CHANGE + 1), size))).reshape(TOGETHER, _CHANGE + 1, -1)
    fixed = aligned(reference), 1 / np.sqrt(eigenvalues), share, limits
    room = np.empty(size), np.empty(TOGETHER, np.int64), work
    kernel = Bound(_slide, *window._replace(products=products), *fixed, *room)
    return window._replace(products=products[:, :size]), kernel


@bindable
def _slide(
    held: Floats,
    sums: Floats,
    products: Floats,
    written: Ints,
    reference: Floats,
    spread: Floats,
    share: float,
    limits: Floats,
    squares: Floats,
    rows: Ints,
    work: Floats,
    scores: Floats,
    supplied: Floats,
    out: Floats,
) -> None:
    length, size = held.shape
    row, thread = 0, unlock(len(scores))
    while row < len(scores):
        for i in range(size):
            squares[i] = products[i, i]
        group = 0
        while row < len(scores) and group < TOGETHER:
            if math.isnan(scores[row, 0]):
                out[0, row] = out[1, row] = out[2, row] = np.nan
                row += 1
                continue
            oldest, due = held[written[0] % length], (written[0] + 1) % (_REFRESH * length) == 0
            anew = due or _is_swamping(oldest, scores[row], squares)
            if anew and group:
                break
            _exchange(oldest, scores[row], sums, squares, work[group])
            if anew:
                _recompute(held, sums, products, squares, work[group])
            _describe(sums, squares, 1 / length, work[group])
            written[0] += 1
            rows[group], group, row = row, group + 1, row + 1
        _move(products, reference, size, work, group)
        for g in range(group):
            at, enough = rows[g], share * _changes(spread, length, work[g])
            t2, chosen, weight = _choose(work[g], spread, enough, scores[at], supplied[at])
            out[0, at], out[2, at] = t2, chosen
            out[1, at] = limits[int(chosen) - 1] * (weight if weight > 1 else 1.0) / chosen
    relock(thread)


@inlined
def _is_swamping(oldest: Floats, newest: Floats, squares: Floats) -> bool:
    swamped = zeros()
    for j in range(0, len(squares), WIDTH):
        new, old = load(newest, j), load(oldest, j)
        swamped += old * old > _SWAMPED * (load(squares, j) + new * new - old * old)
    return bool(total(swamped))


@inlined
def _exchange(oldest: Floats, newest: Floats, sums: Floats, squares: Floats, work: Floats) -> None:
    for j in range(0, len(sums), WIDTH):
        new, old = load(newest, j), load(oldest, j)
        store(oldest, j, new)
        store(sums, j, load(sums, j) + (new - old))
        store(squares, j, load(squares, j) + new * new - old * old)
        store(work, (_NEW, j), new)
        store(work, (_OLD, j), old)


@inlined
def _recompute(held: Floats, sums: Floats, products: Floats, squares: Floats, work: Floats) -> None:
    for i in range(len(sums)):
        for j in range(0, len(sums), WIDTH):
            summed = product = zeros()
            for row in range(len(held)):
                summed += load(held, (row, j))
                product += held[row, i] * load(held, (row, j))
            store(sums, j, summed)
            store(products, (i, j), product)
        squares[i], work[_NEW, i], work[_OLD, i] = products[i, i], 0.0, 0.0


@inlined
def _describe(sums: Floats, squares: Floats, per_row: float, work: Floats) -> None:
    """Write the window's sums and means, and what turns its scatter into correlations."""
    for j in range(0, len(sums), WIDTH):
        square, summed = load(squares, j), load(sums, j)
        scatter = square - summed * summed * per_row
        store(work, (_SUM, j), summed)
        store(work, (_MEAN, j), summed * per_row)
        store(work, (_WEIGHT, j), where(scatter > _FLAT * square, 1.0 / sqrt(scatter), 0.0))
        store(work, (_RELATED, j), zeros())
        store(work, (_MOVED, j), zeros())


@inlined
def _move(products: Floats, reference: Floats, size: int, works: Floats, group: int) -> None:
    """Move the products by each row of a group, and sum its columns' correlations and movement."""
    for top in range(0, size, BAND):
        for j in range(0, size, WIDTH):
            for g in range(group):
                work = works[g]
                new, old, mean = (
                    load_padded(work, (_NEW, j)),
                    load_padded(work, (_OLD, j)),
                    load_padded(work, (_MEAN, j)),
                )
                related, moved = load_padded(work, (_RELATED, j)), load_padded(work, (_MOVED, j))
                for i in band(top, size):
                    product = (
                        load_padded(products, (i, j)) + work[_NEW, i] * new - work[_OLD, i] * old
                    )
                    related += abs(product - work[_SUM, i] * mean) * work[_WEIGHT, i]
                    moved += abs(product - load_padded(reference, (i, j)))
                    store_padded(products, (i, j), product)
                store_padded(work, (_RELATED, j), related)
                store_padded(work, (_MOVED, j), moved)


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
def _choose(
    work: Floats, spread: Floats, enough: float, scores: Floats, supplied: Floats
) -> tuple[float, float, float]:
    """Return T² over the chosen components, their number, and the sum of their supplied shares.

    A component is taken if those that changed more fall short. This beats sorting.
    """
    t2 = present = count = zeros()
    changes = work[_CHANGE]
    for j in range(0, len(spread), WIDTH):
        own, even, odd = load(changes, j), zeros(), zeros()  # two sums, so that neither waits
        for i in range(0, len(spread), 2):
            even = where(changes[i] > own, even + changes[i], even)
            odd = where(changes[i + 1] > own, odd + changes[i + 1], odd)
        taken = (1.0 - (even + odd > enough)) * (load(spread, j) > 0.0)
        score = load(scores, j) * load(spread, j)
        t2 += taken * score * score
        present += taken * load(supplied, j)
        count += taken
    return total(t2), total(count), total(present)
