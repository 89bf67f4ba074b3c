"""A density on a sample, fitted by quasi-maximum likelihood under any restrictions."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import BoundaryWarning, ConvergenceError, IdentificationError, InputError, TiltcoreWarning
from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.family import ClosedForm, Family
from tiltcore.densities.restrictions import Chart, Equalities
from tiltcore.densities.state import DensityState
from tiltcore.evaluation.parameter_functions import Restrictions
from tiltcore.numerics.differences import jacobian_in_metric
from tiltcore.numerics.optimize import Point, minimize, polish_at_kink
from tiltcore.numerics.rank import dependent_columns
from tiltcore.numerics.whitening import whitener

MAX_SEARCHED = 300


@dataclass(frozen=True, eq=False)
class DensityAtParameters:
    """The density at one point, with derivatives in the chart's coordinates."""

    state: DensityState
    values: Floats  # of all the family's parameters
    chart: Chart
    dependent_slopes: Floats | None

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        scores = self.state.scores(input_slopes, by_row)
        whole = np.array_equal(self.chart.coordinates, np.arange(len(self.values)))
        own = scores if whole else scores[..., self.chart.coordinates]
        return own if self.dependent_slopes is None else own + scores[..., self.chart.dependent] @ self.dependent_slopes

    def jacobian(self) -> Floats:
        """Of `values` in the coordinates."""
        jacobian = np.zeros((len(self.values), len(self.chart.coordinates)))
        jacobian[self.chart.coordinates, np.arange(jacobian.shape[1])] = 1.0
        if self.dependent_slopes is not None:
            jacobian[self.chart.dependent] = self.dependent_slopes
        return jacobian


