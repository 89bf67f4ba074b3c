"""Estimation by tilted likelihood."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import (
    ConvergenceError,
    ConvergenceWarning,
    DriftWarning,
    IdentificationError,
    InfeasibleError,
    InputError,
    IntegrationWarning,
    TiltcoreWarning,
)
from tiltcore._types import Floats, Indices
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.densities.interface import Density
from tiltcore.estimators.tilting.estimation import summary_lines
from tiltcore.estimators.tilting.estimation.maximization import Maximizer, Maximum
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.estimation.search import DRIFT_WARNING, Search, Uncertainty
from tiltcore.estimators.tilting.estimation.second_opinion import SecondOpinion
from tiltcore.estimators.tilting.estimation.target import TiltedTarget
from tiltcore.estimators.tilting.fit import TiltedFit
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.estimators.tilting.likelihood.adapted.projector import default_rule
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.inference.binding import BoundData
from tiltcore.inference.hausman import Influence
from tiltcore.inference.long_run import CovarianceChoice, LongRun
from tiltcore.inference.sandwich import sandwich
from tiltcore.language.model import Model, require_estimable
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.minima import Starts, read_starts
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import announce, on_bound, search_trouble
from tiltcore.runtime.progress import progress
from tiltcore.runtime.threads import serial_blas

MAX_JOINT_PARAMETERS = 300


@serial_blas
def tilt(
    model: Model,
    data: Data,
    base: Density,
    *,
    method: Literal["two_step", "joint"] = "two_step",
    integration: IntegrationRule | None = None,
    interpolation: float | None = None,
    kl_penalty: float = 0.0,
    cov: CovarianceChoice = None,
    starts: Starts = None,
    missing: Missing = "raise",
    threads: int | None = None,
) -> TiltedFit:
    """Estimate a model by maximising the likelihood of a base density tilted to satisfy it.

    Parameters
    ----------
    model
        The conditions. Its start values, bounds and fixed parameters are used.
    data
        A pandas or Polars frame, or a dict of arrays.
    base
        A statistical model, such as `VAR`, of the variables that are unknown at the date of the information.
    method
        "two_step" fits the base alone first. "joint" maximises over its parameters too, as the paper
        does; they are barely identified, so it warns if they drift. Parameters that the base shares with
        the model need "joint".
    integration
        `Quadrature`, `Sobol` or `MonteCarlo`. By default a rule is chosen, and refined until it is
        accurate at the estimate. Any rule is checked there against a finer one.
    interpolation
        For long samples with few state variables: interpolate the multipliers over a grid of states,
        adding at most about this error, such as 1e-3, to the log-likelihood. It is checked at every point.
    kl_penalty
        Subtracts this multiple of the summed KL divergence from the objective. With 1, joint
        estimation keeps the base near the data.
    cov
        None for the sandwich covariance, which allows for any overlap between the periods that the rows draw.
        `HAC` allows for any serial correlation in the scores, and `Cluster` for groups.
    starts
        Further start values: a list of dicts, or a number of points to spread over the bounds. The search always
        starts from the model's values and from the estimate of the optimal instruments. The highest maximum is
        returned, and all are in `local_minima`.
    missing
        "drop" leaves out the rows that need a value missing inside the sample, or a skipped date.
    threads
        By default, as many as this job was given. The result does not depend on it.
    """
    joint = check.one_of("method", method, ("two_step", "joint")) == "joint"
    penalty = check.finite_number("kl_penalty", kl_penalty, least=0)
    bound = BoundData(data, cov, missing)
    problem = ConditionalProblem(model, bound.frame, base, missing, bound.in_time)
    require_estimable(model, problem.base.shared)
    if len(problem.free_shared) and not joint:
        names = check.quoted(problem.parameters.free_names[k] for k in problem.free_shared[:, 0])
        raise InputError(f'The base shares {names} with the model, so it cannot be fitted first. Use method="joint".')
    problem.require_order()
    if joint:
        problem.base.family.require_smooth()
    long_run = bound.long_run(problem.sample, overlap=problem.overlap)
    _require_enough_rows(problem, joint, long_run)
    more_starts = read_starts(starts, problem.parameters)
    rule = default_rule(problem.conditions, integration)
    evaluator = Evaluator(problem, rule, threads, read_interpolation(interpolation))
    estimator = Estimator(joint, penalty, automatic=integration is None)
    return estimator.fit(evaluator, long_run, problem.parameters.start, more_starts)


def read_interpolation(tolerance: float | None) -> float | None:
    if tolerance is not None and (
        isinstance(tolerance, bool) or not 0 < check.finite_number("interpolation", tolerance) <= 1
    ):
        raise InputError(f"interpolation is a tolerance on the log-likelihood, up to 1, as in 1e-3; not {tolerance!r}.")
    return tolerance


@dataclass(frozen=True)
class Estimator:
    """The options of a fit. A refit on a resample leaves the rule as it is, and is not `checked`."""

    joint: bool
    penalty: float = 0.0
    automatic: bool = False  # whether the integration rule may be refined
    checked: bool = True  # whether the optimal instruments supply a further start, and a second opinion

    def fit(self, evaluator: Evaluator, long_run: LongRun, start: Floats, more: Sequence[Floats] = ()) -> TiltedFit:
        """Search from `start` and from any `more` starts, and assemble the result."""
        opinion = SecondOpinion(evaluator.problem, long_run, None if self.checked else "this is a refit")
        try:
            maximum = self._maximize(evaluator, [start, *more], opinion)
            if maximum.ran_off:
                found = maximum.found
                uncertainty = maximum.search.unknown_uncertainty()
            else:
                found, uncertainty = maximum.search.uncertainty(maximum.found, maximum.curvature)
        except (InfeasibleError, ConvergenceError, IdentificationError) as error:
            hints = [opinion.advice(), *map(str, opinion.doubts_about_data())]
            error.args = (" ".join([str(error), *filter(None, hints)]),)
            raise
        return self._assemble(replace(maximum, found=found), uncertainty, long_run, opinion)

    def _maximize(self, evaluator: Evaluator, starts: list[Floats], opinion: SecondOpinion) -> Maximum:
        problem = evaluator.problem
        blamed = starts[0]
        sizes = np.abs(blamed)
        if opinion.estimate is not None:
            # It goes first, as it is usually the nearest; the other searches stop once they join its maximum.
            starts = [opinion.estimate, *starts]
            sizes = np.max([sizes, np.abs(opinion.estimate), opinion.errors], axis=0)
        with progress(None, "likelihoods") if self.checked else nullcontext(lambda _: None) as tick:
            maximizer = Maximizer(self.automatic, sizes, tick, opinion.information)
            maximum = maximizer.maximize(Search(evaluator, False, self.penalty), starts, blamed)
            if not self.joint or not problem.base.names or maximum.ran_off:
                return maximum
            # From poor structural values the base would run off to meet them.
            structural = [x for x, _, _ in maximum.maxima] or [maximum.found.x]
            starts = [np.append(x, problem.base.estimate) for x in structural]
            return maximizer.maximize(Search(maximum.search.evaluator, True, self.penalty), starts, starts[0])

    def _assemble(
        self, maximum: Maximum, uncertainty: Uncertainty, long_run: LongRun, opinion: SecondOpinion
    ) -> TiltedFit:
        search = maximum.search
        evaluator = search.evaluator
        problem = search.problem
        found = maximum.found
        k = search.k
        estimate = found.x[:k]
        influence = uncertainty.influence[:k]

        result, missed = _without_interpolation(evaluator, maximum.result)
        assert result.tilts is not None
        covariance, tuned = sandwich(uncertainty.influence, k, long_run)
        alone = problem.base.refitted(result.base.values) if len(problem.free_shared) else problem.base
        at_bound = on_bound(found, problem.parameters)
        drift, drifter = search.drift(found.x, alone)
        converged = found.converged and math.isfinite(maximum.error.size)
        base_check = opinion.compared_with(estimate)
        identification_f, weak = opinion.strength()

        trouble: list[TiltcoreWarning] = []
        if drift > DRIFT_WARNING:
            trouble.append(_drift_warning(drift, drifter, result.tilts.kl.mean(), sharing=alone is not problem.base))
        trouble += search_trouble(found.failure, at_bound)
        trouble += maximum.warnings
        trouble += tuned.doubts(len(problem.sample), k)
        trouble += alone.doubts()
        trouble += self._numerical_doubts(maximum, result, missed)
        if not converged and drift <= DRIFT_WARNING and opinion.advice():
            # The first such warning is the one that says why there is no estimate.
            cause = next(x for x in trouble if isinstance(x, ConvergenceWarning | IntegrationWarning))
            cause.args = (f"{cause} {opinion.advice()}",)
        if self.checked:
            trouble += problem.doubts()
            trouble += opinion.doubts_about_data(influence)
            trouble += weak
        if converged:
            trouble += opinion.disagreement(estimate)

        facts = summary_lines.statement(problem)
        facts.append(("Log-likelihood", f"{result.loglike:.4f} (base alone {alone.member.state.logpdf.sum():.4f})"))
        if self.penalty:
            facts.append(("KL penalty", f"{self.penalty:g}"))
        errors = "sandwich with the first step" if alone.names and not self.joint else "sandwich"
        facts.append(("Standard errors", f"{errors}; {tuned.describe()}" if k else "none"))
        facts.append(("Converged", "yes" if converged else "NO"))

        diagnostics = summary_lines.checks(base_check, identification_f)
        if len(maximum.maxima) > 1:
            searches = sum(count for _, _, count in maximum.maxima)
            diagnostics.append(("Local maxima", f"{len(maximum.maxima)} from {searches} searches"))
        diagnostics += summary_lines.accuracy(evaluator, result.tilts, maximum.error)
        if evaluator.interpolation is not None:
            diagnostics.append(summary_lines.interpolation(found.point.detail.tilts.layout.degree, missed))
        if search.joint:
            diagnostics.append(("Base drift", f"{drift:.3g} standard errors, in {drifter}"))

        target = TiltedTarget(evaluator, np.arange(len(found.x) - k), found.x, self.penalty)
        target.adjust_to(found.x, covariance, self.joint)
        refitter = replace(self, automatic=False, checked=False)
        return TiltedFit(
            _title=f"Tilted likelihood, {'joint' if self.joint else 'two-step'}",
            _estimates=Estimates.of(problem.parameters, estimate, covariance[:k, :k]),
            _facts=tuple(facts),
            _diagnostics=tuple(diagnostics),
            _figures=(("Log-likelihood", f"{result.loglike:.3f}"),),
            _influence=Influence(problem.parameters.free_names, estimate, influence, problem.sample, long_run),
            _refit=functools.partial(refitter._refit, evaluator, long_run, estimate),
            _target=target,
            _optimum=Optimum(
                search, found.x, result, covariance, uncertainty.inverse_hessian, long_run, alone, self.automatic
            ),
            _base_check=base_check,
            _maxima=maximum.maxima,
            warnings=announce(trouble),
            nobs=len(problem.sample),
            converged=converged,
            at_bound=at_bound,
            llf=result.loglike,
            integration=evaluator.rule,
            integration_error=maximum.error.loglike,
            interpolation_error=missed,
            base_drift=drift,
            identification_f=identification_f,
        )

    def _numerical_doubts(self, maximum: Maximum, result: Evaluation, missed: float) -> list[TiltcoreWarning]:
        """Warnings about integration and interpolation, which mean nothing where a search ran off."""
        if maximum.ran_off:
            return []
        evaluator = maximum.search.evaluator
        error = maximum.error
        # Whoever chose a rule is also told when only the level of the log-likelihood is out.
        chosen = self.checked and not self.automatic and not evaluator.has_many_directions
        doubts: list[TiltcoreWarning] = []
        if not error.tolerable or (chosen and error.loglike > audit.TOLERABLE):
            doubts.append(audit.integration_warning(evaluator, error, "the estimate"))
        doubts += audit.few_draws(evaluator, result)
        if missed > (evaluator.interpolation or 0.0):
            doubts.append(IntegrationWarning(f"Interpolation is out by {missed:.3g} at the estimate. Leave it out."))
        return doubts

    def _refit(self, evaluator: Evaluator, long_run: LongRun, start: Floats, rows: Indices, runs: Indices) -> TiltedFit:
        problem = evaluator.problem.resampled(rows)
        resampled = Evaluator(problem, evaluator.rule, evaluator.threads, evaluator.interpolation)
        return self.fit(resampled, long_run.resampled(runs), start)


def _without_interpolation(evaluator: Evaluator, result: Evaluation) -> tuple[Evaluation, float]:
    """The same point with every state projected, and the summed size of each row's change."""
    if evaluator.interpolation is None:
        return result, 0.0
    exact = evaluator.exact()
    repeated = exact.require(exact.evaluate(result.values, result.base, result.keep), "the estimate")
    return repeated, float(np.abs(np.subtract(repeated.by_row, result.by_row)).sum())  # type: ignore[arg-type]


def _require_enough_rows(problem: ConditionalProblem, joint: bool, long_run: LongRun) -> None:
    structural = len(problem.parameters.free)
    count, rows = structural + joint * len(problem.base.names), len(problem.sample)
    if rows <= count + 1 or long_run.terms(rows) <= structural:
        unit = "rows" if rows <= count + 1 else "clusters"
        raise InputError(f"Too few {unit} ({long_run.terms(rows)}) for {check.counted(count, 'parameter')}.")
    if joint:
        check.whole_number("The number of parameters in joint estimation", count, 1, MAX_JOINT_PARAMETERS)


def _drift_warning(drift: float, name: str, mean_kl: float, sharing: bool) -> DriftWarning:
    remedy = "Use kl_penalty=1." if sharing else 'Use method="two_step", or kl_penalty=1.'
    return DriftWarning(
        f"The base drifted: {name} is {drift:.1f} standard errors from its own estimate, and the mean KL is "
        f"{mean_kl:.3g}. The tilt undoes such moves, so the data barely pin the base down and this optimum may be "
        f"spurious. {remedy}"
    )
