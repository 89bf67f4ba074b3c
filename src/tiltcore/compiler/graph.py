"""Arithmetic that tiltcore builds itself, differentiated in reverse and compiled without any algebra.

A density's log and all its scores share most of their terms. As trees for SymPy they would grow past any limit.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from tiltcore._kernels.program import Program
from tiltcore.compiler.assembler import CELL, CONSTANT, Assembler, Value

_created = itertools.count()


class Node:
    """`factor` times an operation on other nodes. With no operation it is an input, or with "one" a number."""

    __slots__ = ("args", "factor", "operation", "order")

    def __init__(self, operation: str | None = None, *args: Node, factor: float = 1.0) -> None:
        self.operation, self.args, self.factor, self.order = operation, args, factor, next(_created)

    def __add__(self, other: Term) -> Node:
        other = as_node(other)
        if not self.factor or not other.factor:
            return self if self.factor else other
        if self.operation == other.operation == "one":
            return as_node(self.factor + other.factor)
        if self.operation == "scale" and other.factor != 1:
            return (self.bare() + other.bare() * (other.factor / self.factor)) * self.factor
        return Node("add", self, other)

    def __mul__(self, other: Term) -> Node:
        """Numbers are gathered outside, where they cost at most one operation."""
        other = as_node(other)
        factor, parts = self.factor * other.factor, [x.bare() for x in (self, other) if x.operation != "one"]
        if not factor or not parts:
            return as_node(factor)
        product = parts[0] if len(parts) == 1 else Node("multiply", *parts)
        return product if factor == 1 else Node("scale", product, factor=factor)

    def __sub__(self, other: Term) -> Node:
        return self + as_node(other) * -1.0

    def __truediv__(self, other: Term) -> Node:
        return self * (Node("reciprocal", other) if isinstance(other, Node) else 1 / other)

    def __rsub__(self, other: float) -> Node:
        return as_node(other) - self

    __radd__, __rmul__ = __add__, __mul__

    def bare(self) -> Node:
        """Without its factor."""
        return self.args[0] if self.operation == "scale" else as_node(1.0) if self.operation == "one" else self


Term: TypeAlias = Node | float


def as_node(term: Term) -> Node:
    return term if isinstance(term, Node) else Node("one", factor=term)


def total(terms: Iterable[Term]) -> Node:
    return sum(terms, as_node(0.0))  # type: ignore[return-value]


def call(operation: str, *args: Term) -> Node:
    return Node(operation, *map(as_node, args))


def with_slope(value: Node, argument: Node, slope: Node) -> Node:
    """A function of `argument` whose derivative is given."""
    return Node("given", argument, value, slope)


def tanh(x: Node) -> Node:
    value = 1 - as_node(2.0) / (call("exp", 2 * x) + 1)
    return with_slope(value, x, 1 - value * value)


def gradient(seeds: Iterable[tuple[Node, Term]], inputs: Sequence[Node]) -> list[Node]:
    """The derivative in each input of the sum of the nodes times their weights, which are held fixed."""
    pulls: dict[Node, Node] = {}
    for node, weight in seeds:
        pulls[node] = pulls.get(node, as_node(0.0)) + weight
    order, moving = _ordered(pulls), set(inputs)
    for node in order:
        if not moving.isdisjoint(node.args[:1] if node.operation == "given" else node.args):
            moving.add(node)
    for node in reversed(order):
        if node in pulls and node in moving and node.args:
            for arg, slope in zip(node.args, _slopes(node), strict=False):
                if arg in moving:
                    pulls[arg] = pulls.get(arg, as_node(0.0)) + pulls[node] * slope
    return [pulls.get(node, as_node(0.0)) for node in inputs]


def _slopes(node: Node) -> Sequence[Term]:
    first = node.args[0]
    match node.operation:
        case "add":
            return 1.0, 1.0
        case "scale":
            return (node.factor,)
        case "multiply":
            return (2 * first,) if node.args[1] is first else (node.args[1], first)
        case "reciprocal":
            return (node * node * -1.0,)
        case "exp":
            return (node,)
        case "log":
            return (Node("reciprocal", first),)
        case "sqrt":
            return (as_node(0.5) / node,)
        case "min":
            return call("less", *node.args), call("less_equal", *node.args[::-1])
        case "given":
            return (node.args[2],)
    raise NotImplementedError(node.operation)


def compile_graph(outputs: Sequence[Node], scalars: Sequence[Node], cells: Sequence[Node]) -> Program:
    assembler = Assembler(len(scalars), 0, 0, len(cells))
    values = dict(zip((*scalars, *cells), (*assembler.inputs[CONSTANT], *assembler.inputs[CELL]), strict=True))
    order = _ordered(outputs)
    uses = Counter([*outputs, *(arg for node in order for arg in node.args)])
    for node in order:
        if node.operation is not None:
            unshared = [values[arg] for arg in node.args if uses[arg] == 1]
            values[node] = _emit(assembler, node, [values[arg] for arg in node.args], unshared)
    return assembler.assemble([values[node] for node in outputs], [])


def _emit(assembler: Assembler, node: Node, args: list[Value], unshared: list[Value]) -> Value:
    match node.operation:
        case "one":
            return assembler.number(node.factor)
        case "given":
            return args[1]
        case "scale":
            factor = assembler.number(node.factor)
            if args[0].operation == "multiply":
                scalar, other = sorted(args[0].args, key=lambda arg: arg.level)
                if scalar.level < other.level:
                    return assembler.apply("multiply", other, assembler.apply("multiply", scalar, factor))
            return assembler.apply("multiply", args[0], factor)
        case "reciprocal":
            return assembler.apply("divide", assembler.number(1.0), args[0])
        case "multiply":
            args.sort(key=id)
        case "add":
            for product, rest in (args[::-1], args):
                if product.operation == "multiply" and product.level >= rest.level:
                    return assembler.apply("multiply_add", *product.args, rest)
            # A sum of two products takes in a third term with no further instruction.
            for pair, rest in (args[::-1], args):
                if pair in unshared and pair.operation == "multiply_add" and pair.args[2].operation == "multiply":
                    inner = assembler.apply("multiply_add", *pair.args[2].args, rest)
                    return assembler.apply("multiply_add", *pair.args[:2], inner)
    return assembler.apply(str(node.operation), *args)


def _ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node that they depend on, arguments first."""
    waiting = list(roots)
    seen = set(waiting)
    while waiting:
        fresh = [arg for arg in waiting.pop().args if arg not in seen]
        seen.update(fresh)
        waiting += fresh
    return sorted(seen, key=lambda node: node.order)
