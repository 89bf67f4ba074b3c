"""The test that compares a criterion's minima with and without restrictions, and the intervals that invert it.

Twice the rise in the objective is chi-square if the estimate's covariance V is the inverse Hessian. Otherwise it is
a weighted sum of chi-squares. Scaled by the ratio of the Wald forms in V and in that inverse, it is chi-square again
(Pace, Salvan and Sartori 2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tiltcore._errors import ConvergenceWarning, InputError, warn
from tiltcore._types import Floats
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable, quadratic_form
from tiltcore.language.model import Parameters
from tiltcore.numerics.constrained import Constraints, Penalty, minimize_subject_to
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import inverse_root

# In standard errors. A profile that is still low this far out is taken never to rise.
_FURTHEST = 200.0
# What the root of the statistic is taken to exceed its critical value by, where the restricted search fails.
_FAILED = 10.0
_MAX_FAILURES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """An objective around its minimum, on the scale of a negative log-likelihood.

    The free parameters lead the vector `x`, which may go on with nuisance parameters.
    """

    parameters: Parameters
    x: Floats
    least: float  # the objective at x
    covariance: Floats  # of the free parameters
    descend: Callable[[Floats, Penalty], Minimum | None]  # minimises the penalised objective from a start
    inverse_hessian: Floats | None = None  # in the free parameters, unless it equals the covariance
    noise: float = 1e-6  # how far below `least` numerical error alone can bring the objective
    slack: float = 1e-7  # how closely the restrictions must be met, in standard errors
    trusted: Callable[[Minimum], bool] = lambda _: True  # whether the objective is accurate at a restricted minimum

    def test(self, name: str, restrictions: ParameterFunction) -> ChiSquareTest:
        """The test, under that name, that the function is zero."""
        null = ", ".join(restrictions.labels)
        constraints = self._in_standard_errors(restrictions)
        found = self.restricted(constraints, self.x)
        if found is None:
            return inapplicable(name, null, "no minimum was found that meets the restrictions within the bounds")
        if not self.trusted(found):
            return inapplicable(name, null, "the criterion is not accurate where it meets the restrictions")
        rise = found.point.value - self.least
        if rise < -self.noise:
            return inapplicable(name, null, "the fit is only a local optimum; try `starts`")
        scale = self._scale(constraints, found.x)
        if scale is None:
            return inapplicable(name, null, "the criterion is not convex at the estimate")
        return ChiSquareTest(name, null, 2 * max(rise, 0.0) * scale, len(restrictions.labels))

    def interval(self, position: int, alpha: float) -> list[float]:
        """The least and the greatest value of that free parameter which the test does not reject."""
        critical = -NormalDist().inv_cdf(alpha / 2)
        return [_Limit(self, position, side, critical).find() for side in (-1, 1)]

    def restricted(self, constraints: Constraints, start: Floats) -> Minimum | None:
        """The minimum subject to those constraints, or None if none is found."""
        return minimize_subject_to(lambda penalize, x: self.descend(x, penalize), constraints, start, self.slack)

    def _in_standard_errors(self, restrictions: ParameterFunction) -> Constraints:
        """The restrictions, recombined so that their estimates are uncorrelated with unit variance."""
        n_free = len(self.covariance)
        n_nuisance = len(self.x) - n_free
        errors = np.sqrt(self.covariance.diagonal())
        jacobian = restrictions.linearize(self.parameters.complete(self.x[:n_free]), errors)[1]
        whitening = inverse_root(jacobian @ self.covariance @ jacobian.T)
        assert whitening is not None

        def constraints(x: Floats) -> tuple[Floats, Floats]:
            values, jacobian = restrictions.linearize(self.parameters.complete(x[:n_free]), errors)
            return whitening @ values, np.pad(whitening @ jacobian, ((0, 0), (0, n_nuisance)))

        return constraints

    def _scale(self, constraints: Constraints, restricted: Floats) -> float | None:
        """The ratio of the two Wald forms, along the move to the restricted minimum."""
        if self.inverse_hessian is None:
            return 1.0
        n_free = len(self.covariance)
        jacobian = constraints(self.x)[1][:, :n_free]
        move = jacobian @ (self.x - restricted)[:n_free]
        naive = quadratic_form(move, jacobian @ self.inverse_hessian @ jacobian.T)
        if not naive:
            return naive
        return float(move @ move) / naive


class _Limit:
    """One end of a profile interval. Distances from the estimate are in standard errors, towards `side`."""

    def __init__(self, profile: Profile, position: int, side: int, critical: float) -> None:
        self._profile = profile
        self._position = position
        self._side = side
        self._critical = critical
        self._name = profile.parameters.free_names[position]
        variance = profile.covariance[position, position]
        self._error = math.sqrt(variance)
        self._scale = 1.0
        if profile.inverse_hessian is not None:
            self._scale = profile.inverse_hessian[position, position] / variance
        self._minima: dict[float, Minimum] = {}
        self._excesses = {0.0: -critical}

    def find(self) -> float:
        """The limit; or the parameter's bound, if the test never rejects; or NaN, with a warning."""
        from scipy.optimize import brentq

        parameters = self._profile.parameters
        estimate = self._profile.x[self._position]
        bound = (parameters.upper if self._side > 0 else parameters.lower)[self._position]
        room = min(abs(bound - estimate) / self._error, _FURTHEST)

        near = 0.0
        far = min(1.1 * self._critical, room)
        while self._excess(far) < 0:
            if far == room:
                return float(bound)
            near = far
            far = min(2 * near, room)
        distance = brentq(self._excess_until_hopeless, near, far, xtol=1e-5)
        limit = float(estimate + self._side * distance * self._error)
        if abs(self._excess(distance)) <= 0.05 and self._profile.trusted(self._minima[distance]):
            return limit
        warn(
            ConvergenceWarning(
                f"The profile of {self._name!r} could not be followed past {limit:.6g}, where the model or the search "
                "fails, so that limit is unknown."
            )
        )
        return math.nan

    def _excess_until_hopeless(self, distance: float) -> float:
        """Zero, which ends the search for a root, once it only seeks the edge of where the restricted search fails."""
        if list(self._excesses.values()).count(_FAILED) >= _MAX_FAILURES:
            self._excesses.setdefault(distance, _FAILED)
            return 0.0
        return self._excess(distance)

    def _excess(self, distance: float) -> float:
        """By how much the root of the statistic exceeds its critical value at that distance."""
        if distance not in self._excesses:
            self._excesses[distance] = self._compute_excess(distance)
        return self._excesses[distance]

    def _compute_excess(self, distance: float) -> float:
        profile = self._profile
        gradient = np.eye(1, len(profile.x), self._position) / self._error

        def constraint(x: Floats) -> tuple[Floats, Floats]:
            return gradient @ (x - profile.x) - self._side * distance, gradient

        nearer = [known for known in self._minima if known < distance]
        start = self._minima[max(nearer)].x if nearer else profile.x
        found = profile.restricted(constraint, start)
        if found is None:
            return _FAILED
        rise = found.point.value - profile.least
        if rise < -profile.noise and not profile.trusted(found):
            return _FAILED
        self._minima[distance] = found
        if rise < -profile.noise:
            raise InputError(
                f"The fit is only a local optimum: it is better at {self._name} = {found.x[self._position]:.6g}. "
                "Start from there."
            )
        return math.sqrt(2 * max(rise, 0.0) * self._scale) - self._critical
