"""A minimum-distance estimator at its estimate, and the efficient ones that start from it.

To first order, any function of the estimates moves by z'e, where e holds the errors of the conditions. Three kinds
of matrix recur, each with a column for each such function:

- gradients, with a row for every parameter;
- combinations z, with a row for every condition;
- loadings, with a row for every moment, and then for every fixed parameter that has an error.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Bools, Floats
from tiltcore.estimation.uncertainty import holding
from tiltcore.estimators.calibration.search import DistanceSearch
from tiltcore.estimators.calibration.selection import select
from tiltcore.estimators.calibration.system import CalibrationSystem, Linearization
from tiltcore.estimators.calibration.weighting import DistanceWeight
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import dependent_columns


@dataclass(frozen=True, eq=False)
class DistanceEstimator:
    """The estimator with one weight, linearised at its estimate."""

    system: CalibrationSystem
    weight: DistanceWeight
    linear: Linearization

    @property
    def at_bound(self) -> Bools:
        """Whether each free parameter lies on a bound."""
        parameters = self.system.parameters
        return (self.linear.x <= parameters.lower) | (self.linear.x >= parameters.upper)

    @cached_property
    def response(self) -> Floats:
        """The combinations that give the free parameters, if no bound binds."""
        return self._without_rounding(self.weight.response(self.linear)[0])

    def combinations(self, gradients: Floats) -> Floats:
        """The combinations for those gradients, with any estimate on a bound held there as the others move."""
        response = self.response
        if self.at_bound.any():
            response = self._without_rounding(response @ self._holding_bounds().T)
        return response @ gradients[self.system.parameters.free]

    def loadings(self, combinations: Floats, gradients: Floats) -> Floats:
        """The derivative of each estimate in each moment."""
        return self.linear.moment_jacobian.T @ combinations + self._offsets(gradients)

    @cached_property
    def error_loadings(self) -> Floats:
        """The loadings of the errors at the estimate, (moments, conditions); zero for those that it always fits."""
        linear = self.linear
        direct = linear.moment_jacobian.T
        loadings = direct - direct @ self.response @ linear.jacobian.T
        varies = self.system.knowledge.independent(loadings) > 1e-8 * linear.units
        return np.where(varies, loadings, 0.0)

    def unmatched(self) -> Bools:
        """The errors that can have no variance, and yet are not zero."""
        linear = self.linear
        tolerances = np.where(linear.exact, 1e-3, 0.25) * linear.units
        return ~self.error_loadings.any(axis=0) & (np.abs(linear.errors) > tolerances)

    def efficient(self, gradients: Floats, among: Bools | slice = slice(None)) -> Floats:
        """The combinations of those conditions that have the least worst-case standard errors."""
        linear = self.linear
        units = linear.units[among, None]
        selected = select(
            self.system.knowledge,
            linear.jacobian[among] / units,
            linear.moment_jacobian[among] / units,
            gradients[self.system.parameters.free],
            self._offsets(gradients),
        )
        combinations = np.zeros((len(linear.units), gradients.shape[1]))
        combinations[among] = selected / units
        return combinations

    def uses(self, combinations: Floats) -> Bools:
        """Whether each combination gives each condition more than a negligible weight."""
        standard = np.abs(combinations) * self.linear.units[:, None]
        return np.asarray(standard > 1e-6 * standard.max(axis=0))

    def reoptimized(self, combination: Floats, gradient: Floats, label: str) -> Minimum:
        """Solve as many conditions as there are parameters, chosen so that the estimate has that combination."""
        factor = self._conditions_to_solve(combination, gradient)
        found = DistanceSearch(self.system, factor, constraints=factor[:0])(self.linear.x)
        tolerance = max(1e-8, 0.1 * self.system.step**2)
        if found is None or not found.converged or (found.point.value > tolerance and not found.at_bound.any()):
            raise ConvergenceError(
                f'No parameters match the moments selected for {label!r}. Use method="one_step", which needs no search.'
            )
        return found

    def _conditions_to_solve(self, combination: Floats, gradient: Floats) -> Floats:
        """The matrix that turns the errors into those that `reoptimized` sets to zero, (free, conditions)."""
        linear = self.linear
        parameters = self.system.parameters
        names = parameters.free_names
        used = self.uses(combination[:, None])[:, 0]
        if used.sum() == len(names) and not dependent_columns(linear.standard_jacobian[used], names, 1e-7):
            return np.diag(1 / linear.units)[used]
        # The present estimator's combinations serve for every direction but the one of interest.
        gradient = gradient[parameters.free]
        present = self.response * linear.units[:, None]
        direction = present.T @ present @ gradient
        change = combination * linear.units - present @ gradient
        changed = present + np.outer(change, direction / (direction @ gradient))
        return np.asarray(np.linalg.qr(changed)[0].T / linear.units)

    def _holding_bounds(self) -> Floats:
        """The matrix that turns the errors of the estimates into those with the ones on a bound held."""
        inverse_hessian = self.weight.response(self.linear)[1]
        # An estimate that the held conditions determine cannot move, so holding it changes nothing.
        scales = np.linalg.norm(self.linear.standard_jacobian, axis=0)
        mobility = inverse_hessian.diagonal() * scales**2
        return holding(inverse_hessian, self.at_bound & (mobility > 1e-20 * mobility.max()))

    def _without_rounding(self, combinations: Floats) -> Floats:
        """The combinations with zeros in place of what rounding alone left."""
        standard = np.abs(combinations) * self.linear.units[:, None]
        return np.where(standard > 1e-13 * standard.max(axis=0), combinations, 0.0)

    def _offsets(self, gradients: Floats) -> Floats:
        """The loadings that come from depending directly on the fixed parameters that have errors."""
        on_moments = np.zeros((len(self.system.moments), gradients.shape[1]))
        return np.vstack([on_moments, gradients[self.system.external]])
