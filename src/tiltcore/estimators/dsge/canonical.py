"""From linear equations with any leads and lags to the matrices of a first-order system."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Indices
from tiltcore.compiler.programs import compile_program
from tiltcore.language import syntax
from tiltcore.language.parser import Equation
from tiltcore.language.syntax import Call, Column, Expression, Number, Parameter

if TYPE_CHECKING:
    from tiltcore._kernels.expectations import System

MAX_VARIABLES = 400
MAX_HORIZON = 200

# The coefficient of each dated variable, and under None the constant.
Linear: TypeAlias = dict[Column | None, Expression]


def linear_terms(expression: Expression, text: str) -> Linear:
    """Return the coefficients of a linear expression. `text` names it in the error if it is not linear."""
    varying: dict[Expression, Linear] = {}  # for each part that holds a variable
    for part in syntax.walk([expression]):
        if isinstance(part, Column):
            varying[part] = {part: Number(1.0)}
        elif isinstance(part, Call) and any(arg in varying for arg in part.args):
            varying[part] = _combined_terms(part, varying, text)
    return varying.get(expression, {None: expression})


def _combined_terms(call: Call, varying: dict[Expression, Linear], text: str) -> Linear:
    """Return the coefficients of a call, from those of its arguments."""
    if call.operation == "add":
        weights: dict[Column | None, list[Expression]] = {}
        for part in call.args:
            for key, weight in varying.get(part, {None: part}).items():
                weights.setdefault(key, []).append(weight)
        return {key: syntax.add(*parts) for key, parts in weights.items()}
    moving = [arg for arg in call.args if arg in varying]
    if call.operation != "multiply" or len(moving) > 1:
        raise InputError(
            f"{text!r} is not linear in {check.quoted(dict.fromkeys(c.name for c in syntax.columns_in(moving)))}. "
            "Linearise it; or, if one of those is a parameter, add it to params."
        )
    factors = [arg for arg in call.args if arg not in varying]
    return {key: syntax.multiply(*factors, weight) for key, weight in varying[moving[0]].items()}


class _Block(IntEnum):
    """The matrices of the first-order system, in the order in which the kernel lays them side by side."""

    LEAD = 0
    CURRENT = 1
    LAG = 2
    SHOCK = 3


class _EquationTerm(NamedTuple):
    """Where a coefficient stands in an equation."""

    block: _Block
    position: int  # of the variable, or of the shock


class _ObservedTerm(NamedTuple):
    """Where a coefficient stands in an observable."""

    horizon: int  # of the expectation; zero for the variable itself
    position: int  # of the variable


class Canonical:
    """A model in the first-order form A E[y(+1)] + B y + C y(-1) + D shocks + constants = 0.

    Each observable is a constant, plus a linear function of y and its expectations, plus noise. A longer lag or lead
    gets a variable of its own, such as x(-1) for x(-2). Every coefficient is an expression in the parameters.

    Parameters
    ----------
    equations, parameters
        The parsed equations, and the names of all the parameters.
    shocks
        The standard deviation of each shock.
    observables
        For each observable, what it measures and the standard deviation of its noise.

    Attributes
    ----------
    variables, shocks, observables
        The user's names.
    labels
        The entries of y: the user's variables, and then those that were added.
    states, forward
        The positions in y of the variables that appear with a lag, and of those that appear with a lead.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        parameters: tuple[str, ...],
        shocks: Mapping[str, Expression],
        observables: Mapping[str, tuple[Expression, Expression]],
    ) -> None:
        self.shocks = tuple(shocks)
        self.observables = tuple(observables)
        self._parameters = parameters
        self._shock_deviations = list(shocks.values())
        self._noise = [noise for _measured, noise in observables.values()]

        stated = [linear_terms(equation.residual, equation.text) for equation in equations]
        measured = [linear_terms(pair[0], f"The observable {name}") for name, pair in observables.items()]
        dated = [[column for column in terms if column and column.name not in shocks] for terms in stated]
        self.variables = _variables_in_order(dated)
        self._require_square(equations, dated)
        self._require_known([column for terms in (*stated, *measured) for column in terms if column])

        self._positions = {Column(name): position for position, name in enumerate(self.variables)}
        # Placing a term may add a variable, whose equation goes after the user's.
        self._added_equations: list[dict[_EquationTerm | None, Expression]] = []
        own_equations = [self._placed_equation(terms) for terms in stated]
        self._measurements = [self._placed_observable(terms) for terms in measured]
        self._equations = [*own_equations, *self._added_equations]

        self.labels = tuple(map(str, self._positions))
        self.states = self._variables_in(_Block.LAG)
        self.forward = self._variables_in(_Block.LEAD)

    @functools.cached_property
    def system(self) -> System:
        """The compiled solver and filter, with a program that fills its matrices from the parameters."""
        from tiltcore._kernels.expectations import System

        horizons = [term.horizon for measurement in self._measurements for term in measurement if term]
        n_horizons = 1 + max(horizons, default=0)
        entries = self._entries(n_horizons)
        program = compile_program(tuple(entries.values()), scalars=tuple(map(Parameter, self._parameters)))
        offsets = np.array(list(entries), dtype=np.intp)
        n_variables = len(self.labels)
        n_observables = len(self.observables)
        return System(
            program, offsets, n_variables, self.states, self.forward, len(self.shocks), n_observables, n_horizons
        )

    def __getstate__(self) -> dict[str, object]:
        # The kernel cannot be pickled, and is built again when it is needed.
        return {name: value for name, value in vars(self).items() if name != "system"}

    def _entries(self, n_horizons: int) -> dict[int, Expression]:
        """Return each coefficient by its offset in the kernel's buffer.

        The buffer holds [A B C D constants], then the observables' loadings (horizons, observables, variables), their
        constants, the standard deviations of their noise, and those of the shocks.
        """
        n_variables = len(self.labels)
        n_observables = len(self.observables)
        width = 3 * n_variables + len(self.shocks) + 1
        loadings_start = n_variables * width
        constants_start = loadings_start + n_horizons * n_observables * n_variables

        entries: dict[int, Expression] = {}
        for row, equation in enumerate(self._equations):
            for term, coefficient in equation.items():
                column = width - 1 if term is None else term.block * n_variables + term.position
                entries[row * width + column] = coefficient
        for row, measurement in enumerate(self._measurements):
            for observed, coefficient in measurement.items():
                if observed is None:
                    offset = constants_start + row
                else:
                    offset = loadings_start + (observed.horizon * n_observables + row) * n_variables + observed.position
                entries[offset] = coefficient
        entries.update(enumerate([*self._noise, *self._shock_deviations], constants_start + n_observables))
        return entries

    def _require_square(self, equations: Sequence[Equation], dated: list[list[Column]]) -> None:
        """Require one equality for each variable. `dated` holds the dated variables of each equation."""
        for equation, columns in zip(equations, dated, strict=True):
            if equation.inequality or not columns:
                raise InputError(f"{equation.text!r} must be an equality that holds a variable.")
        if len(self.variables) == len(equations):
            return
        mentions = [column.name for columns in dated for column in columns]
        rare = [name for name in self.variables if mentions.count(name) == 1]
        hint = f" Only one term has {check.quoted(rare)}; is that a parameter or a shock?" if rare else ""
        raise InputError(
            f"There are {check.counted(len(equations), 'equation')} for "
            f"{check.counted(len(self.variables), 'variable')} ({check.listing(self.variables, 30)}).{hint}"
        )

    def _require_known(self, used: list[Column]) -> None:
        """Require that each term is a variable or a shock at a date that makes sense, and that each shock is used."""
        for column in used:
            check.one_of("variable in observables:", column.name, (*self.variables, *self.shocks))
            if column.name in self.shocks and column.shift > 0:
                raise InputError(f"The expectation of the shock {column} is zero. Leave it out; for news, use a lag.")
            check.whole_number(f"The lead or lag in {column}", abs(column.shift), 0, MAX_HORIZON)
        used_names = {column.name for column in used}
        unused = [name for name in self.shocks if name not in used_names]
        if unused:
            raise InputError(f"No equation uses the shock {check.quoted(unused)}.")

    def _variables_in(self, block: _Block) -> Indices:
        """Return the positions of the variables that have a coefficient in that matrix."""
        terms = (term for equation in self._equations for term in equation if term)
        return np.array(sorted({term.position for term in terms if term.block == block}), dtype=np.intp)

    def _placed_equation(self, terms: Linear) -> dict[_EquationTerm | None, Expression]:
        return {self._in_equation(column) if column else None: weight for column, weight in terms.items()}

    def _placed_observable(self, terms: Linear) -> dict[_ObservedTerm | None, Expression]:
        return {self._in_observable(column) if column else None: weight for column, weight in terms.items()}

    def _in_equation(self, column: Column) -> _EquationTerm:
        """Place a dated name, so that x(-3) is the lag of the added variable x(-2)."""
        if column.shift > 0:
            return _EquationTerm(_Block.LEAD, self._position(Column(column.name, column.shift - 1)))
        if column.shift < 0:
            return _EquationTerm(_Block.LAG, self._position(Column(column.name, column.shift + 1)))
        if column.name in self.shocks:
            return _EquationTerm(_Block.SHOCK, self.shocks.index(column.name))
        return _EquationTerm(_Block.CURRENT, self._position(column))

    def _in_observable(self, column: Column) -> _ObservedTerm:
        """Place a dated name. A lead needs no added variable, since the solution gives its expectation."""
        if column.shift > 0:
            return _ObservedTerm(column.shift, self._position(Column(column.name)))
        return _ObservedTerm(0, self._position(column))

    def _position(self, column: Column) -> int:
        """Return the position in y of the variable that carries this dated name, adding one if there is none."""
        if column not in self._positions:
            source = self._in_equation(column)
            position = check.whole_number("The number of variables", len(self._positions), 0, MAX_VARIABLES)
            self._positions[column] = position
            self._added_equations.append({_EquationTerm(_Block.CURRENT, position): Number(1.0), source: Number(-1.0)})
        return self._positions[column]


def _variables_in_order(dated: list[list[Column]]) -> tuple[str, ...]:
    """Return the names of the variables. The first one of each equation comes before any other."""
    leading = [columns[0].name for columns in dated if columns]
    mentioned = [column.name for columns in dated for column in columns]
    return tuple(dict.fromkeys([*leading, *mentioned]))
