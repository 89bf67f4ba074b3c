"""A model's conditions over the variables that a base draws."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.index_model import IndexModel
from tiltcore.data.sample import Sample
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import Points
from tiltcore.densities.state import DensityState
from tiltcore.evaluation.residuals import Residuals
from tiltcore.language import syntax
from tiltcore.language.syntax import Call, Column, Expression
from tiltcore.numerics.integration import IntegrationRule, Sobol, choose_rule

_KINKS = ("abs", "min", "max", *syntax.COMPARISONS)
# A simulated path costs far more than a node of one period, so refinement starts from fewer.
_SIMULATED_PATHS = 1024


@dataclass(frozen=True, eq=False)
class ConditionalMoments:
    """The conditions E[m | past] = 0 on a model's residuals m, with the expectation taken under a family of bases.

    It holds no data. A row's tilt depends on its `inputs` alone: the base's row values, then the given columns.
    """

    residuals: Residuals
    family: Family

    @cached_property
    def given(self) -> tuple[Column, ...]:
        """The columns of the equations that the base does not draw, and which are therefore taken as known."""
        return tuple(column for column in self.residuals.columns if column not in self.family.drawn)

    @cached_property
    def index_model(self) -> IndexModel | None:
        """The conditions in terms of the few combinations of shocks that they see, if the base allows that."""
        return IndexModel.of(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return ConditionalMoments, (self.residuals, self.family)

    @property
    def dimension(self) -> int:
        """The number of shocks over which an expectation is taken."""
        return self.family.shocks + self.family.extra_shocks

    @property
    def jumps(self) -> bool:
        """Whether the residuals jump with the shocks, and so have no derivative along the draws."""
        return self.family.jumps or self._draws_enter(self.residuals.expressions or (), syntax.COMPARISONS)

    def is_smooth(self, more: Iterable[Expression] = ()) -> bool:
        """Whether the equations, and those further expressions, show no kink or jump in the shocks."""
        return not (self.family.jumps or self._draws_enter((*(self.residuals.expressions or ()), *more), _KINKS))

    def rule(self, given: IntegrationRule | None = None, smooth: bool = True) -> IntegrationRule:
        """The given rule once it is checked, or else a default for all the base's shocks."""
        smooth = smooth and self.is_smooth()
        by_paths = self.family.simulated and self.dimension > 0
        if given is None and by_paths and (self.dimension > 2 or self.family.extra_shocks or not smooth):
            return Sobol(_SIMULATED_PATHS if self.family.branches == 1 else _SIMULATED_PATHS // 4, rng=0)
        return choose_rule(given, self.dimension, smooth, self.family.branches)

    def inputs(self, state: DensityState, sample: Sample) -> Floats:
        """Return all that each row's conditions depend on, (rows, row values and given columns)."""
        if not self.given:
            return state.row_values
        return np.ascontiguousarray(np.column_stack([state.row_values, *(sample.columns[c] for c in self.given)]))

    def row_values(self, inputs: Floats) -> Floats:
        """Return the part of the inputs that comes from the base."""
        return inputs[:, : inputs.shape[1] - len(self.given)]

    def at_points(
        self, state: DensityState, inputs: Floats, points: Points
    ) -> tuple[dict[Column, Floats], Floats | None]:
        """The model's columns and the log probability of each branch, flattened over rows and nodes."""
        row_values = self.row_values(inputs)
        columns, log_branch = self.family.draw(state, row_values, points)
        given = np.repeat(inputs[:, row_values.shape[1] :].T, points.branch.shape[1], axis=1)
        return {**columns, **dict(zip(self.given, given, strict=True))}, log_branch

    def _draws_enter(self, expressions: Iterable[Expression], operations: tuple[str, ...]) -> bool:
        """Say whether a continuous variable of the base is inside one of those operations."""
        calls = (node for node in syntax.walk(expressions) if isinstance(node, Call) and node.operation in operations)
        continuous = [column for column in self.family.variables if column.name not in self.family.discrete]
        return any(column in continuous for column in syntax.columns_in(calls))
