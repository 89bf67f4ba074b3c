"""Estimation by tilted likelihood."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import DriftWarning, InputError, IntegrationWarning, TiltcoreWarning
from tiltcore._types import Floats, Indices
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.interface import Density
from tiltcore.model.frame import Frame
from tiltcore.model.model import Model, require_estimable
from tiltcore.model.sample import Missing
from tiltcore.numerics.covariance import CovarianceChoice, LongRun, needs_calendar
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.optimize import Minimum
from tiltcore.reporting.fit import announce, on_bound, search_trouble
from tiltcore.reporting.hausman import Influence
from tiltcore.reporting.inference import Estimates
from tiltcore.runtime.threads import serial_blas
from tiltcore.tilting import audit
from tiltcore.tilting.covariance import sandwich
from tiltcore.tilting.evaluator import Evaluation, Evaluator
from tiltcore.tilting.fit import TiltedFit
from tiltcore.tilting.optimum import Optimum
from tiltcore.tilting.rows import Tilts
from tiltcore.tilting.search import DRIFT_WARNING, Search
from tiltcore.tilting.target import TiltedTarget

_MAX_REFINEMENTS = 3
MAX_JOINT_PARAMETERS = 300


@serial_blas
def tilt(
    model: Model,
    data: Any,
    base: Density,
    *,
    method: Literal["two_step", "joint"] = "two_step",
    integration: IntegrationRule | None = None,
    interpolation: float | None = None,
    kl_penalty: float = 0.0,
    cov: CovarianceChoice = None,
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
        A statistical model, such as `VAR`, of the variables at the latest date in the equations.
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
        None for the plain sandwich covariance, `HAC` for serially correlated scores, or `Cluster`.
    missing
        "drop" leaves out the rows that need a value missing inside the sample, or a skipped date.
    threads
        By default, as many as this job was given. The result does not depend on it.
    """
    joint = check.one_of("method", method, ("two_step", "joint")) == "joint"
    penalty = check.finite_number("kl_penalty", kl_penalty, least=0)
    frame = Frame(data)
    problem = ConditionalProblem(model, frame, base, missing, needs_calendar(cov))
    require_estimable(model, problem.base.shared)
    if len(problem.free_shared) and not joint:
        names = check.quoted(problem.parameters.free_names[k] for k in problem.free_shared[:, 0])
        raise InputError(f'The base shares {names} with the model, so it cannot be fitted first. Use method="joint".')
    problem.require_order()
    if joint:
        problem.base.family.require_smooth()
    long_run = LongRun.bind(cov, frame, problem.sample, center=True, overlap=problem.overlap)
    _require_enough_rows(problem, joint, long_run)
    evaluator = Evaluator(problem, problem.conditions.rule(integration), threads, read_interpolation(interpolation))
    return Estimator(joint, penalty, automatic=integration is None).fit(evaluator, long_run, problem.parameters.start)


def read_interpolation(tolerance: float | None) -> float | None:
    if tolerance is not None and (
        isinstance(tolerance, bool) or not 0 < check.finite_number("interpolation", tolerance) <= 1
    ):
        raise InputError(f"interpolation is a tolerance on the log-likelihood, up to 1, as in 1e-3; not {tolerance!r}.")
    return tolerance


@dataclass(frozen=True)
class Estimator:
    joint: bool
    penalty: float = 0.0
    automatic: bool = False  # whether the integration rule may be refined

    def fit(self, evaluator: Evaluator, long_run: LongRun, start: Floats) -> TiltedFit:
        problem = evaluator.problem
        search, found, result, error = _maximize(Search(evaluator, False, self.penalty), start, self.automatic)
        if self.joint and problem.base.names:
            # From poor structural values the base would run off to meet them.
            search, start = Search(search.evaluator, True, self.penalty), np.append(found.x, problem.base.estimate)
            search, found, result, error = _maximize(search, start, self.automatic)
        evaluator, k, (found, uncertainty) = search.evaluator, search.k, search.uncertainty(found)
        result, missed = _without_interpolation(evaluator, result)
        assert result.tilts is not None
        assert result.by_row is not None
        covariance, tuned = sandwich(uncertainty.influence, k, long_run)
        alone = problem.base.refitted(result.base.values) if len(problem.free_shared) else problem.base
        at_bound, (drift, drifter) = on_bound(found, problem.parameters), search.drift(found.x, alone)
        converged, tilts = found.converged and math.isfinite(error.size), result.tilts

        trouble: list[TiltcoreWarning] = []
        if drift > DRIFT_WARNING:
            trouble.append(_drift_warning(drift, drifter, tilts.kl.mean(), sharing=alone is not problem.base))
        trouble += [*search_trouble(found.failure, at_bound), *tuned.doubts(len(problem.sample), k), *alone.doubts()]
        if not error.tolerable:
            trouble.append(audit.integration_warning(evaluator, error, "the estimate"))
        trouble += audit.few_draws(evaluator, result)
        if missed > (evaluator.interpolation or 0.0):
            trouble.append(IntegrationWarning(f"Interpolation is out by {missed:.3g} at the estimate. Leave it out."))

        errors = f"sandwich{' with the first step' * (not self.joint and bool(alone.names))}; {tuned.describe()}"
        facts = (
            *_statement(problem),
            ("Log-likelihood", f"{result.loglike:.4f} (base alone {alone.member.state.logpdf.sum():.4f})"),
            *([("KL penalty", f"{self.penalty:g}")] if self.penalty else []),
            ("Standard errors", errors if k else "none"),
            ("Converged", "yes" if converged else "NO"),
        )
        diagnostics = (
            *_accuracy(evaluator, tilts, error, found.point.detail.tilts.layout.degree, missed),
            *([("Base drift", f"{drift:.3g} standard errors, in {drifter}")] if search.joint else []),
        )
        target = TiltedTarget(evaluator, np.arange(len(found.x) - k), found.x, self.penalty)
        target.adjust_to(found.x, covariance, self.joint)
        names, estimate = problem.parameters.free_names, found.x[:k]
        return TiltedFit(
            _title=f"Tilted likelihood, {'joint' if self.joint else 'two-step'}",
            _estimates=Estimates.of(problem.parameters, estimate, covariance[:k, :k]),
            _facts=facts,
            _diagnostics=diagnostics,
            _figures=(("Log-likelihood", f"{result.loglike:.3f}"),),
            _influence=Influence(names, estimate, uncertainty.influence[:k], problem.sample, long_run),
            _refit=functools.partial(replace(self, automatic=False)._refit, evaluator, long_run, estimate),
            _target=target,
            _optimum=Optimum(
                search, found.x, result, covariance, uncertainty.inverse_hessian, long_run, alone, self.automatic
            ),
            warnings=announce(trouble),
            nobs=len(problem.sample),
            converged=converged,
            at_bound=at_bound,
            llf=result.loglike,
            integration=evaluator.rule,
            integration_error=error.loglike,
            interpolation_error=missed,
            base_drift=drift,
        )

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


