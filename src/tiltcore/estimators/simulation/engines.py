"""Turning shocks into series: by compiled equations, or by a Python function."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._kernels.program import Program
from tiltcore._kernels.recursion import run_steps
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program
from tiltcore.estimators.simulation.design import Engine, Presample
from tiltcore.evaluation.paths import Paths
from tiltcore.language import syntax
from tiltcore.language.parser import Equation, parse_equations
from tiltcore.language.syntax import Call, Column, Expression, Input, Leaf, Number, Parameter

# The levels of nesting in a variable, once the earlier ones of its period are written in.
MAX_WRITTEN_DEPTH = 200


class EquationEngine(Engine):
    """Each variable has a state, which is itself or its log. Only the states that are lagged or wanted are kept."""

    variables: tuple[str, ...]

    def __init__(
        self, source: tuple[str, ...], parameters: tuple[str, ...], shocks: tuple[str, ...], initial: dict[str, float]
    ) -> None:
        self.description, self.shocks, self._scalars = repr(list(source)), shocks, tuple(map(Parameter, parameters))
        sides = [_sides(equation) for equation in parse_equations(source, parameters)]
        self.variables = check.names("The list of left sides", [name for name, _, _ in sides])
        if clash := set(self.variables) & set(shocks):
            raise InputError(f"{check.quoted(sorted(clash))} is both a shock and a variable.")
        self._logged = {name for name, logged, _ in sides if logged}
        self._initial = {check.one_of("variable in initial:", x, self.variables): v for x, v in initial.items()}
        used = syntax.columns_in(right for _, _, right in sides)
        if idle := [name for name in shocks if name not in {column.name for column in used}]:
            raise InputError(f"No equation uses the shock {check.quoted(idle)}.")
        if leads := [column for column in used if column.shift > 0]:
            raise InputError(f"A simulator runs forward, so it cannot use {check.listing(leads)}.")
        self.exog = tuple(column for column in used if column.name not in (*self.variables, *shocks))
        self._lags = tuple(column for column in used if column.name in self.variables and column.shift)
        self.history = max((-column.shift for column in used if column not in self.exog), default=0)
        self.recursive, named = bool(self._lags), syntax.parameters_in(right for _, _, right in sides)
        self.unused = tuple(name for name in parameters if name not in named)
        self._outside = tuple(column for column in used if column.name not in self.variables)

        known: dict[Leaf, Expression] = {c: self._level(c.name, Input("lag", k)) for k, c in enumerate(self._lags)}
        self._states: dict[str, Expression] = {}
        for name, _, right in sides:
            if early := [c.name for c in syntax.columns_in([right]) if c.name in self.variables and c not in known]:
                raise InputError(f"The equation for {name!r} uses {check.quoted(early)} before that is defined.")
            self._states[name] = state = syntax.substitute(right, known)
            if isinstance(state, Call) and state.depth > MAX_WRITTEN_DEPTH:
                raise InputError(
                    f"With earlier variables written out, {name!r} passes the limit of {MAX_WRITTEN_DEPTH} levels."
                )
            known[Column(name)] = self._level(name, state)

    def lags_in(self, names: Collection[str]) -> tuple[Column, ...]:
        longest = {column.name: -column.shift for column in sorted(self._lags, reverse=True) if column.name in names}
        return tuple(Column(name, -lag) for name, most in longest.items() for lag in range(most + 1))

    def latent(self, given: Collection[Column]) -> tuple[Column, ...]:
        lags = self.lags_in([name for name in self.variables if name not in self._initial])
        return tuple(column for column in lags if column.shift and column not in given)

    def run(self, values: Floats, shocks: Paths, before: Presample, wanted: Collection[str] | None) -> Paths:
        history, names = shocks.history, [name for name in self.variables if wanted is None or name in wanted]
        series = shocks.blank_series(names)
        for name, array in series.items():
            self._begin(array[:history], name, before)
        lagged = dict.fromkeys(column.name for column in self._lags)
        states = {name: series[name] for name in lagged if name in series and name not in self._logged}
        rings = {name: shocks.blank(history + 1) for name in lagged if name not in states}
        for name, ring in rings.items():
            self._begin(ring[:history], name, before)
            if name in self._logged:
                with np.errstate(all="ignore"):
                    np.log(ring[:history], out=ring[:history])
        wires = [
            *shocks.wires(self._outside),
            *(({**states, **rings}[column.name], history + column.shift) for column in self._lags),
            *((array, history) for array in (*series.values(), *rings.values())),
        ]
        run_steps(_program(self, tuple(series), tuple(rings)), values, wires, 0, shocks.steps)
        return shocks._replace(series=series)

    def _level(self, name: str, state: Expression) -> Expression:
        return Call("exp", (state,)) if name in self._logged else state

    def _begin(self, rows: Floats, name: str, before: Presample) -> None:
        rows[:] = self._initial.get(name, float(name in self._logged))
        for column, value in before.items():
            if column.name == name and -column.shift <= len(rows):
                rows[column.shift] = value


@functools.lru_cache(maxsize=32)
def _program(engine: EquationEngine, levels: tuple[str, ...], states: tuple[str, ...]) -> Program:
    outputs = (*(engine._level(name, engine._states[name]) for name in levels), *(engine._states[x] for x in states))
    cells = (*engine._outside, *syntax.inputs("lag", len(engine._lags)))
    return compile_program(outputs, scalars=engine._scalars, cells=cells)


def _sides(equation: Equation) -> tuple[str, bool, Expression]:
    """The variable, whether it is in logs, and the right side."""
    match equation.residual:
        case Call("add", (left, Number() | Call("multiply", (Number(-1.0), _)) as negated)) if not equation.inequality:
            right = Number(-negated.value) if isinstance(negated, Number) else negated.args[1]
            match left:
                case Column(name, 0) if "=" in equation.text:
                    return name, False, right
                case Call("log", (Column(name, 0),)) if "=" in equation.text:
                    return name, True, right
    raise InputError(f"The left side of {equation.text!r} must be a variable of this period, or its log.")


class FunctionEngine(Engine):
    variables, history, recursive = None, 0, False

    def __init__(
        self, function: Callable[..., Any], parameters: tuple[str, ...], shocks: tuple[str, ...], exog: tuple[str, ...]
    ) -> None:
        self._function, self._parameters, self.shocks = function, parameters, shocks
        self.description, self.exog = getattr(function, "__name__", "function"), tuple(map(Column, exog))

    def run(self, values: Floats, shocks: Paths, before: Presample, wanted: Collection[str] | None) -> Paths:
        history, shape = shocks.history, (shocks.steps, shocks.width)
        inputs = {name: array[history:, : shocks.width] for name, array in shocks.series.items()}
        inputs |= {column.name: shocks.known[column][:, : shocks.width] for column in self.exog}
        inputs |= {str(column): np.full(shocks.width, value) for column, value in before.items()}
        for view in inputs.values():
            view.flags.writeable = False
        with np.errstate(all="ignore"):
            returned = self._function(dict(zip(self._parameters, values, strict=True)), inputs)
        returned, weights = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
        if not isinstance(returned, Mapping):
            raise InputError(f"The simulator must return a dict of arrays by name, not {type(returned).__name__}.")
        series = {}
        for name in returned if wanted is None else wanted:
            if name not in returned:
                raise InputError(
                    f"The simulator does not return {name!r}. {check.suggestion(name, returned)} "
                    "A column that is taken as given must be in its exog."
                )
            series[name] = array = shocks.blank(history + shocks.steps)
            array[:history] = np.array([before.get(Column(name, lag), math.nan) for lag in range(-history, 0)])[:, None]
            array[history:, : shocks.width] = _shaped(repr(name), returned[name], shape)
            array[history:, shocks.width :] = array[history:, :1]
        weights = None if weights is None else _shaped("weights", weights, shape)[shocks.kept :]
        return shocks._replace(series=series, weights=weights)


def _shaped(what: str, given: Any, shape: tuple[int, int]) -> Floats:
    if (array := check.real_array(f"The simulator's {what}", given)).shape != shape:
        raise InputError(f"The simulator's {what} must be (periods, paths), which is {shape}, and not {array.shape}.")
    return array
