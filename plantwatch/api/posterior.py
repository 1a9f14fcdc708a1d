"""Bayesian reconciliation of a plant file."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import numpy as np

from connectors.plantfile import read_plant
from connectors.writing import replacing, write_file
from monitor.core.arrays import Floats
from monitor.core.errors import InputError, SettingError, blaming, listing, suggest
from monitor.methods.balances.snapshot import Snapshot
from monitor.methods.balances.solver import UnsolvedError
from monitor.methods.sampling import FEWEST_DRAWS, Metric, Sampler, check_size
from monitor.methods.sampling.marginals import Marginal, from_scipy
from monitor.methods.sampling.posterior import Options
from monitor.methods.sampling.problem import Problem
from monitor.methods.sampling.results import Posterior
from monitor.methods.sampling.target import ConflictError
from monitor.plant import Plant

_SAMPLERS = {
    "priors": "The sampler that proposes from the priors",
    "fitted": "The sampler that is fitted to the posterior",
    "walk": "The sampler that moves one variable at a time",
}


@dataclass(frozen=True)
class Reconciliation:
    """A sampled posterior."""

    summary: dict[str, Any]
    """What `plantwatch reconcile --json` prints."""
    draws: Mapping[str, Floats] = field(repr=False)
    """The draws of each tag that has a posterior. At each position they satisfy the balances."""
    _posterior: Posterior = field(repr=False)

    @property
    def verdict(self) -> str:
        """How the sampling went, in words."""
        summary = self.summary
        return (
            f"{_SAMPLERS[summary['sampler']]} accepted {summary['acceptance_rate']:.0%} of its "
            f"proposals, and its {summary['draws']:,} draws are worth "
            f"{summary['effective_sample_size']:,} independent ones."
        )

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write draws.parquet, summary.json and posterior.html into a folder."""
        from replay.report.posterior import write_draws, write_page

        with replacing(Path(folder, "draws.parquet")) as draft:
            write_draws(self._posterior, draft)
        write_file(Path(folder, "summary.json"), json.dumps(self.summary, indent=2).encode())
        write_page(self._posterior, self.summary, self.verdict, Path(folder, "posterior.html"))


def sample_posterior(
    plant: str | os.PathLike[str] | Mapping[str, Any],
    priors: Mapping[str, Any] | None = None,
    *,
    robust: bool = False,
    metric: Metric = "scaled",
    seed: int = 0,
    draws: int | None = None,
    sampler: Sampler = "auto",
    free: Sequence[str] | None = None,
    alpha: float = 0.05,
) -> Reconciliation:
    """Restrict the tags' priors to the balances, and draw from what is left.

    `plant` is a plant file, or its contents as a dictionary. `priors` replaces what it says of
    some tags, each by a SciPy distribution, or by a list of them for several observations.
    `free` names the variables to propose, in place of the best choice. Intervals hold all but
    `alpha` of the posterior.

    >>> from scipy import stats
    >>> mixer = {"tags": {"F1": {}, "F2": {}}, "balances": {"pipe": "F1 = F2"}}
    >>> found = sample_posterior(mixer, {"F1": stats.uniform(0, 4), "F2": stats.uniform(2, 9)})
    >>> round(found.summary["tags"]["F1"]["value"], 1)
    3.0
    """
    _check_options(metric, sampler, seed, draws, alpha)
    file = None if isinstance(plant, Mapping) else read_plant(Path(plant))
    with blaming(file.path if file else None), _unsolvable(robust=robust):
        unit = file.plant if file else Plant.parse(plant)  # type: ignore[arg-type]
        unit, marginals = _with_priors(unit, priors or {})
        snapshot = Snapshot.of(unit)
        check_size(len(snapshot.sheet.names), draws or 0, [])
        problem = Problem.of(snapshot, marginals)
        options = Options(metric, draws, seed, sampler, _numbered(problem, free))
        posterior = Posterior.of(problem, options, robust=robust)
    return Reconciliation(posterior.summary(alpha), posterior.draws, posterior)


def _check_options(metric: str, sampler: str, seed: int, draws: int | None, alpha: float) -> None:
    for name, value, choices in (("metric", metric, Metric), ("sampler", sampler, Sampler)):
        if value not in get_args(choices):
            raise InputError(f"{value!r} is no {name}. There are {listing(get_args(choices))}.")
    if seed < 0 or (draws is not None and draws < FEWEST_DRAWS):
        raise InputError(f"--seed must be 0 or more, and --draws at least {FEWEST_DRAWS}.")
    if not 0 < alpha < 1:
        raise InputError(f"--alpha must lie between 0 and 1, such as 0.05, but it is {alpha:g}.")


@contextmanager
def _unsolvable(*, robust: bool) -> Iterator[None]:
    try:
        yield
    except ConflictError as error:
        hint = "" if robust else " The method robust finds the likeliest, and widens it."
        raise SettingError([], f"{error}{hint}") from None
    except UnsolvedError as error:
        raise SettingError([], str(error)) from None
    except np.linalg.LinAlgError:
        raise SettingError([], "The priors' widths are too far apart to compute with.") from None


def _with_priors(plant: Plant, priors: Mapping[str, Any]) -> tuple[Plant, dict[str, Marginal]]:
    """Write each prior's moments into the plant. A further observation becomes a further meter."""
    tags, marginals = plant.table().get("tags", {}), {}
    for name, given in priors.items():
        plant.require_tags([name], ["priors"])
        if not (observations := given if isinstance(given, list | tuple) else [given]):
            raise SettingError(["priors", name], "The list is empty. Give a distribution.")
        replaced = ("value", "sigma", "prior", "distribution", "measured", "constant")
        tag = {key: value for key, value in tags.get(name, {}).items() if key not in replaced}
        for number, distribution in enumerate(observations, 1):
            label = name if number == 1 else f"{name} ({number})"
            if number > 1 and (label in tags or label in priors):
                raise SettingError(["priors", name], f"Its observation {label!r} has a tag's name.")
            try:
                made = marginals[label] = from_scipy(distribution)
            except InputError as error:
                raise SettingError(["priors", label], str(error)) from None
            tags[label] = tag | {"prior": {"normal": [made.mean, made.sigma]}}
            tag = {"measures": f"`{name}`", "unit": tag.get("unit", "")}
    return plant.changed(tags=tags) if priors else plant, marginals


def _numbered(problem: Problem, free: Sequence[str] | None) -> tuple[int, ...] | None:
    if free is None:
        return None
    observed = {problem.snapshot.sheet.names[i]: i for i in problem.priors}
    for name in free:
        if name not in observed:
            raise InputError(
                f"{name!r} has no prior, so it cannot be free.{suggest(name, observed)}"
            )
    return tuple({observed[name] for name in free})
