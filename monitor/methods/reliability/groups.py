"""Searching groups of up to three faults."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from monitor.core.arrays import Floats

LARGEST_GROUP = 3
MOST_CANDIDATES = 16

Group = tuple[int, ...]


def subsets(count: int, largest: int = LARGEST_GROUP) -> Iterator[Group]:
    for size in range(1, largest + 1):
        yield from combinations(range(count), size)


def normalised(log_weights: Sequence[float] | Floats) -> Floats:
    weights = np.exp(np.asarray(log_weights) - np.max(log_weights))
    return np.asarray(weights / weights.sum())


def known_sizes(singles: Floats, sizes: Floats, overlaps: Floats) -> tuple[Floats, Floats]:
    """Return groups as rows of 0 and 1, the empty one first, and their log odds (eq. 3.7).

    That of a group is the sum of its members' `singles`, less δᵢ·Wᵢⱼ·δⱼ for each pair of them.
    """
    chosen = _memberships(len(singles))
    pairs = np.triu(overlaps * np.outer(sizes, sizes), 1)
    return chosen, chosen @ singles - ((chosen @ pairs) * chosen).sum(axis=1)


@cache
def _memberships(count: int) -> Floats:
    return np.array([[i in group for i in range(count)] for group in [(), *subsets(count)]], float)


def top_quarter(singles: Floats) -> list[int]:
    """Return the candidates of the pruned search (section 5.4), but never fewer than a group."""
    possible = np.flatnonzero(singles > -np.inf)
    count = min(max(-(-len(possible) // 4), LARGEST_GROUP), MOST_CANDIDATES)
    order = np.argsort(-singles[possible].round(6), kind="stable")
    return sorted(possible[order[:count]].tolist())
