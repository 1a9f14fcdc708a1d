"""Aids for reading an alarm: which few tags tell most, and which tell nothing (Höskuldsson)."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.latent.decomposition import decompose, selection

_SMALLEST_UNIQUE = 0.05  # of a tag's variance; less would make J hang on the near-exact relations


class Simplified(NamedTuple):
    """Loadings with many zeros, one component a column."""

    loadings: Floats
    divergence: float
    """n·J from the full loadings."""
    limit: float


def principal_variables(correlation: Floats, most: int) -> tuple[Ints, Floats]:
    """Select the tags with the largest x′XX′x. Return them, and the share explained so far."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))).T  # any X with X′X the same serves
    found = decompose(root, root, most, selection)
    explained = np.cumsum(found.scalings * (found.loadings**2).sum(axis=1)) / np.trace(correlation)
    return found.weights.argmax(axis=1), explained


def common_loadings(correlation: Floats, rows: int, most: int) -> Floats:
    """Return P, one component a column, of the components that stand out from chance.

    A tag that is related to no other has an eigenvalue of 1 to itself, and chance spreads such
    eigenvalues up to (1 + √(K/N))².
    """
    eigenvalues, vectors = np.linalg.eigh(correlation)
    edge = (1 + np.sqrt(len(eigenvalues) / rows)) ** 2
    count = int(np.clip((eigenvalues > edge).sum(), 1, most))
    loadings = (vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))[:, : -count - 1 : -1]
    return np.asarray(loadings * np.sign(loadings[np.abs(loadings).argmax(axis=0), range(count)]))


def chance_share(components: int, rows: int) -> float:
    """Return the x′TT′x / x′x that one tag in a hundred has when it is unrelated to the scores."""
    return float(scipy.special.betaincinv(components / 2, max(rows - components - 1, 1) / 2, 0.99))


def simplify(loadings: Floats, rows: int) -> Simplified:
    """Keep as few of the largest loadings as `rows` samples could not tell from all of them.

    Σ = PP′ + Ψ and A = QQ′ + Ψ are compared, with Ψ each tag's own variance, which gives both full
    rank. The entries of Q that are kept are estimated afresh, by making J as small as possible.
    """
    own = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1, keepdims=True), _SMALLEST_UNIQUE))
    full, sizes = loadings / own, np.abs(loadings)
    first = scipy.optimize.linear_sum_assignment(sizes, maximize=True)  # a different tag for each
    sizes[first] = np.inf
    ranks = np.argsort(np.argsort(-sizes, axis=None, kind="stable")).reshape(sizes.shape)
    best, low, high = Simplified(loadings, 0.0, 0.0), loadings.shape[1], loadings.size
    while low < high:
        kept = (low + high) // 2
        sparse, divergence = _closest(full, ranks < kept)
        limit = float(scipy.special.chdtri(loadings.size - kept, 0.5))
        if rows * divergence <= limit:
            best, high = Simplified(sparse * own, rows * divergence, limit), kept
        else:
            low = kept + 1
    return best


def _closest(full: Floats, kept: Bools) -> tuple[Floats, float]:
    """Minimise J between I + PP′ and I + QQ′ over the kept entries of Q."""
    sparse = np.zeros_like(full)
    full_part = _inverse_part(full)

    def divergence(entries: Floats) -> tuple[float, Floats]:
        sparse[kept] = entries
        part = _inverse_part(sparse)
        across, back = sparse - full_part @ (full.T @ sparse), full - part @ (sparse.T @ full)
        total = (sparse * (across - part)).sum() + (full * (back - full_part)).sum()
        # (Σ⁻¹ − A⁻¹ΣA⁻¹)Q, which is the paper's (15) with (16) put in.
        slope = across - (part - part @ (sparse.T @ part)) - back @ (full.T @ part)
        return float(total) / 2, slope[kept]

    found = scipy.optimize.minimize(divergence, full[kept], jac=True, method="L-BFGS-B")
    return sparse, max(divergence(found.x)[0], 0.0)


def _inverse_part(loadings: Floats) -> Floats:
    """Return M = (I + PP′)⁻¹P, with which (I + PP′)⁻¹ = I − MP′."""
    return loadings @ np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ loadings)
