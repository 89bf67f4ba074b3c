"""A minimum-distance estimator at its estimate, and the efficient ones that start from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.calibration.selection import select
from tiltcore.estimators.calibration.system import Linearization, System
from tiltcore.estimators.calibration.weighting import Search, Weighting
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import dependent_columns


@dataclass(frozen=True, eq=False)
class Estimator:
    """Gradients have a row for every parameter, and combinations one for every condition."""

    system: System
    weighting: Weighting
    linear: Linearization

    @cached_property
    def response(self) -> Floats:
        """The combinations that give the free parameters."""
        response = self.weighting.response(self.linear)[0]
        standard = np.abs(response) * self.linear.units[:, None]
        return np.where(standard > 1e-13 * standard.max(axis=0), response, 0.0)

    def combinations(self, gradients: Floats) -> Floats:
        return self.response @ gradients[self.system.parameters.free]

    def loadings(self, combinations: Floats, gradients: Floats) -> Floats:
        return self.linear.noise.T @ combinations + self._offsets(gradients)

    @cached_property
    def error_loadings(self) -> Floats:
        """Of the errors at the estimate, (moments, conditions); zero for those that it always fits."""
        linear, independent = self.linear, self.system.knowledge.independent
        loadings = linear.noise.T - linear.noise.T @ self.response @ linear.slopes.T
        return np.where(independent(loadings) > 1e-8 * linear.units, loadings, 0.0)

    def unmatched(self) -> Bools:
        """The errors that can have no variance, and yet are not zero."""
        linear = self.linear
        return ~self.error_loadings.any(axis=0) & (
            np.abs(linear.errors) > np.where(linear.exact, 1e-3, 0.25) * linear.units
        )

    def efficient(self, gradients: Floats, among: Bools | slice = slice(None)) -> Floats:
        linear, free = self.linear, self.system.parameters.free
        units, combinations = linear.units[among, None], np.zeros((len(linear.units), gradients.shape[1]))
        slopes, noise = linear.slopes[among] / units, linear.noise[among] / units
        combinations[among] = (
            select(self.system.knowledge, slopes, noise, gradients[free], self._offsets(gradients)) / units
        )
        return combinations

    def uses(self, combinations: Floats) -> Bools:
        standard = np.abs(combinations) * self.linear.units[:, None]
        return standard > 1e-6 * standard.max(axis=0)  # type: ignore[no-any-return]

    def reoptimized(self, combination: Floats, gradient: Floats, label: str) -> Minimum:
        """Solve as many conditions as there are parameters, chosen so that the estimate has that combination."""
        linear, used = self.linear, self.uses(combination[:, None])[:, 0]
        names = self.system.parameters.free_names
        if used.sum() == len(names) and not dependent_columns(linear.standard_slopes[used], names, 1e-7):
            root = np.diag(1 / linear.units)[used]
        else:
            # The present estimator's combinations serve for every direction but the one of interest.
            gradient, present = gradient[self.system.parameters.free], self.response * linear.units[:, None]
            along = present.T @ present @ gradient
            changed = present + np.outer(combination * linear.units - present @ gradient, along / (along @ gradient))
            root = np.linalg.qr(changed)[0].T / linear.units
        found = Search(self.system, root, root[:0])(linear.x)
        if (
            found is None
            or not found.converged
            or (found.point.value > max(1e-8, 0.1 * self.system.step**2) and not found.at_bound.any())
        ):
            raise ConvergenceError(
                f'No parameters match the moments selected for {label!r}. Use method="one_step", which needs no search.'
            )
        return found

    def _offsets(self, gradients: Floats) -> Floats:
        """A function may depend on the fixed parameters that have errors directly."""
        return np.vstack([np.zeros((len(self.system.moments), gradients.shape[1])), gradients[self.system.external]])
