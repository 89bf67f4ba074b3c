"""Exact derivatives of the graph, as more of the graph. One table of partial derivatives serves both directions.

Forward mode gives one derivative at a time in folded form, so that lowering can move its factors to early stages.
Reverse mode gives a density's whole score for about the cost of its log.
"""

import math
from collections.abc import Collection, Iterable, Sequence

from tiltcore.compiler.algebra import Algebra
from tiltcore.compiler.graph import ONE, ZERO, Node, Term, as_node, call, ordered, product_of, whole_power

# A root is infinitely steep at zero. A finite slope lets an exact zero in the chain rule win, as in (b x)^0.5 at x = 0.
_STEEPEST = 1e150
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


def partial_derivative(node: Node, position: int, algebra: Algebra) -> Node:
    """Return the derivative of a node in its argument at that position. At a tie, min and max follow the first."""
    x = node.args[position]
    match node.operation:
        case "add" | "hold":
            return ONE
        case "scale":
            return as_node(node.factor)
        case "multiply":
            return product_of(node.args[:position] + node.args[position + 1 :])
        case "whole_power":
            return node.exponent * whole_power(x, node.exponent - 1)
        case "exp":
            return node
        case "log" | "log_or_zero":
            return whole_power(x, -1)
        case "sqrt":
            return call("min", as_node(0.5) / node, _STEEPEST)
        case "power" if position == 0:
            power = node.args[1]
            lowered = call("power", x, algebra.add([power, as_node(-1.0)]))
            return power * call("min", lowered, _STEEPEST)
        case "power":
            # x^y log(x) tends to zero with x.
            return node * call("log_or_zero", node.args[0])
        case "abs":
            return algebra.add([call("less", ZERO, x), -1.0 * call("less", x, ZERO)])
        case "min" | "max":
            comparison = "less_equal" if position == 0 else "less"
            other = node.args[1 - position]
            if node.operation == "min":
                return call(comparison, x, other)
            return call(comparison, other, x)
        case "less" | "less_equal":
            return ZERO
        case "normcdf":
            return _NORMAL_PEAK * call("exp", algebra.multiply([as_node(-0.5), x, x]))
        case "falling_logistic":
            return -1.0 * node * call("falling_logistic", algebra.multiply([as_node(-1.0), x]))
        case "with_slope":
            return node.args[2]
    raise NotImplementedError(node.operation)


def _differentiable_arguments(node: Node) -> tuple[Node, ...]:
    if node.operation == "with_slope":
        return node.args[:1]
    return node.args


class ForwardMode:
    """Differentiates in inputs that have positions, and keeps each result for the expressions that share it.

    The derivative of a node in `shared` has several uses, as the node does.
    """

    def __init__(self, algebra: Algebra, shared: Collection[Node]) -> None:
        self._algebra = algebra
        self._shared = shared
        self._derivatives: dict[Node, dict[Node, Node]] = {}

    def derivative(self, root: Node, variable: Node) -> Node:
        """Return the derivative of `root` in the input `variable`."""
        bit = variable.support
        if not root.support & bit:
            return ZERO
        known = self._derivatives.setdefault(variable, {variable: ONE})

        def unknown_arguments(node: Node) -> list[Node]:
            return [arg for arg in _differentiable_arguments(node) if arg.support & bit and arg not in known]

        for node in ordered([root], unknown_arguments):
            if node not in known:
                known[node] = self._chain_rule(node, known)
        return known[root]

    def _chain_rule(self, node: Node, known: dict[Node, Node]) -> Node:
        """Return the sum, over the arguments, of the partial derivative times the argument's own derivative."""
        algebra = self._algebra
        terms = []
        for position, arg in enumerate(_differentiable_arguments(node)):
            inner = known.get(arg, ZERO)
            if inner is ZERO:
                continue
            outer = partial_derivative(node, position, algebra)
            if outer is ONE:
                terms.append(inner)
            else:
                terms.append(algebra.multiply([outer, inner]))
        result = terms[0] if len(terms) == 1 else algebra.add(terms)
        if node in self._shared:
            algebra.share(result)
        return result


def gradient(seeds: Iterable[tuple[Node, Term]], inputs: Sequence[Node]) -> list[Node]:
    """Return, in reverse mode, the derivative in each input of the sum of the nodes times their fixed weights.

    The argument of any square root must be positive, as a variance is.
    """
    adjoints: dict[Node, Node] = {}
    for node, weight in seeds:
        adjoints[node] = adjoints.get(node, ZERO) + weight

    order = ordered(adjoints, _differentiable_arguments)
    active = set(inputs)
    for node in order:
        if not active.isdisjoint(_differentiable_arguments(node)):
            active.add(node)

    algebra = Algebra()
    for node in reversed(order):
        for position, arg in enumerate(_differentiable_arguments(node)):
            if arg not in active:
                continue
            partial = partial_derivative(node, position, algebra)
            if node.operation == "sqrt":
                partial = as_node(0.5) / node  # The cap on the slope would cost an instruction, and never bind.
            adjoints[arg] = adjoints.get(arg, ZERO) + adjoints[node] * partial
    return [adjoints.get(node, ZERO) for node in inputs]
