"""From the graph to instructions, with each part of a sum or product computed in the earliest stage that can."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from tiltcore._errors import InputError
from tiltcore.compiler.algebra import Algebra
from tiltcore.compiler.assembler import CELL, CONSTANT, NODE, ROW, Assembler, Value
from tiltcore.compiler.graph import MINUS_ONE, ONE, Node, call, ordered, whole_power
from tiltcore.compiler.stages import Stages, Summand

# Expressions deeper than this are lowered from the bottom up, which bounds the depth of recursion.
_MAX_RECURSIVE_DEPTH = 24


class Lowering:
    """Emits the instructions for `roots`, whose inputs have the values in `inputs`.

    With `fast_arithmetic`, any product may be fused with a sum, and a division is a product with a shared reciprocal.
    A user's equations do without it, since x * x - y * y must be zero, and x / y one, where the two columns are equal.
    """

    def __init__(
        self,
        assembler: Assembler,
        inputs: Mapping[Node, Value],
        roots: Sequence[Node],
        algebra: Algebra,
        fast_arithmetic: bool = False,
    ) -> None:
        order = ordered(roots)
        self._assembler = assembler
        self._algebra = algebra
        self._fast_arithmetic = fast_arithmetic
        self._values = dict(inputs)
        self._stages = Stages({node: value.level for node, value in inputs.items()}, order, algebra)
        self._inner_sums = _inner_sums(order, roots)
        for expression in order:
            if expression.depth > _MAX_RECURSIVE_DEPTH and expression not in self._inner_sums:
                self.value(expression)

    def value(self, expression: Node) -> Value:
        """Return the value that holds the expression, emitting its instructions on the first request."""
        if expression not in self._values:
            self._values[expression] = self._lower(expression)
        return self._values[expression]

    def sum_over_nodes(self, expression: Node) -> Value:
        """Return the sum along the vector axis, as row coefficients times dot products, which outputs then share."""
        total = None
        for term, coefficient in self._stages.separate(expression, expand=True).items():
            factors = self._stages.factors(term)
            right = [factor for factor in factors if self._stages.level(factor) == NODE] or factors[-1:]
            left = [factor for factor in factors if factor not in right]
            dot = self._assembler.dot(self._product(left), self._product(right))
            total = self._accumulate(total, coefficient, dot)
        return total or self._assembler.number(0.0)

    def _lower(self, expression: Node) -> Value:
        """Emit the instructions for an expression that has no value yet."""
        match expression.operation:
            case "input":
                raise KeyError("The graph holds an input that the program is not given.")
            case "number":
                if not math.isfinite(expression.factor):
                    raise InputError("An equation divides by zero, or holds a constant that is too large.")
                return self._assembler.number(expression.factor)
            case "add":
                return self._sum(expression)
            case "whole_power":
                return self._whole_power(expression.args[0], expression.exponent)
            case "falling_logistic":
                denominator = self._algebra.add([ONE, call("exp", expression.args[0])])
                return self.value(whole_power(denominator, -1))
            case "hold":
                return self.value(expression.args[0])
            case "with_slope":
                return self.value(expression.args[1])
        factors = self._stages.factors(expression)
        if len(factors) > 1:
            return self._product(factors)
        return self._assembler.apply(expression.operation, *map(self.value, expression.args))

    def _sum(self, expression: Node) -> Value:
        """Add up the terms level by level, so that each partial sum is formed in the earliest stage."""
        groups = self._stages.summands_by_level(self._terms(expression))
        total = self._add_summands(None, groups[CONSTANT])
        total = self._add_summands(total, groups[ROW])
        if total is not None and total.level == ROW:
            # Node terms are added among themselves first, so that their sum is the same for every row.
            node_part = self._add_summands(None, groups[NODE])
            if node_part is not None:
                total = self._assembler.apply("add", total, node_part)
        else:
            total = self._add_summands(total, groups[NODE])
        total = self._add_summands(total, groups[CELL])
        return total or self._assembler.number(0.0)

    def _terms(self, expression: Node) -> list[Node]:
        """Return the terms of a sum, and in their place those of any inner sum that nothing else uses."""
        terms = []
        waiting = list(reversed(expression.args))
        while waiting:
            term = waiting.pop()
            if term in self._inner_sums:
                waiting += reversed(term.args)
            else:
                terms.append(term)
        return terms

    def _add_summands(self, total: Value | None, summands: list[Summand]) -> Value | None:
        """Add summands of one level to a running total, which is None while it is empty."""
        if total is None:
            # A term that needs no multiplication starts the sum for free.
            summands = sorted(summands, key=self._cost_as_first)
        for coefficient, term in summands:
            if term is ONE:
                total = self._accumulate(total, ONE, self.value(coefficient))
            else:
                total = self._accumulate(total, coefficient, self.value(term))
        return total

    def _cost_as_first(self, summand: Summand) -> int:
        """Rank a summand by what is lost if it starts a sum, where its product cannot be part of a multiply-add."""
        if summand.term is ONE:
            return 0
        if summand.coefficient is not ONE:
            return 2
        return int(summand.term.operation in ("multiply", "whole_power"))

    def _accumulate(self, total: Value | None, coefficient: Node, term: Value) -> Value:
        """Return total + coefficient * term, in at most one instruction beyond those of the coefficient."""
        apply = self._assembler.apply
        if total is None:
            if coefficient is ONE:
                return term
            return apply("multiply", self.value(coefficient), term)
        if coefficient is MINUS_ONE:
            return apply("subtract", total, term)
        if coefficient is not ONE:
            return apply("multiply_add", self.value(coefficient), term, total)
        if self._fast_arithmetic and term.operation == "multiply":
            return apply("multiply_add", *term.args, total)
        return apply("add", total, term)

    def _product(self, factors: Sequence[Node]) -> Value:
        """Multiply the factors level by level, with at most one division in each."""
        numerators: dict[int, list[Value]] = defaultdict(list)
        denominators: dict[int, list[Value]] = defaultdict(list)
        for factor in factors:
            level = self._stages.level(factor)
            if factor.exponent < 0 and not self._fast_arithmetic:
                denominators[level].append(self.value(whole_power(factor.args[0], -factor.exponent)))
            elif factor is not ONE:
                numerators[level].append(self.value(factor))

        def extend(earlier: list[Value], level: int) -> list[Value]:
            """Bring the factors of a level into those of earlier ones. An empty list stands for one."""
            above = earlier + numerators[level]
            if self._fast_arithmetic:
                # The product of this level's own factors is often needed without its coefficient too.
                above = numerators[level] + earlier
            if denominators[level]:
                return [self._assembler.apply("divide", self._multiply(above), self._multiply(denominators[level]))]
            if above:
                return [self._multiply(above)]
            return []

        row_part = extend(extend([], CONSTANT), ROW)
        node_part = extend([], NODE)
        return self._multiply(extend(row_part + node_part, CELL))

    def _multiply(self, values: Sequence[Value]) -> Value:
        """Return the product from left to right, which is one if there are no values."""
        if not values:
            return self._assembler.number(1.0)
        product = values[0]
        for value in values[1:]:
            product = self._assembler.apply("multiply", product, value)
        return product

    def _whole_power(self, base: Node, exponent: int) -> Value:
        """Raise the base to an integer power by repeated squaring."""
        if exponent < -1 and self._fast_arithmetic:
            return self._whole_power(whole_power(base, -1), -exponent)
        if exponent < 0:
            denominator = self.value(whole_power(base, -exponent))
            return self._assembler.apply("divide", self._assembler.number(1.0), denominator)
        value = self.value(base)
        result = value
        for digit in f"{exponent:b}"[1:]:
            result = self._multiply([result, result])
            if digit == "1":
                result = self._multiply([result, value])
        return result


def _inner_sums(order: Sequence[Node], roots: Sequence[Node]) -> set[Node]:
    """Return the sums whose only use is as a term of another sum."""
    uses = Counter(roots)
    uses.update(arg for expression in order for arg in expression.args)
    terms = (arg for expression in order if expression.operation == "add" for arg in expression.args)
    return {term for term in terms if term.operation == "add" and uses[term] == 1}
