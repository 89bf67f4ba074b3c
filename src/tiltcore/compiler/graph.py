"""The expression graph, from which every program is compiled.

Nodes are hash-consed: asking twice for one operation on the same arguments gives the same object. A common
subexpression is therefore found by identity, and is differentiated and computed once.

The operators here keep arithmetic in the order in which it is written, apart from gathering numbers. That suits
formulas that tiltcore arranges itself, such as a density's log. A user's equations go through `algebra` instead.
"""

from __future__ import annotations

import threading
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias


class Node:
    """A value in the graph. `Node()` is a new input; the functions of this module make all other nodes.

    Attributes
    ----------
    operation
        "input", "number", "scale", "add", "multiply", "whole_power", or the name of a function.
    args
        The nodes that it is computed from. Sums and products have two or more.
    factor
        The value of a number, or the number by which "scale" multiplies its argument. Otherwise it is one.
    exponent
        The integer to which "whole_power" raises its argument. Otherwise it is one.
    depth
        The length of the longest path to an input or a number.
    support
        The inputs that it depends on, as a bit for each that was given a `position`.
    rank
        A hash of its structure that is the same in every process. Terms are sorted by it, so that rounding does not
        depend on addresses or on what was compiled before.
    """

    __slots__ = ("__weakref__", "args", "depth", "exponent", "factor", "operation", "rank", "support")

    def __init__(self, position: int | None = None) -> None:
        self.operation = "input"
        self.args: tuple[Node, ...] = ()
        self.factor = 1.0
        self.exponent = 1
        self.depth = 0
        self.support = 0
        self.rank = 0
        if position is not None:
            self.support = 1 << position
            self.rank = position

    def __add__(self, other: Term) -> Node:
        other = as_node(other)
        if not other.factor:
            return self
        if not self.factor:
            return other
        if self.operation == other.operation == "number":
            return as_node(self.factor + other.factor)
        if self.operation == "scale" and other.factor != 1:
            # a x + b y is a (x + (b / a) y), whose outer number may merge with a later one.
            return (self.bare() + other.bare() * (other.factor / self.factor)) * self.factor
        return make("add", (self, other))

    def __mul__(self, other: Term) -> Node:
        """Multiply, with the numbers gathered outside, where they cost at most one operation."""
        other = as_node(other)
        if self.bare() is other.bare() and self.operation != "number":
            return scaled(whole_power(self.bare(), 2), self.factor * other.factor)
        return product_of((self, other))

    def __sub__(self, other: Term) -> Node:
        return self + as_node(other) * -1.0

    def __rsub__(self, other: float) -> Node:
        return as_node(other) - self

    def __truediv__(self, other: Term) -> Node:
        if isinstance(other, Node):
            return self * whole_power(other, -1)
        return self * (1 / other)

    __radd__ = __add__
    __rmul__ = __mul__

    def bare(self) -> Node:
        """Return the node without its `factor`."""
        if self.operation == "scale":
            return self.args[0]
        if self.operation == "number":
            return ONE
        return self


Term: TypeAlias = Node | float

_existing: weakref.WeakValueDictionary[tuple[str, tuple[Node, ...], float, int], Node] = weakref.WeakValueDictionary()
_making = threading.Lock()


def make(operation: str, args: tuple[Node, ...], factor: float = 1.0, exponent: int = 1) -> Node:
    """Return the one node with this structure, without any folding."""
    key = (operation, args, factor, exponent)
    node = _existing.get(key)
    if node is not None:
        return node
    node = Node()
    node.operation = operation
    node.args = args
    node.factor = factor
    node.exponent = exponent
    # The hash of a string changes from one process to the next, but that of a tuple of numbers does not.
    node.rank = hash((zlib.crc32(operation.encode()), factor, exponent, *[arg.rank for arg in args]))
    for arg in args:
        node.support |= arg.support
        if arg.depth >= node.depth:
            node.depth = arg.depth + 1
    with _making:
        return _existing.setdefault(key, node)


def as_node(term: Term) -> Node:
    """Return a node as it is, and a number as a node."""
    if isinstance(term, Node):
        return term
    return make("number", (), float(term))


ZERO = as_node(0.0)
ONE = as_node(1.0)
MINUS_ONE = as_node(-1.0)


def scaled(node: Node, factor: float) -> Node:
    """Return the node times a number."""
    if factor == 1:
        return node
    factor = float(factor) * node.factor
    bare = node.bare()
    if bare is ONE or not factor:
        return as_node(factor)
    if factor == 1:
        return bare
    return make("scale", (bare,), factor)


def product_of(factors: Iterable[Node]) -> Node:
    """Return the product of the factors in their order, with their numbers gathered outside."""
    number = 1.0
    parts = []
    for factor in factors:
        number *= factor.factor
        if factor.operation != "number":
            parts.append(factor.bare())
    if not parts:
        return as_node(number)
    if len(parts) == 1:
        return scaled(parts[0], number)
    return scaled(make("multiply", tuple(parts)), number)


def factors_of(node: Node) -> Sequence[Node]:
    """Return the factors of a product, with any number first. Any other node is its own only factor."""
    if node.operation == "scale":
        return (as_node(node.factor), *factors_of(node.args[0]))
    if node.operation == "multiply":
        return node.args
    return (node,)


def whole_power(base: Node, exponent: int) -> Node:
    """Return the base to an integer power, which needs only multiplication and division."""
    if exponent == 0:
        return ONE
    if exponent == 1:
        return base
    return make("whole_power", (base,), exponent=exponent)


def base_of(factor: Node) -> Node:
    """Return the node of which this is the power `factor.exponent`."""
    if factor.operation == "whole_power":
        return factor.args[0]
    return factor


def total(terms: Iterable[Term]) -> Node:
    """Return the sum of the terms."""
    result = ZERO
    for term in terms:
        result += term
    return result


def call(operation: str, *args: Term) -> Node:
    """Return a function of the arguments, named as the kernels name it."""
    return make(operation, tuple(map(as_node, args)))


def with_slope(value: Node, argument: Node, slope: Node) -> Node:
    """Return `value` as a function of `argument` alone, whose derivative is `slope`."""
    return make("with_slope", (argument, value, slope))


def tanh(x: Node) -> Node:
    """Return the hyperbolic tangent, with a derivative that stays finite where exp(2 x) overflows."""
    value = 1 - as_node(2.0) / (call("exp", 2 * x) + 1)
    return with_slope(value, x, 1 - value * value)


def _all_arguments(node: Node) -> Iterable[Node]:
    return node.args


def ordered(roots: Iterable[Node], arguments: Callable[[Node], Iterable[Node]] = _all_arguments) -> list[Node]:
    """Return the roots and all that they reach through `arguments`, each once, and each after its arguments."""
    order = []
    seen = set()
    stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(roots))]
    while stack:
        parent, remaining = stack[-1]
        for node in remaining:
            if node not in seen:
                seen.add(node)
                stack.append((node, iter(arguments(node))))
                break
        else:
            stack.pop()
            if parent is not None:
                order.append(parent)
    return order
