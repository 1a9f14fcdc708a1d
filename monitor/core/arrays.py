"""Array types, and the few array helpers that every subject needs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def runs(values: NDArray[Any]) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) for each stretch of equal values, or of equal rows.

    >>> list(runs(np.array([0, 0, 1, 0])))
    [(0, 2), (2, 3), (3, 4)]
    """
    if len(values) < 2:
        return iter([(0, 1)] * len(values))
    changed = values[1:] != values[:-1]
    if changed.ndim > 1:
        changed = changed.any(axis=1)
    return pairwise([0, *(np.flatnonzero(changed) + 1).tolist(), len(values)])


def rounded(value: float, digits: int = 6) -> float | None:
    """Prepare a number for JSON: a few significant digits, and None for NaN or infinity."""
    return float(f"{value:.{digits}g}") if np.isfinite(value) else None
