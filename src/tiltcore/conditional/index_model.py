"""The residuals as functions of their indices, evaluated on a normal or Student-t base.

With the drawn variables w = mean + s L ε, for a scale s and standard normal ε, the indices and linear terms
y = (v, z) = c + A w are

    y = b + s P ε,    where b = c + A mean and P = A L.

The indices see ε only through u = Q'ε, for a few orthonormal columns Q. Given u, the linear terms are still normal,
with covariance s² N N', where N is the part of their loadings that Q leaves.

Arrays have the rows of the sample first, or a single row that serves them all, and the nodes last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, empty_padded, run_along
from tiltcore.conditional.indices import IndexStructure, index_structure
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NormalForm
from tiltcore.densities.state import DensityState
from tiltcore.densities.student import ScaleNodes
from tiltcore.evaluation.residuals import Residuals
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, Expression, Leaf, Parameter
from tiltcore.numerics.stacks import dots, times, transposed


class ConditionsOnBase(Protocol):
    """What an index model reads of the `ConditionalMoments` that own it."""

    @property
    def residuals(self) -> Residuals: ...

    @property
    def family(self) -> Family: ...

    @property
    def given(self) -> tuple[Column, ...]: ...

    def is_smooth(self) -> bool: ...

    def row_values(self, inputs: Floats) -> Floats: ...


class Derivative(NamedTuple):
    """The derivative of one expression in one variable, both by position. Those that are always zero are left out."""

    expression: int
    variable: int
    values: Floats


class Functions:
    """Expressions in the parameters, the known columns and any indices, with their derivatives.

    The variables of differentiation are the indices, and then the free parameters.
    """

    def __init__(
        self, expressions: Sequence[Expression], conditions: ConditionsOnBase, indices: Sequence[Leaf] = ()
    ) -> None:
        parameters = conditions.residuals.parameters
        self.count = len(expressions)
        distinct = {expression: k for k, expression in enumerate(dict.fromkeys(expressions))}
        self._distinct = tuple(distinct)
        self._positions = [distinct[expression] for expression in expressions]
        self._columns: tuple[Column, ...] = syntax.columns_in(self._distinct)
        self._column_positions = [conditions.given.index(column) for column in self._columns]
        self._scalars = tuple(map(Parameter, parameters.names))
        self._indices = tuple(indices)
        self._variables = (*indices, *map(Parameter, parameters.free_names))

    @property
    def varies_by_row(self) -> bool:
        return bool(self._columns)

    def evaluate(self, values: Floats, known: Floats, indices: Floats | None = None) -> Floats:
        """The expressions, (rows, expressions, nodes), at `indices` of shape (rows, indices, nodes)."""
        result = self._run(self._program, values, known, indices)
        if len(self._distinct) < self.count:
            result = result[self._positions]
        return result.transpose(1, 0, 2)

    def differentiate(self, values: Floats, known: Floats, indices: Floats | None = None) -> list[Derivative]:
        """The derivatives that need not be zero, each of shape (rows, nodes)."""
        pairs, program = self._derivatives
        if program is None:
            return []
        result = self._run(program, values, known, indices)
        return [Derivative(expression, variable, result[output]) for expression, variable, output in pairs]

    @cached_property
    def _program(self) -> Program:
        return self._compile(self._distinct)

    @cached_property
    def _derivatives(self) -> tuple[list[tuple[int, int, int]], Program | None]:
        """The expression, the variable and the program's output for each derivative; and that program."""
        leaves = [
            {x for x in syntax.walk([expression]) if not isinstance(x, syntax.Call)} for expression in self._distinct
        ]
        outputs: dict[tuple[int, int], int] = {}
        pairs = []
        for expression, distinct in enumerate(self._positions):
            for variable, leaf in enumerate(self._variables):
                if leaf in leaves[distinct]:
                    pairs.append((expression, variable, outputs.setdefault((distinct, variable), len(outputs))))
        derivatives = tuple(syntax.derivative(self._distinct[k], self._variables[j]) for k, j in outputs)
        return pairs, self._compile(derivatives) if derivatives else None

    def _compile(self, outputs: tuple[Expression, ...]) -> Program:
        return compile_program(outputs, scalars=self._scalars, cells=(*self._indices, *self._columns))

    def _run(self, program: Program, values: Floats, known: Floats, indices: Floats | None) -> Floats:
        """The program's outputs, (outputs, rows, nodes). There is one row if nothing varies by row."""
        inputs = [known[:, position, None] for position in self._column_positions]
        n_nodes = 1
        if indices is not None:
            inputs = [*indices.transpose(1, 0, 2), *inputs]
            n_nodes = indices.shape[2]
        shape = np.broadcast_shapes((1, n_nodes), *(each.shape for each in inputs))
        length = shape[0] * shape[1]
        cells = empty_padded(len(inputs), length)
        for cell, each in zip(cells, inputs, strict=True):
            cell[:length].reshape(shape)[:] = each
        cells[:, length:] = cells[:, :1]
        return run_along(program, values, cells, length).reshape(-1, *shape)


