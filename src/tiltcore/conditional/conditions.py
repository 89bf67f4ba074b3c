"""A model's conditions over the variables that a base draws."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.densities.interface import Density, DensityState, Family, Points
from tiltcore.model import syntax
from tiltcore.model.residuals import Residuals
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Call, Column, Expression
from tiltcore.numerics.integration import IntegrationRule, choose_rule

_KINKS = ("abs", "min", "max", *syntax.COMPARISONS)


@dataclass(frozen=True, eq=False)
class Conditions:
    """It holds no data. A row's tilt depends on its `inputs` alone: the base's row values, then the given columns."""

    residuals: Residuals
    family: Family

    @cached_property
    def given(self) -> tuple[Column, ...]:
        return tuple(column for column in self.residuals.columns if column not in self.family.drawn)

    @property
    def dimension(self) -> int:
        return self.family.shocks + self.family.extra_shocks

    @property
    def jumps(self) -> bool:
        """Whether the residuals jump with the shocks, and so have no derivative along the draws."""
        return self.family.jumps or self._draws_enter(self.residuals.expressions or (), syntax.COMPARISONS)

    def is_smooth(self, more: Iterable[Expression] = ()) -> bool:
        """Whether the equations, and those further expressions, show no kink or jump in the shocks."""
        return not (self.family.jumps or self._draws_enter((*(self.residuals.expressions or ()), *more), _KINKS))

    def rule(self, given: IntegrationRule | None = None, smooth: bool = True) -> IntegrationRule:
        return choose_rule(given, self.dimension, smooth and self.is_smooth(), self.family.branches)

    def inputs(self, state: DensityState, sample: Sample) -> Floats:
        if not self.given:
            return state.row_values
        return np.ascontiguousarray(np.column_stack([state.row_values, *(sample.columns[c] for c in self.given)]))

    def row_values(self, inputs: Floats) -> Floats:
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
        calls = (node for node in syntax.walk(expressions) if isinstance(node, Call) and node.operation in operations)
        return any(c in self.family.variables and c.name not in self.family.discrete for c in syntax.columns_in(calls))


def date_of_draws(residuals: Residuals, base: Density) -> int:
    """The latest date at which the equations use the base's variables. All else must be known by then."""
    variables = [column.name for column in base._columns(0) if column.name in base.variables and not column.shift]
    dates = [column.shift for column in residuals.columns if column.name in variables]
    if not dates:
        raise InputError(f"The equations use none of the base's variables ({check.quoted(variables)}).")
    date = max(dates)
    require_known(residuals.columns, base, date)
    for description, expression in zip(residuals.descriptions, residuals.expressions or (), strict=False):
        if not any(column.name in variables and column.shift == date for column in syntax.columns_in([expression])):
            drawn = check.listing(Column(name, date) for name in variables)
            raise InputError(
                f"Equation {description} uses none of {drawn}, which the base draws, so no tilt can change it. "
                "Shift it to that date, or add its variables to the base."
            )
    return date


def require_known(columns: Iterable[Column], base: Density, date: int) -> None:
    """Refuse a column that is neither drawn at `date` nor known before."""
    known = base._columns(date)
    # In a cross-section the other columns are the conditioning information, and the summary lists them.
    unknown_from = date if any(column.shift < date for column in known) else max(date, 1)
    for column in columns:
        if column.shift > date and column.name in base.variables:
            raise InputError(f"{column} is later than {Column(column.name, date)}, which the base draws. Use forecast.")
        if column.shift >= unknown_from and column not in known:
            raise InputError(
                f"{column} is no earlier than the draws, but the base omits it. Add {column.name!r} to its "
                "variables, or to its exog if it is known in advance."
            )
