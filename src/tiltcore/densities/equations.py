"""A density written as recursive equations in standard normal shocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices, ParameterValues
from tiltcore.compiler.programs import compile_program, run_along
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import Names
from tiltcore.densities.density import Density
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import IMPOSSIBLE, NodeMap
from tiltcore.densities.outcomes import DiscreteOutcomes
from tiltcore.densities.regression import logarithm
from tiltcore.densities.shock_equations import log_density, read_shock_equations
from tiltcore.densities.state import DirectState
from tiltcore.language import syntax
from tiltcore.language.model import Bounds, bound_arrays, named_values, read_bounds
from tiltcore.language.parser import parse_equations, parse_expression
from tiltcore.language.syntax import Call, Column, Expression, Leaf, Number, Parameter, add, multiply, reciprocal

MAX_EQUATIONS = 8
MAX_PARAMETERS = 100
MAX_VALUES = 100


class EquationDensity(Density):
    """A density written as equations. A parameter that the `Model` names too is shared with it.

    Parameters
    ----------
    equations
        One for each continuous variable, in order, such as ``"log(c) = a + b * log(c(-1)) + s * e"``. The left
        side is the variable or its log. The right side is linear in one new shock, and may use lags, other
        columns, and the variables and shocks of earlier equations.
    params
        The start value of each parameter, by name.
    shocks
        The names of the independent standard normal shocks, one for each equation.
    discrete
        For each discrete variable, its values with their odds, as in ``{"d": {0: 1, 1: "exp(a + b * x)"}}``.
        The odds are scaled to add up to one. These variables are drawn first, in order.
    bounds
        A pair of lower and upper bounds for any parameter, by name. None leaves a side open.
    """

    def __init__(
        self,
        equations: Names,
        params: ParameterValues,
        *,
        shocks: Names = (),
        discrete: Mapping[str, Mapping[float, str | float]] | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        if bounds is None:
            bounds = {}
        if discrete is None:
            discrete = {}
        self._start = named_values("params", params)
        self._source = check.names("equations", equations)
        check.whole_number("The number of parameters", len(self._start), 0, MAX_PARAMETERS)
        self._bounds = read_bounds(bounds, self._start)

        if not isinstance(discrete, Mapping) or not all(isinstance(odds, Mapping) for odds in discrete.values()):
            raise InputError('discrete must give each variable\'s values and odds, as in {"d": {0: 1, 1: "exp(a)"}}.')
        check.whole_number("The number of listed values", sum(map(len, discrete.values())), 0, MAX_VALUES)
        self._outcomes = DiscreteOutcomes(discrete)
        self._odds = {name: [self._parse_odds(text) for text in odds.values()] for name, odds in discrete.items()}

        parsed = parse_equations(self._source, self._start, least=0 if discrete else 1)
        check.whole_number("The number of equations", len(parsed), 0, MAX_EQUATIONS)
        self._system = read_shock_equations(parsed, check.names("shocks", shocks))
        self._texts = [equation.text for equation in parsed]
        self._shocks = [equation.shock for equation in self._system]
        continuous = [equation.variable.name for equation in self._system]
        self.variables = check.names("The base", [*discrete, *continuous])
        self._require_recursive()
        self._require_estimable()

    def __repr__(self) -> str:
        return f"EquationDensity({list(self._source)}, params={self._start})"

    def _parse_odds(self, given: str | float) -> Expression:
        if isinstance(given, str):
            return parse_expression(given, tuple(self._start), self._source)
        return Number(check.finite_number("The odds of a value", given, least=0))

    def _formulas_by_variable(self) -> list[list[Expression]]:
        """Return what determines each variable in order: the odds of its values, or its equation's right side."""
        return [*self._odds.values(), *([equation.right] for equation in self._system)]

    def _all_formulas(self) -> list[Expression]:
        return [formula for formulas in self._formulas_by_variable() for formula in formulas]

    def _require_recursive(self) -> None:
        """Refuse a variable that depends on something that is drawn with it or after it."""
        for position, formulas in enumerate(self._formulas_by_variable()):
            variable = self.variables[position]
            drawn_before = self.variables[:position]
            for column in syntax.columns_in(formulas):
                first_unknown_date = 1 if column.name in drawn_before else 0
                unknown_variable = column.name in self.variables and column.shift >= first_unknown_date
                unknown_shock = variable in self._odds and Column(column.name) in self._shocks
                if unknown_variable or unknown_shock:
                    raise InputError(
                        f"{variable!r} depends on {column}, which is not drawn before it. Discrete "
                        "variables are drawn first, and then the equations in order."
                    )

    def _require_estimable(self) -> None:
        """Refuse a parameter that the density does not use, or in which it jumps."""
        formulas = self._all_formulas()
        used = syntax.parameters_in(formulas)
        unused = [name for name in self._start if name not in used]
        if unused:
            raise InputError(f"The base does not use {check.quoted(unused)}. Remove it from params.")
        compared = syntax.parameters_in(syntax.comparisons_in(formulas))
        if compared:
            raise InputError(f"The base jumps in {check.quoted(sorted(compared))}. Write a number, or smooth the step.")

    def _columns(self, date: int) -> tuple[Column, ...]:
        columns = dict.fromkeys([*map(Column, self.variables), *syntax.columns_in(self._all_formulas())])
        return tuple(Column(column.name, column.shift + date) for column in columns if column not in self._shocks)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> EquationFamily:
        return EquationFamily(self, date)


