"""Equations in their tags' own units: converting them, and finding those that mix units."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from monitor.core.errors import InputError
from monitor.plant import steam
from monitor.plant.engineering_units import Unit, amount_of, parse_unit
from monitor.plant.equations import RATE, Expression, Operation, evaluate, inventories, names, terms

_STEAM_ARGUMENTS = (("pressure", "bar"), ("temperature", "°C"))


class _Quantity(NamedTuple):
    expression: Expression
    unit: Unit
    label: str
    """The unit as the user wrote it."""

    def absolute(self) -> "_Quantity":
        """Count from absolute zero or from vacuum."""
        if not (shift := self.unit.offset / self.unit.scale):
            return self
        unit = Unit(self.unit.scale, self.unit.dimensions)
        return _Quantity(Operation("+", (self.expression, shift)), unit, self.label)

    def in_scale(self, scale: float) -> Expression:
        factor = self.unit.scale / scale
        same = math.isclose(factor, 1, rel_tol=1e-11)
        return self.expression if same else Operation("*", (factor, self.expression))


def converted(equation: Expression, units: Mapping[str, str]) -> Expression:
    """Return left − right in the unit of its `leading_term`, or refuse unlike dimensions."""
    return _sum(equation, units).expression


def with_steam_units(expression: Expression, units: Mapping[str, str]) -> Expression:
    """Convert only the arguments of the steam functions."""
    if not isinstance(expression, Operation):
        return expression
    if expression.name in steam.FUNCTIONS:
        return _enthalpy(expression, units).expression
    return Operation(
        expression.name, tuple(with_steam_units(part, units) for part in expression.operands)
    )


def leading_term(equation: Expression) -> Expression:
    """Return the term whose unit is the equation's: the first lone tag, or the first with any."""
    parts = [term for _, term in terms(equation) if any(names(term))]
    return next((term for term in parts if isinstance(term, str)), parts[0] if parts else 0.0)


def total_unit(term: Expression, units: Mapping[str, str]) -> tuple[str, float] | None:
    """If a term is a flow, or a flow times other things, return `amount_of` for it."""
    if isinstance(term, str):
        return amount_of(units.get(term) or "/h") or (None if units.get(term) else ("", 3600.0))
    found = [units.get(name, "") for name in names(term)]
    rates = [amount for unit in found if (amount := amount_of(unit))]
    return ("", rates[0][1]) if rates else None


def mixed_units(expression: Expression, units: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield pairs of tags that are added as they stand, although their units differ."""
    parts = [term for _, term in terms(expression)]
    lone = [term for term in parts if isinstance(term, str) and units.get(term)]
    for other in lone[1:]:
        first, second = units[lone[0]], units[other]
        if first != second and parse_unit(first) != parse_unit(second):
            yield lone[0], other
    for part in parts:
        for operand in part.operands if isinstance(part, Operation) else ():
            yield from mixed_units(operand, units)


def scales_a_rate(expression: Expression) -> bool:
    """Whether an inventory's rate stands in one term with the seconds in a minute, hour or day."""

    def numbers(part: Expression) -> Iterator[Expression]:
        for operand in part.operands if isinstance(part, Operation) else ():
            yield from numbers(operand) if isinstance(operand, Operation) else [operand]

    return any(
        any(inventories(term)) and {60, 3600, 86_400} & set(numbers(term))
        for _, term in terms(expression)
    )


def _quantity(expression: Expression, units: Mapping[str, str]) -> _Quantity:
    if isinstance(expression, str):
        text = units.get(expression, "")
        return _Quantity(expression, parse_unit(text), text)
    if not isinstance(expression, Operation):
        return _Quantity(expression, Unit(), "")
    name = expression.name
    if name in ("+", "neg"):
        return _sum(expression, units)
    if name in steam.FUNCTIONS:
        return _enthalpy(expression, units)
    if name == RATE:
        level = _quantity(expression.operands[0], units)
        return _Quantity(expression, level.unit.times(parse_unit("s"), -1), f"{level.label}/s")
    parts = [_quantity(operand, units).absolute() for operand in expression.operands]
    whole = Operation(name, tuple(part.expression for part in parts))
    if name in ("*", "/"):
        unit = parts[0].unit.times(parts[1].unit, 1 if name == "*" else -1)
        sign = " × " if name == "*" else " / "
        return _Quantity(whole, unit, sign.join(part.label for part in parts if part.label))
    if name == "sqrt" or (name == "**" and not any(names(expression.operands[1]))):
        power = 0.5 if name == "sqrt" else float(evaluate(expression.operands[1], {}))
        label = parts[0].label and f"({parts[0].label})^{power:g}"
        return _Quantity(whole, Unit().times(parts[0].unit, power), label)
    if wrong := [part for part in parts if part.unit.dimensions]:
        raise InputError(f"{name} takes a pure number, but is given {wrong[0].label}.")
    return _Quantity(Operation(name, tuple(part.in_scale(1.0) for part in parts)), Unit(), "")


def _sum(expression: Expression, units: Mapping[str, str]) -> _Quantity:
    """A bare number is in the unit of the terms around it, as in `T - 25`."""
    signed = list(terms(expression))
    bare = [abs(float(evaluate(term, {}))) for _, term in signed if not any(names(term))]
    lead = _quantity(leading := leading_term(expression), units)
    one_scale = len({units.get(term) for _, term in signed if isinstance(term, str)}) == 1
    if not lead.unit.dimensions and lead.unit.scale < 1 and max(bare, default=0) > 1:
        raise InputError(f"{lead.label} is converted to a fraction, so write 1 for the whole.")
    parts: list[Expression] = []
    for sign, term in signed:
        part = lead if term is leading else _quantity(term, units)
        if not any(names(term)) and not part.unit.dimensions and lead.unit.dimensions:
            part = _Quantity(term, Unit(lead.unit.scale, lead.unit.dimensions), lead.label)
        if part.unit.dimensions != lead.unit.dimensions:
            raise InputError(
                f"It adds or equates {_described(lead)} and {_described(part)}, which are not the "
                "same kind of quantity. Check the tags' units, and make a factor that has a unit "
                "a `constant` tag."
            )
        value = (part if any(bare) and one_scale else part.absolute()).in_scale(lead.unit.scale)
        parts.append(value if sign > 0 else Operation("neg", (value,)))
    unit = Unit(lead.unit.scale, lead.unit.dimensions)
    return _Quantity(Operation("+", tuple(parts)), unit, lead.label)


def _described(part: _Quantity) -> str:
    return f"{part.label or 'no unit'} ({', '.join(list(names(part.expression))[:4])})"


def _enthalpy(call: Operation, units: Mapping[str, str]) -> _Quantity:
    """Bring the arguments to bar absolute and °C, which those with no unit are taken to be in."""
    arguments: list[Expression] = []
    for operand, (kind, wanted) in zip(call.operands, _STEAM_ARGUMENTS, strict=False):
        given = {units.get(name, "") for name in names(operand)} - {""}
        if len(given) > 1:
            part = _quantity(operand, units)
        else:
            part = _Quantity(operand, parse_unit(label := min(given, default=wanted)), label)
        target = parse_unit(wanted)
        if part.unit.dimensions != target.dimensions:
            raise InputError(
                f"{call.name}(pressure, temperature) has {_described(part)} for its {kind}."
            )
        shift = (part.unit.offset - target.offset) / target.scale
        arguments.append(Operation("+", (part.in_scale(target.scale), shift)))
    return _Quantity(Operation(call.name, tuple(arguments)), parse_unit("kJ/kg"), "kJ/kg")
