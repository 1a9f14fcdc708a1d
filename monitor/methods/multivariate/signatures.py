"""Signatures: what a fault does to each tag, in a form that outlasts its size and its noise.

Over a stretch of rows, five mean squares are taken for each tag: of its rises and of its falls from
normal, of the same for its error given all other tags, and of that error's steps from row to row.
The signature holds the logarithm of how far each exceeds what normal operation reaches, so that a
fault's side effects count beside its main one. Two signatures are compared by their cosine.
"""

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.multivariate.diagnosis import Reference, from_the_mean, given_the_others

KINDS = 5
FEWEST_BEFORE = 10  # rows that can stand for normal operation

_NORMAL = 2.0  # a mean square that normal operation seldom exceeds
_FAINT = 0.5  # the length of a signature that shows nothing
_QUIETEST = 0.1  # of the history's variance: the least that a tag is taken to have before a fault


def squares(values: Floats, reference: Reference, before: Floats | None = None) -> Floats:
    """Return each row's squares, by kind and column of the values. Unknown ones are NaN.

    Normal is the reference's mean and spread, or else those of the rows `before`.
    """
    levels, errors = scores = _scores(values, reference)
    if before is not None:
        usual = np.ma.masked_invalid(_scores(before, reference))
        scores -= np.ma.filled(usual.mean(axis=1, keepdims=True), np.nan)
        scores /= np.sqrt(np.ma.filled(usual.var(axis=1, keepdims=True), np.nan) + _QUIETEST)
    steps = np.diff(errors, axis=0, prepend=np.nan) / np.sqrt(2)
    sides = [np.maximum(sign * one, 0) for one in (levels, errors) for sign in (1, -1)]
    found = np.full((len(values), KINDS, values.shape[1]), np.nan)
    found[:, :, reference.columns] = np.stack([*sides, steps], axis=1) ** 2
    return found.reshape(len(values), -1)


def _scores(values: Floats, reference: Reference) -> Floats:
    values = np.ascontiguousarray(values)
    return np.stack([view(values, reference).scores for view in (from_the_mean, given_the_others)])


def signatures(squared: Floats, starts: Ints, length: int) -> Floats:
    """Return the signature of each stretch. A tag that is mostly missing there has NaN."""
    found = np.full((len(starts), squared.shape[1]), np.nan)
    for means, start in zip(found, starts, strict=True):
        part = squared[start : start + length]
        counts = (~np.isnan(part)).sum(axis=0)
        np.divide(np.nansum(part, axis=0), counts, out=means, where=2 * counts > len(part))
    return np.asarray(np.log(np.maximum(found / _NORMAL, 1.0)))


def strength(found: Floats) -> Floats:
    """Return the length of each signature, or 0 where it shows nothing."""
    lengths = np.sqrt(np.nansum(found**2, axis=-1))
    return np.where(lengths > _FAINT, lengths, 0.0)


def likeness(signature: Floats, known: Floats) -> Floats:
    """Return the cosine with each known signature.

    A tag that is missing now cannot bear out its part in a known fault, and one that was missing
    then cannot explain its part in this: both count against the likeness.
    """
    lengths = strength(known) * strength(signature)
    return np.asarray(np.nansum(known * signature, axis=1) / np.where(lengths > 0, lengths, np.inf))
