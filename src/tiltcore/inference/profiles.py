"""Tests that compare a criterion's minima with and without restrictions, and the intervals that invert them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tiltcore._errors import ConvergenceWarning, InputError, warn
from tiltcore._types import Floats
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.language.model import Parameters
from tiltcore.numerics.constrained import Constraints
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import inverse_root

# In standard errors. A profile that is still low this far out is taken never to rise.
_FURTHEST = 200.0


def standard_constraints(function: ParameterFunction, parameters: Parameters, x: Floats, cov: Floats) -> Constraints:
    """The restrictions in standard errors. The free parameters lead x, and have that covariance."""
    k, errors = len(cov), np.sqrt(cov.diagonal())
    jacobian = function.linearize(parameters.complete(x[:k]), errors)[1]
    standardize = inverse_root(jacobian @ cov @ jacobian.T)
    assert standardize is not None

    def constraints(at: Floats) -> tuple[Floats, Floats]:
        values, slopes = function.linearize(parameters.complete(at[:k]), errors)
        return standardize @ values, np.pad(standardize @ slopes, ((0, 0), (0, len(x) - k)))

    return constraints


@dataclass(frozen=True, eq=False)
class ProfileLimits:
    """For an objective that is `least` at x, give or take `noise`."""

    restricted: Callable[[Constraints, Floats], Minimum | None]
    parameters: Parameters
    x: Floats
    least: float
    noise: float
    trusted: Callable[[Minimum], bool] = lambda _: True

    def interval(self, position: int, error: float, alpha: float, scale: float = 1.0) -> list[float]:
        """Where twice the rise, times `scale`, reaches its critical value."""
        return [self._limit(position, error, side, -NormalDist().inv_cdf(alpha / 2), scale) for side in (-1, 1)]

    def _limit(self, position: int, error: float, side: int, critical: float, scale: float) -> float:
        from scipy.optimize import brentq

        x, name = self.x, self.parameters.free_names[position]
        bound = (self.parameters.upper if side > 0 else self.parameters.lower)[position]
        solved: dict[float, Minimum] = {}

        @functools.cache
        def excess(distance: float) -> float:
            nearer = [known for known in solved if known < distance]
            slope = np.eye(1, len(x), position) / error
            found = self.restricted(
                lambda at: (slope @ (at - x) - side * distance, slope), solved[max(nearer)].x if nearer else x
            )
            if found is None:
                return 10.0
            solved[distance] = found
            if (rise := found.point.value - self.least) < -self.noise:
                raise InputError(
                    f"The fit is only a local optimum: it is better at {name} = {found.x[position]:.6g}. "
                    "Start from there."
                )
            return math.sqrt(2 * max(rise, 0.0) * scale) - critical

        room, near = abs(bound - x[position]) / error, 0.0
        while excess(far := min(max(2 * near, 1.1 * critical), room, _FURTHEST)) < 0:
            if far in (room, _FURTHEST):
                return float(bound)
            near = far
        distance = brentq(lambda d: excess(d) if d else -critical, near, far, xtol=1e-5)
        limit = float(x[position] + side * distance * error)
        if abs(excess(distance)) > 0.05 or not self.trusted(solved[distance]):
            warn(
                ConvergenceWarning(
                    f"The profile of {name!r} could not be followed past {limit:.6g}, where the model or the search "
                    "fails, so that limit is unknown."
                )
            )
            return math.nan
        return limit
