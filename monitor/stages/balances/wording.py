"""The balance stages' flags, in words."""

from typing import Any, NamedTuple

from monitor.core.arrays import rounded
from monitor.core.errors import listing
from monitor.methods.balances.suspects import INSTRUMENT, LEAK, Flag
from monitor.plant import Plant
from monitor.stages.verdicts import Finding

SURELY_OUT = 1.5  # times the accuracy, since the balances fix a fitted error only roughly


class Suspect(NamedTuple):
    """What is known of a flag's first member in one period."""

    reading: float
    fitted: float | None
    """Its error in the history, if the model has one."""
    dead: bool


def condition(flag: Flag, suspect: Suspect, plant: Plant) -> str:
    """Return "dead", "shifted", "out_of_accuracy" or, where no accuracy is given, "biased"."""
    key = flag["members"][0]
    if not key.startswith(INSTRUMENT):
        return "leak"
    if suspect.dead:
        return "dead"
    if not (limit := _accuracy(flag, suspect, plant)):
        return "biased" if suspect.fitted is None else "shifted"
    if suspect.fitted is None or abs(flag["size"] + suspect.fitted) > SURELY_OUT * limit:
        return "out_of_accuracy"
    return "shifted"


def explain(flag: Flag, suspect: Suspect, plant: Plant, row: int) -> Finding:
    keys = flag["members"] + flag["rivals"]
    tags = [key.removeprefix(INSTRUMENT) for key in keys if key.startswith(INSTRUMENT)]
    nodes = [key.removeprefix(LEAK) for key in keys if key.startswith(LEAK)]
    size, meter = flag["size"], keys[0].startswith(INSTRUMENT)
    details: dict[str, Any]
    if meter:
        message, details = _of_meter(tags[0], flag, suspect, plant)
    else:
        sides = "left side exceeds its right" if size < 0 else "right side exceeds its left"
        message = (
            f"Balance {nodes[0]} does not close, as with a leak: its {sides} by about "
            f"{_amount(abs(size))}."
        )
        details = {"leak": rounded(-size, 4)}
    words = [
        f"a bias in {plant.label(key.removeprefix(INSTRUMENT))}"
        if key.startswith(INSTRUMENT)
        else f"a leak at {key.removeprefix(LEAK)}"
        for key in keys
    ]
    if alike := words[1 : len(flag["members"])]:
        message += f" The balances cannot tell this from {listing(alike)}."
    if rivals := words[len(flag["members"]) :]:
        message += f" The evidence has not ruled out {listing(rivals)}."
    category = "instrument" if meter else "leak"
    return Finding(category, tuple(tags), message, details | {"nodes": nodes})  # type: ignore[arg-type]


def _of_meter(tag: str, flag: Flag, suspect: Suspect, plant: Plant) -> tuple[str, dict[str, Any]]:
    label, unit, kind = plant.label(tag), plant.units[tag], condition(flag, suspect, plant)
    shift, bias = flag["size"], flag["size"] + (suspect.fitted or 0.0)
    limit = _accuracy(flag, suspect, plant)
    details: dict[str, Any] = {"bias": rounded(bias, 4), "condition": kind}
    reads = f"reads about {_amount(abs(bias), unit)} too {'high' if bias > 0 else 'low'}."
    if kind == "dead":
        message = (
            f"{label} seems dead: it stays at {_amount(suspect.reading, unit)} where the other "
            f"meters give about {_amount(suspect.reading - bias, unit)}. It is left out."
        )
    elif kind == "shifted":
        details["shift"] = rounded(shift, 4)
        message = (
            f"{label} has shifted: it reads about {_amount(abs(shift), unit)} "
            f"{'higher' if shift > 0 else 'lower'} than when the model was fitted."
        )
        message += f" It may still be within its accuracy of ±{_amount(limit, unit)}." * (limit > 0)
    elif kind == "out_of_accuracy":
        message = f"{label} is out of its accuracy of ±{_amount(limit, unit)}: it {reads}"
    else:
        message = f"{label} {reads}"
    return message, details


def _accuracy(flag: Flag, suspect: Suspect, plant: Plant) -> float:
    amount, share = plant.tags[flag["members"][0].removeprefix(INSTRUMENT)].tolerance
    return amount + share * abs(suspect.reading - flag["size"])


def _amount(value: float, unit: str = "") -> str:
    return f"{float(f'{value:.3g}'):g} {unit}".strip()
