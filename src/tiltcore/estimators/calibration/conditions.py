"""The conditions that tie parameters to moments, and their derivatives.

A point holds every parameter and then every moment. The errors e are the moments less the model's values for them,
or any g(parameters, moments) that should be zero.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreError
from tiltcore._types import Floats, Indices
from tiltcore.estimators.calibration.labels import Labels, labels_and_values
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.language import syntax
from tiltcore.language.parser import parse_equations, parse_expression
from tiltcore.language.syntax import Call, Expression, Number, Parameter


class CalibrationConditions:
    """The model of a calibration, as errors that should be zero.

    Attributes
    ----------
    labels
        One for each error.
    explicit
        Whether there is an error for each moment, in their order, which rises one for one with it.
    context
        The user's equations, whose definitions later expressions may use.
    numerical
        Whether `derivatives` is missing, so that finite differences must take its place.
    """

    labels: Labels
    explicit: bool
    context: tuple[str, ...] = ()
    numerical = False

    def errors(self, point: Floats) -> Floats:
        """The value of each condition at that point."""
        raise NotImplementedError

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        """The derivatives of the errors in those entries of the point, (conditions, columns)."""
        raise NotImplementedError

    def errors_if_any(self, point: Floats) -> Floats | None:
        """The errors, or None where the model has no solution. Any other exception is the user's."""
        try:
            errors = self.errors(point)
        except InputError:
            raise
        except TiltcoreError:
            return None
        if not np.isfinite(errors).all():
            return None
        return errors


def read_conditions(
    h: Any, names: tuple[str, ...], point: Floats, moments: Labels, jacobian: Any, implicit: bool
) -> CalibrationConditions:
    """The conditions that the arguments of `calibrate` state. `names` are those of the parameters."""
    if jacobian is not None and (not callable(jacobian) or not callable(h) or implicit):
        raise InputError("jacobian must be a function of the parameters, and applies only to such an h.")
    if callable(h) and implicit:
        return ImplicitConditions(h, names, point, moments)
    if callable(h):
        return ExplicitConditions(h, names, moments, jacobian)
    if implicit:
        raise InputError("implicit applies to Python functions only. Equations may use the moments anywhere.")
    return EquationConditions(h, names, moments)


class ExplicitConditions(CalibrationConditions):
    """The errors are moments - h(parameters), for a Python function h."""

    explicit = True

    def __init__(self, h: Callable[..., Any], names: tuple[str, ...], moments: Labels, jacobian: Any) -> None:
        self.labels = moments
        self.numerical = not jacobian
        self._h = h
        self._names = names
        self._jacobian = jacobian

    def errors(self, point: Floats) -> Floats:
        moments = point[len(self._names) :]
        return moments - self.labels.vector("The result of h", self._call(self._h, point))

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        """Minus the user's Jacobian of h, in those parameters."""
        returned = self._call(self._jacobian, point)
        if not hasattr(returned, "items"):
            matrix = check.real_array("The result of jacobian", returned)
            if matrix.shape != (len(self.labels), len(self._names)):
                raise self._misshapen(f"shape {matrix.shape}")
            return -matrix[:, columns]
        if not set(returned.keys()) <= set(self._names):
            raise self._misshapen(f"the keys {check.quoted(returned.keys())}")
        return -self._columns_by_name(returned, [self._names[position] for position in columns])

    def _columns_by_name(self, returned: Any, wanted: list[str]) -> Floats:
        """Those columns of a Jacobian that came as a dict or a table."""
        lacking = [name for name in wanted if name not in returned]
        if lacking:
            raise InputError(f"The result of jacobian lacks {check.quoted(lacking)}.")
        if isinstance(returned, pd.DataFrame) and isinstance(returned.index, pd.RangeIndex):
            returned = {name: returned[name].to_numpy() for name in wanted}
        return np.column_stack([self.labels.vector(f"jacobian[{name!r}]", returned[name]) for name in wanted])

    def _misshapen(self, found: str) -> InputError:
        shape = (len(self.labels), len(self._names))
        return InputError(f"jacobian must return a column for each parameter, by name or as {shape}; not {found}.")

    def _call(self, function: Callable[..., Any], point: Floats) -> Any:
        with np.errstate(all="ignore"):
            return function(dict(zip(self._names, point, strict=False)))


