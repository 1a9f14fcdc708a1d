"""Regression on scores: a plane or a quadratic surface, and the choice of how many scores."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.latent.decomposition import (
    Decomposition,
    Weights,
    decompose,
    h_principle,
    pcr,
    pls,
    reduce_constraints,
    selection,
)

Method = Literal["pls", "pcr", "selection"]

FOLDS = 10
_MOST_LINEAR, _MOST_QUADRATIC = 30, 8  # components that are tried, unless more are asked for
_WEIGHTS: dict[Method, Weights] = {"pls": pls, "pcr": pcr, "selection": selection}


class Surface(NamedTuple):
    """ŷ = z′offset + θ′φ, with z the scaled row, and in φ 1, its scores and their products."""

    mean: Floats
    scale: Floats
    offset: Floats
    """The part of the coefficients that constraints fix."""
    rotation: Floats
    """From z to scores of unit variance, one component a row."""
    loadings: Floats
    pairs: Ints
    """The two scores in each product."""
    coefficients: Floats
    covariance: Floats
    """That of the coefficients, over the variance of the noise."""

    def slopes(self) -> Floats:
        """Return the coefficients of the unscaled columns, at their mean."""
        linear = self.coefficients[1 : 1 + len(self.rotation)]
        return np.asarray((self.offset + linear @ self.rotation) / self.scale)

    def predict(self, x: Floats) -> Floats:
        return self.terms(x) @ self.coefficients + (x - self.mean) @ (self.offset / self.scale)

    def terms(self, x: Floats) -> Floats:
        return _terms((x - self.mean) @ (self.rotation / self.scale).T, self.pairs)

    def distances(self, x: Floats) -> Floats:
        """Return each row's leverage, its T², and the squares that the scores leave of it."""
        terms = self.terms(x)
        scores = terms[:, 1 : 1 + len(self.rotation)]
        rest = (x - self.mean) / self.scale - scores @ self.loadings
        parts = (terms @ self.covariance) * terms, scores**2, rest**2
        return np.array([part.sum(axis=1) for part in parts])


@dataclass(frozen=True)
class FitOptions:
    """How to fit."""

    method: Method = "pls"
    components: int | None = None
    """By default the H-principle chooses."""
    scale: bool = True
    quadratic: bool = False
    constraints: tuple[Floats, Floats] | None = None
    """C and f of Cb = f, on the coefficients of the unscaled columns."""


@dataclass(frozen=True)
class Path:
    """The surfaces on 1, 2, ... components."""

    surfaces: list[Surface]
    spreads: Floats
    """The root of each one's prediction variance."""
    preferred: int
    """The number of components that the H-principle chooses."""

    def at(self, components: int | None) -> Surface:
        return self.surfaces[min(components or self.preferred, len(self.surfaces)) - 1]


