"""Likelihood-ratio tests and profile intervals that hold under the sandwich.

The ratio is weighted chi-square unless the covariance V is the inverse Hessian. Scaled by the ratio of the
Wald forms in V and in that inverse, it is chi-square again (Pace, Salvan and Sartori 2011).
"""

from __future__ import annotations

import math

from tiltcore._types import Floats
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.inference.hypotheses import ChiSquareTest, quadratic_form
from tiltcore.inference.profiles import ProfileLimits, standard_constraints
from tiltcore.numerics.constrained import Constraints, Penalty, minimize_subject_to
from tiltcore.numerics.optimize import Minimum

NAME = "Likelihood-ratio test"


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
        constraints = standard_constraints(function, self._search.problem.parameters, x, self._cov)
        found = self._restricted(constraints, x)
        if found is None or not self._accurate(found):
            reason = "no maximum with an accurate tilt meets the restrictions within the bounds"
            return ChiSquareTest._inapplicable(NAME, null, reason)
        if (fall := found.point.value - self._least) < -self._noise:
            return ChiSquareTest._inapplicable(NAME, null, "the fit is only a local maximum; try other start values")
        slopes = constraints(x)[1][:, :k]
        move = slopes @ (x - found.x)[:k]
        naive = quadratic_form(move, slopes @ self._optimum.inverse_hessian @ slopes.T)
        if naive is None:
            return ChiSquareTest._inapplicable(NAME, null, "the likelihood is not concave at the estimate")
        return ChiSquareTest(NAME, null, 2 * max(fall, 0.0) * float(move @ move) / naive if naive else 0.0, len(move))

    def interval(self, position: int, alpha: float) -> list[float]:
        parameters, variance = self._search.problem.parameters, self._cov[position, position]
        limits = ProfileLimits(self._restricted, parameters, self._optimum.x, self._least, self._noise, self._accurate)
        scale = self._optimum.inverse_hessian[position, position] / variance
        return limits.interval(position, math.sqrt(variance), alpha, scale)

    def _restricted(self, constraints: Constraints, start: Floats) -> Minimum | None:
        def descend(penalize: Penalty, x: Floats) -> Minimum | None:
            first = penalize(x, self._search.objective(x))
            return None if first is None else self._search.run(x, first, penalize)

        return minimize_subject_to(descend, constraints, start, slack=1e-3 if self._search.kinked else 1e-6)

    def _accurate(self, found: Minimum) -> bool:
        """Whether integration error is small beside the fall in the likelihood."""
        error = audit.integration_error(self._search.evaluator, found.point.detail).loglike
        return error <= self._noise + 0.01 * (found.point.value - self._least)
