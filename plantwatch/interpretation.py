"""Aids for reading an alarm, worked out from a model and printed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from monitor.arrays import Floats, rounded
from monitor.errors import listing
from monitor.latent.aids import chance_share, common_loadings, principal_variables, simplify
from monitor.model import Model
from plantwatch import terminal

_MOST_VARIABLES, _MOST_COMPONENTS = 20, 10
_EXPLAINED = 0.9
# In a long history every loading is significant. Ask instead what this many rows could tell.
_TELLING_ROWS = 200
_SHOWN = 10


def aids(model: Model) -> dict[str, Any]:
    """Return JSON: the principal variables, the tags to drop and the simplified loadings.

    They are under "modes", for each mode of operation; its name is empty if there is only one.
    Under "soft_sensors" each target has its own ranking of inputs to drop.
    """
    rows, inputs = min(model.summary["rows"], _TELLING_ROWS), model.plant.inputs
    references = {name: mode["diagnosis"] for name, mode in model.learned["modes"].items()}
    sensors = {}
    if soft := model.learned["stages"].get("soft_sensor"):
        references = references or {"": soft["inputs"]}
        for target, own in soft["targets"].items():
            report, names = own["report"], [inputs[j] for j in soft["inputs"]["columns"]]
            chance = chance_share(report["components"], min(report["values"], _TELLING_ROWS))
            sensors[target] = {"drop": _ranking(names, own["shares"], chance)}
    modes = {
        name: _of_tags([inputs[j] for j in reference["columns"]], reference["precision"], rows)
        for name, reference in references.items()
    }
    return {"modes": modes, "soft_sensors": sensors}


def _of_tags(tags: Sequence[str], precision: Floats, rows: int) -> dict[str, Any]:
    covariance = np.linalg.inv(precision)
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    chosen, explained = principal_variables(correlation, _MOST_VARIABLES)
    count = int((explained[:-1] < _EXPLAINED).sum()) + 1
    loadings = common_loadings(correlation, rows, _MOST_COMPONENTS)
    simple = simplify(loadings, rows)
    return {
        "principal_variables": [
            {"tag": tags[j], "explained": rounded(share)}
            for j, share in zip(chosen[:count], explained, strict=False)
        ],
        "drop": _ranking(tags, (loadings**2).sum(axis=1), chance_share(loadings.shape[1], rows)),
        "loadings": {
            "components": [
                {tags[j]: rounded(column[j]) for j in np.argsort(-np.abs(column)) if column[j]}
                for column in simple.loadings.T
            ],
            "zero_share": rounded(np.mean(simple.loadings == 0)),
            "divergence": rounded(simple.divergence),
            "limit": rounded(simple.limit),
        },
    }


def _ranking(tags: Sequence[str], shares: Floats, chance: float) -> list[dict[str, Any]]:
    return [
        {"tag": tags[j], "share": rounded(shares[j]), "unrelated": bool(shares[j] < chance)}
        for j in np.argsort(shares, kind="stable")
    ]


def print_aids(found: Mapping[str, Any]) -> None:
    """Print what `aids` returned."""
    if not found["modes"]:
        terminal.say("\nThere are no aids: they need a process stage or a soft sensor.")
    for name, mode in found["modes"].items():
        where = f" in mode {name}" if name else ""
        terminal.say(f"\nPrincipal variables{where}: look at these first.", "bold")
        terminal.print_table(
            ["Tag", ">Variance explained so far"],
            [(entry["tag"], f"{entry['explained']:.0%}") for entry in mode["principal_variables"]],
        )
        _print_ranking(f"Tags that the main components need least{where}.", mode["drop"])
        loadings = mode["loadings"]
        zeros = f"{loadings['zero_share']:.0%} of the loadings can be zero"
        terminal.say(f"\nWhat moves together{where}: {zeros}.", "bold")
        terminal.print_table([">Component", "Tags and loadings"], _components(loadings))
    for target, sensor in found["soft_sensors"].items():
        _print_ranking(f"Inputs that the soft sensor for {target} needs least.", sensor["drop"])


def _components(loadings: Mapping[str, Any]) -> Iterator[tuple[int, str]]:
    for number, component in enumerate(loadings["components"], 1):
        yield number, listing((f"{tag} {size:+.2f}" for tag, size in component.items()), 6)


def _print_ranking(title: str, ranking: Sequence[Mapping[str, Any]]) -> None:
    terminal.say(f"\n{title}", "bold")
    terminal.print_table(
        ["Tag", ">Share in the scores", "Related to them"],
        [
            (entry["tag"], f"{entry['share']:.0%}", "no" if entry["unrelated"] else "yes")
            for entry in ranking[:_SHOWN]
        ],
    )
