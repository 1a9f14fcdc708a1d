"""Which faults explain the evidence, once it is clear that something is wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.solver import standardised
from monitor.methods.balances.suspects import Flag, Suspects
from monitor.methods.reliability.evidence import fault_density
from monitor.methods.reliability.groups import Group, normalised, subsets

CANDIDATES = 7
SURE = 0.9  # the probability that a hypothesis needs to be named at once
PLAUSIBLE = 0.1
FURTHER_FAULT = 0.03  # the odds that one more fault began along with the first
COMPARABLE = 0.15  # of a leak's typical effect; a meter with less is too small to pass for it


class Case(NamedTuple):
    """For each hypothesis, the evidence since one onset."""

    scores: Floats
    information: Floats
    sizes: Floats
    """The size of a typical fault."""
    prior: Floats
    """Its share of all faults."""
    order: Ints
    """The hypotheses that can be seen, the likeliest alone first."""
    reach: Floats
    """The largest z that meters within their accuracy can bring about."""


def identify(case: Case, fit: Fit, suspects: Suspects, *, patient: bool) -> list[Flag]:
    """Return flags for what is sure; if not `patient`, also for the likeliest of the rest.

    Each flag's memory holds the information on its size.
    """
    variables = suspects.variables
    labels = fit.groups[variables[case.order]]
    alike = [case.order[labels == label] for label in list(dict.fromkeys(labels))[:CANDIDATES]]
    heads = [int(members[0]) for members in alike]
    columns = fit.overlaps(variables[heads])[variables]
    scale = np.sqrt(columns[heads].diagonal())
    correlations = columns[heads] / np.outer(scale, scale)
    z = standardised(case.scores, case.information)[heads]
    typical = case.sizes * np.sqrt(case.information)
    chances = unknown_sizes(
        z, correlations, [[(case.prior[h], typical[h]) for h in members] for members in alike]
    )
    chosen = list(max(chances, key=lambda group: round(chances[group], 9)))
    each = [sum(p for group, p in chances.items() if i in group) for i in range(len(heads))]
    rivals = [
        h
        for i, members in enumerate(alike)
        if i not in chosen and each[i] > PLAUSIBLE
        for h in members
    ]
    inverse = np.linalg.inv(correlations[np.ix_(chosen, chosen)])
    flags = []
    for i, joint, variance in zip(chosen, inverse @ z[chosen], inverse.diagonal(), strict=True):
        least = max(3.0, case.reach[heads[i]])
        if (patient and each[i] < SURE) or abs(joint) < least * np.sqrt(variance):
            continue
        members, odds = _ranked(
            alike[i], case.prior, typical, joint, variance, len(suspects.meters)
        )
        size = joint / np.sqrt(case.information[heads[i]])
        sizes = size * columns[members, i] / fit.information[variables[members]]
        flags.append(suspects.flag(members.tolist(), sizes, odds))
        flags[-1]["memory"] = [float(case.information[members[0]] / variance)]
        if each[i] < SURE:
            flags[-1]["rivals"] = [suspects.keys[h] for h in rivals]
            patient = True  # the rest can be judged better with this one set free
    return flags


def _ranked(
    members: Ints, prior: Floats, typical: Floats, z: float, variance: float, meters: int
) -> tuple[Ints, Floats]:
    """Order hypotheses that look alike, by their prior odds and by how usual such a fault is."""
    usual, leak = typical[members], members >= meters
    # Little is known of the sizes of leaks, so size favours one only over far smaller meters.
    largest = usual[~leak].max(initial=0.0)
    usual = np.where(leak & (largest > COMPARABLE * usual), largest, usual)
    odds = np.maximum(prior[members] * [fault_density(z, u, variance) for u in usual], 1e-300)
    rank = np.lexsort((members, -np.log(odds).round(6)))
    return members[rank], odds[rank]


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
