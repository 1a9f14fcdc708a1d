"""Bayesian reconciliation: priors of any shape, restricted to the balances (Cencic, 2018).

This module holds only what settings need, since the rest is slow to import.
"""

from typing import Literal

from monitor.core.errors import SettingError

Method = Literal["wls", "bayes", "robust"]
Metric = Literal["scaled", "euclidean"]
Sampler = Literal["auto", "priors", "fitted", "walk"]

MOST_VARIABLES = 1000
MOST_NUMBERS = 100_000_000  # draws times variables
FEWEST_DRAWS = 100


def check_size(variables: int, draws: int, key: list[str]) -> None:
    """Refuse what would not fit into memory, as a mistake at `key`."""
    if variables > MOST_VARIABLES:
        problem = (
            f"There are {variables:,} variables, and sampling takes at most {MOST_VARIABLES:,}. "
            "Use the method wls, or split the unit."
        )
        raise SettingError(key, problem)
    if variables * draws > MOST_NUMBERS:
        most = MOST_NUMBERS // variables
        raise SettingError(
            key, f"With {variables:,} variables there can be at most {most:,} draws."
        )
