"""What the fit says about its base: its estimates, its restrictions, and whether it meets the conditions."""

from __future__ import annotations

import math

import numpy as np

from tiltcore._errors import TiltcoreError
from tiltcore._types import Floats
from tiltcore.conditional.blocks import FittedBlock
from tiltcore.densities.fitting import FittedDensity
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.likelihood.projection import Task
from tiltcore.inference.hypotheses import ChiSquareTest, WeightedChiSquareTest, inapplicable, quadratic_form
from tiltcore.results.estimates import Estimates

_NEGLIGIBLE_WEIGHT = 1e-6


def base_estimates(optimum: Optimum) -> Estimates:
    """Every parameter of the base, with the covariance that the restrictions leave."""
    member, names = optimum.result.base, optimum.problem.base.family.names
    jacobian = member.jacobian() @ _base_coordinates(optimum)
    fixed, unknown = ~jacobian.any(axis=1), jacobian[:, np.isnan(optimum.covariance.diagonal())].any(axis=1)
    cov = jacobian @ np.nan_to_num(optimum.covariance) @ jacobian.T
    fixed |= ~unknown & (cov.diagonal() == 0)
    cov[fixed | unknown], cov[:, fixed | unknown] = np.nan, np.nan
    return Estimates(names, member.values.copy(), cov, tuple(np.array(names, dtype=object)[fixed]))


def restriction_test(optimum: Optimum) -> ChiSquareTest:
    """A Wald test at the base's own fit without the restrictions, with its sandwich covariance."""
    base, name = optimum.problem.base, "Wald test"
    if isinstance(base, FittedBlock):
        base = base.one_step
    equalities, parameters = base.equalities, optimum.problem.parameters
    if not equalities:
        return inapplicable(name, "the restrictions on the base", "it has none")
    null, values = equalities.describe(), dict(zip(parameters.names, optimum.result.values, strict=True))
    held = {shared: values[shared] for shared in base.shared if shared not in parameters.free_names}
    try:
        free = FittedDensity(base.family, base.sample, (), held)
        influence = (free.influence @ free.at_estimate.jacobian()[:, : len(free.names)].T).T
    except TiltcoreError as error:
        return inapplicable(name, null, f"the base cannot be fitted without them ({error})")
    estimate, fixed, scales = free.at_estimate.values, list(equalities.fixed), np.linalg.norm(influence, axis=1)
    misses, jacobian = equalities.linearize(estimate, np.where(scales > 0, scales, 1e-3))
    misses = np.append(estimate[fixed] - list(equalities.fixed.values()), misses)
    shares = np.vstack([influence[fixed], jacobian @ influence])
    sizes = np.linalg.norm(shares, axis=1)
    statistic = None
    if sizes.all():
        cov = shares.shape[1] * optimum.long_run.tuned(shares, np.diag(1 / sizes)).matrix(shares)
        statistic = quadratic_form(misses, cov)
    if statistic is None:
        return inapplicable(name, null, "a parameter is on a bound, or the rows are too few")
    return ChiSquareTest(name, null, statistic, len(misses))


def specification_test(optimum: Optimum, reason: str | None) -> WeightedChiSquareTest:
    """If the base meets the conditions, twice the summed KL is a quadratic form in the errors of the estimates."""
    problem, result, cov = optimum.problem, optimum.result, optimum.covariance
    assert result.tilts is not None
    name, null = "Specification test", "the base satisfying the conditions"
    if problem.residuals.inequality.any():
        reason = "the model has inequalities"
    elif optimum.search.joint and not optimum.search.penalty and not len(problem.free_shared):
        reason = 'joint estimation leaves the base free to drift; use method="two_step"'
    elif not np.isfinite(cov).all():
        reason = "the estimates have no covariance"
    elif reason is None:
        root = covariance_root(cov)
        weights = np.linalg.eigvalsh(root.T @ _curvature(optimum) @ root)[::-1]
        if len(weights := weights[weights > _NEGLIGIBLE_WEIGHT]):
            return WeightedChiSquareTest(name, null, 2 * float(result.tilts.kl.sum()), tuple(weights.tolist()))
        reason = "the conditions restrict nothing that is estimated"
    return WeightedChiSquareTest(name, null, math.nan, (), reason)


def covariance_root(cov: Floats) -> Floats:
    """Columns that are independent errors of one standard deviation, whatever the units."""
    errors = np.sqrt(cov.diagonal())
    units = np.where(errors > 0, errors, 1.0)
    sizes, directions = np.linalg.eigh(cov / np.outer(units, units))
    return errors[:, None] * directions[:, sizes > 1e-12] * np.sqrt(sizes[sizes > 1e-12])  # type: ignore[no-any-return]


def _base_coordinates(optimum: Optimum) -> Floats:
    """The derivative of the base's own and shared parameters in the estimates."""
    problem, k = optimum.problem, optimum.search.k
    own, shared = len(problem.base.names), problem.free_shared
    selection = np.zeros((own + len(problem.base.shared), k + own))
    selection[:own, k:], selection[own + shared[:, 1], shared[:, 0]] = np.eye(own), 1.0
    return selection


def _curvature(optimum: Optimum) -> Floats:
    """The sum over rows of G' V^-1 G, with G the derivative of the residuals' mean and V their variance.

    With no KL kept, a row's slopes are a' G for a = V^-1 m, so m is set to each column of a root of V.
    """
    problem, result, projector, k = (
        optimum.problem,
        optimum.result,
        optimum.search.evaluator.projector,
        optimum.search.k,
    )
    residuals, base, observed = problem.residuals, result.base, result.observed[0]
    task = Task(result.values, base.state, problem.conditions.inputs(base.state, problem.sample), observed)
    variances = np.empty((observed.shape[1], len(observed), len(observed)))
    for chunk in projector.nodes(task)[1]:
        moments = residuals.evaluate(result.values, residuals.prepare(chunk.columns)).reshape(-1, *chunk.weights.shape)
        moments = np.where(chunk.weights > 1e-250, moments, 0.0)
        variances[chunk.rows] = np.einsum("arj,brj->rab", moments * chunk.weights, moments)
    curvature, untilted = np.zeros(optimum.covariance.shape), base.scores(None, by_row=True)
    for column in np.linalg.cholesky(variances).T:
        slopes = projector.project(task._replace(observed=column, keep=0.0)).slopes
        assert slopes is not None
        rows = (base.scores(slopes[:, k:], by_row=True) - untilted) @ _base_coordinates(optimum)
        rows[:, :k] += slopes[:, :k]
        curvature += rows.T @ rows
    return curvature
