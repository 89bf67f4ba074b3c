"""Restrictions on how the data depart from a frictionless DSGE model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.dates import read_calendar
from tiltcore.data.frame import Frame
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.filtering import prediction_errors
from tiltcore.estimators.dsge.model import DSGE, dsge_definition
from tiltcore.estimators.dsge.observations import read_observations
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language import syntax
from tiltcore.language.model import Model, definition_of
from tiltcore.language.parser import Equation
from tiltcore.language.syntax import Column, Number

ERROR = "error_"


class Frictions:
    """Conditions on the one-step prediction errors of a DSGE model, which stand in for the frictions that it lacks.

    Parameters
    ----------
    model
        The frictionless model, with its parameters and their bounds.
    conditions
        As for `Model`. `error_c` is the observable `c` less its prediction from the periods before. So
        ``"error_c <= 0"`` says that a friction lowers `c`, and ``"error_k * k(-1) >= 0"`` signs a covariance.
    """

    def __init__(self, model: DSGE, conditions: str | Sequence[str]) -> None:
        self._dsge = check.instance("model", model, DSGE, "a DSGE model")
        own = dsge_definition(model).parameters
        conditions = check.names("conditions", conditions)
        self._conditions = Model(
            conditions,
            model.params,
            bounds=dict(zip(own.free_names, zip(own.lower, own.upper, strict=True), strict=True)),
            fixed=[name for name in own.names if name not in own.free_names],
        )
        used = syntax.columns_in(equation.residual for equation in definition_of(self._conditions).equations)
        if not any(column.name.startswith(ERROR) for column in used):
            example = (*dsge_definition(model).canonical.observables, *model.variables)[0]
            raise InputError(f'No condition uses a prediction error, as "{ERROR}{example} <= 0" does.')

    def decision_wedges(
        self, params: Mapping[str, float] | None = None, *, persistence: float | Sequence[float] = 0.0
    ) -> pd.DataFrame:
        """How far each variable departs from its decision rule when one is added to the right side of each equation.

        Each such wedge is expected to decay at the rate `persistence`: one number, or one for each equation. The signs
        in a column turn the known sign of a wedge in that equation into conditions.
        """
        model = dsge_definition(self._dsge)
        rates, count = check.real_array("persistence", persistence), len(model.equations)
        if rates.shape not in ((), (count,)) or not (np.abs(rates) < 1).all():
            raise InputError(f"persistence must be one number or {count}, each between -1 and 1.")
        # No name in an equation can hold a backtick.
        wedges, shocks = ([Column(f"`{kind}{k}") for k in range(count)] for kind in ("wedge", "shock"))
        perturbed, laws = [], []
        for equation, wedge, shock, rate in zip(model.equations, wedges, shocks, rates + np.zeros(count), strict=True):
            perturbed.append(Equation(equation.text, syntax.add(equation.residual, syntax.negate(wedge)), False))
            expected = syntax.multiply(Number(float(rate)), Column(wedge.name, -1))
            laws.append(Equation("", syntax.add(wedge, syntax.negate(syntax.add(expected, shock))), False))
        sizes = {**model.shocks, **{shock.name: Number(1.0) for shock in shocks}}
        canonical = Canonical([*perturbed, *laws], model.parameters.names, sizes, {})
        impact = StateSpace.at(canonical, model.values(params)).require(stationary=False).impact
        rows = [canonical.variables.index(name) for name in self._dsge.variables]
        return pd.DataFrame(impact[rows, -count:], list(self._dsge.variables), [x.text for x in model.equations])

    def __repr__(self) -> str:
        return f"Frictions({self._dsge!r}, {list(self._conditions.equations)})"


class PredictionErrors:
    """`stand_ins` are columns to align in place of the errors. Each holds where to find them in `at`."""

    def __init__(self, model: DSGE, frame: Frame) -> None:
        self._canonical = dsge_definition(model).observing(frame.names)
        self._observed = read_observations(frame, self._canonical.observables).values
        periods, width = read_calendar(frame.table, repair=False).periods, self._observed.shape[1]
        self.stand_ins = {
            ERROR + name: np.where(np.isnan(frame.column(name)), np.nan, periods * width + k)
            for k, name in enumerate(self._canonical.observables)
        }

    def at(self, values: Floats) -> Floats:
        space = StateSpace.at(self._canonical, values)
        return prediction_errors(space, self._observed).ravel()
