"""`power`: the chance of catching a bias in each meter."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from connectors.plantfile import read_plant
from monitor.core.errors import InputError, SettingError, blaming
from monitor.methods.balances.design import design
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.suspects import Suspects
from plantwatch.api.check import learned_noise, model_status
from plantwatch.api.reconcile import check_level
from replay.studies.power import study

MOST_TRIALS = 10_000_000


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
    check_level(alpha)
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