class IndexModel:
    """A model's conditions over an elliptical base, compiled in terms of their indices."""

    def __init__(self, structure: IndexStructure, conditions: ConditionsOnBase) -> None:
        self.structure = structure
        self.conditions = conditions
        self.n_equations = conditions.residuals.count
        self.n_indices = len(structure.indices)
        self.n_free = len(conditions.residuals.parameters.free)
        self.has_linear_terms = bool(structure.linear_terms)
        forms = (*structure.indices, *structure.linear_terms)
        self.entries = [(k, position) for k, form in enumerate(forms) for position, _ in form.coefficients]
        self.constants = Functions([form.constant for form in forms], conditions)
        self.coefficients = Functions([value for form in forms for _, value in form.coefficients], conditions)
        self.lognormal_scales = Functions(structure.lognormal_scales, conditions)
        # The intercept of each equation, then any slopes.
        self.outer = Functions((*structure.intercepts, *structure.slopes), conditions, structure.index_inputs)
        if structure.has_discount_factor:
            self.known_intercepts = Functions(structure.intercepts, conditions)
            self.common_slope = Functions(structure.slopes[:1], conditions, structure.index_inputs)

    @classmethod
    def of(cls, conditions: ConditionsOnBase) -> IndexModel | None:
        """The model, or None unless the base is elliptical with a capped scale, and the equations are smooth text."""
        family = conditions.family
        expressions = conditions.residuals.expressions
        if expressions is None or not family.elliptical or not conditions.is_smooth():
            return None
        if family.student is not None and math.isinf(family.student.max_scale):
            return None
        return cls(index_structure(expressions, family.drawn, tuple(family.positive)), conditions)

    def at(self, values: Floats, state: DensityState, inputs: Floats) -> Loadings:
        """The distribution of the indices in the rows with those inputs, at those values of all the parameters."""
        row_values = self.conditions.row_values(inputs)
        known = inputs[:, row_values.shape[1] :]
        form = self.conditions.family.normal_form(state, row_values)
        entries = self.coefficients.evaluate(values, known)[:, :, 0]
        coefficients = np.zeros((len(entries), self.constants.count, form.means.shape[1]))
        forms, positions = np.array(self.entries, dtype=np.intp).reshape(-1, 2).T
        coefficients[:, forms, positions] = entries
        means = self.constants.evaluate(values, known)[:, :, 0] + times(coefficients, form.means)
        return Loadings(self, values, known, form, coefficients, means, coefficients @ form.cholesky)


class NodeValues(NamedTuple):
    """The residuals' parts at some nodes. `slopes` and `terms` are None if no equation has a linear term."""

    indices: Floats  # v, (rows, indices, nodes)
    terms: Floats | None  # the mean of z given u under the base, (rows, equations, nodes)
    slopes: Floats | None
    residuals: Floats  # at those means, (rows, equations, nodes)