def fit_path(x: Floats, y: Floats, options: FitOptions, most: int | None = None) -> Path:
    """Fit the first column of `y`. Any others share in choosing the weights, as in PLS2."""
    rows, size = x.shape
    tried = min(rows // 2, _MOST_QUADRATIC if options.quadratic else _MOST_LINEAR)
    most = most or max(tried, options.components or 0)
    mean, scale = _scaling(x, scale=options.scale)
    scaled = (x - mean) / scale
    scaled[:, np.ptp(x, axis=0) == 0] = 0.0  # or the mean's rounding would pass for a signal
    offset, fixed = np.zeros(size), np.zeros((0, size))
    free = scaled
    if options.constraints:
        offset, fixed = reduce_constraints(options.constraints[0] / scale, options.constraints[1])
        free = scaled - scaled @ fixed.T @ fixed
        free[:, (fixed**2).sum(axis=0) > 1 - 1e-12] = 0.0
    responses = np.column_stack([y[:, 0] - scaled @ offset, y[:, 1:]])
    centre, spread = _scaling(responses, scale=options.scale)
    weights = _curved if options.quadratic and options.method == "pls" else _WEIGHTS[options.method]
    found = decompose(free, (responses - centre) / spread, min(most, size - len(fixed)), weights)
    if not found.count:
        raise ValueError("No input varies from one laboratory value to the next.")

    scores, unit = _standard_scores(found)
    rotation = (found.rotation - found.rotation @ fixed.T @ fixed) * unit[:, None]
    loadings = scores.T @ scaled / (rows - 1)
    surfaces, squares, variation = [], [], found.model_variation()
    for a in range(1, found.count + 1):
        pairs, more = _products(scores[:, :a], responses[:, 0], wanted=options.quadratic)
        coefficients, covariance, errors = _regress(_terms(scores[:, :a], pairs), responses[:, 0])
        axes = rotation[:a], loadings[:a]
        surfaces.append(Surface(mean, scale, offset, *axes, pairs, coefficients, covariance))
        squares.append(errors @ errors)
        variation[a - 1] += more
    terms = np.array([len(surface.coefficients) - 1 for surface in surfaces])
    floor = 1e-20 * squares[0]  # below this an exact fit only gains rounding
    chosen, variances = h_principle(np.maximum(squares, floor), terms, rows, variation)
    return Path(surfaces, np.sqrt(variances), chosen + 1)


def cross_validate(
    x: Floats, y: Floats, options: FitOptions, most: int, components: int
) -> tuple[Floats, Floats]:
    """Hold out contiguous blocks, since neighbouring rows of a plant's history are much alike.

    Return the errors on 1 to `most` components, and the `distances` on `components`.
    """
    errors, distances = np.empty((most, len(x))), np.empty((3, len(x)))
    for held in np.array_split(np.arange(len(x)), min(FOLDS, len(x))):
        path = fit_path(np.delete(x, held, axis=0), np.delete(y, held, axis=0), options, most)
        block = x[held]
        for a in range(most):
            errors[a, held] = y[held, 0] - path.at(a + 1).predict(block)
        distances[:, held] = path.at(components).distances(block)
    return errors, distances


def _scaling(table: Floats, *, scale: bool) -> tuple[Floats, Floats]:
    varies = np.ptp(table, axis=0) > 0
    return table.mean(axis=0), np.where(varies & scale, table.std(axis=0, ddof=1), 1.0)


def _standard_scores(found: Decomposition) -> tuple[Floats, Floats]:
    """Return the scores at unit variance, one a column, and the factors that made them so."""
    unit = np.sqrt(found.scalings * (len(found.x) - 1))
    return found.scores.T * unit, unit


def _terms(scores: Floats, pairs: Ints) -> Floats:
    products = scores[:, pairs[:, 0]] * scores[:, pairs[:, 1]]
    return np.column_stack([np.ones(len(scores)), scores, products])


def _regress(terms: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the coefficients, their covariance over the noise's variance, and the errors."""
    covariance = np.asarray(np.linalg.pinv(terms.T @ terms, hermitian=True), np.float64)
    coefficients: Floats = covariance @ (terms.T @ y)
    return coefficients, covariance, y - terms @ coefficients


def _products(scores: Floats, y: Floats, *, wanted: bool = True) -> tuple[Ints, float]:
    """Select products of scores by the H-principle. Return them, and the variation they add."""
    rows, count = scores.shape
    pairs = np.column_stack(np.triu_indices(count))
    if not wanted or not count:
        return pairs[:0], 0.0
    terms = _terms(scores, pairs)
    rest = _regress(terms[:, : count + 1], np.column_stack([y, terms[:, count + 1 :]]))[2]
    rest[:, 1:] *= (rest[:, 1:] ** 2).mean(axis=0) > 1e-12  # a two-valued score has no square
    found = decompose(rest[:, 1:], rest[:, :1], (rows - count) // 3, selection)
    gains = np.cumsum([0.0, *(found.scalings * found.y_loadings[:, 0] ** 2)])
    squares = np.maximum(rest[:, 0] @ rest[:, 0] - gains, 1e-12 * y.var() * rows)
    variation = np.array([0.0, *found.model_variation()])
    chosen, _ = h_principle(squares, count + np.arange(len(gains)), rows, variation)
    return pairs[found.weights[:chosen].argmax(axis=1)], float(variation[chosen])


def _curved(so_far: Decomposition) -> Floats:
    """Maximise (e′t)² + (e′t²)² + Σ (e′(t ⊗ t_b))², where e is what the surface so far leaves.

    Earlier scores t_b have unit variance and t² is scaled to vary as much as t, so that the
    criterion has no unit. The paper's iteration w = f′(w) / w′f′(w) is damped, or it may cycle.
    """
    x, y, scores = so_far.x, so_far.y[:, 0], _standard_scores(so_far)[0]
    errors = _regress(_terms(scores, _products(scores, y)[0]), y)[2]

    def back(table: Floats) -> Floats:  # the reduced X′, times a table
        return np.asarray(x.T @ (table - scores @ (scores.T @ table) / (len(x) - 1)))

    linear = back(errors[:, None] * np.column_stack([np.ones(len(x)), scores]))
    if np.linalg.norm(linear) <= 1e-12 * np.sqrt(so_far.squares.sum() * (y @ y)):
        return np.zeros(x.shape[1])
    weight: Floats = np.linalg.svd(linear, full_matrices=False)[0][:, 0]
    variance = (x @ so_far.unreduced(weight)).var()
    for _ in range(50):
        score = x @ so_far.unreduced(weight)
        slope = linear @ (weight @ linear) + (errors @ score**2) / variance * back(errors * score)
        moved = weight + slope / (weight @ slope)
        before, weight = weight, moved / np.linalg.norm(moved)
        if np.linalg.norm(weight - before) < 1e-4:
            break
    return weight
