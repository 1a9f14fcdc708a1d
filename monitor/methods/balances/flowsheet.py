"""A plant's balances as a system of equations in numbered variables."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from monitor.core.arrays import Bools, Floats
from monitor.core.errors import InputError, SettingError, listing
from monitor.methods.balances.elimination import Row, Structure, dependencies, to_matrix
from monitor.plant import Plant, Tag
from monitor.plant.conversion import converted, with_steam_units
from monitor.plant.equations import (
    RATE,
    Expression,
    Operation,
    evaluate,
    names,
    parse_expression,
    rate_of,
    variables,
    with_rates_of_tags,
)

if TYPE_CHECKING:
    from monitor.methods.balances.nonlinear import Functions

MOST_CORRELATED = 1000  # meters in one group of correlations

_ONE = ""  # no tag has this name, so it holds the constant term
_Terms = dict[str, float]


def equations_of(plant: Plant) -> dict[str, Expression]:
    """Return each equation as left − right: the balances, then the tags' `measures`."""
    sides = dict(plant.equations)
    for name, tag in plant.tags.items():
        if tag.measures is not None:
            key = ["tags", name, "measures"]
            try:
                sides[f"{name}.measures"] = name, (target := parse_expression(tag.measures))
            except InputError as error:
                raise SettingError(key, str(error)) from None
            plant.require_tags(names(target), key)
    constants = {name for name, tag in plant.tags.items() if tag.constant is not None}
    convert = converted if plant.convert_units else with_steam_units
    equations = {}
    for name, (left, right) in sides.items():
        difference = with_rates_of_tags(
            Operation("+", (left, Operation("neg", (right,)))), constants
        )
        try:
            with np.errstate(all="ignore"):
                equations[name] = convert(difference, plant.units)
        except (InputError, ArithmeticError) as error:
            key = ["balances", name] if name in plant.balances else ["tags", str(left), "measures"]
            raise SettingError(key, str(error)) from None
    return equations


class Flowsheet:
    """Equations left − right − leak = 0, in the variables: tags, inventories' rates, then leaks.

    A leak is a variable that is known exactly, and is 0 or the balance's standing offset. To set a
    leak free is to drop its equation, just as to set a meter free is to treat it as unmeasured.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.expressions = equations_of(plant)
        self.equations = list(self.expressions)
        used = set(variables(*self.expressions.values()))
        tags = plant.tags or dict.fromkeys(names(*self.expressions.values()), Tag())
        self.constants = {n: tag.constant for n, tag in tags.items() if tag.constant is not None}
        self.tags = {
            name: tag
            for name, tag in tags.items()
            if tag.constant is None and (name in used or tag.sigma or tag.accuracy or tag.prior)
        }
        self.inventories = {name: tag for name, tag in tags.items() if rate_of(name) in used}
        self.names = [*self.tags, *map(rate_of, self.inventories)]
        self.index = {name: i for i, name in enumerate(self.names)}
        self.size = len(self.names) + len(self.equations)
        self.leaks = slice(len(self.names), self.size)
        self.metered: Bools = np.zeros(self.size, bool)
        """Which variables have readings in the data."""
        sources = [*self.tags.values(), *self.inventories.values()]
        self.metered[: len(sources)] = [tag.is_input for tag in sources]
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.low[: len(self.tags)] = [
            -np.inf if t.min is None else t.min for t in self.tags.values()
        ]
        self.high[: len(self.tags)] = [
            np.inf if t.max is None else t.max for t in self.tags.values()
        ]
        self.correlation_root = self._correlation_root()
        self._terms = [self._linear_terms(name) for name in self.equations]
        self.linear = None not in self._terms
        self.dependent: dict[int, Row] = {}
        """The leak of each linear equation that follows from others, with the leaks of those."""
        self.origin = np.zeros(self.size)
        """A point that satisfies the linear equations."""
        self.rows = self._linear_rows()

    @cached_property
    def functions(self) -> "Functions":
        """The equations with their derivatives. This loads CasADi."""
        from monitor.methods.balances.nonlinear import Functions

        return Functions(list(self.expressions.values()), self.names, self.constants)

    def structure(self, free: Bools, rows: list[Row] | None = None) -> Structure:
        """Reduce the linear equations, or these linearised ones, with some variables set free."""
        dependent = self.dependent if rows is None else dependencies(rows, len(self.names))
        return Structure(self.rows if rows is None else rows, free, dependent)

    @cached_property
    def members(self) -> sparse.csr_array:
        """A row for each equation, with 1 for each of its variables and for its leak."""
        rows = [
            {self.index[name]: 1.0 for name in variables(e) if name in self.index} | {leak: 1.0}
            for leak, e in enumerate(self.expressions.values(), len(self.names))
        ]
        return sparse.csr_array(to_matrix(rows, self.size))

    @cached_property
    def plain_checks(self) -> sparse.csr_array:
        """The linear equations in meters alone, with no inventory and no unmeasured stream."""
        checks = sparse.csr_array(self._plain.multiply(self.metered))
        checks.eliminate_zeros()
        return checks

    @cached_property
    def plain_leaks(self) -> sparse.csr_array:
        """For each of those, how much of each equation is in it."""
        return sparse.csr_array(abs(self._plain[:, self.leaks]))

    @cached_property
    def _plain(self) -> sparse.csr_array:
        free = ~self.metered
        free[len(self.tags) : len(self.names)], free[self.leaks] = True, False
        return sparse.csr_array(self.structure(free).checks)

    def testable(self) -> Bools:
        """Say of each equation whether a failure of it would show, with every meter working."""
        free, rng = ~self.metered, np.random.default_rng(0)
        free[self.leaks] = False
        if self.linear:
            return self.structure(free).checked[self.leaks]
        usual = np.ones(self.size)
        usual[: len(self.tags)] = [tag.value or tag.start or 1.0 for tag in self.tags.values()]
        for _ in range(50):  # the tangents at almost any point have the right structure
            if tangents := self.functions.linearise(usual * rng.uniform(0.1, 2, self.size)):
                return self.structure(free, tangents[1]).checked[self.leaks]
        return np.asarray(self.members @ free == 0)

    def equation(self, leak: int) -> str:
        return self.equations[leak - len(self.names)]

    def contradiction(self, combination: Row) -> str:
        involved = [self.equation(leak) for leak in sorted(combination)]
        if len(involved) == 1:
            return f"The equation {involved[0]} cannot hold. Check its constants."
        return (
            f"The equations {listing(involved)} contradict each other: no values satisfy them "
            "all. Check their constants."
        )

    def _linear_rows(self) -> list[Row]:
        rows = []
        for leak, terms in enumerate(self._terms, len(self.names)):
            if terms is not None:
                self.origin[leak] = terms.get(_ONE, 0.0)
                rows.append({self.index[n]: c for n, c in terms.items() if n} | {leak: -1.0})
        self.dependent = dependencies(rows, len(self.names))
        for combination in self.dependent.values():
            parts = [factor * self.origin[leak] for leak, factor in combination.items()]
            if abs(math.fsum(parts)) > 1e-9 * sum(map(abs, parts)):
                raise SettingError(["balances"], self.contradiction(combination))
        return rows

    def _linear_terms(self, name: str) -> _Terms | None:
        with np.errstate(all="ignore"):
            terms = _terms(self.expressions[name], self.constants)
        if terms and not all(map(math.isfinite, terms.values())):
            problem = "Its constants give no finite number: is there a division by zero?"
            raise SettingError(["balances", name], problem)
        return terms

    def _correlation_root(self) -> sparse.csr_array | None:
        """Return the Cholesky factor of the errors' correlations, made a group at a time."""
        rows: list[Row] = [{i: 1.0} for i in range(self.size)]
        for position, (first, second, value) in enumerate(self.plant.correlations):
            key: list[str | int] = ["correlations", position]
            if first == second or not all(
                self.plant.tags.get(name, Tag()).is_input for name in (first, second)
            ):
                raise SettingError(key, "Name two different tags, both of them measured.")
            if first in self.index and second in self.index:
                i, j = self.index[first], self.index[second]
                if rows[i].setdefault(j, value) != value:
                    raise SettingError(key, f"{first} and {second} have a correlation already.")
                rows[j][i] = value
        if all(len(row) == 1 for row in rows):
            return None
        matrix = sparse.csr_array(to_matrix(rows, self.size))
        _, labels = connected_components(matrix)
        for label in np.flatnonzero(np.bincount(labels) > 1):
            group = np.flatnonzero(labels == label).tolist()
            root = _cholesky(matrix[group][:, group], [self.names[i] for i in group])
            for i, row in zip(group, root, strict=True):
                rows[i] = {j: value for j, value in zip(group, row, strict=True) if value}
        return sparse.csr_array(to_matrix(rows, self.size))


