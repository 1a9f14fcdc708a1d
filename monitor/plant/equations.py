"""Users' equations and conditions, parsed against a whitelist and never passed to `eval`.

An expression is a small tree. It can be evaluated on anything that has arithmetic, such as NumPy
arrays or CasADi symbols, given that library's `sqrt`, `exp` and `log`.
"""

import math
import operator
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from monitor.core.errors import InputError, suggest
from monitor.plant import steam

MAX_LENGTH = 100_000
MAX_DEPTH = 50
FUNCTIONS = ("sqrt", "exp", "log")
RATE = "rate"  # in a balance, rate(...) is the change of an inventory per second

_COMPARISONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "and": lambda *terms: reduce(operator.and_, terms),
    "or": lambda *terms: reduce(operator.or_, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    **_COMPARISONS,
}
_TYPESET = str.maketrans("−–×·", "--**")  # as word processors write them
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<word>[^\W\d]\w*)"
    r"|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[<>=!]=|[-+*/()<>=−–×·])|(?P<other>\S))"
)


@dataclass(frozen=True, slots=True)
class Operation:
    """An operator or function with its operands. A difference is a sum with a `neg` term."""

    name: str
    operands: tuple["Expression", ...]


Expression = float | str | Operation
"""A number, a tag's name, or an operation on expressions."""


def parse_equation(text: str) -> tuple[Expression, Expression]:
    """Return the two sides of an equation.

    >>> left, right = parse_equation("F1 + 2 * `feed 2` = F3")
    >>> float(evaluate(left, {"F1": 1.0, "feed 2": 3.0})), right
    (7.0, 'F3')
    """
    parser = _Parser(text, (*FUNCTIONS, *steam.FUNCTIONS, RATE))
    left = parser.sum()
    parser.expect("=")
    return left, parser.finish(parser.sum())


def parse_expression(text: str) -> Expression:
    parser = _Parser(text)
    return parser.finish(parser.sum())


def parse_condition(text: str) -> Expression:
    """Parse comparisons joined by `and` and `or`; `and` binds tighter.

    >>> bool(evaluate(parse_condition("feed > 5 and pump == 1"), {"feed": 6.0, "pump": 1.0}))
    True
    """
    parser = _Parser(text)
    return parser.finish(parser.joined("or", lambda: parser.joined("and", parser.comparison)))


def names(*expressions: Expression) -> Iterator[str]:
    """Yield the tags in expressions from left to right, repeats included."""
    for expression in expressions:
        if isinstance(expression, str):
            yield expression
        elif isinstance(expression, Operation):
            yield from names(*expression.operands)


def variables(*expressions: Expression) -> Iterator[str]:
    """Yield what `evaluate` looks up: as `names`, but a tag's rate is a variable of its own.

    >>> list(variables(*parse_equation("F1 = F2 + 60 * rate(V)")))
    ['F1', 'F2', 'rate(V)']
    """
    for expression in expressions:
        if isinstance(expression, str):
            yield expression
        elif isinstance(expression, Operation) and expression.name == RATE:
            yield rate_of(str(expression.operands[0]))
        elif isinstance(expression, Operation):
            yield from variables(*expression.operands)


def calls(functions: Container[str], *expressions: Expression) -> Iterator[Operation]:
    """Yield the outermost calls of these functions."""
    for expression in expressions:
        if isinstance(expression, Operation) and expression.name in functions:
            yield expression
        elif isinstance(expression, Operation):
            yield from calls(functions, *expression.operands)


def inventories(*expressions: Expression) -> Iterator[str]:
    """Yield the tags that stand inside `rate`."""
    return names(*calls([RATE], *expressions))


def terms(expression: Expression, sign: int = 1) -> Iterator[tuple[int, Expression]]:
    """Yield what a sum adds up, each with its sign, through any brackets."""
    if isinstance(expression, Operation) and expression.name in ("+", "neg"):
        for operand in expression.operands:
            yield from terms(operand, sign if expression.name == "+" else -sign)
    else:
        yield sign, expression


def with_rates_of_tags(expression: Expression, constants: Container[str]) -> Expression:
    """Rewrite the rate of an expression, by the chain rule, in the rates of its tags.

    >>> held = with_rates_of_tags(parse_equation("0 = rate(area * h ** 2)")[1], {"area"})
    >>> float(evaluate(held, {"area": 3.0, "h": 5.0, "rate(h)": 0.1}))
    3.0
    """
    if not isinstance(expression, Operation):
        return expression
    if expression.name == RATE:
        return _change(expression.operands[0], constants)
    parts = (with_rates_of_tags(part, constants) for part in expression.operands)
    return Operation(expression.name, tuple(parts))


def _change(expression: Expression, constants: Container[str]) -> Expression:
    if all(name in constants for name in names(expression)):
        return 0.0
    if not isinstance(expression, Operation):
        return Operation(RATE, (expression,))
    changes = (_change(part, constants) for part in expression.operands)
    parts = [_chained(expression, i, change) for i, change in enumerate(changes) if change != 0.0]
    return Operation("+", tuple(parts))


