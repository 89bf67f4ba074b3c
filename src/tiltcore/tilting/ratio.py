"""Likelihood-ratio tests and profile intervals that hold under the sandwich.

The ratio is weighted chi-square unless the covariance V is the inverse Hessian. Scaled by the ratio of the
Wald forms in V and in that inverse, it is chi-square again (Pace, Salvan and Sartori 2011).
"""

from __future__ import annotations

import functools
import math
from statistics import NormalDist

import numpy as np

from tiltcore._errors import ConvergenceWarning, InputError, warn
from tiltcore._types import Floats
from tiltcore.model.functions import ParameterFunction
from tiltcore.numerics.constrained import Constraints, Penalty, minimize_subject_to
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import inverse_root
from tiltcore.reporting.hypotheses import ChiSquareTest, quadratic_form
from tiltcore.tilting import audit
from tiltcore.tilting.optimum import Optimum

NAME = "Likelihood-ratio test"
# In standard errors. A profile that is still low this far out is taken never to rise.
_FURTHEST = 200.0


class Profile:
    def __init__(self, optimum: Optimum) -> None:
        self._optimum, self._search, self._k = optimum, optimum.search, optimum.search.k
        self._cov = optimum.covariance[: self._k, : self._k]
        top = self._search.objective(optimum.x)
        assert top is not None
        self._least, evaluator = top.value, self._search.evaluator
        error = audit.integration_error(evaluator, optimum.result).loglike
        self._noise = 0.01 + 3 * error + (evaluator.interpolation or 0.0)

    def test(self, function: ParameterFunction) -> ChiSquareTest:
        null, x, k = ", ".join(function.labels), self._optimum.x, self._k
        parameters, errors = self._search.problem.parameters, np.sqrt(self._cov.diagonal())
        jacobian = function.linearize(parameters.complete(x[:k]), errors)[1]
        standardize = inverse_root(jacobian @ self._cov @ jacobian.T)
        assert standardize is not None

        def constraints(at: Floats) -> tuple[Floats, Floats]:
            values, slopes = function.linearize(parameters.complete(at[:k]), errors)
            return standardize @ values, np.pad(standardize @ slopes, ((0, 0), (0, len(x) - k)))

        found = self._restricted(constraints, x)
        if found is None or not self._accurate(found):
            reason = "no maximum with an accurate tilt meets the restrictions within the bounds"
            return ChiSquareTest._inapplicable(NAME, null, reason)
        if (fall := found.point.value - self._least) < -self._noise:
            return ChiSquareTest._inapplicable(NAME, null, "the fit is only a local maximum; try other start values")
        slopes = standardize @ jacobian
        move = slopes @ (x - found.x)[:k]
        naive = quadratic_form(move, slopes @ self._optimum.inverse_hessian @ slopes.T)
        if naive is None:
            return ChiSquareTest._inapplicable(NAME, null, "the likelihood is not concave at the estimate")
        return ChiSquareTest(NAME, null, 2 * max(fall, 0.0) * float(move @ move) / naive if naive else 0.0, len(move))

    def limit(self, position: int, side: int, alpha: float) -> float:
        """Where the scaled ratio for one parameter reaches its critical value, on the side of that sign."""
        from scipy.optimize import brentq

        x, error = self._optimum.x, math.sqrt(self._cov[position, position])
        name, bound = self._search.problem.parameters.free_names[position], self._search.bounds[side > 0][position]
        scale, critical = self._optimum.inverse_hessian[position, position] / error**2, -NormalDist().inv_cdf(alpha / 2)
        solved: dict[float, Minimum] = {}

        @functools.cache
        def excess(distance: float) -> float:
            nearer = [known for known in solved if known < distance]
            slope = np.eye(1, len(x), position) / error
            found = self._restricted(
                lambda at: (slope @ (at - x) - side * distance, slope), solved[max(nearer)].x if nearer else x
            )
            if found is None:
                return 10.0
            solved[distance] = found
            if (fall := found.point.value - self._least) < -self._noise:
                raise InputError(
                    f"The fit is only a local maximum: the likelihood is higher at "
                    f"{name} = {found.x[position]:.6g}. Start from there."
                )
            return math.sqrt(2 * max(fall, 0.0) * scale) - critical

        room, near = abs(bound - x[position]) / error, 0.0
        while excess(far := min(max(2 * near, 1.1 * critical), room, _FURTHEST)) < 0:
            if far in (room, _FURTHEST):
                return float(bound)
            near = far
        distance = brentq(lambda d: excess(d) if d else -critical, near, far, xtol=1e-5)
        limit = float(x[position] + side * distance * error)
        if abs(excess(distance)) > 0.05 or not self._accurate(solved[distance]):
            warn(
                ConvergenceWarning(
                    f"The profile of {name!r} could not be followed past {limit:.6g}, where the tilt or "
                    " its maximum fails, so that limit is unknown."
                )
            )
            return math.nan
        return limit

    def _restricted(self, constraints: Constraints, start: Floats) -> Minimum | None:
        def descend(penalize: Penalty, x: Floats) -> Minimum | None:
            first = penalize(x, self._search.objective(x))
            return None if first is None else self._search.run(x, first, penalize)

        return minimize_subject_to(descend, constraints, start, slack=1e-3 if self._search.kinked else 1e-6)

    def _accurate(self, found: Minimum) -> bool:
        """Whether integration error is small beside the fall in the likelihood."""
        error = audit.integration_error(self._search.evaluator, found.point.detail).loglike
        return error <= self._noise + 0.01 * (found.point.value - self._least)
