"""A density written as recursive equations in standard normal shocks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.compiler.programs import compile_program, run_along
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import Names
from tiltcore.densities.density import Density
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import IMPOSSIBLE, NodeMap
from tiltcore.densities.outcomes import DiscreteOutcomes
from tiltcore.densities.regression import logarithm
from tiltcore.densities.state import DirectState
from tiltcore.language import syntax
from tiltcore.language.model import Bounds, bound_arrays, named_values, read_bounds
from tiltcore.language.parser import Equation, parse_equations, parse_expression
from tiltcore.language.syntax import (
    Call,
    Column,
    Expression,
    Leaf,
    Number,
    Parameter,
    add,
    multiply,
    negate,
    reciprocal,
)

MAX_EQUATIONS, MAX_PARAMETERS, MAX_VALUES = 8, 100, 100


class _Rule(NamedTuple):
    """variable, or its log, = right, which is linear in the one shock that no earlier rule has."""

    variable: Column
    logged: bool
    right: Expression
    shock: Column
    loading: Expression


class EquationDensity(Density):
    """A density written as equations. A parameter that the `Model` names too is shared with it.

    Parameters
    ----------
    equations
        One for each continuous variable, in order, such as ``"log(c) = a + b * log(c(-1)) + s * e"``. The left
        side is the variable or its log. The right side is linear in one new shock, and may use lags, other
        columns, and the variables and shocks of earlier equations.
    params, bounds
        Start values and bounds by name, as for `Model`.
    shocks
        The names of the independent standard normal shocks, one for each equation.
    discrete
        For each discrete variable, its values with their odds, as in ``{"d": {0: 1, 1: "exp(a + b * x)"}}``.
        The odds are scaled to add up to one. These variables are drawn first, in order.
    """

    def __init__(
        self,
        equations: Names,
        params: Mapping[str, float],
        *,
        shocks: Names = (),
        discrete: Mapping[str, Mapping[float, str | float]] | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self._values, self._source = named_values("params", params), check.names("equations", equations)
        check.whole_number("The number of parameters", len(self._values), 0, MAX_PARAMETERS)
        self._bounds = read_bounds({} if bounds is None else bounds, self._values)
        discrete = {} if discrete is None else discrete
        if not isinstance(discrete, Mapping) or not all(isinstance(odds, Mapping) for odds in discrete.values()):
            raise InputError('discrete must give each variable\'s values and odds, as in {"d": {0: 1, 1: "exp(a)"}}.')
        check.whole_number("The number of listed values", sum(map(len, discrete.values())), 0, MAX_VALUES)
        self._outcomes = DiscreteOutcomes(discrete)
        self._odds = {name: [self._parse_odds(text) for text in odds.values()] for name, odds in discrete.items()}
        parsed = parse_equations(self._source, self._values, least=int(not discrete))
        check.whole_number("The number of equations", len(parsed), 0, MAX_EQUATIONS)
        self._rules = _read_rules(parsed, check.names("shocks", shocks))
        self._texts = [equation.text for equation in parsed]
        self.variables = check.names("The base", [*discrete, *(rule.variable.name for rule in self._rules)])
        self._require_sound()

    def __repr__(self) -> str:
        return f"EquationDensity({list(self._source)}, params={self._values})"

    @property
    def _formulas(self) -> list[list[Expression]]:
        """For each variable in order, what determines it."""
        return [*self._odds.values(), *([rule.right] for rule in self._rules)]

    def _parse_odds(self, given: str | float) -> Expression:
        if isinstance(given, str):
            return parse_expression(given, tuple(self._values), self._source)
        return Number(check.finite_number("The odds of a value", given, least=0))

    def _require_sound(self) -> None:
        shocks = [rule.shock for rule in self._rules]
        for k, formulas in enumerate(self._formulas):
            for column in syntax.columns_in(formulas):
                early = column.name in self.variables and column.shift >= (column.name in self.variables[:k])
                if early or (k < len(self._odds) and Column(column.name) in shocks):
                    raise InputError(
                        f"{self.variables[k]!r} depends on {column}, which is not drawn before it. Discrete "
                        "variables are drawn first, and then the equations in order."
                    )
        everything = [formula for formulas in self._formulas for formula in formulas]
        if unused := [name for name in self._values if name not in syntax.parameters_in(everything)]:
            raise InputError(f"The base does not use {check.quoted(unused)}. Remove it from params.")
        if inside := syntax.parameters_in(syntax.comparisons_in(everything)):
            raise InputError(f"The base jumps in {check.quoted(sorted(inside))}. Write a number, or smooth the step.")

    def _columns(self, date: int) -> tuple[Column, ...]:
        used = syntax.columns_in(formula for formulas in self._formulas for formula in formulas)
        columns = dict.fromkeys([*map(Column, self.variables), *used])
        shocks = [rule.shock for rule in self._rules]
        return tuple(Column(column.name, column.shift + date) for column in columns if column not in shocks)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> EquationFamily:
        return EquationFamily(self, date)


def _read_rules(equations: Sequence[Equation], shocks: tuple[str, ...]) -> list[_Rule]:
    """The equations, dated so that their variables are this period's."""
    rules: list[_Rule] = []
    dates = set()
    for equation in equations:
        residual, text = equation.residual, equation.text
        left, *rest = residual.args if isinstance(residual, Call) and residual.operation == "add" else (residual,)
        logged = isinstance(left, Call) and left.operation == "log"
        variable = left.args[0] if isinstance(left, Call) and logged else left
        if equation.inequality or not rest or not isinstance(variable, Column) or variable.name in shocks:
            raise InputError(f"{text!r} must have the form x = ... or log(x) = ..., for one column x.")
        dates.add(variable.shift)
        right = syntax.shifted(negate(add(*rest)), -variable.shift)
        used = [column for column in syntax.columns_in([right]) if column.name in shocks]
        names = [column.name for column in used]
        if len(dates) > 1 or len(set(names)) < len(names) or any(c.shift not in (0, -variable.shift) for c in used):
            raise InputError(f"In {text!r}, date the variable as in the other equations, and give shocks no lags.")
        right = syntax.substitute(right, {column: Column(column.name) for column in used})
        new = [Column(name) for name in names if Column(name) not in [rule.shock for rule in rules]]
        if len(new) != 1:
            raise InputError(
                f"{text!r} must bring in exactly one new shock, and has {len(new)}. The shocks are those named in "
                f"shocks=: {check.quoted(shocks) or 'none so far'}."
            )
        if (loading := syntax.linear_coefficient(right, new[0])) is None:
            raise InputError(f"{text!r} must be linear in {new[0].name!r}. For more, subclass CustomDensity.")
        rules.append(_Rule(Column(variable.name), logged, right, new[0], loading))
    if idle := [name for name in shocks if Column(name) not in [rule.shock for rule in rules]]:
        raise InputError(f"No equation uses the shock {check.quoted(idle)}.")
    return rules