class FittedDensity:
    """`names` and `estimate` are of its own free parameters. Those in `shared` are held at a model's values."""

    def __init__(
        self,
        family: Family,
        sample: Sample,
        restrictions: Sequence[Restrictions],
        shared: Mapping[str, float],
        start: Floats | None = None,  # of all the parameters, in place of the family's own
    ) -> None:
        if len(set(family.names)) < len(family.names):
            raise InputError("Two parameters of the base have the same name. Rename the column that causes it.")
        self.family, self.sample, self.data = family, sample, family.prepare(sample)
        self.equalities, self.shared = Equalities(restrictions, family.names), tuple(shared)
        self._shared_positions = np.array([family.names.index(name) for name in shared], dtype=np.intp)
        if held := [family.names[k] for k in self._shared_positions if k in self.equalities.fixed]:
            raise InputError(f"{check.quoted(held)} is shared with the model, so fix it in the Model.")
        self._bounds, self._solved = family.bounds(), family.solved and not self.equalities
        if not self._solved:
            searched = len(family.names) - len(self.equalities.fixed)
            check.whole_number("The number of parameters in this base", searched, 0, MAX_SEARCHED)
        known = len(self.equalities.fixed) == len(family.names)
        if start is None or self._solved:
            start = np.zeros(len(family.names)) if known else family.start(self.data)
        start[self._shared_positions] = list(shared.values())
        self._fit(start)

    def resampled(self, taken: Sample, rows: Indices) -> FittedDensity:
        other = self._copy(sample=taken, data=self.family.resample(self.data, taken, rows))
        other._fit(self.family.start(other.data) if self._solved else self.at_estimate.values)
        return other

    def refitted(self, start: Floats) -> FittedDensity:
        """Fitted again from those values of all the parameters, with the shared ones held there."""
        other = self._copy()
        other._fit(start)
        return other

    def moved(self, family: Family, sample: Sample) -> FittedDensity:
        """The same estimate on other rows, or drawing other variables. It has no inference."""
        other = self._copy(family=family, sample=sample, data=family.prepare(sample))
        other.at_estimate = other._require(self.chart, self.at_estimate.values)
        return other

    def at(self, own: Floats, shared: Floats) -> DensityAtParameters | None:
        """The density at those coordinates, or None if they are not admissible."""
        return self._member(self.chart, np.concatenate([own, shared]))

    @property
    def influence(self) -> Floats:
        """Each row's share of the error in `estimate`, (rows, parameters). It is zero for those on a bound."""
        return self._inference.influence

    @property
    def information(self) -> Floats:
        """The negative Hessian of the log-likelihood at `estimate`."""
        return self._inference.information

    def warnings(self) -> list[TiltcoreWarning]:
        names = [name for name, inside in zip(self.names, self.inside(), strict=True) if not inside]
        message = f"The base's {check.quoted(names)} is on a bound, and is taken as known. A simpler base may do."
        return [BoundaryWarning(message)] if names else []

    def _copy(self, **changes: Any) -> FittedDensity:
        other = copy.copy(self)
        other.__dict__.pop("_inference", None)
        other.__dict__.update(changes)
        return other

    def _fit(self, values: Floats) -> None:
        """Move the restrictions from where they hold at `values` to where they should, in as few steps as work."""
        fixed, wanted = list(self.equalities.fixed), np.array(list(self.equalities.fixed.values()))
        scales = self._scales(values) if self.equalities.has_equations else np.ones(len(values))
        origin, missed = values[fixed], self.equalities.linearize(values, scales)[0]
        done, step = 0.0, 1.0
        self.iterations = 0
        while done < 1:
            share, anchor = min(1.0, done + step), values.copy()
            anchor[fixed] = wanted + (1 - share) * (origin - wanted)
            chart = Chart(self.equalities, anchor, scales, self._shared_positions, (1 - share) * missed)
            if (first := self._member(chart, anchor[chart.coordinates])) is not None:
                member = first if self._solved or not len(chart.own) else self._maximize(first)
                values, done, step = member.values, share, 2 * step
            elif step < 1e-3 or not self.equalities or not len(chart.own) + len(chart.dependent):
                self._require(chart, anchor)
            else:
                step /= 2
        if self.equalities.has_equations:
            member = self._require(Chart(self.equalities, values, scales, self._shared_positions), values)
        self.at_estimate, self.chart = member, member.chart
        self.names, self.estimate = tuple(self.family.names[k] for k in self.chart.own), values[self.chart.own]
        self.lower, self.upper = (side[self.chart.own] for side in self._bounds)

    def _scales(self, values: Floats) -> Floats:
        """Rough standard errors."""
        state, guess = self.family.at(values, self.data), 1e-2 * np.where(values == 0, 1.0, np.abs(values))
        sizes = np.zeros(len(values)) if state is None else np.linalg.norm(state.scores(None, by_row=True), axis=0)
        return np.divide(1.0, sizes, out=guess, where=np.isfinite(sizes) & (sizes > 0))

    def _member(self, chart: Chart, coordinates: Floats) -> DensityAtParameters | None:
        expanded = chart.expand(coordinates)
        if expanded is None or (expanded[0] < self._bounds[0]).any() or (expanded[0] > self._bounds[1]).any():
            return None
        state = self.family.at(expanded[0], self.data)
        return (
            DensityAtParameters(state, expanded[0], chart, expanded[1])
            if state and np.isfinite(state.logpdf).all()
            else None
        )

    def _require(self, chart: Chart, values: Floats) -> DensityAtParameters:
        if (member := self._member(chart, values[chart.coordinates])) is not None:
            return member
        state = self.family.at(values, self.data)
        if state is not None and (bad := ~np.isfinite(state.logpdf)).any() and not (self.equalities and bad.all()):
            raise InputError(
                f"The base ({self.family.description}) has a density that is zero or undefined at "
                f"{check.listing(self.sample.index[bad])}. Check the data there, and the values of its parameters."
            )
        subject = f"The restrictions ({self.equalities.describe()})" if self.equalities else "The start values"
        raise InputError(
            f"{subject} leave no valid base: its variances and probabilities must be positive, and its parameters "
            "within their bounds."
        )

    def _point(self, like: DensityAtParameters, own: Floats) -> Point | None:
        member = self._member(like.chart, np.concatenate([own, like.values[self._shared_positions]]))
        return None if member is None else self._point_at(member)

    def _point_at(self, member: DensityAtParameters) -> Point | None:
        scores = member.scores(None, by_row=True)[:, : len(member.chart.own)]
        with np.errstate(over="ignore", invalid="ignore"):
            metric = scores.T @ scores.copy("K")  # the routine for symmetric products is slower on thin matrices
        return (
            Point(-member.state.logpdf.sum(), -scores.sum(axis=0), metric, member)
            if np.isfinite(metric).all()
            else None
        )

    def _maximize(self, first: DensityAtParameters) -> DensityAtParameters:
        own = first.chart.own
        if len(self.sample) <= len(own):
            raise InputError(
                f"Too few rows ({len(self.sample)}) for a base with {check.counted(len(own), 'parameter')}."
            )
        if (point := self._point_at(first)) is None:
            raise InputError("The base's scores are not finite at its start values. Start nearer to values that fit.")
        bounds = self._bounds[0][own], self._bounds[1][own]

        def degeneracy(x: Floats) -> str | None:
            values = first.values.copy()
            values[own] = x
            return self.family.degeneracy(values, first.values) if not len(first.chart.dependent) else None

        found = minimize(
            lambda x: self._point(first, x),
            first.values[own],
            point,
            bounds,
            max_iterations=400,
            secant=True,
            abandon=lambda x, _: degeneracy(x),
        )
        if found.failure and self.family.kinked:
            found = polish_at_kink(lambda x: self._point(first, x), found, bounds)
        self.iterations += found.iterations
        member: DensityAtParameters = found.point.detail
        names = [self.family.names[k] for k in own[~found.at_bound]]
        scores = member.scores(None, by_row=True)[:, : len(own)][:, ~found.at_bound]
        if names and (flat := dependent_columns(scores, names, tolerance=1e-7)):
            raise IdentificationError(
                f"The data do not identify the base's {check.quoted(flat)}. Restrict it, or use a simpler base."
            )
        if found.failure:
            raise ConvergenceError(
                f"The base ({self.family.description}) could not be fitted: {found.failure}. Try other start values, "
                "or a simpler base."
            )
        return member

    def inside(self) -> Any:
        return (self.lower < self.estimate) & (self.estimate < self.upper)

    @cached_property
    def _inference(self) -> ClosedForm:
        if self._solved:
            return self.family.closed_form(self.at_estimate.state)
        influence, inside = np.zeros((len(self.sample), len(self.names))), self.inside()
        if not inside.any():
            return ClosedForm(influence, np.eye(len(inside)))

        def gradient(own: Floats) -> Floats | None:
            found = self._point(self.at_estimate, own)
            return None if found is None else found.gradient

        point, block = self._point_at(self.at_estimate), np.ix_(inside, inside)
        assert point is not None
        axes, bounds = whitener(point.metric[block], self.estimate[inside]), (self.lower, self.upper)
        hessian = jacobian_in_metric(gradient, self.estimate, point.gradient, point.metric, bounds, length=1e-3)
        if self.family.kinked and hessian is not None:
            # Across kinks, only the average curvature over a long step means anything.
            average = jacobian_in_metric(gradient, self.estimate, point.gradient, point.metric, bounds, length=2.0)
            if average is not None and (np.abs(hessian.diagonal() / average.diagonal() - 1) > 0.5).any():
                hessian = average
        standard = None if hessian is None else axes.T @ (hessian + hessian.T)[block] @ axes / 2
        if standard is None or np.linalg.eigvalsh(standard)[0] <= 0:
            raise ConvergenceError(
                f"The fit of the base ({self.family.description}) stopped at a point that is not a maximum. "
                "Try other start values, or a simpler base."
            )
        scores = self.at_estimate.scores(None, by_row=True)[:, : len(inside)][:, inside]
        influence[:, inside] = scores @ axes @ np.linalg.solve(standard, axes.T)
        information = np.diag(point.metric.diagonal())
        information[block] = (hessian + hessian.T)[block] / 2  # type: ignore[operator, union-attr]
        return ClosedForm(influence, information)
