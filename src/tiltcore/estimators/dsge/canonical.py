"""From linear equations with any leads and lags to the matrices of a first-order system."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore.compiler.programs import compile_program
from tiltcore.language import syntax
from tiltcore.language.parser import Equation
from tiltcore.language.syntax import Call, Column, Expression, Number, Parameter

if TYPE_CHECKING:
    from tiltcore._kernels.expectations import System

MAX_VARIABLES, MAX_HORIZON = 400, 200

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


class Canonical:
    """A longer lag or lead gets a variable of its own, such as x(-1) for x(-2). Those follow the user's in `labels`."""

    def __init__(
        self,
        equations: Sequence[Equation],
        parameters: tuple[str, ...],
        shocks: Mapping[str, Expression],
        observables: Mapping[str, tuple[Expression, Expression]],
    ) -> None:
        self._parameters, self._sizes, self.shocks = parameters, list(shocks.values()), tuple(shocks)
        self.observables, self._noise = tuple(observables), [noise for _, noise in observables.values()]
        rows = [linear_terms(equation.residual, equation.text) for equation in equations]
        readings = [linear_terms(x, f"The observable {name}") for name, (x, _) in observables.items()]
        dated = [[column for column in row if column and column.name not in shocks] for row in rows]
        self.variables = tuple(
            dict.fromkeys(c.name for c in [*(row[0] for row in dated if row), *itertools.chain(*dated)])
        )
        self._require_square(equations, dated, [column for row in (*rows, *readings) for column in row if column])
        self._positions = {Column(name): k for k, name in enumerate(self.variables)}
        self._rows: list[dict[tuple[int, int] | None, Expression]] = [{} for _ in rows]
        for own, row in zip(self._rows[:], rows, strict=True):
            own.update({self._in_equation(key) if key else None: weight for key, weight in row.items()})
        self._readings = [
            {self._in_reading(key) if key else None: weight for key, weight in row.items()} for row in readings
        ]
        self.labels = tuple(map(str, self._positions))
        self.states, self.forward = (
            np.array(sorted({key[1] for row in self._rows for key in row if key and key[0] == block}), dtype=np.intp)
            for block in (2, 0)
        )

    @functools.cached_property
    def system(self) -> System:
        from tiltcore._kernels.expectations import System

        n, p, width = len(self.labels), len(self.observables), 3 * len(self.labels) + len(self.shocks) + 1
        horizons = 1 + max((key[0] for row in self._readings for key in row if key), default=0)
        means = n * width + horizons * p * n
        entries: dict[int, Expression] = {}
        for i, row in enumerate(self._rows):
            entries |= {i * width + (key[0] * n + key[1] if key else width - 1): x for key, x in row.items()}
        for i, row in enumerate(self._readings):
            entries |= {n * width + (key[0] * p + i) * n + key[1] if key else means + i: x for key, x in row.items()}
        entries |= dict(enumerate([*self._noise, *self._sizes], means + p))
        program = compile_program(tuple(entries.values()), scalars=tuple(map(Parameter, self._parameters)))
        targets = np.array(list(entries), dtype=np.intp)
        return System(program, targets, n, self.states, self.forward, len(self.shocks), p, horizons)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "system"}

    def _require_square(self, equations: Sequence[Equation], dated: list[list[Column]], used: list[Column]) -> None:
        for equation, own in zip(equations, dated, strict=True):
            if equation.inequality or not own:
                raise InputError(f"{equation.text!r} must be an equality that holds a variable.")
        if len(self.variables) != len(equations):
            rare = [name for name in self.variables if sum(c.name == name for row in dated for c in row) == 1]
            hint = f" Only one term has {check.quoted(rare)}; is that a parameter or a shock?" if rare else ""
            raise InputError(
                f"There are {check.counted(len(equations), 'equation')} for "
                f"{check.counted(len(self.variables), 'variable')} ({check.listing(self.variables, 30)}).{hint}"
            )
        for column in used:
            check.one_of("variable in observables:", column.name, (*self.variables, *self.shocks))
            if column.name in self.shocks and column.shift > 0:
                raise InputError(f"The expectation of the shock {column} is zero. Leave it out; for news, use a lag.")
            check.whole_number(f"The lead or lag in {column}", abs(column.shift), 0, MAX_HORIZON)
        if idle := [name for name in self.shocks if name not in {column.name for column in used}]:
            raise InputError(f"No equation uses the shock {check.quoted(idle)}.")

    def _in_equation(self, column: Column) -> tuple[int, int]:
        """The block of A, B, C or D, and the column in it."""
        if column.name in self.shocks and not column.shift:
            return 3, self.shocks.index(column.name)
        step = int(np.sign(column.shift))
        return 1 - step, self._position(Column(column.name, column.shift - step))

    def _in_reading(self, column: Column) -> tuple[int, int]:
        """The horizon of the expectation, and the variable."""
        return max(column.shift, 0), self._position(Column(column.name, min(column.shift, 0)))

    def _position(self, column: Column) -> int:
        if column not in self._positions:
            source = self._in_equation(column)
            self._positions[column] = check.whole_number(
                "The number of variables", len(self._positions), 0, MAX_VARIABLES
            )
            self._rows.append({(1, self._positions[column]): Number(1.0), source: Number(-1.0)})
        return self._positions[column]