def _statement(problem: ConditionalProblem) -> list[tuple[str, str]]:
    base, lines = problem.base, [("Equation", text) for text in problem.model.equations]
    optional = {
        "Base restrictions": base.equalities.describe(),
        "Shared with the base": check.listing(base.shared, 12),
        "Taken as known": check.listing(problem.conditions.given, 12),
    }
    lines += [
        ("Information", problem.information()),
        ("Base", base.family.description),
        *((label, text) for label, text in optional.items() if text),
    ]
    return lines + problem.sample.describe()


def _accuracy(
    evaluator: Evaluator, tilts: Tilts, error: audit.Error, degree: int, missed: float
) -> list[tuple[str, str]]:
    worst = evaluator.problem.sample.label(tilts.kl.argmax())
    rule = f"{evaluator.rule}{', recentred' * bool(evaluator.problem.base.family.shocks)}; error {error.loglike:.2g}"
    lines = [
        ("KL divergence", f"mean {tilts.kl.mean():.4g}, largest {tilts.kl.max():.4g} at {worst}"),
        (
            "Effective nodes",
            f"median {np.median(tilts.ess):.1f}, fewest {tilts.ess.min():.1f}, of {evaluator.grid.count:,}",
        ),
        ("Integration", rule),
    ]
    if evaluator.interpolation is not None:
        unused = "not used at the estimate, where it is inaccurate or saves nothing"
        lines.append(("Interpolation", f"degree {degree}; error {missed:.2g}" if degree else unused))
    return lines


def _require_enough_rows(problem: ConditionalProblem, joint: bool, long_run: LongRun) -> None:
    structural = len(problem.parameters.free)
    count, rows = structural + joint * len(problem.base.names), len(problem.sample)
    if rows <= count + 1 or long_run.terms(rows) <= structural:
        unit = "rows" if rows <= count + 1 else "clusters"
        raise InputError(f"Too few {unit} ({long_run.terms(rows)}) for {check.counted(count, 'parameter')}.")
    if joint:
        check.whole_number("The number of parameters in joint estimation", count, 1, MAX_JOINT_PARAMETERS)


def _maximize(search: Search, x: Floats, automatic: bool) -> tuple[Search, Minimum, Evaluation, audit.Error]:
    """The maximum, audited. An automatic rule is refined there, and the search resumed, until it holds."""
    for attempt in range(_MAX_REFINEMENTS + 1):
        start = search.evaluate(x)
        if start is None:
            raise InputError("The base is not admissible at the start values of the parameters that it shares.")
        first = search.point(search.evaluator.require(start, "the start values"))
        if first is None:
            raise InputError("The scores overflow at the start values. Start nearer to values that fit the data.")
        found = search.run(x, first)
        # The search may have held its centres; the reported likelihood is the one that anyone can recompute.
        x, fresh = found.x, search.evaluate(found.x)
        result: Evaluation = fresh if fresh is not None and fresh.valid else found.point.detail
        if not automatic or attempt == _MAX_REFINEMENTS:
            return search, found, result, audit.integration_error(search.evaluator, result)
        evaluator, error = audit.refine(search.evaluator, result)
        # Where no rule finds a tilt, a search on a larger one only takes longer to say so.
        if evaluator is search.evaluator or math.isinf(error.size):
            break
        search = Search(evaluator, search.joint, search.penalty)
    return search, found, result, error


def _drift_warning(drift: float, name: str, mean_kl: float, sharing: bool) -> DriftWarning:
    remedy = "Use kl_penalty=1." if sharing else 'Use method="two_step", or kl_penalty=1.'
    return DriftWarning(
        f"The base drifted: {name} is {drift:.1f} standard errors from its own estimate, and the mean KL is "
        f"{mean_kl:.3g}. The tilt undoes such moves, so the data barely pin the base down and this optimum may be "
        f"spurious. {remedy}"
    )
