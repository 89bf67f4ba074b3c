"""What each part of the graph varies with, and how to regroup it so that little varies by both row and node.

In this module a node is a point of an integration rule, as it is in the kernels; a part of the graph is an expression.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tiltcore.compiler.algebra import Algebra
from tiltcore.compiler.assembler import CELL, CONSTANT, NODE, ROW
from tiltcore.compiler.graph import ONE, ZERO, Node, call, factors_of, product_of

# In a sum over nodes, products of sums are multiplied out up to this many terms.
_MAX_EXPANSION = 8


class Summand(NamedTuple):
    """A product within a sum, as the two operands of a multiply-add. The coefficient varies with less."""

    coefficient: Node
    term: Node


class Stages:
    """Sorts the parts of one program by level, which says whether they vary with the row, the node, both or neither.

    `order` lists the expressions of the program, each after its arguments.
    """

    def __init__(self, input_levels: Mapping[Node, int], order: Iterable[Node], algebra: Algebra) -> None:
        self._algebra = algebra
        self._levels = dict(input_levels)
        self._has_nodes = NODE in input_levels.values()
        self._separated: dict[tuple[Node, bool], dict[Node, Node]] = {}
        for expression in order:
            self.level(expression)

    def level(self, expression: Node) -> int:
        """Return what the expression varies with: CONSTANT, ROW, NODE or CELL."""
        level = self._levels.get(expression)
        if level is None:
            level = CONSTANT
            for arg in expression.args:
                level |= self.level(arg)
            self._levels[expression] = level
        return level

    def separate(self, expression: Node, expand: bool = False) -> dict[Node, Node]:
        """Write the expression as a sum, {term: coefficient}, in which only the terms vary by node.

        With `expand`, small products of sums are multiplied out.
        """
        if expression is ZERO:
            return {}
        if not self.level(expression) & NODE:
            return {ONE: expression}
        key = (expression, expand)
        if key not in self._separated:
            coefficients = defaultdict(list)
            for coefficient, term in self._separate_summands(expression, expand):
                coefficients[term].append(coefficient)
            self._separated[key] = {term: self._algebra.add(parts) for term, parts in coefficients.items()}
        return self._separated[key]

    def summands_by_level(self, terms: Sequence[Node]) -> dict[int, list[Summand]]:
        """Return the summands of a sum of those terms, grouped by the level of their product."""
        level = CONSTANT
        for term in terms:
            level |= self.level(term)
        if self._has_nodes and level == CELL:
            separated = self.separate(self._algebra.add(terms))
            summands = [Summand(coefficient, term) for term, coefficient in separated.items()]
        else:
            summands = [self._split_product(term) for term in terms]
        groups = defaultdict(list)
        for summand in summands:
            groups[self.level(summand.coefficient) | self.level(summand.term)].append(summand)
        return groups

    def factors(self, expression: Node) -> list[Node]:
        """Return the factors, with exp(row part + node part) split so that neither exp is taken per cell."""
        factors = []
        for factor in factors_of(expression):
            if self._has_nodes and factor.operation == "exp" and self.level(factor) == CELL:
                factors += self._split_exponential(factor)
            else:
                factors.append(factor)
        return factors

    def _separate_summands(self, expression: Node, expand: bool) -> list[Summand]:
        """Do the work of `separate`, but without collecting like terms."""
        if expression.operation == "add":
            summands = []
            for arg in expression.args:
                summands += [Summand(coefficient, term) for term, coefficient in self.separate(arg, expand).items()]
            return summands

        multiply = self._algebra.multiply
        factors = self.factors(expression)
        varying = [factor for factor in factors if self.level(factor) & NODE]
        fixed = [factor for factor in factors if not self.level(factor) & NODE]
        expansions = {factor: {factor: ONE} for factor in varying}
        for factor in varying:
            if factor.operation == "add" and (expand or len(varying) == 1):
                expansions[factor] = self.separate(factor, expand) or expansions[factor]

        summands = [Summand(multiply(fixed), ONE)]
        # Each summand will cost a dot product, so the shortest sums are the first to be multiplied out.
        for factor in sorted(varying, key=lambda factor: len(expansions[factor])):
            parts = expansions[factor]
            if len(varying) > 1 and len(parts) * len(summands) > _MAX_EXPANSION:
                parts = {factor: ONE}
            summands = [
                Summand(multiply([coefficient, weight]), multiply([term, part]))
                for coefficient, term in summands
                for part, weight in parts.items()
            ]
        return summands

    def _split_product(self, expression: Node) -> Summand:
        """Part the factors of the highest level from the cheaper ones."""
        level = self.level(expression)
        cheap = []
        costly = []
        for factor in factors_of(expression):
            if self.level(factor) == level and factor.operation != "number":
                costly.append(factor)
            else:
                cheap.append(factor)
        return Summand(product_of(cheap), product_of(costly))

    def _split_exponential(self, exponential: Node) -> list[Node]:
        """Return exp(row part) and exp(node part), or the exponential alone if its exponent does not part so."""
        groups = self.summands_by_level(exponential.args)
        if NODE not in groups or CELL in groups:
            return [exponential]
        factors = []
        for summands in (groups[CONSTANT] + groups[ROW], groups[NODE]):
            if summands:
                exponent = self._algebra.add(map(self._algebra.multiply, summands))
                factors.append(call("exp", exponent))
        return factors
