"""A model, a base and data, checked against each other and aligned."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats, Indices
from tiltcore.densities.interface import Density, DensityState
from tiltcore.model import syntax
from tiltcore.model.compiler import compile_program, padded, run_along
from tiltcore.model.frame import Frame
from tiltcore.model.model import Model
from tiltcore.model.residuals import Residuals, residuals_of
from tiltcore.model.sample import Sample, align
from tiltcore.model.syntax import Call, Column

_KINKS = ("abs", "min", "max", *syntax.COMPARISONS)


class TiltingProblem:
    def __init__(self, model: Model, frame: Frame, base: Density, missing: str, in_time: bool = False) -> None:
        check.instance("base", base, Density, 'a density such as VAR(["c", "R"])')  # type: ignore[type-abstract]
        self.model, self.residuals = model, residuals_of(model, frame)
        self.parameters = self.residuals.parameters
        date = _date_of_draws(self.residuals, base)
        drawn = [name for name in base.variables if Column(name, date) in self.residuals.columns]
        frame.refuse_ambiguous(base._exogenous(0))
        self._density = (base, date, drawn)
        self._place(align(frame, (*self.residuals.columns, *base._columns(date)), missing, in_time=in_time))

    def resampled(self, rows: Indices) -> TiltingProblem:
        other = copy.copy(self)
        other._place(self.sample.take(rows))
        return other

    def _place(self, sample: Sample) -> None:
        base, date, drawn = self._density
        self.sample, self.base = sample, base._fit(sample, date, drawn)
        self.node_map = self.base.node_map
        if shared := set(self.base.names) & set(self.parameters.names):
            raise InputError(f"{check.quoted(sorted(shared))} also names a parameter of the base. Rename it.")
        self.given = tuple(column for column in self.residuals.columns if column not in self.node_map.outcomes)
        self.observed = self.residuals.prepare(self.sample.columns)
        state = self.base.at(self.base.estimate)
        assert state is not None
        self.fitted_base: DensityState = state

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "observed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.observed = self.residuals.prepare(self.sample.columns)

    @property
    def dimension(self) -> int:
        return len(self.node_map.shocks)

    @property
    def smooth(self) -> bool:
        """Whether the equations show no kink or jump in the drawn variables."""
        return not self.draws_enter(_KINKS)

    def require_order(self) -> None:
        """With nothing to condition on, each equation is a single moment."""
        varies = np.ptp(self.fitted_base.row_inputs, axis=0).any() or self.given
        if not varies and self.residuals.count < len(self.parameters.free):
            raise IdentificationError(
                "Every row has the same base and nothing is conditioned on, so "
                f"{check.counted(self.residuals.count, 'equation')} cannot identify "
                f"{check.quoted(self.parameters.free_names)}. Give the base lags or exog, or fix a parameter."
            )

    def draws_enter(self, operations: tuple[str, ...]) -> bool:
        calls = [node for node in syntax.walk(self.residuals.expressions or ()) if isinstance(node, Call)]
        inside = syntax.columns_in(call for call in calls if call.operation in operations)
        return any(column in self.node_map.outcomes for column in inside)

    def columns_at_nodes(self, base: DensityState, rows: Indices, shocks: Floats) -> dict[Column, Floats]:
        """The model's columns at shocks of shape (dimension, rows, nodes), flattened over rows and nodes."""
        node_map, count = self.node_map, shocks.shape[2]
        program = compile_program(
            tuple(node_map.outcomes.values()),
            scalars=node_map.scalar_inputs,
            cells=(*node_map.shocks, *node_map.row_inputs),
        )
        inputs = [*shocks.reshape(len(shocks), -1), *np.repeat(base.row_inputs[rows].T, count, axis=1)]
        outcomes = run_along(program, base.scalar_inputs, padded(inputs, len(inputs[0])), len(inputs[0]))
        given = {column: np.repeat(self.sample.columns[column][rows], count) for column in self.given}
        return {**dict(zip(node_map.outcomes, outcomes, strict=True)), **given}


def _date_of_draws(residuals: Residuals, base: Density) -> int:
    """The latest date at which the equations use the base's variables. All else must be known by then."""
    dates = [column.shift for column in residuals.columns if column.name in base.variables]
    if not dates:
        raise InputError(f"The equations use none of the base's variables ({check.quoted(base.variables)}).")
    date = max(dates)
    known = base._columns(date)
    # In a cross-section the other columns are the conditioning information, and the summary lists them.
    unknown_from = date if any(column.shift < date for column in known) else max(date, 1)
    for column in residuals.columns:
        if column.shift >= unknown_from and column not in known:
            raise InputError(
                f"{column} is no earlier than the draws, but the base omits it. Add {column.name!r} to its "
                "variables, or to its exog if it is known in advance."
            )
    for description, expression in zip(residuals.descriptions, residuals.expressions or (), strict=False):
        if not any(
            column.name in base.variables and column.shift == date for column in syntax.columns_in([expression])
        ):
            drawn = check.listing(Column(name, date) for name in base.variables)
            raise InputError(
                f"Equation {description} uses none of {drawn}, which the base draws, so no tilt can change it. "
                "Shift it to that date, or add its variables to the base."
            )
    return date