def _log_probability(spec: EquationDensity) -> Expression:
    """Return the log probability of the discrete variables: each one's odds at its value, over the sum of its odds."""
    terms: list[Expression] = [Number(0.0)]
    for name, odds in spec._odds.items():
        indicators = [_equals(Column(name), Number(value)) for value in spec._outcomes.supports[name]]
        odds_of_outcome = add(*map(multiply, indicators, odds))
        probability = multiply(odds_of_outcome, reciprocal(add(*odds)))
        # The floor keeps the derivative of an impossible outcome finite.
        terms.append(Call("log", (add(probability, Number(1e-300)),)))
    return add(*terms)


def _equals(left: Expression, right: Expression) -> Expression:
    """Return an expression that is one where the two are equal, and zero elsewhere."""
    return multiply(Call("less_equal", (left, right)), Call("less_equal", (right, left)))


class EquationData(NamedTuple):
    """The columns of a sample, as a compiled program reads them."""

    cells: Floats  # the variables and then the known columns, (columns, rows with padding)
    n_rows: int


class EquationFamily(Family):
    """The family of an `EquationDensity`, whose log density and scores are compiled from the equations.

    The inputs are the parameters themselves, and the row constants are the columns conditioned on.
    """

    shareable = True

    def __init__(self, spec: EquationDensity, date: int) -> None:
        self.spec = spec
        self._date = date
        self.names = tuple(spec._start)
        self.columns = spec._columns(date)
        self.variables = self.columns[: len(spec.variables)]
        self.drawn = self.variables

        system = spec._system
        self.shocks = len(system)
        self.branches = spec._outcomes.count
        self.discrete = tuple(spec._odds)
        self.positive = tuple(equation.variable.name for equation in system if equation.logged)
        self.description = "; ".join([*(f"{name} discrete" for name in self.discrete), *spec._texts])
        compared = syntax.columns_in(syntax.comparisons_in(equation.right for equation in system))
        self.jumps = any(equation.variable in compared or equation.shock in compared for equation in system)

        self._log_probability = _log_probability(spec)
        self._odds = [formula for odds in spec._odds.values() for formula in odds]
        self.logpdf = add(self._log_probability, log_density(system))
        self.node_map = self._node_map()

    def bounds(self) -> tuple[Floats, Floats]:
        return bound_arrays(self.spec._bounds, self.names)

    def prepare(self, sample: Sample, memory: Floats | None = None) -> EquationData:
        """Stack the columns, once the discrete variables are known to be listed and the logged ones positive."""
        self.spec._outcomes.require_listed(sample, self._date)
        for column in self.variables:
            if column.name in self.positive:
                logarithm(sample, column)
        return EquationData(sample.stack(self.columns), len(sample))

    def start(self, data: EquationData) -> Floats:
        return np.array(list(self.spec._start.values()))

    def at(self, values: Floats, data: EquationData) -> EquationState | None:
        """Return the density at those values, or None if some odds are negative."""
        logpdf, log_probability, *odds = self.evaluate((self.logpdf, self._log_probability, *self._odds), values, data)
        if np.min(odds, initial=0) < 0:
            return None
        logpdf[log_probability < IMPOSSIBLE] = -np.inf
        return EquationState(self, values, data, logpdf)

    def evaluate(self, expressions: tuple[Expression, ...], values: Floats, data: EquationData) -> Floats:
        """Return expressions in the parameters and the columns dated at zero, (expressions, rows)."""
        parameters = tuple(map(Parameter, self.names))
        program = compile_program(expressions, scalars=parameters, cells=self.spec._columns(0))
        return run_along(program, values, data.cells, data.n_rows)

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        return self.spec._outcomes.supports

    def positive_row_values(self) -> Bools:
        known = self.columns[len(self.variables) :]
        return np.array([column.name in self.positive for column in known], dtype=bool)

    def _node_map(self) -> NodeMap:
        """Rewrite the equations in the kernel's inputs, substituting each variable into those after it."""
        spec = self.spec
        parameters = list(map(Parameter, self.names))
        known = spec._columns(0)[len(self.variables) :]
        inputs = syntax.inputs("coefficient", len(parameters))
        row_constants = syntax.inputs("known", len(known))
        tables = syntax.inputs("outcome", len(self.discrete))
        shocks = syntax.inputs("shock", self.shocks)

        at_node: dict[Leaf, Expression] = {}
        at_node.update(zip(parameters, inputs, strict=True))
        at_node.update(zip(known, row_constants, strict=True))
        at_node.update(zip(map(Column, self.discrete), tables, strict=True))
        at_node.update(zip(spec._shocks, shocks, strict=True))
        for equation in spec._system:
            right = syntax.substitute(equation.right, at_node)
            at_node[equation.variable] = Call("exp", (right,)) if equation.logged else right

        # A score holds the node's outcomes fixed. So each parameter of the density gets a nudge, which is always zero
        # and does not enter the outcomes, and the derivative is taken in that.
        nudges = syntax.inputs("nudge", len(parameters))
        nudged = dict(at_node)
        nudged.update(zip(parameters, map(add, inputs, nudges), strict=True))
        nudged_logpdf = syntax.substitute(self.logpdf, nudged)

        log_weight = None
        if self.discrete:
            log_weight = syntax.substitute(self._log_probability, at_node)
        return NodeMap(
            outcomes={column: at_node[Column(column.name)] for column in self.variables},
            shocks=shocks,
            scores=tuple(syntax.derivative(nudged_logpdf, nudge) for nudge in nudges),
            row_constants=row_constants,
            scalar_inputs=inputs,
            scalar_constants=nudges,
            tables=tables,
            log_weight=log_weight,
        )


class EquationState(DirectState):
    """An `EquationDensity` at parameter values. Its tables are the values of the discrete variables."""

    def __init__(self, family: EquationFamily, values: Floats, data: EquationData, logpdf: Floats) -> None:
        self._family = family
        self._values = values
        self._data = data
        self.logpdf = logpdf
        known = data.cells[len(family.variables) :, : data.n_rows]
        self.row_values = np.ascontiguousarray(known.T)
        nudges = np.zeros(len(values))
        self.scalar_values = np.concatenate([values, nudges])

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return [values[branch] for values in self._family.spec._outcomes.table]

    @cached_property
    def own_scores(self) -> Floats:
        """The exact derivatives of the log density, (rows, parameters)."""
        family = self._family
        if not family.names:
            return np.empty((len(self.logpdf), 0))
        derivatives = tuple(syntax.derivative(family.logpdf, Parameter(name)) for name in family.names)
        return family.evaluate(derivatives, self._values, self._data).T
