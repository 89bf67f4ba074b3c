"""A maximised tilted likelihood, as the shared estimation code sees it."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from tiltcore import _checks as check
from tiltcore._types import Floats
from tiltcore.estimation.problem import Estimate, EstimationProblem, MomentTables, Refit, UnavailableError, no_penalty
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.inference.criterion_test import Profile
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.constrained import Penalty
from tiltcore.numerics.optimize import Minimum, Point
from tiltcore.resampling.schemes import Plan


class TiltingProblem(EstimationProblem):
    """Minus the log-likelihood, plus any KL penalty, on the integration rule that the search settled on."""

    test_name = "Likelihood-ratio test"

    def __init__(self, title: str, optimum: Optimum, target: Target, refit: Refit) -> None:
        self.title = title
        self.parameters = optimum.problem.parameters
        self._optimum = optimum
        self._search = optimum.search
        self._target = target
        self._refit = refit

    def objective(self, x: Floats) -> Point | None:
        return self._search.objective(x)

    def descend(self, start: Floats, penalize: Penalty = no_penalty) -> Minimum | None:
        """The end of a search from `start`, or None if some row has no tilt there."""
        first = penalize(start, self.objective(start))
        if first is None:
            return None
        return self._search.run(start, first, penalize)

    def profile(self, estimate: Estimate) -> Profile:
        """The likelihood around its maximum, which is trusted only where integration error is small beside its fall."""
        if self._optimum.at_bound:
            names = check.quoted(self._optimum.at_bound)
            raise UnavailableError("profile", f"an estimate is on a bound; fix {names} there, and fit again")
        top = self.objective(estimate.x)
        assert top is not None
        evaluator = self._search.evaluator
        error = audit.integration_error(evaluator, self._optimum.result).loglike
        noise = 0.01 + 3 * error + (evaluator.interpolation or 0.0)

        def is_accurate(found: Minimum) -> bool:
            fall = found.point.value - top.value
            return audit.integration_error(evaluator, found.point.detail).loglike <= noise + 0.01 * fall

        return Profile(
            parameters=self.parameters,
            x=estimate.x,
            least=top.value,
            covariance=estimate.covariance,
            descend=self.descend,
            inverse_hessian=estimate.inverse_hessian,
            noise=noise,
            slack=1e-3 if self._search.kinked else 1e-6,
            trusted=is_accurate,
        )

    def target(self, estimate: Estimate, mentioned: Sequence[str]) -> Target:
        return self._target

    def refitter(self, estimate: Estimate, plan: Plan) -> Refit:
        return self._refit

    def residuals(self, estimate: Estimate) -> pd.DataFrame:
        problem = self._optimum.problem
        observed = self._optimum.result.observed[0]
        return pd.DataFrame(observed.T, problem.sample.index.copy(), list(problem.residuals.labels), copy=True)

    def moment_tables(self, estimate: Estimate) -> MomentTables:
        reason = "a tilt weighs the conditions anew in each row; see multipliers, or gmm with OptimalInstruments"
        raise UnavailableError("moments, Jacobian or weight matrix", reason)
