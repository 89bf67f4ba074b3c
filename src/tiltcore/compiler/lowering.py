"""From SymPy expressions to instructions, arranged so that as little as possible varies by both row and node."""

import functools
import math
from collections import defaultdict

import sympy

from tiltcore._errors import InputError
from tiltcore.compiler.algebra import Exp, Falling, Hold, Symbolic
from tiltcore.compiler.assembler import CELL, CONSTANT, NODE, ROW, Assembler, Value

_ONE = sympy.S.One
# In a sum over nodes, products of sums are multiplied out up to this many terms.
_MAX_EXPANSION = 8


class Lowering:
    def __init__(self, assembler: Assembler, inputs: dict[Symbolic, Value]) -> None:
        self._code = assembler
        self._values = dict(inputs)
        self._levels = {symbol: value.level for symbol, value in inputs.items()}
        self._has_nodes = bool(assembler.inputs[NODE])

    def value(self, expression: Symbolic) -> Value:
        if expression not in self._values:
            self._values[expression] = self._lower(expression)
        return self._values[expression]

    def sum_over_nodes(self, expression: Symbolic) -> Value:
        """The sum as row coefficients times dot products, which outputs then share."""
        total = None
        for term, coefficient in self._terms(expression, expand=True).items():
            factors = self._factors(term)
            last = [factor for factor in factors if self._level(factor) == NODE] or factors[-1:]
            rest = [factor for factor in factors if factor not in last]
            dot = self._code.dot(self._product(rest), self._product(last))
            total = self._accumulate(total, coefficient, dot)
        return total or self._code.number(0.0)

    def _level(self, expression: Symbolic) -> int:
        if expression not in self._levels:
            self._levels[expression] = functools.reduce(int.__or__, map(self._level, expression.args), CONSTANT)
        return self._levels[expression]

    def _lower(self, expression: Symbolic) -> Value:
        if expression.is_Atom:
            if not expression.is_Number or not math.isfinite(float(expression)):
                raise InputError("An equation divides by zero, or holds a constant that is too large.")
            return self._code.number(float(expression))
        if expression.is_Add:
            return self._sum(expression)
        factors = self._factors(expression)
        if len(factors) > 1 or (expression.is_Pow and expression.exp < 0):
            return self._product(factors)
        if expression.is_Pow:
            return self._whole_power(self.value(expression.base), int(expression.exp))
        if isinstance(expression, Falling):
            return self.value(1 / (1 + Exp(expression.args[0])))
        if isinstance(expression, Hold):
            return self.value(expression.args[0])
        return self._code.apply(expression.operation, *map(self.value, expression.args))

    def _terms(self, expression: Symbolic, expand: bool = False) -> dict[Symbolic, Symbolic]:
        """The expression as {term: coefficient}, where only the terms vary by node."""
        if not self._level(expression) & NODE:
            return {} if expression is sympy.S.Zero else {_ONE: expression}
        pairs: list[tuple[Symbolic, Symbolic]]
        if expression.is_Add:
            pairs = [pair for arg in expression.args for pair in self._terms(arg, expand).items()]
        else:
            factors = self._factors(expression)
            varying = [factor for factor in factors if self._level(factor) & NODE]
            pairs = [(_ONE, sympy.Mul(*(factor for factor in factors if factor not in varying)))]
            for factor in varying:
                parts = self._terms(factor, expand) if factor.is_Add and (expand or len(varying) == 1) else {}
                if not parts or (len(varying) > 1 and len(parts) * len(pairs) > _MAX_EXPANSION):
                    parts = {factor: _ONE}
                pairs = [(term * part, scale * weight) for term, scale in pairs for part, weight in parts.items()]
        grouped = defaultdict(list)
        for term, coefficient in pairs:
            grouped[term].append(coefficient)
        return {term: sympy.Add(*coefficients) for term, coefficients in grouped.items()}

    def _pieces(self, expression: Symbolic) -> dict[int, list[tuple[Symbolic, Symbolic]]]:
        """The (coefficient, term) pairs of a sum, by the level of their product."""
        if self._has_nodes and self._level(expression) == CELL:
            pairs = [(coefficient, term) for term, coefficient in self._terms(expression).items()]
        else:
            pairs = [self._split_product(arg) for arg in sympy.Add.make_args(expression)]
        pieces = defaultdict(list)
        for coefficient, term in pairs:
            pieces[self._level(coefficient) | self._level(term)].append((coefficient, term))
        return pieces

    def _split_product(self, expression: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Two factors for a multiply-add: the cheaper ones, and those of the highest level."""
        factors = sympy.Mul.make_args(expression)
        cheap = [factor for factor in factors if self._level(factor) != self._level(expression)]
        return sympy.Mul(*cheap), sympy.Mul(*(factor for factor in factors if factor not in cheap))

    def _factors(self, expression: Symbolic) -> list[Symbolic]:
        """The factors, with exp(row part + node part) split so that neither exp is taken per cell."""
        factors = []
        for factor in sympy.Mul.make_args(expression):
            pieces = self._pieces(factor.args[0]) if isinstance(factor, Exp) and self._level(factor) == CELL else {}
            if NODE in pieces and CELL not in pieces:
                for levels in ((CONSTANT, ROW), (NODE,)):
                    terms = [coefficient * term for level in levels for coefficient, term in pieces.get(level, [])]
                    factors += [Exp(sympy.Add(*terms))] if terms else []
            else:
                factors.append(factor)
        return factors

    def _sum(self, expression: Symbolic) -> Value:
        pieces, total = self._pieces(expression), None
        for level in (CONSTANT, ROW, NODE, CELL):
            # Node terms are added among themselves first, so that their sum is the same for every row.
            part = None if level == NODE and total is not None and total.level == ROW else total
            apart = part is not total
            for coefficient, term in pieces.get(level, []):
                if term is _ONE:
                    coefficient, term = term, coefficient
                part = self._accumulate(part, coefficient, self.value(term))
            total = self._accumulate(total, _ONE, part) if apart and part else part or total
        return total or self._code.number(0.0)

    def _accumulate(self, total: Value | None, coefficient: Symbolic, term: Value) -> Value:
        if coefficient is _ONE:
            return term if total is None else self._code.apply("add", total, term)
        if total is None:
            return self._code.apply("multiply", self.value(coefficient), term)
        if coefficient is sympy.S.NegativeOne:
            return self._code.apply("subtract", total, term)
        return self._code.apply("multiply_add", self.value(coefficient), term, total)

    def _product(self, factors: list[Symbolic]) -> Value:
        above: dict[int, list[Value]] = defaultdict(list)
        below: dict[int, list[Value]] = defaultdict(list)
        for factor in factors:
            if factor.is_Pow and factor.exp < 0:
                below[self._level(factor)].append(self.value(1 / factor))
            elif factor is not _ONE:
                above[self._level(factor)].append(self.value(factor))

        def gather(start: list[Value], level: int) -> list[Value]:
            product = self._multiply(start + above[level]) if start + above[level] or below[level] else None
            if product and below[level]:
                product = self._code.apply("divide", product, self._multiply(below[level]))
            return [product] if product else []

        return self._multiply(gather(gather(gather([], CONSTANT), ROW) + gather([], NODE), CELL))

    def _multiply(self, values: list[Value]) -> Value:
        return functools.reduce(functools.partial(self._code.apply, "multiply"), values or [self._code.number(1.0)])

    def _whole_power(self, base: Value, power: int) -> Value:
        result = base
        for digit in bin(power)[3:]:
            result = self._multiply([result, result, base] if digit == "1" else [result, result])
        return result
