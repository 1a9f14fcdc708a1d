"""`reconcile`: the values in a plant file, made to close its balances."""

import os
from pathlib import Path
from typing import Any

from connectors.plantfile import read_plant
from monitor.core.errors import InputError, SettingError, blaming, listing
from monitor.methods.balances.snapshot import Snapshot, least_squares
from monitor.methods.balances.solver import UnsolvedError
from monitor.methods.balances.suspects import Suspects
from monitor.methods.sampling import Method
from monitor.stages.balances.base import shared_settings


def reconcile(
    plant: str | os.PathLike[str], *, alpha: float = 0.05, method: Method = "wls", **sampling: Any
) -> dict[str, Any]:
    """Reconcile the values in a plant file, and test them for gross errors at the level `alpha`.

    The methods bayes and robust take the keywords of `sample_posterior`, and return its summary.
    """
    check_level(alpha)
    if method in ("bayes", "robust"):
        from plantwatch.api.posterior import sample_posterior  # loads scipy.stats

        return sample_posterior(plant, robust=method == "robust", alpha=alpha, **sampling).summary
    if method != "wls":
        raise InputError(f"{method!r} is no method. There are wls, bayes and robust.")
    if sampling:
        raise InputError(f"Only the methods bayes and robust take {listing(sampling)}.")
    file = read_plant(Path(plant))
    with blaming(file.path):
        snapshot = Snapshot.of(file.plant)
        suspects = Suspects(snapshot.sheet, shared_settings(file.plant).leaks)
        try:
            return least_squares(snapshot, suspects, alpha)
        except UnsolvedError as error:
            raise SettingError(["balances"], str(error)) from None


def check_level(alpha: float) -> None:
    if not 1e-12 <= alpha < 1:
        raise InputError(f"--alpha must lie between 0 and 1, such as 0.05, but it is {alpha:g}.")
