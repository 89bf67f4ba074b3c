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
from tiltcore.inference.sandwich import sandwich
from tiltcore.results.estimates import Estimates

_NEGLIGIBLE_WEIGHT = 1e-6


def base_estimates(optimum: Optimum) -> Estimates:
    """Every parameter of the base, with the covariance that the restrictions leave."""
    base = optimum.result.base
    names = optimum.problem.base.family.names
    jacobian = base.jacobian() @ _base_coordinates(optimum)
    covariance = jacobian @ np.nan_to_num(optimum.covariance) @ jacobian.T
    unknown = jacobian[:, np.isnan(optimum.covariance.diagonal())].any(axis=1)
    fixed = ~jacobian.any(axis=1) | (~unknown & (covariance.diagonal() == 0))
    covariance[fixed | unknown] = np.nan
    covariance[:, fixed | unknown] = np.nan
    return Estimates(names, base.values.copy(), covariance, tuple(np.array(names, dtype=object)[fixed]))


def restriction_test(optimum: Optimum) -> ChiSquareTest:
    """A Wald test at the base's own fit without the restrictions, with its sandwich covariance."""
    name = "Wald test"
    base = optimum.problem.base
    if isinstance(base, FittedBlock):
        base = base.one_step
    equalities = base.equalities
    if not equalities:
        return inapplicable(name, "the restrictions on the base", "it has none")
    null = equalities.describe()

    parameters = optimum.problem.parameters
    values = dict(zip(parameters.names, optimum.result.values, strict=True))
    held = {shared: values[shared] for shared in base.shared if shared not in parameters.free_names}
    try:
        unrestricted = FittedDensity(base.family, base.sample, (), held)
        to_all_parameters = unrestricted.at_estimate.jacobian()[:, : len(unrestricted.names)]
        influence = (unrestricted.influence @ to_all_parameters.T).T
    except TiltcoreError as error:
        return inapplicable(name, null, f"the base cannot be fitted without them ({error})")

    estimate = unrestricted.at_estimate.values
    fixed = list(equalities.fixed)
    errors = np.linalg.norm(influence, axis=1)
    equation_misses, jacobian = equalities.linearize(estimate, np.where(errors > 0, errors, 1e-3))
    misses = np.append(estimate[fixed] - list(equalities.fixed.values()), equation_misses)
    miss_influence = np.vstack([influence[fixed], jacobian @ influence])
    statistic = None
    if np.linalg.norm(miss_influence, axis=1).all():
        statistic = quadratic_form(misses, sandwich(miss_influence, len(misses), optimum.long_run)[0])
    if statistic is None:
        return inapplicable(name, null, "a parameter is on a bound, or the rows are too few")
    return ChiSquareTest(name, null, statistic, len(misses))


def specification_test(optimum: Optimum, irregularity: str | None) -> WeightedChiSquareTest:
    """The test that the base meets the conditions, unless there is an `irregularity` in the fit.

    Under that null, twice the summed KL is a quadratic form in the errors of the estimates.
    """
    name = "Specification test"
    null = "the base satisfying the conditions"
    reason = _why_no_specification_test(optimum) or irregularity
    if reason is None:
        factor = covariance_root(optimum.covariance)
        weights = np.linalg.eigvalsh(factor.T @ _kl_curvature(optimum) @ factor)[::-1]
        weights = weights[weights > _NEGLIGIBLE_WEIGHT]
        if len(weights):
            assert optimum.result.tilts is not None
            statistic = 2 * float(optimum.result.tilts.kl.sum())
            return WeightedChiSquareTest(name, null, statistic, tuple(weights.tolist()))
        reason = "the conditions restrict nothing that is estimated"
    return WeightedChiSquareTest(name, null, math.nan, (), reason)


def covariance_root(covariance: Floats) -> Floats:
    """Columns that are independent errors of one standard deviation, whatever the units."""
    errors = np.sqrt(covariance.diagonal())
    units = np.where(errors > 0, errors, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    varying = variances > 1e-12
    return np.asarray(errors[:, None] * directions[:, varying] * np.sqrt(variances[varying]))


def _why_no_specification_test(optimum: Optimum) -> str | None:
    problem = optimum.problem
    if problem.residuals.inequality.any():
        return "the model has inequalities"
    if optimum.search.joint and not optimum.search.penalty and not len(problem.free_shared):
        return 'joint estimation leaves the base free to drift; use method="two_step"'
    if not np.isfinite(optimum.covariance).all():
        return "the estimates have no covariance"
    return None


def _base_coordinates(optimum: Optimum) -> Floats:
    """The derivative of the base's own and shared parameters in the estimates."""
    base = optimum.problem.base
    n_free = optimum.search.n_free
    n_own = len(base.names)
    in_model, in_base = optimum.problem.free_shared.T
    selection = np.zeros((n_own + len(base.shared), n_free + n_own))
    selection[:n_own, n_free:] = np.eye(n_own)
    selection[n_own + in_base, in_model] = 1.0
    return selection


def _kl_curvature(optimum: Optimum) -> Floats:
    """The sum over rows of G' V^-1 G, with G the derivative of the residuals' mean and V their variance.

    With no KL in the objective, a row's score sums are a'G for a = V^-1 m. So m is set to each column of the
    Cholesky factor of V in turn.
    """
    problem = optimum.problem
    result = optimum.result
    base = result.base
    projector = optimum.search.evaluator.projector
    n_free = optimum.search.n_free
    inputs = problem.conditions.inputs(base.state, problem.sample)
    task = Task(result.values, base.state, inputs, result.observed[0])

    residuals = problem.residuals
    variances = np.empty((len(inputs), residuals.count, residuals.count))
    for chunk in projector.nodes(task)[1]:
        at_nodes = residuals.evaluate(result.values, residuals.prepare(chunk.columns))
        at_nodes = np.where(chunk.weights > 1e-250, at_nodes.reshape(-1, *chunk.weights.shape), 0.0)
        variances[chunk.rows] = np.einsum("arj,brj->rab", at_nodes * chunk.weights, at_nodes)

    curvature = np.zeros(optimum.covariance.shape)
    own_scores = base.scores(None, by_row=True)
    for column in np.linalg.cholesky(variances).T:
        sums = projector.project(task._replace(observed=column, kl_share=0.0)).score_sums
        assert sums is not None
        jacobian = (base.scores(sums[:, n_free:], by_row=True) - own_scores) @ _base_coordinates(optimum)
        jacobian[:, :n_free] += sums[:, :n_free]
        curvature += jacobian.T @ jacobian
    return curvature
