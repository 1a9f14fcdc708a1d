"""Finding the operating regions of a tag and its predictors, by expectation-maximisation."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats

RIDGE = 1e-4
"""The variance that each tag is taken to have of its own, so that no relation is exact."""

_STEPS = 12
_MOST_ROWS = 2000  # on which the regions are sought
_DOUBT = 2.0  # rows' worth of belief that a region is like the whole history


class Regions(NamedTuple):
    """A mixture of normal distributions."""

    weights: Floats
    means: Floats
    covariances: Floats


def memberships(table: Floats, count: int) -> Floats:
    """Return the share of each row that belongs to each of `count` regions."""
    if count == 1:
        return np.ones((1, len(table)))
    some = table[:: -(-len(table) // _MOST_ROWS)]
    shares = _divided(some, count)
    for _ in range(_STEPS):
        shares = _shares(some, regions_of(some, shares))
    return _shares(table, regions_of(some, shares))


def regions_of(table: Floats, shares: Floats) -> Regions:
    """Return the regions' moments, leaving out those that have next to no rows."""
    rows = shares.sum(axis=1)
    shares, rows = shares[rows >= min(1.0, rows.max())], rows[rows >= min(1.0, rows.max())]
    means = shares @ table / rows[:, None]
    centred = table - means[:, None]
    sums = (centred * shares[..., None]).transpose(0, 2, 1) @ centred
    pooled = sums.sum(axis=0) / rows.sum()
    doubt = _DOUBT * table.shape[1]
    covariances = (sums + doubt * pooled) / (rows + doubt)[:, None, None]
    return Regions(rows / rows.sum(), means, covariances + RIDGE * np.eye(table.shape[1]))


def _divided(table: Floats, count: int) -> Floats:
    """Halve the part that scatters most, along its longest axis, until there are enough parts."""
    parts = [np.arange(len(table))]
    while len(parts) < count:
        rows = parts.pop(int(np.argmax([table[one].var(axis=0).sum() * len(one) for one in parts])))
        centred = table[rows] - table[rows].mean(axis=0)
        side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        if side.all() or not side.any():
            parts.append(rows)
            break
        parts += [rows[side], rows[~side]]
    shares = np.zeros((len(parts), len(table)))
    for share, rows in zip(shares, parts, strict=True):
        share[rows] = 1.0
    return shares


def _shares(table: Floats, regions: Regions) -> Floats:
    whitening = np.linalg.inv(np.linalg.cholesky(regions.covariances))
    scores = (table - regions.means[:, None]) @ whitening.transpose(0, 2, 1)
    heights = np.log(regions.weights) + np.log(np.diagonal(whitening, 0, 1, 2)).sum(axis=1)
    logs = heights[:, None] - np.einsum("kra,kra->kr", scores, scores) / 2
    shares = np.exp(np.maximum(logs - logs.max(axis=0), -50.0))
    return np.asarray(shares / shares.sum(axis=0))
