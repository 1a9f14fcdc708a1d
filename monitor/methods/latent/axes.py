"""How many principal components a chart or an aid works with."""

from collections.abc import Sequence

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import SettingError

_EXPLAINED = 0.9


def leading_components(
    eigenvalues: Floats, asked: int | None = None, at: Sequence[str] = ()
) -> int:
    """Return the number asked for in the table `at`, or the fewest that explain most variance."""
    if asked and asked > len(eigenvalues):
        problem = f"These tags have only {len(eigenvalues)} components, so {asked} are too many."
        raise SettingError([*at, "components"], problem)
    return asked or int((np.cumsum(eigenvalues)[:-1] < _EXPLAINED * eigenvalues.sum()).sum()) + 1
