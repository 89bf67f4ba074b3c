"""Estimation by tilted likelihood."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import DriftWarning, InputError, IntegrationWarning, TiltcoreWarning
from tiltcore._types import Floats, Indices
from tiltcore.densities.interface import Density
from tiltcore.model.frame import Frame
from tiltcore.model.model import Model, require_estimable
from tiltcore.model.sample import Missing
from tiltcore.numerics.covariance import CovarianceChoice, LongRun, needs_calendar
from tiltcore.numerics.integration import IntegrationRule, Quadrature, choose_rule
from tiltcore.numerics.optimize import Minimum
from tiltcore.reporting.fit import announce, on_bound, search_trouble
from tiltcore.reporting.hausman import Influence
from tiltcore.reporting.inference import Estimates
from tiltcore.runtime.threads import serial_blas
from tiltcore.tilting import audit
from tiltcore.tilting.evaluator import Evaluation, Evaluator
from tiltcore.tilting.fit import TiltedFit
from tiltcore.tilting.problem import TiltingProblem
from tiltcore.tilting.search import DRIFT_WARNING, Search
from tiltcore.tilting.target import TiltedTarget

_METHODS = {"two_step": "two-step", "joint": "joint"}
_FEW_DRAWS = 20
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
        does; they are barely identified, so it warns if they drift.
    integration
        `Quadrature`, `Sobol` or `MonteCarlo`. By default a rule is chosen, and refined until it is
        accurate at the estimate. Any rule is checked there against a finer one.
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
    joint = check.one_of("method", method, _METHODS) == "joint"
    penalty = check.finite_number("kl_penalty", kl_penalty, least=0)
    frame = Frame(data)
    problem = TiltingProblem(model, frame, base, missing, needs_calendar(cov))
    require_estimable(model)
    problem.require_order()
    long_run = LongRun.bind(cov, frame, problem.sample, center=True)
    _require_enough_rows(problem, joint, long_run)
    evaluator = Evaluator(problem, choose_rule(integration, problem.dimension, problem.smooth), threads)
    return fit_from(evaluator, long_run, method, penalty, problem.parameters.start, automatic=integration is None)


def _refit(
    evaluator: Evaluator, long_run: LongRun, method: str, penalty: float, start: Floats, rows: Indices, runs: Indices
) -> TiltedFit:
    resampled = Evaluator(evaluator.problem.resampled(rows), evaluator.rule, evaluator.threads)
    return fit_from(resampled, long_run.resampled(runs), method, penalty, start, automatic=False)


def fit_from(
    evaluator: Evaluator, long_run: LongRun, method: str, penalty: float, start: Floats, automatic: bool
) -> TiltedFit:
    problem, joint = evaluator.problem, method == "joint"
    search, found, result, error = _maximize(Search(evaluator, False, penalty), start, automatic)
    if joint:
        # From poor structural values the base would run off to meet them.
        start = np.append(found.x, problem.base.estimate)
        search, found, result, error = _maximize(Search(search.evaluator, True, penalty), start, automatic)
    covariance, influence, tuned = np.empty((0, 0)), np.empty((0, len(problem.sample))), long_run
    if search.k:
        found, influence = search.influence(found)
        covariance, tuned = _sandwich(influence, long_run)
    assert result.tilts is not None
    assert result.by_row is not None
    rule, tilts, at_bound = search.evaluator.rule, result.tilts, on_bound(found, problem.parameters)
    drift, drifter = search.drift(found.x)

    trouble: list[TiltcoreWarning] = [_drift_warning(drift, drifter, tilts.kl.mean())] if drift > DRIFT_WARNING else []
    trouble += [*search_trouble(found.failure, at_bound), *tuned.doubts(len(problem.sample), search.k)]
    if not error.tolerable:
        trouble.append(audit.integration_warning(search.evaluator, error, "the estimate"))
    if not isinstance(rule, Quadrature) and tilts.ess.min() < _FEW_DRAWS:
        rows = check.listing(problem.sample.index[tilts.ess < _FEW_DRAWS])
        trouble.append(
            IntegrationWarning(f"The tilt rests on fewer than {_FEW_DRAWS} draws at {rows}. Use more draws.")
        )

    errors = f"sandwich{'' if joint else ' with the first step'}; {tuned.describe()}" if search.k else "none"
    converged = found.converged and math.isfinite(error.size)
    facts = (
        *(("Equation", text) for text in problem.model.equations),
        ("Base", problem.base.description),
        *([("Taken as known", check.listing(problem.given, 12))] if problem.given else []),
        *problem.sample.describe(),
        ("Log-likelihood", f"{result.loglike:.4f} (base alone {problem.fitted_base.logpdf.sum():.4f})"),
        *([("KL penalty", f"{penalty:g}")] if penalty else []),
        ("Standard errors", errors),
        ("Converged", "yes" if converged else "NO"),
    )
    worst = problem.sample.label(tilts.kl.argmax())
    nodes = f"median {np.median(tilts.ess):.1f}, fewest {tilts.ess.min():.1f}, of {search.evaluator.grid.count:,}"
    diagnostics = (
        ("KL divergence", f"mean {tilts.kl.mean():.4g}, largest {tilts.kl.max():.4g} at {worst}"),
        ("Effective nodes", nodes),
        ("Integration", f"{rule}, recentred; error {error.loglike:.2g}"),
        *([("Base drift", f"{drift:.3g} standard errors, in {drifter}")] if joint else []),
    )
    target = TiltedTarget(search.evaluator, np.arange(len(found.x) - search.k), found.x, penalty)
    # Only the unpenalised joint likelihood is a true one; the others leave out or distort the base's part.
    target.estimate, target.sandwich = found.x, None if joint and not penalty else covariance
    return TiltedFit(
        _title=f"Tilted likelihood, {_METHODS[method]}",
        _estimates=Estimates.of(problem.parameters, found.x[: search.k], covariance),
        _facts=facts,
        _diagnostics=diagnostics,
        _figures=(("Log-likelihood", f"{result.loglike:.3f}"),),
        _influence=Influence(problem.parameters.free_names, found.x[: search.k], influence, problem.sample, long_run),
        _refit=functools.partial(_refit, search.evaluator, long_run, method, penalty, found.x[: search.k]),
        _target=target,
        _problem=problem,
        _base_values=found.x[search.k :] if joint else problem.base.estimate,
        _centres=tilts.centres,
        _multipliers=tilts.multipliers,
        _kl=tilts.kl,
        _ess=tilts.ess,
        _llf_obs=result.by_row,
        warnings=announce(trouble),
        nobs=len(problem.sample),
        converged=converged,
        at_bound=at_bound,
        llf=result.loglike,
        integration=rule,
        integration_error=error.loglike,
        base_drift=drift,
    )


def _require_enough_rows(problem: TiltingProblem, joint: bool, long_run: LongRun) -> None:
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
        assert start is not None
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
        if evaluator is search.evaluator:
            break
        search = Search(evaluator, search.joint, search.penalty)
    return search, found, result, error


def _sandwich(influence: Floats, long_run: LongRun) -> tuple[Floats, LongRun]:
    if not np.isfinite(influence).all():
        return np.full((len(influence),) * 2, np.nan), LongRun()
    # In standard units, so that an automatic bandwidth does not depend on those of the parameters.
    long_run = long_run.tuned(influence, np.diag(1 / np.linalg.norm(influence, axis=1)))
    return influence.shape[1] * long_run.matrix(influence), long_run


def _drift_warning(drift: float, name: str, mean_kl: float) -> DriftWarning:
    return DriftWarning(
        f"The base drifted: {name} is {drift:.1f} standard errors from its own estimate, and the mean KL is "
        f"{mean_kl:.3g}. The tilt undoes such moves, so the data barely pin the base down and this optimum may be "
        'spurious. Use method="two_step", or kl_penalty=1.'
    )
