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

    It is empty until one of the methods `of_...` states it. `context` holds a model's equations, whose definitions
    the text may use.
    """

    def __init__(self, names: tuple[str, ...], free: Sequence[str], context: tuple[str, ...] = ()) -> None:
        self._names = names
        self._free = free
        self._context = context
        self._function: OfParameters | None = None
        self.labels: tuple[str, ...] = ()

    def of_quantities(self, given: Quantities) -> ParameterFunction:
        """State the function as expressions in text, a dict of them by label, or a Python function."""
        if callable(given):
            self._function = given
            return self
        if not isinstance(given, Mapping):
            given = {text: text for text in check.names("The quantities", given)}
        texts = {str(label): check.instance("A quantity", text, str, "text") for label, text in given.items()}
        expressions = {label: parse_expression(text, self._names, self._context) for label, text in texts.items()}
        return self.of_expressions(expressions)

    def of_restrictions(self, given: Restrictions) -> ParameterFunction:
        """State the function as what restrictions set to zero: equations, a dict of values, or a Python function."""
        if callable(given):
            return self.of_quantities(given)
        if hasattr(given, "items"):
            gaps = {}
            for name, value in named_values("restrictions", given).items():
                check.one_of("parameter", name, self._names)
                gaps[f"{name} = {value:g}"] = syntax.add(Parameter(name), Number(-value))
            return self.of_expressions(gaps)
        equations = [parse_restriction(text, self._names, self._context) for text in check.names("restrictions", given)]
        if any(equation.inequality for equation in equations):
            raise InputError("Restrictions must be equalities.")
        return self.of_expressions({equation.text: equation.residual for equation in equations})

    def of_expressions(self, expressions: dict[str, Expression]) -> ParameterFunction:
        """State the function as parsed expressions by label, and compile them with their exact derivatives."""
        if not expressions:
            raise InputError("Give at least one expression.")
        for column in syntax.columns_in(expressions.values()):
            check.one_of("parameter", str(column), self._names)
        if syntax.parameters_in(syntax.comparisons_in(expressions.values())) & set(self._free):
            raise InputError("An indicator of an estimate has no derivative, so no standard error.")
        derivatives = (syntax.derivative(tree, Parameter(name)) for name in self._free for tree in expressions.values())
        scalars = tuple(map(Parameter, self._names))
        self._program = compile_program((*expressions.values(), *derivatives), scalars=scalars)
        self.labels = tuple(expressions)
        return self

    def linearize(self, values: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Return the function, (r,), and its Jacobian in the free parameters, (r, k).

        `scales` are the standard errors of the free parameters, which size the steps for a Python function.
        """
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
        """Return the function and its Jacobian, refusing any entry that is not finite."""
        centre, jacobian = self.linearize(values, scales)
        undefined = ~np.isfinite(np.column_stack([centre, jacobian])).all(axis=1)
        if undefined.any():
            labels = check.quoted(np.array(self.labels)[undefined])
            raise InputError(f"{labels} or its derivative is not finite at the estimate.")
        return centre, jacobian

    def _call(self, function: OfParameters, values: Floats) -> Floats:
        """Call a Python function on the parameters by name, and take the labels from what it returns."""
        with np.errstate(all="ignore"):
            returned = function(dict(zip(self._names, values, strict=True)))
        named = dict(returned) if hasattr(returned, "items") else None
        if named:
            returned = list(named.values())
        result = np.atleast_1d(check.real_array("The function's result", returned))
        if result.ndim != 1 or not len(result):
            raise InputError(f"The function must return a number, a vector or a dict, and its shape is {result.shape}.")
        if named:
            self.labels = tuple(map(str, named))
        else:
            self.labels = tuple(f"r{number}" for number in range(1, len(result) + 1))
        return result
