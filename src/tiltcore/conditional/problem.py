"""A model, a base and data, checked against each other and aligned."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats, Indices
from tiltcore.conditional.conditions import Conditions, date_of_draws
from tiltcore.densities.fitting import FittedDensity, Member
from tiltcore.densities.interface import Density, Family
from tiltcore.model.frame import Frame
from tiltcore.model.model import Model, named_values
from tiltcore.model.residuals import residuals_of
from tiltcore.model.sample import Sample, align
from tiltcore.model.syntax import Column


class ConditionalProblem:
    """A point is the `values` of all the model's parameters, and those of the base that are its `own` and free."""

    def __init__(self, model: Model, frame: Frame, base: Density, missing: str, in_time: bool = False) -> None:
        if isinstance(base, type) and issubclass(base, Density):
            raise InputError(f"base must be an instance, as in {base.__name__}(...), and not the class.")
        base = base._as_density() if hasattr(base, "_as_density") else base
        check.instance("base", base, Density, 'a density such as VAR(["c", "R"])')  # type: ignore[type-abstract]
        self.density, self._missing, self._in_time = copy.copy(base), missing, in_time or base._has_memory()
        sample, drawn = self._state(model, frame)
        family = base._family(sample, self.date, drawn)
        shared = {name: value for name, value in model.params.items() if name in family.names}
        self._refuse_clashes(family, () if not family.shareable else tuple(shared))
        self._place(FittedDensity(family, sample, base._restrictions, shared))

    def resampled(self, rows: Indices) -> ConditionalProblem:
        other = copy.copy(self)
        other._place(self.base.resampled(self.sample.take(rows), rows))
        return other

    def restated(self, model: Model, frame: Frame) -> ConditionalProblem:
        """Another model or other data, with the base as it was fitted here."""
        other = copy.copy(self)
        sample, drawn = other._state(model, frame)
        if other.date != self.date:
            name = drawn[0]
            raise InputError(
                f"The fit draws {Column(name, self.date)}, and this model {Column(name, other.date)}. "
                "Shift its equations to the same date."
            )
        other._refuse_clashes(self.base.family, self.base.shared)
        other._place(self.base.moved(self.base.family.drawing(drawn), sample))
        return other

    def drawing(self, names: Sequence[str]) -> ConditionalProblem:
        """The same problem, with nodes for those variables of the base too."""
        if set(names) <= {column.name for column in self.base.family.drawn}:
            return self
        other = copy.copy(self)
        other._place(self.base.moved(self.base.family.drawing(names), self.sample))
        return other

    def base_at(self, values: Floats, own: Floats | None = None) -> Member | None:
        """The base at that point, or None if it is not admissible. By default its own parameters are as fitted."""
        if own is None and not len(self._shared):
            return self.base.member
        shared = self.base.member.values[self.base.chart.coordinates[len(self.base.names) :]]
        shared[self._shared[:, 1]] = values[self._shared[:, 0]]
        return self.base.at(self.base.estimate if own is None else own, shared)

    def point(self, params: Mapping[str, float] | None, values: Floats, own: Floats | None) -> tuple[Floats, Member]:
        """The model's values and the base, after changing those of a point by name."""
        values, implied = values.copy(), {}
        for name, value in named_values("params", {} if params is None else params).items():
            if name in self._positions:
                values[self._positions[name]] = value
            elif name in self.base.names:
                own = (self.base.estimate if own is None else own).copy()
                own[self.base.names.index(name)] = value
            else:
                implied[check.one_of("parameter", name, (*self._positions, *self.base.family.names))] = value
        if (base := self.base_at(values, own)) is None:
            raise InputError(
                "The base's parameters are not admissible: its covariance must be positive definite, its "
                "probabilities positive, and each parameter within its bounds."
            )
        for name, value in implied.items():
            if not np.isclose(held := base.values[self.base.family.names.index(name)], value, rtol=1e-8, atol=0):
                raise InputError(f"{name!r} is not free: the base's restrictions make it {held:.8g}, not {value:.8g}.")
        return values, base

    def require_order(self) -> None:
        """With nothing to condition on, each equation is a single moment."""
        varies = np.ptp(self.base.member.state.row_values, axis=0).any() or self.conditions.given
        needy = [name for name in self.parameters.free_names if name not in self.base.shared]
        if not varies and self.residuals.count < len(needy):
            raise IdentificationError(
                "Every row has the same base and nothing is conditioned on, so "
                f"{check.counted(self.residuals.count, 'equation')} cannot identify "
                f"{check.quoted(needy)}. Give the base lags or exog, or fix a parameter."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "observed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.observed = self.residuals.prepare(self.sample.columns)

    def _state(self, model: Model, frame: Frame) -> tuple[Sample, list[str]]:
        """Take on a model and data, and return the rows and the variables that need nodes."""
        self.model, self.residuals, density = model, residuals_of(model, frame), self.density
        self.parameters, self.date = self.residuals.parameters, date_of_draws(self.residuals, density)
        self._positions = {name: k for k, name in enumerate(self.parameters.names)}
        frame.refuse_ambiguous(density._exogenous(0))
        columns = (*self.residuals.columns, *density._columns(self.date))
        sample, self.frame = align(frame, columns, self._missing, in_time=self._in_time), frame.snapshot()
        drawn = (c.name for c in density._columns(self.date) if c.name in density.variables and c.shift == self.date)
        return sample, [name for name in drawn if Column(name, self.date) in self.residuals.columns]

    def _refuse_clashes(self, family: Family, shared: tuple[str, ...]) -> None:
        if clashes := [name for name in self.parameters.names if name in family.names and name not in shared]:
            raise InputError(f"{check.quoted(clashes)} also names a parameter of the base. Rename it.")

    def _place(self, base: FittedDensity) -> None:
        self.base, self.sample, self.conditions = base, base.sample, Conditions(self.residuals, base.family)
        self.observed = self.residuals.prepare(self.sample.columns)
        self._shared = _matches(self.parameters.names, base.shared)
        # Pairs of positions among the model's free parameters and the base's shared ones.
        self.free_shared = _matches(self.parameters.free_names, base.shared)


def _matches(names: Sequence[str], others: Sequence[str]) -> Indices:
    pairs = [(k, others.index(name)) for k, name in enumerate(names) if name in others]
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)