@dataclass(frozen=True, eq=False)
class Loadings:
    """The indices and linear terms of some rows, in the notation of this module."""

    model: IndexModel
    values: Floats
    known: Floats  # (rows, known columns)
    form: NormalForm
    coefficients: Floats  # A, (rows or 1, forms, drawn)
    means: Floats  # b, (rows, forms)
    on_shocks: Floats  # P, (rows or 1, forms, drawn)

    @cached_property
    def axes(self) -> Floats:
        """Q, (rows or 1, drawn, directions)."""
        structure = self.model.structure
        seen = self.on_shocks[:, : self.model.n_indices]
        if structure.directions < self.model.n_indices:
            seen = self.form.cholesky[:, structure.nonlinear_variables]
        if not structure.directions:
            return transposed(seen[:1])
        axes, triangle = np.linalg.qr(transposed(np.nan_to_num(seen)))
        # With the signs fixed, the axes move smoothly with the parameters.
        signs = np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1.0, 1.0)
        return np.asarray(axes * signs[:, None, :])

    @cached_property
    def on_directions(self) -> Floats:
        """P Q, (rows or 1, forms, directions)."""
        return self.on_shocks @ self.axes

    @cached_property
    def remainder(self) -> Floats:
        """N, (rows or 1, equations, drawn)."""
        linear = slice(self.model.n_indices, None)
        return self.on_shocks[:, linear] - self.on_directions[:, linear] @ transposed(self.axes)

    @cached_property
    def remaining_covariance(self) -> Floats:
        """N N', (rows or 1, equations, equations)."""
        return self.remainder @ transposed(self.remainder)

    def scale_nodes(self, order: int) -> ScaleNodes:
        if self.form.student is None:
            return ScaleNodes.constant()
        return self.form.student.scale_nodes(self.form.df, order)

    def at_nodes(self, scaled_shocks: Floats) -> NodeValues:
        """The residuals' parts where s u takes those values, (rows or 1, directions, nodes)."""
        model = self.model
        forms = self.means[:, :, None] + self.on_directions @ scaled_shocks
        indices = forms[:, : model.n_indices]
        outer = model.outer.evaluate(self.values, self.known, indices)
        if not model.has_linear_terms:
            return NodeValues(indices, None, None, outer)
        terms = forms[:, model.n_indices :]
        slopes = outer[:, model.n_equations :]
        return NodeValues(indices, terms, slopes, outer[:, : model.n_equations] + slopes * terms)

    def coefficient_derivatives(self) -> list[tuple[int, int, int, Floats]]:
        """For each derivative of A that need not be zero: its row and column, the free parameter, and its values."""
        derivatives = self.model.coefficients.differentiate(self.values, self.known)
        return [(*self.model.entries[entry], parameter, values[:, 0]) for entry, parameter, values in derivatives]

    def forward(self) -> tuple[Floats, Floats]:
        """The derivatives of b and P in the free parameters, (rows, free, forms) and (rows or 1, free, *P.shape)."""
        of_means = np.zeros((len(self.means), self.model.n_free, self.means.shape[1]))
        of_loadings = np.zeros((len(self.on_shocks), self.model.n_free, *self.on_shocks.shape[1:]))
        for form, parameter, values in self.model.constants.differentiate(self.values, self.known):
            of_means[:, parameter, form] += values[:, 0]
        for form, position, parameter, values in self.coefficient_derivatives():
            of_means[:, parameter, form] += values * self.form.means[:, position]
            of_loadings[:, parameter, form] += values[:, None] * self.form.cholesky[:, position]
        return of_means, of_loadings

    def to_parameters(self, of_means: Floats, of_loadings: Floats) -> Floats:
        """Each row's derivative of a function in the free parameters, from its derivatives in b and P."""
        result = np.zeros((len(of_means), self.model.n_free))
        for form, parameter, values in self.model.constants.differentiate(self.values, self.known):
            result[:, parameter] += values[:, 0] * of_means[:, form]
        for form, position, parameter, values in self.coefficient_derivatives():
            through_mean = of_means[:, form] * self.form.means[:, position]
            through_loadings = dots(of_loadings[:, form], self.form.cholesky[:, position])
            result[:, parameter] += values * (through_mean + through_loadings)
        return result

    def to_base(self, of_means: Floats, of_loadings: Floats) -> Floats:
        """Each row's derivative of that function in the base's means, and then in the lower triangle of L."""
        of_cholesky = transposed(self.coefficients) @ of_loadings
        lower = np.flatnonzero(np.tri(of_cholesky.shape[1]))
        of_triangle = of_cholesky.reshape(len(of_cholesky), -1).take(lower, axis=1)
        return np.hstack([times(transposed(self.coefficients), of_means), of_triangle])
