"""The tilted likelihood as a function of named parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tiltcore._errors import TiltcoreError, collecting_warnings, warn
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.data.frame import Data, Frame
from tiltcore.data.sample import Missing
from tiltcore.densities.density import BaseLike
from tiltcore.estimators.tilting.estimate import read_interpolation
from tiltcore.estimators.tilting.estimation.target import TiltedTarget
from tiltcore.estimators.tilting.estimator import Estimator
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.estimators.tilting.likelihood.adapted.projector import default_rule
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.inference.binding import BoundData
from tiltcore.language.model import Model, require_differentiable, require_estimable
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.runtime.threads import serial_blas


class TiltedLikelihood:
    """The log-likelihood of a base density, projected row by row onto a model's conditions.

    The methods take a mapping from names to values. Structural parameters left out keep the model's
    values, and base parameters their quasi-maximum-likelihood ones. Where some row has no tilt, they
    raise `InfeasibleError`.

    Parameters
    ----------
    model, data, base, interpolation, missing, threads
        As for `tilt`.
    integration
        A rule. By default one is chosen, and refined until it is accurate at the model's start values.
    """

    @serial_blas
    def __init__(
        self,
        model: Model,
        data: Data,
        base: BaseLike,
        *,
        integration: IntegrationRule | None = None,
        interpolation: float | None = None,
        missing: Missing = "raise",
        threads: int | None = None,
    ) -> None:
        self._problem = problem = ConditionalProblem(model, Frame(data), base, missing)
        rule = default_rule(problem.conditions, integration)
        self._evaluator = Evaluator(problem, rule, threads, read_interpolation(interpolation))
        self._score_index = pd.Index([*problem.parameters.free_names, *problem.base.names])
        self._differentiable = False
        start = self._evaluator.evaluate(problem.parameters.values, problem.base.at_estimate)
        problem.residuals.require_finite(start.values, problem.sample, start.observed, "the start values")
        if integration is None and start.valid:
            self._evaluator, error = audit.refine(self._evaluator, start)
            if not error.tolerable:
                warn(audit.integration_warning(self._evaluator, error, "the start values"))

    @property
    def nobs(self) -> int:
        return len(self._problem.sample)

    @property
    def base_params(self) -> pd.Series[float]:
        """The quasi-maximum-likelihood values of the base's parameters."""
        return pd.Series(self._problem.base.at_estimate.values, index=list(self._problem.base.family.names), copy=True)

    @property
    def integration(self) -> IntegrationRule:
        """The rule in use."""
        return self._evaluator.rule

    def loglike(self, params: Mapping[str, float] | None = None) -> float:
        return self._evaluate(params, None).loglike

    def loglike_and_score(self, params: Mapping[str, float] | None = None) -> tuple[float, pd.Series[float]]:
        """The log-likelihood, and its gradient in the free structural parameters and then the base's own."""
        if not self._differentiable:
            require_differentiable(self._problem.model)
            self._differentiable = True
        result = self._evaluate(params, 1.0)
        return result.loglike, pd.Series(result.gradient(), index=self._score_index.view(), copy=False)

    def integration_error(self, params: Mapping[str, float] | None = None) -> float:
        """How far the log-likelihood moves under a finer rule; infinite if the tilt may not exist."""
        return audit.integration_error(self._evaluator, self._evaluate(params, None, quiet=True)).loglike

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        """The base's parameters are sampled only if they are mentioned, or if it shares others with the model."""
        problem, sharing = self._problem, len(self._problem.free_shared) > 0
        sampled = np.flatnonzero([sharing or name in mentioned for name in problem.base.names])
        target = TiltedTarget(
            self._evaluator, sampled, np.append(problem.parameters.start, problem.base.estimate[sampled])
        )
        joint = sharing or len(sampled) > 0
        if joint and not problem.overlap:
            return target
        # With the base held, or with blocks that overlap, intervals need the sandwich of the matching fit.
        target.sandwich = np.full((len(target.names),) * 2, np.nan)
        if 0 < len(sampled) < len(problem.base.names):
            return target
        long_run = BoundData(problem.frame).long_run(problem.sample, overlap=problem.overlap)
        with contextlib.suppress(TiltcoreError), collecting_warnings():
            require_estimable(problem.model, problem.base.shared)
            fit = Estimator(joint).fit(self._evaluator, long_run, problem.parameters.start)
            if fit.converged:
                fitted = fit._as_target(mentioned)
                target.estimate = fitted.estimate
                target.sandwich = fitted.sandwich
        return target

    def _evaluate(self, params: Mapping[str, float] | None, kl_share: float | None, quiet: bool = False) -> Evaluation:
        values, base = self._problem.point(params, self._problem.parameters.values, None)
        result = self._evaluator.evaluate(values, base, kl_share, audited=True)
        if self._evaluator.require(result, "these parameter values").rests_on_edge and not quiet:
            warn(audit.integration_warning(self._evaluator, audit.Error(np.inf), "these parameter values"))
        return result
