"""Signatures: what a fault does to the tags, in a form that outlasts its size and its noise.

A stretch of rows is described twice. Its *sizes* are three mean squares for each tag: of its
distance from normal, of its error given all other tags, and of that error's steps from row to row.
Its *pattern* is the matrix of second moments of the whitened errors of predicting each row from
those before, which says what moves with what. Of both only the logarithm of the excess over normal
operation is kept, so that side effects count beside the main one. The likeness of two stretches is
the mean of the two cosines.
"""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Floats
from monitor.methods.multivariate.diagnosis import Reference, from_the_mean, given_the_others
from monitor.methods.multivariate.missing import fill_rows

_NORMAL = 2.0  # a mean square that normal operation seldom exceeds
_NORMAL_AXIS = 3.0  # the same for the largest eigenvalue of a long stretch
_WILDEST = 1e15  # so that its square can be summed
_AXES = 12  # of a pattern
_FAINT = 0.5  # the length of a signature that shows nothing
_STEADY = 0.8  # the mean over the root mean square, for a tag that keeps to one side
_QUIETEST = 0.5  # of the history's variance, added to what the few rows before a fault show


class Scorer:
    """Turns rows into scores, which are about standard normal in normal operation."""

    def __init__(self, reference: Reference, coefficients: Floats, precision: Floats) -> None:
        """Take a vector autoregression on the reference's scaled tags, perhaps with no lags."""
        self._reference, self._coefficients, self._precision = reference, coefficients, precision
        spread = np.sqrt(np.diag(np.linalg.inv(precision)))
        weights, axes = np.linalg.eigh(precision * np.outer(spread, spread))
        self._whitening = (axes * np.sqrt(np.maximum(weights, 0))) @ axes.T / spread[:, None]

    def scores(self, values: Floats, before: Floats | None = None) -> Floats:
        """Return an array by row, kind (distance, error, step, whitened) and column, or NaN.

        Normal is the reference's mean and spread, or else those of the rows `before`.
        """
        scores = self._scores(values)
        if before is not None:
            scores = _against(scores, self._scores(before))
        found = np.full((*scores.shape[:2], values.shape[1]), np.nan)
        found[:, :, self._reference.columns] = scores
        return found

    def _scores(self, values: Floats) -> Floats:
        values, reference = np.ascontiguousarray(values), self._reference
        distances = from_the_mean(values, reference)
        errors = given_the_others(values, reference).scores
        steps = np.diff(errors, axis=0, prepend=np.nan) / np.sqrt(2)
        whitened = self._whitened(np.ascontiguousarray(distances.sizes / reference.scale))
        return np.stack([distances.scores, errors, steps, whitened], axis=1)

    def _whitened(self, scaled: Floats) -> Floats:
        (rows, size), missing = scaled.shape, np.isnan(scaled)
        fill_rows(scaled, np.zeros(size), self._reference.precision)
        errors, unknown = scaled.copy(), missing.copy()
        for lag, coefficients in enumerate(self._coefficients.reshape(-1, size, size), 1):
            errors[lag:] -= scaled[: max(rows - lag, 0)] @ coefficients
            unknown[lag:] |= missing[: max(rows - lag, 0)]
            unknown[:lag] = True
        errors[unknown] = np.nan
        fill_rows(errors, np.zeros(size), self._precision)
        return np.where(unknown, np.nan, errors @ self._whitening)


def lone_scores(values: Floats, before: Floats, scale: float) -> Floats:
    """Return the four kinds of score for a tag that is tied to no other and has no fixed mean."""
    with np.errstate(over="ignore"):
        now, usual = (np.clip(one / scale, -_WILDEST, _WILDEST) for one in (values, before))
    distances = _against(now, usual)
    steps = np.diff(distances, prepend=np.nan) / np.sqrt(2)
    return np.column_stack([distances, distances, steps, distances])


def _against(scores: Floats, before: Floats) -> Floats:
    usual = np.ma.masked_invalid(before[..., None])
    mean, variance = (np.ma.filled(one, np.nan)[..., 0] for one in (usual.mean(0), usual.var(0)))
    return np.asarray((scores - mean) / np.sqrt(variance + _QUIETEST))


class Signatures(NamedTuple):
    """Those of some stretches, each along the first axis."""

    sizes: Floats
    sides: Floats
    """For each size, 1 or -1 if the tag keeps above or below normal, else 0."""
    patterns: Floats
    """Each is F, with the matrix F′F."""

    @classmethod
    def of(cls, stretches: list[Floats]) -> "Signatures":
        """Describe stretches of scores. A tag that is mostly missing shows nothing."""
        parts = [(sizes_of(one), sides_of(one), _pattern(one[:, -1])) for one in stretches]
        return cls._make(np.array(part, np.float32) for part in zip(*parts, strict=True))

    def likeness(self, other: "Signatures") -> Floats:
        """Return that of each of these with each other one. A size on the far side counts as 0."""
        lengths = np.outer(strength(self.sizes), strength(other.sizes))
        signed = [one.sizes * one.sides for one in (self, other)]
        opposed = (np.abs(signed[0]) @ np.abs(signed[1]).T - signed[0] @ signed[1].T) / 2
        sizes = (self.sizes @ other.sizes.T - opposed) / np.where(lengths > 0, lengths, np.inf)
        products = np.tensordot(self.patterns, other.patterns, (2, 2)) ** 2
        norms = [((one.patterns**2).sum(axis=2) ** 2).sum(axis=1) for one in (self, other)]
        # Two patterns that both show nothing are alike.
        scale = np.sqrt(np.outer(norms[0] + _FAINT**2, norms[1] + _FAINT**2))
        return np.asarray((sizes + (products.sum(axis=(1, 3)) + _FAINT**2) / scale) / 2)


def sizes_of(scores: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(_mean(scores[:, :-1] ** 2) / _NORMAL, 1.0)).ravel())


def sides_of(scores: Floats) -> Floats:
    mean, square = _mean(scores[:, :-1]), _mean(scores[:, :-1] ** 2)
    return np.asarray((np.sign(mean) * (mean**2 > _STEADY**2 * square)).ravel())


def strength(sizes: Floats) -> Floats:
    """Return how far a stretch is from normal, or 0 if it shows nothing."""
    lengths = np.linalg.norm(sizes, axis=-1)
    return np.where(lengths > _FAINT, lengths, 0.0)


def _mean(table: Floats) -> Floats:
    counts = (~np.isnan(table)).sum(axis=0)
    return np.asarray(np.nansum(table, axis=0) / np.where(2 * counts > len(table), counts, np.inf))


def _pattern(whitened: Floats) -> Floats:
    known = ~np.isnan(whitened)
    rows, tags = max(known.any(axis=1).sum(), 1), known.any(axis=0).sum()
    _, spreads, axes = np.linalg.svd(np.nan_to_num(whitened) / np.sqrt(rows), full_matrices=False)
    normal = max((1 + np.sqrt(tags / rows)) ** 2, _NORMAL_AXIS)  # Marchenko and Pastur's edge
    excess = np.log(np.maximum(spreads[:_AXES] ** 2 / normal, 1.0))
    pattern = np.zeros((min(_AXES, whitened.shape[1]), whitened.shape[1]))
    pattern[: len(excess)] = np.sqrt(excess)[:, None] * axes[:_AXES]
    return pattern
