"""`aids`: the tags of a model that tell most and least, and those that move together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, rounded
from monitor.methods.latent.interpretation import (
    chance_share,
    common_loadings,
    principal_variables,
    simplify,
)
from monitor.model import Model

_MOST_VARIABLES, _MOST_COMPONENTS = 20, 10
_EXPLAINED = 0.9
# In a long history every loading is significant. Ask instead what this many rows could tell.
_TELLING_ROWS = 200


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