def _log_probability(spec: EquationDensity) -> Expression:
    terms: list[Expression] = [Number(0.0)]
    for name, odds in spec._odds.items():
        values = map(Number, spec._outcomes.supports[name])
        matches = (
            multiply(Call("less_equal", (Column(name), x)), Call("less_equal", (x, Column(name)))) for x in values
        )
        # The floor keeps the derivative of an impossible outcome finite.
        share = add(multiply(add(*map(multiply, matches, odds)), reciprocal(add(*odds))), Number(1e-300))
        terms.append(Call("log", (share,)))
    return add(*terms)


def _log_density(rules: Sequence[_Rule]) -> Expression:
    """Of the continuous variables, by solving for each shock in turn."""
    solved: dict[Leaf, Expression] = {}
    terms: list[Expression] = [Number(-len(rules) * math.log(2 * math.pi) / 2)]
    for rule in rules:
        left = Call("log", (rule.variable,)) if rule.logged else rule.variable
        loading = syntax.substitute(rule.loading, solved)
        mean = syntax.substitute(rule.right, {**solved, rule.shock: Number(0.0)})
        solved[rule.shock] = shock = multiply(add(left, negate(mean)), reciprocal(loading))
        logs = (Call("log", (multiply(loading, loading),)), multiply(shock, shock))
        terms += [multiply(Number(-0.5), add(*logs)), *[negate(left)] * rule.logged]
    return add(*terms)


