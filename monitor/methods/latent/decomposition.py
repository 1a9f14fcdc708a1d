"""One algorithm that decomposes X and its generalised inverse together (Höskuldsson).

Each step takes a weight vector w. With X reduced by the earlier steps, t = Xw, d = 1 / t′t,
p = X′t and q = Y′t, and r is the vector that gives the same t from the unreduced X. Then

    X = Σ d t p′,    X⁺ = Σ d r t′,    B = Σ d r q′.

The choice of w makes it PLS, principal component regression or variable selection. Neither X′X
nor the reduced X is ever formed, so a step costs a few passes over X, tall or wide.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from monitor.core.arrays import Floats, Ints

_SPENT = 1e-12  # a share of a sum of squares that is only rounding error


class Decomposition:
    """The components so far, one a row. X and Y are taken as they are: centre them first."""

    def __init__(self, x: Floats, y: Floats, most: int) -> None:
        self.x, self.y = x, y
        self.count = 0
        self.covariance = x.T @ y
        """U = X′Y of the reduced X."""
        self.squares: Floats = np.einsum("ij,ij->j", x, x)
        self.remaining = self.squares.copy()
        """The sum of squares of each column of the reduced X."""
        self._first_covariance = float(np.linalg.norm(self.covariance))
        self._scores, self._scalings = np.empty((most, len(x))), np.empty(most)
        self._weights, self._rotation, self._loadings = np.empty((3, most, x.shape[1]))
        self._y_loadings = np.empty((most, y.shape[1]))

    @property
    def weights(self) -> Floats:
        return self._weights[: self.count]

    @property
    def scores(self) -> Floats:
        return self._scores[: self.count]

    @property
    def scalings(self) -> Floats:
        return self._scalings[: self.count]

    @property
    def rotation(self) -> Floats:
        return self._rotation[: self.count]

    @property
    def loadings(self) -> Floats:
        return self._loadings[: self.count]

    @property
    def y_loadings(self) -> Floats:
        return self._y_loadings[: self.count]

    @cached_property
    def principal_axes(self) -> Floats:
        return np.linalg.svd(self.x, full_matrices=False)[2]

    def coefficients(self, count: int | None = None) -> Floats:
        """Return B from the first `count` components."""
        return (self.rotation.T * self.scalings)[:, :count] @ self.y_loadings[:count]

    def inverse(self) -> Floats:
        return (self.rotation.T * self.scalings) @ self.scores

    def unreduced(self, weight: Floats) -> Floats:
        """Return r, with which X gives what the reduced X gives with w."""
        return weight - (self.scalings * (self.loadings @ weight)) @ self.rotation

    def add(self, weight: Floats) -> bool:
        """Take a component, unless nothing of X is left in that direction."""
        if not (length := np.linalg.norm(weight)):
            return False
        weight = weight / length
        rotation = self.unreduced(weight)
        score = self.x @ rotation
        overlap = self.scalings * (self.scores @ score)  # rounding would build up without this
        score -= overlap @ self.scores
        rotation -= overlap @ self.rotation
        size = score @ score
        if size <= _SPENT**1.5 * (rotation**2 @ self.squares):
            return False
        a, loading, y_loading = self.count, score @ self.x, score @ self.y
        self._weights[a], self._rotation[a], self._scores[a] = weight, rotation, score
        self._loadings[a], self._y_loadings[a], self._scalings[a] = loading, y_loading, 1 / size
        self.covariance -= np.outer(loading / size, y_loading)
        self.remaining -= loading**2 / size
        self.count += 1
        return True

    def share_left(self) -> Floats:
        """Return the share of each column that no component holds; 0 if only rounding is left."""
        share = self.remaining / np.where(self.squares > 0, self.squares, 1.0)
        return np.where(share > _SPENT, share, 0.0)

    def explains_y(self) -> bool:
        """Whether the reduced X has nothing more to say of Y."""
        return bool(np.linalg.norm(self.covariance) <= _SPENT * self._first_covariance)

    def model_variation(self) -> Floats:
        """Return a bound on x₀′(X′X)⁺x₀ for a new sample x₀, for 1, 2, ... components.

        A step adds d·(w′x₀)², with x₀ reduced like X. That is at most d·|x₀|², and x₀ is taken to
        be as long as an average row. No model varies more than least squares, K / N.
        """
        held = self.scalings * (self.loadings**2).sum(axis=1)
        left = np.maximum(self.squares.sum() - np.cumsum(held), 0.0) + held
        rows, columns = self.x.shape
        return np.asarray(np.minimum(np.cumsum(self.scalings * left), columns) / rows)


Weights = Callable[[Decomposition], Floats]


def pls(so_far: Decomposition) -> Floats:
    """The leading eigenvector of X′YY′X."""
    covariance = so_far.covariance
    if so_far.explains_y():
        return np.zeros(len(covariance))
    if covariance.shape[1] == 1:
        return covariance[:, 0]
    return np.asarray(covariance @ np.linalg.eigh(covariance.T @ covariance)[1][:, -1])


def pcr(so_far: Decomposition) -> Floats:
    """The leading eigenvector of X′X."""
    return np.asarray(so_far.principal_axes[so_far.count])


def selection(so_far: Decomposition) -> Floats:
    """The one variable with the largest x′YY′x. With Y = X these are the principal variables."""
    return _unit(np.where(so_far.share_left() > 0, (so_far.covariance**2).sum(axis=1), -1.0))


def decompose(x: Floats, y: Floats, most: int, weights: Weights = pls) -> Decomposition:
    """Take `most` components, or as many as X has.

    >>> x = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> decompose(x, x @ [[2.0], [3.0]], 2).coefficients().round(9).tolist()
    [[2.0], [3.0]]
    """
    most = min(most, *x.shape)
    found = Decomposition(x, y, most)
    while found.count < most and (left := found.share_left()).any():
        # Once Y is explained, any column that is left serves to complete X⁺.
        if not (found.add(weights(found)) or found.add(_unit(left))):
            break
    return found


def h_principle(squares: Floats, terms: Ints, rows: int, variation: Floats) -> tuple[int, Floats]:
    """Choose among ever larger models. Return its position, and each one's prediction variance.

    That is s²(1 + 1/N + model variation), so a step lowers it just when the fit improves by a
    larger share than the variation grows. The smallest model within one standard error of the best
    is chosen. A variation above 1 means that the model could fit anything, and ends the search.
    """
    spare = np.maximum(rows - terms - 1, 1)
    variances = squares / spare * (1 + 1 / rows + variation)
    best = int(variances[: max(1, int((variation < 1).sum()))].argmin())
    return int((variances <= variances[best] * (1 + np.sqrt(2 / spare[best]))).argmax()), variances


def reduce_constraints(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """For Cb = f return the shortest solution, and orthonormal rows that span those of C.

    Raise `ValueError` if the constraints contradict each other.
    """
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    matrix, values = matrix / lengths[:, None], values / lengths
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > 1e-12
    solution = (values @ left[:, kept] / sizes[kept]) @ right[kept]
    if np.linalg.norm(matrix @ solution - values) > 1e-8 * np.linalg.norm(values):
        raise ValueError("The constraints contradict each other.")
    return solution, right[kept]


def _unit(merit: Floats) -> Floats:
    weight = np.zeros(len(merit))
    weight[merit.argmax()] = 1.0
    return weight