def _chained(whole: Operation, i: int, change: Expression) -> Expression:
    """Return how an operation changes through the change of one operand."""

    def of(name: str, *operands: Expression) -> Operation:
        return Operation(name, operands)

    a, b = whole.operands[0], whole.operands[-1]
    slopes = {
        "*": (b, a),
        "/": (of("/", 1.0, b), of("neg", of("/", whole, b))),
        "**": (of("*", b, of("**", a, of("+", b, -1.0))), of("*", whole, of("log", a))),
        "neg": (-1.0,),
        "sqrt": (of("/", 0.5, whole),),
        "exp": (whole,),
        "log": (of("/", 1.0, a),),
    }
    return change if whole.name == "+" else of("*", slopes[whole.name][i], change)


def rate_of(tag: str) -> str:
    return f"{RATE}({tag})"


def evaluate(expression: Expression, values: Mapping[str, Any], library: Any = np) -> Any:
    """Compute an expression from its tags' values, with `library`'s sqrt, exp and log."""
    if isinstance(expression, str):
        return values[expression]
    if not isinstance(expression, Operation):
        # Python's floats would raise on overflow or division by zero, where NumPy's give inf.
        return np.float64(expression) if library is np else library.DM(expression)
    if expression.name == RATE:
        return values[next(variables(expression))]
    operands = [evaluate(operand, values, library) for operand in expression.operands]
    if expression.name in steam.FUNCTIONS and library is np:
        return np.vectorize(steam.enthalpy, [float], excluded={0})(expression.name, *operands)
    if expression.name in (*FUNCTIONS, *steam.FUNCTIONS):
        return getattr(library, expression.name)(*operands)
    return _OPERATORS[expression.name](*operands)


class _Parser:
    """Recursive descent. Python's own parser would refuse tags named `in` and rewrite `µ`."""

    def __init__(self, text: str, functions: tuple[str, ...] = FUNCTIONS) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"It has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
        self.text, self.functions = text, functions
        self.tokens = _TOKEN.finditer(text.rstrip())
        self.depth = 0
        self.advance()

    def advance(self) -> None:
        match = next(self.tokens, None)
        self.kind = str(match.lastgroup) if match else "end"
        self.word = match[self.kind] if match else ""
        if self.kind == "sign":
            self.word = self.word.translate(_TYPESET)
        self.column = match.start(self.kind) if match else len(self.text)

    def take(self, *choices: str) -> str:
        if self.kind == "quoted" or self.word not in choices:
            return ""
        token = self.word
        self.advance()
        return token

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def finish(self, expression: Expression) -> Expression:
        if self.kind != "end":
            raise self.unexpected("an operator or the end")
        return expression

    def unexpected(self, wanted: str) -> InputError:
        before = self.text[max(0, self.column - 30) : self.column].strip()
        place = f"after {before!r}" if before else "at the start"
        found = repr(self.word[:30]) if self.word else "the end"
        hint = {"^": " Write a power as **.", ",": " Write decimals with a point."}.get(
            self.word, " Put a tag's name in `backticks` if it has spaces or signs."
        )
        return InputError(
            f"Expected {wanted} {place} (column {self.column + 1}), but found {found}."
            + (hint if self.word and self.kind != "sign" else "")
        )

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"It is nested more than {MAX_DEPTH} deep, which is the limit.")

    def joined(self, word: str, part: Callable[[], Expression]) -> Expression:
        parts = [part()]
        while self.take(word):
            parts.append(part())
        return Operation(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def comparison(self) -> Expression:
        left = self.sum()
        if not (sign := self.take(*_COMPARISONS, "=")):
            raise self.unexpected("a comparison such as > or ==")
        return Operation("==" if sign == "=" else sign, (left, self.sum()))

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else Operation("neg", (term,)))
        return Operation("+", tuple(terms)) if len(terms) > 1 else terms[0]

    def product(self) -> Expression:
        depth, result = self.depth, self.factor()
        while sign := self.take("*", "/"):
            self.deeper()
            result = Operation(sign, (result, self.factor()))
        self.depth = depth
        return result

    def factor(self) -> Expression:
        self.deeper()
        if sign := self.take("-", "+"):
            result = Operation("neg", (self.factor(),)) if sign == "-" else self.factor()
        else:
            result = self.atom()
            if self.take("**"):
                result = Operation("**", (result, self.factor()))
        self.depth -= 1
        return result

    def atom(self) -> Expression:
        if self.take("("):
            inner = self.sum()
            self.expect(")")
            return inner
        kind, token = self.kind, self.word
        if kind not in ("number", "word", "quoted"):
            raise self.unexpected("a tag or a number")
        self.advance()
        if kind == "number":
            if not math.isfinite(float(token)):
                raise InputError(f"The number {token[:30]} is too large.")
            return float(token)
        return self.call(token) if kind == "word" and self.word == "(" else token

    def call(self, function: str) -> Expression:
        if function not in self.functions:
            raise InputError(
                f"{function[:30]!r} is not a function. There are {', '.join(self.functions)}."
                + suggest(function, self.functions)
            )
        self.expect("(")
        operands = [self.sum()]
        if function in steam.FUNCTIONS and self.take(","):
            operands.append(self.sum())
        self.expect(")")
        inner = next(calls((RATE, *steam.FUNCTIONS), *operands), None)
        if inner and function not in FUNCTIONS:
            raise InputError(
                f"{inner.name}() cannot stand inside {function}(). Give it a tag with "
                "`measured = false`, and a balance of its own."
            )
        return Operation(function, tuple(operands))