class EquationFamily(Family):
    """The inputs are the parameters themselves, and the row constants are the columns conditioned on."""

    shareable = True

    def __init__(self, spec: EquationDensity, date: int) -> None:
        self.spec, self._date, self.names = spec, date, tuple(spec._values)
        self.columns, count = spec._columns(date), len(spec.variables)
        self.variables = self.drawn = self.columns[:count]
        self.shocks, self.branches, self.discrete = len(spec._rules), spec._outcomes.count, tuple(spec._odds)
        self.positive = tuple(rule.variable.name for rule in spec._rules if rule.logged)
        self.description = "; ".join([*(f"{name} discrete" for name in self.discrete), *spec._texts])
        compared = syntax.columns_in(syntax.comparisons_in(rule.right for rule in spec._rules))
        self.jumps = any(rule.variable in compared or rule.shock in compared for rule in spec._rules)
        self.logpdf = add(_log_probability(spec), _log_density(spec._rules))
        self._checked = (self.logpdf, _log_probability(spec), *(x for odds in spec._odds.values() for x in odds))
        self.node_map = self._node_map()

    def bounds(self) -> tuple[Floats, Floats]:
        return bound_arrays(self.spec._bounds, self.names)

    def prepare(self, sample: Sample, memory: Floats | None = None) -> tuple[Floats, int]:
        self.spec._outcomes.require_listed(sample, self._date)
        for column in self.variables:
            if column.name in self.positive:
                logarithm(sample, column)
        return sample.stack(self.columns), len(sample)

    def start(self, data: tuple[Floats, int]) -> Floats:
        return np.array(list(self.spec._values.values()))

    def at(self, values: Floats, data: tuple[Floats, int]) -> EquationState | None:
        logpdf, log_probability, *odds = self.evaluate(self._checked, values, data)
        logpdf[log_probability < IMPOSSIBLE] = -np.inf
        return None if np.min(odds, initial=0) < 0 else EquationState(self, values, data, logpdf)

    def evaluate(self, expressions: tuple[Expression, ...], values: Floats, data: tuple[Floats, int]) -> Floats:
        program = compile_program(expressions, scalars=tuple(map(Parameter, self.names)), cells=self.spec._columns(0))
        return run_along(program, values, *data)

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        return self.spec._outcomes.supports

    def positive_row_values(self) -> Bools:
        return np.array([column.name in self.positive for column in self.columns[len(self.variables) :]], dtype=bool)

    def _node_map(self) -> NodeMap:
        spec, parameters = self.spec, list(map(Parameter, self.names))
        known = spec._columns(0)[len(self.variables) :]
        inputs, nudges = syntax.inputs("coefficient", len(parameters)), syntax.inputs("nudge", len(parameters))
        rows, shocks = syntax.inputs("known", len(known)), syntax.inputs("shock", self.shocks)
        tables = syntax.inputs("outcome", len(self.discrete))
        leaves: list[Leaf] = [*parameters, *known, *map(Column, self.discrete), *(rule.shock for rule in spec._rules)]
        drawn: dict[Leaf, Expression] = dict(zip(leaves, (*inputs, *rows, *tables, *shocks), strict=True))
        for rule in spec._rules:
            right = syntax.substitute(rule.right, drawn)
            drawn[rule.variable] = Call("exp", (right,)) if rule.logged else right
        # A nudge of zero moves a parameter in the density without moving the node.
        nudged = syntax.substitute(
            self.logpdf, {**drawn, **dict(zip(parameters, map(add, inputs, nudges), strict=True))}
        )
        return NodeMap(
            {column: drawn[Column(column.name)] for column in self.variables},
            shocks,
            tuple(syntax.derivative(nudged, nudge) for nudge in nudges),
            row_constants=rows,
            scalar_inputs=inputs,
            scalar_constants=nudges,
            tables=tables,
            log_weight=syntax.substitute(_log_probability(spec), drawn) if self.discrete else None,
        )


class EquationState(DirectState):
    def __init__(self, family: EquationFamily, values: Floats, data: tuple[Floats, int], logpdf: Floats) -> None:
        self._family, self._values, self._data, self.logpdf = family, values, data, logpdf
        self.row_values = np.ascontiguousarray(data[0][len(family.variables) :, : data[1]].T)
        self.scalar_values = np.concatenate([values, np.zeros(len(values))])

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return [values[branch] for values in self._family.spec._outcomes.table]

    @cached_property
    def own_scores(self) -> Floats:
        family = self._family
        slopes = tuple(syntax.derivative(family.logpdf, Parameter(name)) for name in family.names)
        return family.evaluate(slopes, self._values, self._data).T if slopes else np.empty((len(self.logpdf), 0))
