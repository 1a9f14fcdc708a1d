"""`reconcile` and `power`, for Python programs and the command line alike."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from connectors.plantfile import blaming, read_plant
from monitor.balances.design import design
from monitor.balances.flowsheet import Flowsheet
from monitor.balances.snapshot import Snapshot, least_squares
from monitor.balances.solver import UnsolvedError
from monitor.balances.suspects import Suspects
from monitor.errors import InputError, listing
from monitor.plant.settings import SettingError
from monitor.sampling import Method
from monitor.stages.balancing import shared_settings
from plantwatch.checking import learned_noise, model_status
from replay.power import study

MOST_TRIALS = 10_000_000


def reconcile(
    plant: str | os.PathLike[str], *, alpha: float = 0.05, method: Method = "wls", **sampling: Any
) -> dict[str, Any]:
    """Reconcile the values in a plant file, and test them for gross errors at the level `alpha`.

    The methods bayes and robust take the keywords of `sample_posterior`, and return its summary.
    """
    _check_level(alpha)
    if method in ("bayes", "robust"):
        from plantwatch.posteriors import sample_posterior  # loads scipy.stats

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


def power(
    plant: str | os.PathLike[str],
    ratio: float = 3.5,
    alpha: float = 0.1,
    *,
    trials: int = 10_000,
    up_to: float | None = None,
    exact: bool = False,
    seed: int = 0,
) -> dict[str, Any]:
    """Estimate the chance that one sample's measurement test catches a bias of `ratio` sigmas.

    With `up_to`, each trial's bias lies anywhere between the two. With `exact`, the limit is found
    by simulation, in place of Šidák's bound.
    """
    _check_level(alpha)
    ratios = ratio, ratio if up_to is None else up_to
    if not 0 <= ratios[0] <= ratios[1] <= 1e6:
        raise InputError("--ratio must lie between 0 and 1,000,000, and not above --up-to.")
    if not 1 <= trials <= MOST_TRIALS or seed < 0:
        raise InputError(
            f"--trials must lie between 1 and {MOST_TRIALS:,}, and --seed be 0 or more."
        )
    file = read_plant(Path(plant))
    with blaming(file.path):
        model, _ = model_status(file)
        sheet = Flowsheet(model.settle(file.plant) if model else file.plant)
        suspects = Suspects(sheet, ())
        if not sheet.equations or not suspects.meters:
            raise SettingError(["balances"], 'None has a meter. Add lines like a = "F1 + F2 = F3".')
        plan = design(sheet, learned_noise(model), 1)
        if plan.lacking:
            raise SettingError(["tags"], f"{plan.lacking} Give it, or run `plantwatch fit`.")
    found = study(plan, suspects, ratios, alpha, trials, np.random.default_rng(seed), exact=exact)
    return {"ratio": ratio, "up_to": up_to, "alpha": alpha, **found}


def _check_level(alpha: float) -> None:
    if not 1e-12 <= alpha < 1:
        raise InputError(f"--alpha must lie between 0 and 1, such as 0.05, but it is {alpha:g}.")
