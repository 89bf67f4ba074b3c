"""Functions of the parameters alone: restrictions to test, and quantities to report."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.language import syntax
from tiltcore.language.model import named_values
from tiltcore.language.parser import parse_expression, parse_restriction
from tiltcore.language.syntax import Expression, Number, Parameter
from tiltcore.numerics.differences import difference, unit_vector

OfParameters: TypeAlias = Callable[[Mapping[str, float]], Any]
Quantities: TypeAlias = str | Sequence[str] | Mapping[str, str] | OfParameters
Restrictions: TypeAlias = str | Sequence[str] | Mapping[str, float] | OfParameters


class ParameterFunction:
    """A labelled vector function of all the parameters, differentiated in the free ones.

    `context` holds a model's equations, whose definitions may be used.
    """

    def __init__(self, names: tuple[str, ...], free: Sequence[str], context: tuple[str, ...] = ()) -> None:
        self._names, self._free, self._context = names, free, context
        self._function: OfParameters | None = None
        self.labels: tuple[str, ...] = ()

    def of_quantities(self, given: Quantities) -> ParameterFunction:
        if callable(given):
            self._function = given
            return self
        if not isinstance(given, Mapping):
            given = {text: text for text in check.names("The quantities", given)}
        texts = {str(label): check.instance("A quantity", text, str, "text") for label, text in given.items()}
        return self.of_expressions(
            {label: parse_expression(text, self._names, self._context) for label, text in texts.items()}
        )

    def of_restrictions(self, given: Restrictions) -> ParameterFunction:
        if callable(given):
            return self.of_quantities(given)
        if hasattr(given, "items"):
            values = named_values("restrictions", given)
            return self.of_expressions(
                {
                    f"{check.one_of('parameter', name, self._names)} = {x:g}": syntax.add(Parameter(name), Number(-x))
                    for name, x in values.items()
                }
            )
        equations = [parse_restriction(text, self._names, self._context) for text in check.names("restrictions", given)]
        if any(equation.inequality for equation in equations):
            raise InputError("Restrictions must be equalities.")
        return self.of_expressions({equation.text: equation.residual for equation in equations})

    def of_expressions(self, expressions: dict[str, Expression]) -> ParameterFunction:
        if not expressions:
            raise InputError("Give at least one expression.")
        for column in syntax.columns_in(expressions.values()):
            check.one_of("parameter", str(column), self._names)
        if syntax.parameters_in(syntax.comparisons_in(expressions.values())) & set(self._free):
            raise InputError("An indicator of an estimate has no derivative, so no standard error.")
        slopes = (syntax.derivative(tree, Parameter(name)) for name in self._free for tree in expressions.values())
        self._program = compile_program((*expressions.values(), *slopes), scalars=tuple(map(Parameter, self._names)))
        self.labels = tuple(expressions)
        return self

    def linearize(self, values: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The function and its Jacobian. `scales` are the standard errors, which size numerical steps."""
        if self._function is None:
            result = run_along(self._program, values, padded([], 1), 1).reshape(-1, len(self.labels))
            return result[0], result[1:].T
        function = functools.partial(self._call, self._function)
        centre = function(values)
        jacobian = np.empty((len(centre), len(self._free)))
        for j, name in enumerate(self._free):
            direction = unit_vector(len(values), self._names.index(name))
            jacobian[:, j] = difference(function, values, 1e-4 * scales[j], direction)
        return centre, jacobian

    def finite_linearization(self, values: Floats, scales: Floats) -> tuple[Floats, Floats]:
        centre, jacobian = self.linearize(values, scales)
        if (undefined := ~np.isfinite(np.column_stack([centre, jacobian])).all(axis=1)).any():
            labels = check.quoted(np.array(self.labels)[undefined])
            raise InputError(f"{labels} or its derivative is not finite at the estimate.")
        return centre, jacobian

    def _call(self, function: OfParameters, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            returned = function(dict(zip(self._names, values, strict=True)))
        named = dict(returned) if hasattr(returned, "items") else None
        result = np.atleast_1d(check.real_array("The function's result", list(named.values()) if named else returned))
        if result.ndim != 1 or not len(result):
            raise InputError(f"The function must return a number, a vector or a dict, and its shape is {result.shape}.")
        self.labels = tuple(map(str, named)) if named else tuple(f"r{k + 1}" for k in range(len(result)))
        return result
