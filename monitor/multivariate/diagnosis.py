"""Which tags are behind an upset, by how much, and since when.

With precision matrix K, tag j departs from what the other tags imply by (Kz)_j / K_jj. Taking
that away lowers T² by (Kz)_j² / K_jj: its reconstruction-based contribution.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Floats
from monitor.multivariate.missing import LARGEST, fill_rows


class Suspect(NamedTuple):
    """One tag's part in an upset, in standard deviations."""

    column: int
    contribution: float
    departure: float


def suspects(scaled: Floats, precision: Floats, most: int) -> list[Suspect]:
    """Rank the tags by their mean contribution over some rows."""
    absent = np.isnan(scaled)
    filled = np.clip(scaled, -LARGEST, LARGEST)
    fill_rows(filled, np.zeros(len(precision)), precision)
    departures = np.where(absent, 0.0, filled @ precision) / np.diag(precision)
    contributions = (departures**2).mean(axis=0) * np.diag(precision)
    order = np.argsort(-contributions, kind="stable")[:most]
    return [Suspect(int(j), contributions[j], departures[:, j].mean()) for j in order]