def _cholesky(correlations: sparse.csr_array, tags: list[str]) -> Floats:
    if len(tags) > MOST_CORRELATED:
        problem = f"They link {len(tags):,} meters, and the limit is {MOST_CORRELATED:,}."
        raise SettingError(["correlations"], problem)
    try:
        return np.asarray(np.linalg.cholesky(correlations.toarray()), np.float64)
    except np.linalg.LinAlgError:
        problem = f"Those among {listing(tags)} cannot all hold at once. Make some of them weaker."
        raise SettingError(["correlations"], problem) from None


def _terms(expression: Expression, constants: Mapping[str, float]) -> _Terms | None:
    """Return each variable's coefficient, or None if the expression is not linear."""
    if isinstance(expression, str):
        return {_ONE: constants[expression]} if expression in constants else {expression: 1.0}
    if not isinstance(expression, Operation):
        return {_ONE: expression}
    if expression.name == RATE:
        return {next(variables(expression)): 1.0}
    found = [_terms(operand, constants) for operand in expression.operands]
    parts = [part for part in found if part is not None]
    return _combined(expression.name, parts) if len(parts) == len(found) else None


def _combined(operator: str, parts: list[_Terms]) -> _Terms | None:
    if operator == "+":
        columns = defaultdict(list)
        for part in parts:
            for name, factor in part.items():
                columns[name].append(factor)
        # What is left of terms that cancel is rounding.
        return {n: sum(c) for n, c in columns.items() if not abs(sum(c)) < 1e-13 * max(map(abs, c))}
    numbers = [part.get(_ONE, 0.0) if part.keys() <= {_ONE} else None for part in parts]
    match operator, numbers:
        case _ if None not in numbers:
            return {
                _ONE: float(evaluate(Operation(operator, tuple(n or 0.0 for n in numbers)), {}))
            }
        case "neg", _:
            part, factor = parts[0], -1.0
        case "*", [float(factor), None]:
            part = parts[1]
        case "*", [None, float(factor)]:
            part = parts[0]
        case "/", [None, float(divisor)]:
            part, factor = parts[0], float(np.divide(1, divisor))
        case _:
            return None
    return {name: factor * value for name, value in part.items() if factor}
