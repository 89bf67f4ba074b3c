"""Influence functions that stay valid when no parameter value satisfies the moments.

The mean moments are then not small, so noise in the Jacobian and in the weight moves the estimate too
(Hall and Inoue 2003; Hansen and Lee 2021). Each function differentiates a first-order condition in the
weight of each row.
"""

from collections.abc import Callable

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Floats
from tiltcore.estimators.moments.criteria import FixedWeight, UpdatedWeight
from tiltcore.estimators.moments.gmm_steps import Solution
from tiltcore.estimators.moments.system import Moments
from tiltcore.estimators.moments.weights import FirstWeight
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.differences import jacobian_in_metric
from tiltcore.numerics.optimize import Point
from tiltcore.numerics.rank import inverse_root


def robust_influence(solution: Solution, method: str, weight: FirstWeight) -> Floats:
    """Each row's share of the error in the estimate, (k, rows)."""
    moments, root, system = solution.moments, solution.root, solution.moments.system
    if method == "one_step":
        return _first_step(moments, root, weight)

    long_run = solution.weighting
    assert long_run is not None

    def reweighted(weighting: Moments | None, at: Moments | None) -> Point | None:
        if weighting is None or at is None:
            return None
        return FixedWeight(system, system.efficient_root(weighting, long_run)).point(at)

    if method == "two_step":
        first = solution.first
        terms = _efficient_terms(moments, first, root, moments.jacobian, long_run)
        feedback = _curvature(lambda x: reweighted(system.at(x), moments), first, reweighted(first, moments))
        terms += feedback @ _first_step(first, solution.first_root, weight)
        return _solve(FixedWeight(system, root), moments, terms)
    if method == "iterated":
        terms = _efficient_terms(moments, moments, root, moments.jacobian, long_run)
        return _solve(lambda x: reweighted(at := system.at(x), at), moments, terms)

    pull = root.T @ (root @ moments.mean)
    series = long_run.transform(moments.series)
    along = long_run.transform(pull @ moments.series)
    slopes_along = long_run.transform(system.contract(pull, moments.residuals[1:]))
    smoothed_along = long_run.smooth(along[None])[0]
    cross = np.array([long_run.transform(system.expand(slope)) @ smoothed_along for slope in moments.residuals[1:]]).T
    jacobian = moments.jacobian - (cross + series @ long_run.smooth(slopes_along).T) / system.n
    terms = _efficient_terms(moments, moments, root, jacobian, long_run)
    return _solve(UpdatedWeight(system, long_run), moments, terms - _covariance_terms(slopes_along, along, long_run))


def _linear_terms(moments: Moments, root: Floats, jacobian: Floats) -> tuple[Floats, Floats, Floats]:
    """With v = W g and L = jacobian' W: each row's L g + v' dg; then L; then v."""
    loadings, pull = (root @ jacobian).T @ root, root.T @ (root @ moments.mean)
    return loadings @ moments.series + moments.system.contract(pull, moments.residuals[1:]), loadings, pull


def _first_step(moments: Moments, root: Floats, weight: FirstWeight) -> Floats:
    terms, loadings, pull = _linear_terms(moments, root, moments.jacobian)
    for factors in weight.factors(moments.system):
        terms -= (loadings @ factors) * (pull @ factors)
    return _solve(FixedWeight(moments.system, root), moments, terms)


def _efficient_terms(moments: Moments, weighting: Moments, root: Floats, jacobian: Floats, long_run: LongRun) -> Floats:
    terms, loadings, pull = _linear_terms(moments, root, jacobian)
    series = long_run.transform(weighting.series)
    return terms - _covariance_terms(loadings @ series, pull @ series, long_run)


def _covariance_terms(several: Floats, single: Floats, long_run: LongRun) -> Floats:
    """Each row's term, (k, rows), in the long-run covariance of k transformed series with another one."""
    if long_run.hac is not None:
        # A product of two periods is shared equally between them.
        terms = (several * long_run.smooth(single[None]) + long_run.smooth(several) * single) / 2
        return terms if long_run.periods is None else terms[:, long_run.periods]
    terms = several * single
    if long_run.groups is None:
        return terms
    # The term of a cluster is shared equally among its rows.
    return np.asarray((terms / np.bincount(long_run.groups))[:, long_run.groups])


def _solve(objective: Callable[[Floats], Point | None], moments: Moments, terms: Floats) -> Floats:
    hessian = _curvature(objective, moments, objective(moments.x))
    scale = np.sqrt(np.abs(hessian.diagonal()))[:, None]
    return -np.linalg.solve(hessian / scale / scale.T, (terms - terms.mean(axis=1, keepdims=True)) / scale) / scale


def _curvature(objective: Callable[[Floats], Point | None], moments: Moments, centre: Point | None) -> Floats:
    """The derivative of the objective's gradient, with steps sized by the efficient standard errors."""
    system = moments.system

    def gradient(x: Floats) -> Floats | None:
        point = objective(x)
        return None if point is None else point.gradient

    assert centre is not None
    root = inverse_root(system.tuned(moments).matrix(moments.series))
    if root is None:
        root = np.diag(np.mean(np.square(moments.series), axis=1).clip(1e-300) ** -0.5)
    metric = FixedWeight(system, root).point(moments).metric
    result = jacobian_in_metric(
        gradient, moments.x, centre.gradient, metric, (system.parameters.lower, system.parameters.upper)
    )
    if result is None:
        raise ConvergenceError("The moments are undefined beside the estimate, so it has no robust standard errors.")
    return result
