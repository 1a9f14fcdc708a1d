"""`check`: what a plant file says, and what its balances can see."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import create_model

from connectors.plantfile import PlantFile, PlantFileSettings, is_empty, read_model, read_plant
from monitor.core.errors import InputError, blaming, listing
from monitor.core.stored import Tree
from monitor.methods.balances import gross
from monitor.methods.balances.design import design, explain
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.noise import Noise
from monitor.methods.balances.suspects import Suspects
from monitor.model import Model
from monitor.plant import Plant, Settings
from monitor.plant.conversion import mixed_units, scales_a_rate
from monitor.plant.equations import Operation
from monitor.stages.balances.base import shared_settings
from monitor.stages.process.settings import unused_settings
from monitor.stages.registry import BUILT_IN, make_stages, stage_type


def check(
    plant: str | os.PathLike[str],
    *,
    live: str | float | None = None,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Validate a plant file, and say what its model is worth and what its balances can see.

    With `live`, also listen to its sources for that long, and say what is taken and what is not.
    """
    file = read_plant(Path(plant))
    if is_empty(file.path):
        raise InputError(
            f"{file.path}: It is empty: it sets nothing. `plantwatch init` writes one from data."
        )
    with blaming(file.path):
        model, status = model_status(file)
        unit = model.settle(file.plant) if model else file.plant
        sheet = Flowsheet(unit)
        unused = unused_settings(unit, model.learned) if model else ()
        result = {
            "unit": unit.name,
            "inputs": list(unit.inputs),
            "stages": list(make_stages(unit)),
            "model": status,
            "balances": _balances(sheet, learned_noise(model)) if sheet.equations else None,
            "warnings": [*_warnings(file, sheet), *unused],
        }
    if live is not None:
        from plantwatch.api.check_live import check_live

        result["live"] = check_live(file, unit, live, progress)
    return result


def _warnings(file: PlantFile, sheet: Flowsheet) -> list[str]:
    plant, found = sheet.plant, []
    for name, equation in sheet.expressions.items():
        if plant.convert_units:
            if scales_a_rate(Operation("+", plant.equations.get(name, ()))):
                found.append(
                    f"Balance {name} multiplies a rate() by a number. With `convert_units` the "
                    "seconds are converted already: remove the number if that is what it is for."
                )
        elif pair := next(mixed_units(equation, plant.units), None):
            shown = listing(f"{tag} in {plant.units[tag]}" for tag in pair)
            found.append(
                f"Balance {name} takes {shown} as they stand. Set `convert_units = true`, or "
                "write the factor."
            )
    if file.ends:
        found.append(
            f"The stream table's {listing(file.ends, 30)} only give or only take, so they have no "
            "balance. Check that none is a misspelt node."
        )
    return found


def model_status(file: PlantFile) -> tuple[Model | None, dict[str, Any]]:
    """Return the plant's model if it can be used, and JSON that says why not."""
    path = file.model_path
    needy = [name for name, stage in make_stages(file.plant).items() if stage.needs_model]
    model = None
    if path is None and not needy:
        status, message = "not_needed", "No model is needed."
    elif path is None or not os.path.exists(path):  # noqa: PTH110 - Path.exists can raise
        wanted = f"The model {path} does not exist yet" if path else "No model is named"
        status = "missing"
        message = (
            f"{wanted}, and {listing(needy)} cannot run without one." if needy else f"{wanted}."
        )
    else:
        status = "unreadable"
        try:
            found = read_model(path)
            status = "mismatched"
            found.settle(file.plant)
            model, status, message = found, "matches", f"The model {path} matches."
        except InputError as error:
            message = str(error) if status == "unreadable" else f"The model does not match. {error}"
    return model, {"path": str(path) if path else None, "status": status, "message": message}


def learned_noise(model: Model | None) -> Tree:
    stages = model.learned["stages"] if model else {}
    return stages.get("reconcile") or stages.get("bayes") or {}


def _balances(sheet: Flowsheet, learned: Tree) -> dict[str, Any]:
    settings = shared_settings(sheet.plant)
    suspects, plan = Suspects(sheet, settings.leaks), design(sheet, learned, settings.period)
    tests = gross.distinct(plan.fit, suspects.mask)
    carry = Noise(sheet, learned).carry(settings.period)
    alpha = (sheet.plant.stages or {}).get("reconcile", {}).get("alpha")
    alpha = float(alpha or gross.two_of_three_alpha(settings.false_flag_rate, tests, carry))
    return {"period": settings.period, **explain(plan, suspects, gross.sidak_limit(alpha, tests))}


def plant_schema() -> dict[str, Any]:
    """Return the JSON Schema of a plant file, with the settings of the built-in stages."""
    tables: dict[str, Any] = {name: (stage_type(name).settings_type, None) for name in BUILT_IN}
    stages = create_model(
        "Stages", __base__=Settings, __doc__=Plant.model_fields["stages"].description, **tables
    )
    base = PlantFileSettings
    whole = create_model("PlantFile", __base__=base, __doc__=base.__doc__, stages=(stages, None))
    schema = whole.model_json_schema()
    schema["$defs"]["Stages"]["additionalProperties"] = {"type": "object"}  # other packages' stages
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
