"""Expression trees. They are plain values: hashable, comparable and picklable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Parameter:
    name: str


@dataclass(frozen=True, order=True)
class Column:
    name: str
    shift: int = 0

    def __str__(self) -> str:
        return f"{self.name}({self.shift:+d})" if self.shift else self.name


@dataclass(frozen=True)
class Input:
    """A quantity that tiltcore supplies itself, such as a shock; it cannot clash with a user's name."""

    kind: str
    index: int = 0


@dataclass(frozen=True)
class Call:
    operation: str
    args: tuple[Expression, ...]

    @cached_property
    def size(self) -> int:
        """The count of nodes, with shared ones counted at each use."""
        return 1 + sum(arg.size if isinstance(arg, Call) else 1 for arg in self.args)

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args if isinstance(arg, Call)), default=0)


Leaf: TypeAlias = Parameter | Column | Input
Expression: TypeAlias = Number | Leaf | Call

COMPARISONS = ("less", "less_equal")


def add(*terms: Expression) -> Expression:
    return terms[0] if len(terms) == 1 else Call("add", terms)


def multiply(*factors: Expression) -> Expression:
    return factors[0] if len(factors) == 1 else Call("multiply", factors)


def negate(term: Expression) -> Expression:
    return Number(-term.value) if isinstance(term, Number) else multiply(Number(-1.0), term)


def reciprocal(term: Expression) -> Expression:
    return Call("power", (term, Number(-1.0)))


def derivative(expression: Expression, leaf: Leaf) -> Expression:
    return Call("derivative", (expression, leaf))


def inputs(kind: str, count: int) -> tuple[Input, ...]:
    return tuple(Input(kind, index) for index in range(count))


def walk(expressions: Iterable[Expression]) -> Iterator[Expression]:
    """Every node, arguments before the calls that use them."""
    for expression in expressions:
        if isinstance(expression, Call):
            yield from walk(expression.args)
        yield expression


def columns_in(expressions: Iterable[Expression]) -> tuple[Column, ...]:
    return tuple(dict.fromkeys(node for node in walk(expressions) if isinstance(node, Column)))


def parameters_in(expressions: Iterable[Expression]) -> set[str]:
    return {node.name for node in walk(expressions) if isinstance(node, Parameter)}


def comparisons_in(expressions: Iterable[Expression]) -> list[Expression]:
    """The indicators: the only places where an expression can jump."""
    return [node for node in walk(expressions) if isinstance(node, Call) and node.operation in COMPARISONS]


def linear_coefficient(expression: Expression, leaf: Leaf) -> Expression | None:
    """The coefficient of a leaf that the expression holds, or None if the expression is not linear in it."""
    if not isinstance(expression, Call):
        return Number(1.0)
    holding = [arg for arg in expression.args if leaf in walk([arg])]
    coefficients = [found for arg in holding if (found := linear_coefficient(arg, leaf)) is not None]
    if len(coefficients) < len(holding):
        return None
    if expression.operation == "add":
        return add(*coefficients)
    if expression.operation == "multiply" and len(holding) == 1:
        return multiply(*coefficients, *(arg for arg in expression.args if arg is not holding[0]))
    return None


def substitute(expression: Expression, replacements: Mapping[Leaf, Expression]) -> Expression:
    if isinstance(expression, Call):
        return Call(expression.operation, tuple(substitute(arg, replacements) for arg in expression.args))
    return expression if isinstance(expression, Number) else replacements.get(expression, expression)


def shifted(expression: Expression, periods: int) -> Expression:
    if not periods:
        return expression
    return substitute(expression, {old: Column(old.name, old.shift + periods) for old in columns_in([expression])})
