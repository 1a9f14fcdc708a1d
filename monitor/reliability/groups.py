"""Which group of up to three faults explains the evidence."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from monitor.arrays import Floats
from monitor.reliability.evidence import fault_density

LARGEST_GROUP = 3
MOST_CANDIDATES = 16
FURTHER_FAULT = 0.03  # the odds that one more fault began along with the first

Group = tuple[int, ...]


def subsets(count: int, largest: int = LARGEST_GROUP) -> Iterator[Group]:
    for size in range(1, largest + 1):
        yield from combinations(range(count), size)


def normalised(log_weights: Sequence[float] | Floats) -> Floats:
    weights = np.exp(np.asarray(log_weights) - np.max(log_weights))
    return np.asarray(weights / weights.sum())


def unknown_sizes(
    z: Floats, correlations: Floats, members: Sequence[Sequence[tuple[float, float]]]
) -> dict[Group, float]:
    """Return the probability of each group of candidates, given that there is a fault.

    A candidate stands for hypotheses that look alike, each with its share of all faults and its
    typical z. Each fault's size is integrated out as if the others' were known only roughly.
    """
    weights = {}
    for group in subsets(len(z)):
        overlap = correlations[np.ix_(group, group)]
        if (volume := np.linalg.det(overlap)) < 1e-9:
            continue
        inverse = np.linalg.inv(overlap)
        sizes = inverse @ z[list(group)]
        densities = [
            sum(share * fault_density(size, typical, variance) for share, typical in members[i])
            for i, size, variance in zip(group, sizes, inverse.diagonal(), strict=True)
        ]
        # Balances are never exact, so a huge statistic does not get to split hairs.
        fit = sizes @ z[list(group)] / 2 / max(1.0, np.abs(z).max() / 100) ** 2
        prior = (len(group) - 1) * np.log(FURTHER_FAULT) - np.log(volume) / 2
        weights[group] = fit + prior + np.log(np.maximum(densities, 1e-300)).sum()
    return dict(zip(weights, normalised(list(weights.values())).tolist(), strict=True))


def known_sizes(singles: Floats, sizes: Floats, overlaps: Floats) -> tuple[list[Group], Floats]:
    """Return groups, the empty one first, with their log posterior odds (eq. 3.7).

    That of a group is the sum of its members' `singles`, less δᵢ·Wᵢⱼ·δⱼ for each pair of them.
    """
    groups = [(), *subsets(len(singles))]
    chosen = np.zeros((len(groups), len(singles)))
    chosen[[i for i, group in enumerate(groups) for _ in group], [j for g in groups for j in g]] = 1
    pairs = np.triu(overlaps * np.outer(sizes, sizes), 1)
    return groups, chosen @ singles - ((chosen @ pairs) * chosen).sum(axis=1)


def top_quarter(singles: Floats) -> list[int]:
    """Return the candidates of the pruned search (section 5.4), but never fewer than a group."""
    possible = np.flatnonzero(singles > -np.inf)
    count = min(max(-(-len(possible) // 4), LARGEST_GROUP), MOST_CANDIDATES)
    order = np.argsort(-singles[possible].round(6), kind="stable")
    return sorted(possible[order[:count]].tolist())
