"""From expressions as they were written to folded nodes of the graph."""

from collections import Counter
from collections.abc import Mapping, Sequence

from tiltcore.compiler.algebra import Algebra
from tiltcore.compiler.derivatives import ForwardMode
from tiltcore.compiler.graph import Node, as_node, call
from tiltcore.language.syntax import Call, Expression, Leaf, Number, walk


def translate(expressions: Sequence[Expression], inputs: Mapping[Leaf, Node], algebra: Algebra) -> list[Node]:
    """Return the node of each expression, with its derivatives worked out. `inputs` has the node of each leaf."""
    parts = list(walk(expressions))
    uses: Counter[Expression] = Counter()
    for part in parts:
        if isinstance(part, Call) and part.operation != "derivative":
            uses.update(arg for arg in part.args if isinstance(arg, Call))

    nodes: dict[Expression, Node] = {}
    shared: set[Node] = set()
    forward = ForwardMode(algebra, shared)
    for part in parts:
        if isinstance(part, Number):
            nodes[part] = as_node(part.value)
        elif isinstance(part, Call):
            node = _apply(part.operation, [nodes[arg] for arg in part.args], algebra, forward)
            nodes[part] = node
            if uses.get(part, 0) > 1:
                shared.add(node)
                algebra.share(node)
        else:
            nodes[part] = inputs[part]
    return [nodes[expression] for expression in expressions]


def _apply(operation: str, args: list[Node], algebra: Algebra, forward: ForwardMode) -> Node:
    """Return the folded result of one operation of the language."""
    match operation:
        case "add":
            return algebra.add(args)
        case "multiply":
            return algebra.merge_exponentials(algebra.multiply(args))
        case "power":
            return algebra.power(*args)
        case "log":
            return algebra.log(*args)
        case "derivative":
            return forward.derivative(*args)
    # Among these is "hold", which keeps its argument whole, to be computed once and not multiplied out.
    return call(operation, *args)
