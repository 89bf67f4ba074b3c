"""Finding the few linear combinations of a base's normal variables that a model's equations depend on.

Let w be the drawn variables as the base models them, in logs or levels. Each residual is rewritten as

    m_a = intercept_a(v) + slope_a(v) z_a,

where the indices v and the linear terms z are affine in w, with coefficients that are known in each row. An Euler
equation has one index, however large the base. A linear equation has none, and a linear discount factor is a
single index that all its equations share.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tiltcore.language import syntax
from tiltcore.language.syntax import Call, Column, Expression, Input, Leaf, Number, add, multiply, negate, reciprocal

ZERO = Number(0.0)
ONE = Number(1.0)
# A longer list of terms is collected. It would double with each sum that uses an earlier one twice.
_MAX_LISTED_TERMS = 64


@dataclass(frozen=True)
class Affine:
    """A constant plus a sum of coefficients times drawn variables, which are given by their positions."""

    constant: Expression = ZERO
    coefficients: tuple[tuple[int, Expression], ...] = ()

    def plus(self, other: Affine) -> Affine:
        merged = dict(self.coefficients)
        for position, coefficient in other.coefficients:
            merged[position] = _sum(merged.get(position, ZERO), coefficient)
        return Affine(_sum(self.constant, other.constant), tuple(sorted(merged.items(), key=lambda pair: pair[0])))

    def times(self, factor: Expression) -> Affine:
        scaled = tuple((position, _product(factor, coefficient)) for position, coefficient in self.coefficients)
        return Affine(_product(factor, self.constant), scaled)

    def shifted(self, constant: Expression) -> Affine:
        return self.plus(Affine(constant))


@dataclass(frozen=True)
class IndexStructure:
    """The residuals in terms of `indices`, which appear in `intercepts` and `slopes` as `index_inputs`."""

    indices: tuple[Affine, ...]
    intercepts: tuple[Expression, ...]
    # One of each for every equation, or none at all if no equation has a linear term.
    linear_terms: tuple[Affine, ...] = ()
    slopes: tuple[Expression, ...] = ()
    # If every residual is a known scale times exp(v_a) - 1, as in a log-normal Euler equation, those scales.
    lognormal_scales: tuple[Expression, ...] = ()

    @property
    def index_inputs(self) -> tuple[Input, ...]:
        return syntax.inputs("index", len(self.indices))

    @functools.cached_property
    def nonlinear_variables(self) -> list[int]:
        """The positions of the drawn variables that enter some index."""
        return sorted({position for index in self.indices for position, _ in index.coefficients})

    @functools.cached_property
    def has_discount_factor(self) -> bool:
        """Whether one function of a single index multiplies every linear term, and all else is known."""
        if len(self.indices) != 1 or len(set(self.slopes)) != 1:
            return False
        index = self.index_inputs[0]
        return index in syntax.walk(self.slopes) and index not in syntax.walk(self.intercepts)

    @functools.cached_property
    def has_linear_discount_factor(self) -> bool:
        """Whether that function is moreover linear in the index."""
        return self.has_discount_factor and syntax.linear_coefficient(self.slopes[0], self.index_inputs[0]) is not None

    @property
    def directions(self) -> int:
        """How many directions of the shocks need nodes."""
        return min(len(self.indices), len(self.nonlinear_variables))


@functools.lru_cache(maxsize=128)
def index_structure(
    residuals: tuple[Expression, ...], drawn: tuple[Column, ...], positive: tuple[str, ...]
) -> IndexStructure:
    """Rewrite residuals whose `drawn` columns are normal, or log-normal if their names are in `positive`."""
    rewriter = _Rewriter(drawn, positive)
    sums = [rewriter.rewrite(residual) for residual in residuals]
    if all(terms.is_lognormal for terms in sums):
        return _lognormal_structure(sums)
    expressions = [rewriter.expression(terms) for terms in sums]
    linear = _choose_linear_terms(expressions, list(rewriter.placeholders.values()))
    forms = {placeholder: form for form, placeholder in rewriter.placeholders.items()}
    used = dict.fromkeys(node for node in syntax.walk(expressions) if isinstance(node, Input))
    nonlinear = [placeholder for placeholder in used if placeholder not in linear]
    renamed: dict[Leaf, Expression] = dict(zip(nonlinear, syntax.inputs("index", len(nonlinear)), strict=True))
    without_linear = renamed | {placeholder: ZERO for placeholder in linear if placeholder is not None}

    indices = tuple(forms[placeholder] for placeholder in nonlinear)
    intercepts = tuple(_simplified(syntax.substitute(expression, without_linear)) for expression in expressions)
    if not any(linear):
        return IndexStructure(indices, intercepts)
    terms = []
    slopes = []
    for expression, placeholder in zip(expressions, linear, strict=True):
        slope = None if placeholder is None else syntax.linear_coefficient(expression, placeholder)
        terms.append(Affine() if placeholder is None else forms[placeholder])
        slopes.append(_simplified(syntax.substitute(slope or ZERO, renamed)))
    return IndexStructure(indices, intercepts, tuple(terms), tuple(slopes))


@dataclass(frozen=True)
class _Terms:
    """An expression as the sum of an affine part, terms `factor * exp(affine)`, and anything else."""

    affine: Affine = Affine()
    exponentials: tuple[tuple[Expression, Affine], ...] = ()
    others: tuple[Expression, ...] = ()

    @property
    def is_affine(self) -> bool:
        return not self.exponentials and not self.others

    @property
    def is_known(self) -> bool:
        return self.is_affine and not self.affine.coefficients

    @property
    def is_exponential(self) -> bool:
        return len(self.exponentials) == 1 and not self.others and self.affine == Affine()

    @property
    def is_lognormal(self) -> bool:
        """Whether it is one exponential plus a known term."""
        one_exponential = len(self.exponentials) == 1 and not self.others
        return one_exponential and not self.affine.coefficients and self.affine.constant != ZERO

    def plus(self, other: _Terms) -> _Terms:
        exponentials = self.exponentials + other.exponentials
        if len(exponentials) > _MAX_LISTED_TERMS:
            factors: dict[Affine, Expression] = {}
            for factor, exponent in exponentials:
                factors[exponent] = _sum(factors.get(exponent, ZERO), factor)
            exponentials = tuple((factor, exponent) for exponent, factor in factors.items())
        others = self.others + other.others
        if len(others) > _MAX_LISTED_TERMS:
            others = (add(*others),)
        return _Terms(self.affine.plus(other.affine), exponentials, others)

    def times(self, factor: Expression) -> _Terms:
        exponentials = tuple((_product(factor, own), exponent) for own, exponent in self.exponentials)
        return _Terms(self.affine.times(factor), exponentials, tuple(_product(factor, x) for x in self.others))


class _Rewriter:
    """Gathers the largest affine parts of expressions, and stands a placeholder in for each."""

    def __init__(self, drawn: Sequence[Column], positive: Sequence[str]) -> None:
        self._positions = {column: position for position, column in enumerate(drawn)}
        self._positive = positive
        self.placeholders: dict[Affine, Input] = {}
        self._rewritten: dict[Expression, _Terms] = {}

    def rewrite(self, node: Expression) -> _Terms:
        """Return the terms of an expression, working out those of a shared part only once."""
        if node not in self._rewritten:
            self._rewritten[node] = self._rewrite_once(node)
        return self._rewritten[node]

    def _rewrite_once(self, node: Expression) -> _Terms:
        """Combine the terms of the arguments as the operation requires."""
        if isinstance(node, Column) and node in self._positions:
            variable = Affine(coefficients=((self._positions[node], ONE),))
            return _exponential(ONE, variable) if node.name in self._positive else _Terms(variable)
        if not isinstance(node, Call):
            return _Terms(Affine(node))
        arguments = [self.rewrite(argument) for argument in node.args]
        if all(argument.is_known for argument in arguments):
            return _Terms(Affine(node))
        if node.operation == "add":
            return functools.reduce(_Terms.plus, arguments)
        if node.operation == "multiply":
            return self._multiply(arguments)
        simplified = self._in_logs(node.operation, arguments)
        return simplified or _Terms(others=(Call(node.operation, tuple(map(self.expression, arguments))),))

    def expression(self, terms: _Terms) -> Expression:
        """Write the terms as one expression, with a placeholder for each affine form."""
        parts = [
            _product(factor, Call("exp", (self._placeholder(exponent),))) for factor, exponent in terms.exponentials
        ]
        return _sum(self._placeholder(terms.affine), *parts, *terms.others)

    def _placeholder(self, form: Affine) -> Expression:
        """Return the input that stands for an affine form, or its value if it is known."""
        if not form.coefficients:
            return form.constant
        return self.placeholders.setdefault(form, Input("form", len(self.placeholders)))

    def _multiply(self, factors: list[_Terms]) -> _Terms:
        """Multiply terms, gathering the known factors into one scale and the exponentials into one."""
        known = [factor.affine.constant for factor in factors if factor.is_known]
        exponentials = [factor.exponentials[0] for factor in factors if factor.is_exponential]
        rest = [factor for factor in factors if not factor.is_known and not factor.is_exponential]
        scale = _product(*known, *(factor for factor, _ in exponentials))
        if exponentials:
            exponent = functools.reduce(Affine.plus, (exponent for _, exponent in exponentials))
            rest.append(_exponential(ONE, exponent))
        if len(rest) == 1:
            return rest[0].times(scale)
        return _Terms(others=(_product(scale, *map(self.expression, rest)),))

    def _in_logs(self, operation: str, arguments: list[_Terms]) -> _Terms | None:
        """The call, if it turns an affine form into an exponential, or an exponential into either."""
        first = arguments[0]
        if operation == "exp" and first.is_affine:
            return _exponential(ONE, first.affine)
        if not first.is_exponential:
            return None
        factor, exponent = first.exponentials[0]
        if operation == "log":
            return _Terms(exponent.shifted(_log(factor)))
        if operation == "sqrt":
            power: Expression = Number(0.5)
        elif operation == "power" and arguments[1].is_known:
            power = arguments[1].affine.constant
        else:
            return None
        if isinstance(power, Number) and float(power.value).is_integer():
            return _exponential(ONE if factor == ONE else Call("power", (factor, power)), exponent.times(power))
        # In (c(+1) / c)^-alpha the two levels then cancel before the power can overflow.
        return _exponential(ONE, exponent.shifted(_log(factor)).times(power))


def _lognormal_structure(sums: Sequence[_Terms]) -> IndexStructure:
    """f exp(u) + c is -c (exp(v) - 1), with v = u + log(-f / c). Unless -f / c is positive, it has no root."""
    indices = []
    scales = []
    for terms in sums:
        factor, exponent = terms.exponentials[0]
        scales.append(negate(terms.affine.constant))
        indices.append(exponent.shifted(_log(multiply(factor, reciprocal(scales[-1])))))
    inputs = syntax.inputs("index", len(indices))
    growths = (add(Call("exp", (index,)), Number(-1.0)) for index in inputs)
    return IndexStructure(tuple(indices), tuple(map(multiply, scales, growths)), lognormal_scales=tuple(scales))


def _choose_linear_terms(expressions: Sequence[Expression], placeholders: Sequence[Input]) -> list[Input | None]:
    """For each expression, a placeholder in which it is linear and which no other needs as an index.

    In a product of two, the one that more equations share becomes the index.
    """
    held = []
    for expression in expressions:
        nodes = {node for node in syntax.walk([expression]) if isinstance(node, Input)}
        held.append([placeholder for placeholder in placeholders if placeholder in nodes])
    uses = Counter(placeholder for own in held for placeholder in own)
    chosen: list[Input | None] = []
    for expression, own in zip(expressions, held, strict=True):
        linear = [x for x in reversed(own) if syntax.linear_coefficient(expression, x) is not None]
        chosen.append(min(linear, key=uses.__getitem__, default=None))
    indices = {x for own, choice in zip(held, chosen, strict=True) for x in own if x != choice}
    return [None if choice in indices else choice for choice in chosen]


def _simplified(expression: Expression) -> Expression:
    """A sum of products, without its terms that are zero and its factors that are one."""

    def simplify(part: Expression, args: tuple[Expression, ...]) -> Expression:
        if isinstance(part, Call) and part.operation == "add":
            return _sum(*args)
        if isinstance(part, Call) and part.operation == "multiply":
            return _product(*args)
        return part

    return syntax.rebuild(expression, simplify)


def _exponential(factor: Expression, exponent: Affine) -> _Terms:
    return _Terms(exponentials=((factor, exponent),))


def _log(argument: Expression) -> Expression:
    return ZERO if argument == ONE else Call("log", (argument,))


def _sum(*terms: Expression) -> Expression:
    nonzero = [term for term in terms if term != ZERO]
    return add(*nonzero) if nonzero else ZERO


def _product(*factors: Expression) -> Expression:
    if ZERO in factors:
        return ZERO
    needed = [factor for factor in factors if factor != ONE]
    return multiply(*needed) if needed else ONE
