"""Component balances, made from the balances of the flows."""

from collections.abc import Sequence
from typing import Any

from monitor.core.errors import SettingError
from monitor.plant.equations import RATE, Expression, Operation, names, terms
from monitor.plant.unit import Plant


def with_components(plant: Plant, components: Sequence[str]) -> Plant:
    """Add NODE_COMPONENT for each balance of flows with a tag STREAM_COMPONENT among its streams.

    A stream with no such tag gets one that is not measured. A balance of that name is kept.
    """
    tags, balances = plant.table().get("tags", {}), dict(plant.balances)
    for position, component in enumerate(components):
        analysed = [name for name in plant.tags if f"{name}_{component}" in plant.tags]
        nodes = {
            node: sides
            for node, sides in plant.equations.items()
            if all(_is_flow(term) for side in sides for _, term in terms(side))
            and set(names(*sides)) & set(analysed)
        }
        if not nodes:
            problem = f"No balance of flows has a stream with a tag like F1_{component}. Add one."
            raise SettingError(["components", position], problem)
        unit = plant.tags[f"{analysed[0]}_{component}"].unit
        for node, sides in nodes.items():
            text = " = ".join(_carried(side, component) for side in sides)
            balances.setdefault(f"{node}_{component}", text)
            for name in names(*sides):
                unknown: dict[str, Any] = {"measured": False, "min": 0, "unit": unit}
                tags.setdefault(f"{name}_{component}", unknown)
    return plant.changed(tags=tags, balances=balances)


def _is_flow(term: Expression) -> bool:
    """Whether it is a stream or the rate of an inventory, perhaps times a number, or 0."""
    if not isinstance(term, Operation):
        return isinstance(term, str) or term == 0
    if term.name == RATE:
        return isinstance(term.operands[0], str)
    first, last = term.operands[0], term.operands[-1]
    if term.name in ("*", "/") and isinstance(last, float):
        return _is_flow(first)
    return term.name == "*" and isinstance(first, float) and _is_flow(last)


def _carried(expression: Expression, component: str) -> str:
    """Write the expression with each stream or inventory times its share of the component."""
    if isinstance(expression, str):
        return f"`{expression}` * `{expression}_{component}`"
    if not isinstance(expression, Operation):
        return repr(expression)
    parts = [_carried(operand, component) for operand in expression.operands]
    if expression.name in (RATE, "neg"):
        return f"{RATE if expression.name == RATE else '-'}({parts[0]})"
    return f"({f' {expression.name} '.join(parts)})"
