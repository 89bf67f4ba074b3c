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
from tiltcore.estimators.calibration.labels import Labels, split
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.language import syntax
from tiltcore.language.parser import parse_equations, parse_expression
from tiltcore.language.syntax import Call, Expression, Number, Parameter


class Conditions:
    """`explicit` ones have an error for each moment, in their order, which rises one for one with it."""

    labels: Labels
    explicit: bool
    context: tuple[str, ...] = ()
    numerical = False  # whether `derivatives` is missing

    def errors(self, point: Floats) -> Floats:
        raise NotImplementedError

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        """Of the errors, in those entries of the point."""
        raise NotImplementedError


def read_conditions(
    h: Any, names: tuple[str, ...], point: Floats, moments: Labels, jacobian: Any, implicit: bool
) -> Conditions:
    if jacobian is not None and (not callable(jacobian) or not callable(h) or implicit):
        raise InputError("jacobian must be a function of the parameters, and applies only to such an h.")
    if callable(h):
        return Implicit(h, names, point, moments) if implicit else Explicit(h, names, moments, jacobian)
    if implicit:
        raise InputError("implicit applies to Python functions only. Equations may use the moments anywhere.")
    return Equations(h, names, moments)


class Explicit(Conditions):
    explicit = True

    def __init__(self, h: Callable[..., Any], names: tuple[str, ...], moments: Labels, jacobian: Any) -> None:
        self._h, self._names, self.labels, self._jacobian, self.numerical = h, names, moments, jacobian, not jacobian

    def errors(self, point: Floats) -> Floats:
        return point[len(self._names) :] - self.labels.vector("The result of h", self._call(self._h, point))

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        returned, wanted = self._call(self._jacobian, point), [self._names[k] for k in columns]
        if hasattr(returned, "items") and set(returned.keys()) <= set(self._names):
            if lacking := [name for name in wanted if name not in returned]:
                raise InputError(f"The result of jacobian lacks {check.quoted(lacking)}.")
            if isinstance(returned, pd.DataFrame) and isinstance(returned.index, pd.RangeIndex):
                returned = {name: returned[name].to_numpy() for name in wanted}
            return -np.column_stack([self.labels.vector(f"jacobian[{name!r}]", returned[name]) for name in wanted])
        shape = (len(self.labels), len(self._names))
        matrix = None if hasattr(returned, "items") else check.real_array("The result of jacobian", returned)
        if matrix is None or matrix.shape != shape:
            found = f"the keys {check.quoted(returned.keys())}" if matrix is None else f"shape {matrix.shape}"
            raise InputError(f"jacobian must return a column for each parameter, by name or as {shape}; not {found}.")
        return -matrix[:, columns]

    def _call(self, function: Callable[..., Any], point: Floats) -> Any:
        with np.errstate(all="ignore"):
            return function(dict(zip(self._names, point, strict=False)))


class Implicit(Conditions):
    explicit, numerical = False, True

    def __init__(self, g: Callable[..., Any], names: tuple[str, ...], point: Floats, moments: Labels) -> None:
        self._g, self._names, self._moments = g, names, moments
        labels, values = split("The result of h", self._call(point))
        self.labels = Labels(range(len(values)) if labels is None else labels)

    def errors(self, point: Floats) -> Floats:
        return self.labels.vector("The result of h", self._call(point))

    def _call(self, point: Floats) -> Any:
        moments = pd.Series(point[len(self._names) :], self._moments.index, copy=True)
        with np.errstate(all="ignore"):
            return self._g(dict(zip(self._names, point, strict=False)), moments)


class Equations(Conditions):
    def __init__(self, given: str | Sequence[str] | Mapping[Any, str], names: tuple[str, ...], moments: Labels) -> None:
        if shared := set(names) & set(moments.names):
            raise InputError(f"{check.quoted(sorted(shared))} names both a parameter and a moment. Rename one.")
        self._names = (*names, *moments.names)
        if isinstance(given, Mapping):
            texts = [moments.names[k] for k in moments.locate("h", list(given))]
            sides = (
                parse_expression(check.instance("A value of h", x, str, "text"), self._names) for x in given.values()
            )
            residuals = [syntax.add(Parameter(text), syntax.negate(x)) for text, x in zip(texts, sides, strict=True)]
        else:
            self.context = check.names("h", given)
            equations = parse_equations(self.context, self._names)
            if any(equation.inequality for equation in equations):
                raise InputError("The equations of a calibration must be equalities.")
            texts, residuals = [x.text for x in equations], [x.residual for x in equations]
        for column in syntax.columns_in(residuals):
            check.one_of("parameter or moment", str(column), self._names)
        if unused := [name for name in moments.names if name not in syntax.parameters_in(residuals)]:
            raise InputError(f"No equation uses the moment {check.quoted(unused)}.")
        residuals = [_turned(residual, set(moments.names)) for residual in residuals]
        subjects = [_subject(residual, set(moments.names)) for residual in residuals]
        self.explicit = len(subjects) == len(moments) and set(subjects) == set(moments.names)
        self.labels = moments if self.explicit else Labels(texts)
        self._residuals = [residuals[subjects.index(name)] for name in moments.names] if self.explicit else residuals
        self._functions: dict[tuple[int, ...], ParameterFunction] = {}

    def errors(self, point: Floats) -> Floats:
        return self._function(()).linearize(point, point)[0]

    def derivatives(self, point: Floats, columns: Indices) -> Floats:
        return self._function(tuple(columns.tolist())).linearize(point, point)[1]

    def _function(self, columns: tuple[int, ...]) -> ParameterFunction:
        if columns not in self._functions:
            function = ParameterFunction(self._names, [self._names[k] for k in columns])
            self._functions[columns] = function.of_expressions(
                dict(zip(self.labels.names, self._residuals, strict=True))
            )
        return self._functions[columns]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": {}}


def _turned(residual: Expression, moments: set[str]) -> Expression:
    """With a moment that stands alone on the right of its equation moved to the left."""
    match residual:
        case Call("add", (left, Call("multiply", (Number(-1.0), Parameter(name) as right)))) if name in moments:
            return residual if syntax.parameters_in([left]) & moments else syntax.add(right, syntax.negate(left))
    return residual


def _subject(residual: Expression, moments: set[str]) -> str | None:
    """The moment of an equation that reads "moment = a function of the parameters"."""
    if isinstance(residual, Call) and residual.operation == "add" and isinstance(first := residual.args[0], Parameter):
        return first.name if first.name in moments and not syntax.parameters_in(residual.args[1:]) & moments else None
    return None


def errors_if_any(conditions: Conditions, point: Floats) -> Floats | None:
    """None where the model has no solution. Any other exception is the user's."""
    try:
        errors = conditions.errors(point)
    except InputError:
        raise
    except TiltcoreError:
        return None
    return errors if np.isfinite(errors).all() else None