class ImplicitConditions(CalibrationConditions):
    """The errors are g(parameters, moments), for a Python function g."""

    explicit = False
    numerical = True

    def __init__(self, g: Callable[..., Any], names: tuple[str, ...], point: Floats, moments: Labels) -> None:
        self._g = g
        self._names = names
        self._moments = moments
        labels, values = labels_and_values("The result of h", self._call(point))
        self.labels = Labels.or_numbers(labels, len(values))

    def errors(self, point: Floats) -> Floats:
        return self.labels.vector("The result of h", self._call(point))

    def _call(self, point: Floats) -> Any:
        moments = pd.Series(point[len(self._names) :], self._moments.index, copy=True)
        with np.errstate(all="ignore"):
            return self._g(dict(zip(self._names, point, strict=False)), moments)


class EquationConditions(CalibrationConditions):
    """The errors are the residuals of equations in the parameters and the moments, which have exact derivatives."""

    def __init__(self, given: str | Sequence[str] | Mapping[Any, str], names: tuple[str, ...], moments: Labels) -> None:
        moment_names = set(moments.names)
        shared = set(names) & moment_names
        if shared:
            raise InputError(f"{check.quoted(sorted(shared))} names both a parameter and a moment. Rename one.")
        self._names = (*names, *moments.names)
        self._functions: dict[tuple[int, ...], ParameterFunction] = {}

        if isinstance(given, Mapping):
            texts, residuals = self._read_expressions(given, moments)
        else:
            self.context = check.names("h", given)
            texts, residuals = self._read_equations(self.context)
        for column in syntax.columns_in(residuals):
            check.one_of("parameter or moment", str(column), self._names)
        used = syntax.parameters_in(residuals)
        unused = [name for name in moments.names if name not in used]
        if unused:
            raise InputError(f"No equation uses the moment {check.quoted(unused)}.")

        residuals = [_with_moment_on_left(residual, moment_names) for residual in residuals]
        subjects = [_subject(residual, moment_names) for residual in residuals]
        self.explicit = len(subjects) == len(moments) and set(subjects) == moment_names
        if self.explicit:
            self.labels = moments
            self._residuals = [residuals[subjects.index(name)] for name in moments.names]
        else:
            self.labels = Labels(texts)
            self._residuals = residuals

    def errors(self, point: Floats) -> Floats:
        return self._function(()).linearize(point, point)[0]

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        return self._function(tuple(columns.tolist())).linearize(point, point)[1]

    def _read_expressions(self, given: Mapping[Any, str], moments: Labels) -> tuple[list[str], list[Expression]]:
        """The labels and the residuals of a dict that holds an expression for each moment."""
        names = moments.names_at(moments.locate("h", list(given)))
        residuals = []
        for name, text in zip(names, given.values(), strict=True):
            model_value = parse_expression(check.instance("A value of h", text, str, "text"), self._names)
            residuals.append(syntax.add(Parameter(name), syntax.negate(model_value)))
        return names, residuals

    def _read_equations(self, source: tuple[str, ...]) -> tuple[list[str], list[Expression]]:
        """The texts and the residuals of a list of equations."""
        equations = parse_equations(source, self._names)
        if any(equation.inequality for equation in equations):
            raise InputError("The equations of a calibration must be equalities.")
        return [equation.text for equation in equations], [equation.residual for equation in equations]

    def _function(self, columns: tuple[int, ...]) -> ParameterFunction:
        """The compiled residuals, with their derivatives in those entries of the point."""
        if columns not in self._functions:
            function = ParameterFunction(self._names, [self._names[position] for position in columns])
            residuals = dict(zip(self.labels.names, self._residuals, strict=True))
            self._functions[columns] = function.of_expressions(residuals)
        return self._functions[columns]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": {}}


def _with_moment_on_left(residual: Expression, moments: set[str]) -> Expression:
    """The residual of "f(parameters) = moment" with its sides exchanged. Any other stays as it is."""
    match residual:
        case Call("add", (left, Call("multiply", (Number(-1.0), Parameter(name) as right)))) if name in moments:
            if not syntax.parameters_in([left]) & moments:
                return syntax.add(right, syntax.negate(left))
    return residual


def _subject(residual: Expression, moments: set[str]) -> str | None:
    """The moment of an equation that reads "moment = f(parameters)", or None if it has another form."""
    if not isinstance(residual, Call) or residual.operation != "add":
        return None
    first, *rest = residual.args
    if isinstance(first, Parameter) and first.name in moments and not syntax.parameters_in(rest) & moments:
        return first.name
    return None
