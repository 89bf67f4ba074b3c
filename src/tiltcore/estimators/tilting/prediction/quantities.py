"""A function of the variables whose distribution the user asks about."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.data.frame import Frame
from tiltcore.densities.family import Family
from tiltcore.evaluation.residuals import FunctionResiduals
from tiltcore.language import syntax
from tiltcore.language.model import Model, MomentFunction, definition_of
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Column, Expression, Parameter

QuantityLike: TypeAlias = str | MomentFunction


class Quantity:
    """Text in the model's language, with its parameters and definitions, or a function as `Model` takes."""

    def __init__(self, given: QuantityLike, model: Model, frame: Frame) -> None:
        self._names, self._function = tuple(model.params), None
        self.expressions: tuple[Expression, ...] = ()
        if callable(given):
            self.label = getattr(given, "__name__", "function")
            self._function = FunctionResiduals(Model(given, model.params), given, frame)
            self.columns = self._function.columns
            if self._function.count != 1:
                raise InputError(f"The function must return one vector, not {self._function.count}.")
        else:
            self.label = check.instance("expression", given, str, 'text such as "c(+1)", or a function')
            self.expressions = (parse_expression(given, self._names, definition_of(model).source),)
            frame.refuse_ambiguous({given: self.expressions[0]})
            self.columns = syntax.columns_in(self.expressions)

    def evaluate(self, values: Floats, columns: Mapping[Column, Floats], length: int) -> Floats:
        if self._function is not None:
            return self._function.evaluate(values, self._function.prepare(columns))[0]  # type: ignore[no-any-return]
        program = compile_program(self.expressions, scalars=tuple(map(Parameter, self._names)), cells=self.columns)
        return run_along(program, values, padded([columns[c] for c in self.columns], length), length)[0]  # type: ignore[no-any-return]

    def on_weighted(self, values: Floats, columns: Mapping[Column, Floats], weights: Floats) -> Floats:
        """Its values, shaped like the weights. It must be finite wherever they are not zero."""
        result = self.evaluate(values, columns, weights.size).reshape(weights.shape)
        if (undefined := ~np.isfinite(result)).any():
            if (matters := np.flatnonzero(undefined & (weights > 1e-250))).size:
                where = check.listing(f"{c} = {columns[c][matters[0]]:.4g}" for c in self.columns)
                raise InputError(
                    f"{self.label!r} is not finite at {where or 'these parameter values'}, which can occur."
                )
            result[undefined] = 0.0
        return result


def variable_labels(family: Family) -> dict[Column, str]:
    """Return a label for each variable: its plain name, or in a block of several periods its dated one."""
    dated = len({column.shift for column in family.variables}) > 1
    return {column: str(column) if dated else column.name for column in family.variables}


def read_probabilities(q: object) -> Floats:
    levels = check.real_array("q", q)
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"q must be a probability strictly between 0 and 1, or a list of them, not {q!r}.")
    return levels


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """For each row, the least values with at least those shares of the weight at or below them."""
    order = np.argsort(values, axis=1)
    shares = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    positions = np.array([row.searchsorted(levels * row[-1] - 1e-12) for row in shares])
    return np.take_along_axis(values, np.take_along_axis(order, positions, axis=1), axis=1)
