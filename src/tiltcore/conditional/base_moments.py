"""The mean, the variance and the expected Jacobian of a model's residuals under the untilted base."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.conditions import ConditionalMoments
from tiltcore.conditional.discount_factor import DiscountFactor
from tiltcore.conditional.grid import Grid
from tiltcore.conditional.index_model import IndexModel, Loadings
from tiltcore.densities.nodes import IMPOSSIBLE
from tiltcore.densities.state import DensityState
from tiltcore.numerics.cubature import Cubature
from tiltcore.numerics.integration import IntegrationRule, Quadrature, Sobol
from tiltcore.numerics.stacks import times, transposed

_VALUES_AT_ONCE = 1 << 18
# The nodes do not depend on the structural parameters, so this many of their values are kept between calls.
_MAX_KEPT_VALUES = 1 << 23
# An error in an instrument costs a little efficiency and no consistency, so these rules are coarser than a tilt's.
_SOBOL_POINTS = 512
_LEAST_ORDER = 4
_SCALE_ORDER = 5


class ResidualMoments(NamedTuple):
    """The conditional moments of the residuals m in each row, under the base."""

    mean: Floats  # (rows, equations)
    variance: Floats  # (rows, equations, equations)
    jacobian: Floats  # the mean derivative in each free parameter, (rows, free, equations)


class BaseMoments:
    """The `ResidualMoments` of the rows with the given inputs, as a function of the model's parameters."""

    def __init__(self, conditions: ConditionalMoments, state: DensityState, inputs: Floats) -> None:
        self._conditions = conditions
        self._state = state
        self._inputs = inputs
        self._model = conditions.index_model
        self._kept_nodes: list[tuple[Any, Floats]] | None = None
        if self._model is None:
            self._inputs, self._state_of_row = np.unique(inputs, axis=0, return_inverse=True)

    def __call__(self, values: Floats) -> ResidualMoments:
        with np.errstate(all="ignore"):
            if self._model is None:
                distinct = _joined([self._on_nodes(values, *chunk) for chunk in self._nodes()])
                return ResidualMoments(*(part[self._state_of_row.ravel()] for part in distinct))
            return self._by_indices(self._model, values)

    def _by_indices(self, model: IndexModel, values: Floats) -> ResidualMoments:
        """Integrate along the equations' indices only, in closed form where their structure allows it."""
        if model.structure.lognormal_scales and not self._conditions.family.random_scale:
            return _lognormal_moments(model.at(values, self._state, self._inputs))
        if model.structure.has_discount_factor:
            return _discount_factor_moments(DiscountFactor(model.at(values, self._state, self._inputs)))
        nodes = len(Cubature().nodes(model.structure.directions).weights)
        if self._conditions.family.random_scale:
            nodes *= _SCALE_ORDER
        rows = 1 + _VALUES_AT_ONCE // (nodes * model.n_equations)
        chunks = (self._inputs[first : first + rows] for first in range(0, len(self._inputs), rows))
        return _joined([_cubature_moments(model.at(values, self._state, chunk)) for chunk in chunks])

    def _on_nodes(self, values: Floats, data: Any, weights: Floats) -> ResidualMoments:
        """Return the moments as weighted sums over nodes. `weights` is (rows, nodes)."""
        residuals = self._conditions.residuals
        at_nodes = residuals.differentiate(values, data).reshape(-1, residuals.count, *weights.shape)
        if not weights.all():
            at_nodes = np.where(weights > 0, at_nodes, 0.0)
        means = np.einsum("kqrj,rj->rkq", at_nodes, weights)
        deviations = at_nodes[0].transpose(1, 0, 2) - means[:, 0, :, None]
        return ResidualMoments(means[:, 0], (deviations * weights[:, None]) @ transposed(deviations), means[:, 1:])

    def _nodes(self) -> Iterator[tuple[Any, Floats]]:
        """For some rows at a time: the model's data at their nodes, and the weights, (rows, nodes)."""
        if self._kept_nodes is not None:
            yield from self._kept_nodes
            return
        conditions = self._conditions
        grid = Grid(_coarse_rule(conditions), conditions.family)
        cacheable = len(self._inputs) * grid.count * len(conditions.residuals.columns) <= _MAX_KEPT_VALUES
        rows = 1 + _VALUES_AT_ONCE // (8 * grid.count)
        kept = []
        for first in range(0, len(self._inputs), rows):
            inputs = self._inputs[first : first + rows]
            points = grid.points(np.zeros((len(inputs), grid.width)))
            columns, log_branch = conditions.at_points(self._state, inputs, points)
            weights = np.tile(np.exp(grid.log_weights), (len(inputs), 1))
            if log_branch is not None:
                weights *= np.where(log_branch > IMPOSSIBLE, np.exp(log_branch), 0.0).reshape(weights.shape)
            chunk = conditions.residuals.prepare(columns), weights / weights.sum(axis=1, keepdims=True)
            if cacheable:
                kept.append(chunk)
            yield chunk
        if cacheable:
            self._kept_nodes = kept


def _coarse_rule(conditions: ConditionalMoments) -> IntegrationRule:
    """Return a cheaper version of the rule that a tilt would use."""
    rule = conditions.rule()
    if isinstance(rule, Quadrature):
        return Quadrature(max(_LEAST_ORDER, 2 * rule.order // 3))
    if isinstance(rule, Sobol):
        return Sobol(min(rule.draws, _SOBOL_POINTS), rng=0)
    return rule


def _joined(chunks: list[ResidualMoments]) -> ResidualMoments:
    return ResidualMoments(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))


def _lognormal_moments(loadings: Loadings) -> ResidualMoments:
    """The closed form for m = scale (exp(v) - 1) with v normal: E exp(v) = exp(E v + Var(v) / 2)."""
    functions = loadings.model.lognormal_scales
    scales = functions.evaluate(loadings.values, loadings.known)[:, :, 0]
    covariance = loadings.on_shocks @ transposed(loadings.on_shocks)
    excess = np.expm1(loadings.means + covariance.diagonal(axis1=1, axis2=2) / 2)
    levels = scales * (1 + excess)
    variance = levels[:, :, None] * levels[:, None, :] * np.expm1(covariance)

    of_means, of_loadings = loadings.forward()
    jacobian = levels[:, None] * (of_means + (of_loadings * loadings.on_shocks[:, None]).sum(axis=3))
    for equation, parameter, values in functions.differentiate(loadings.values, loadings.known):
        jacobian[:, parameter, equation] += values[:, 0] * excess[:, equation]
    return ResidualMoments(scales * excess, variance, jacobian)


def _discount_factor_moments(factor: DiscountFactor) -> ResidualMoments:
    """For m = α + β z, every sum over the nodes is of β or of its derivative, whatever the number of returns."""
    loadings = factor.loadings
    scales, weights, shocks = _product_nodes(loadings)
    discount = factor.at(shocks)
    # Given the node, z has mean b + p s u, so the residuals' mean is α plus these two vectors times these two terms.
    vectors = np.stack(np.broadcast_arrays(factor.term_means, factor.term_loadings), axis=1)
    powers = np.vstack([np.ones(len(weights)), shocks])
    terms = discount[:, None] * powers
    term_means = terms @ weights
    deviations = terms - term_means[:, :, None]
    variance = transposed(vectors) @ ((deviations * weights) @ transposed(deviations) @ vectors)
    variance += (np.square(discount) @ (weights * scales**2))[:, None, None] * loadings.remaining_covariance

    # Each parameter's expected derivative of β z through β, as a combination of the two vectors.
    derivatives = factor.slopes_at(shocks)
    of_means, of_loadings = loadings.forward()
    of_direction = (of_loadings @ loadings.axes[:, None])[..., 0]
    sums = derivatives.in_index @ (weights * np.vstack([powers, shocks**2])).T
    combinations = of_means[:, :, :1] * sums[:, None, :2] + of_direction[:, :, :1] * sums[:, None, 1:]
    for parameter, values in derivatives.in_parameters:
        combinations[:, parameter] += values @ (weights * powers).T
    jacobian = combinations @ vectors
    # The index's derivative also loads on the shocks that have no nodes, as z does.
    covariance = of_loadings[:, :, 0] @ transposed(loadings.remainder)
    jacobian += (derivatives.in_index @ (weights * scales**2))[:, None, None] * covariance
    jacobian += term_means[:, :1, None] * of_means[:, :, 1:] + term_means[:, 1:, None] * of_direction[:, :, 1:]
    for equation, parameter, values in factor.intercept_slopes():
        jacobian[:, parameter, equation] += values
    return ResidualMoments(factor.intercepts + times(transposed(vectors), term_means), variance, jacobian)


def _product_nodes(loadings: Loadings) -> tuple[Floats, Floats, Floats]:
    """The scale s and the weight of each node, and s u, (directions, nodes)."""
    nodes = Cubature().nodes(loadings.model.structure.directions)
    mixing = loadings.scale_nodes(order=_SCALE_ORDER)
    scales = mixing.scales.repeat(len(nodes.weights))
    weights = np.outer(np.exp(mixing.log_weights), nodes.weights).ravel()
    return scales, weights, scales * np.tile(nodes.shocks, len(mixing.scales))


def _cubature_moments(loadings: Loadings) -> ResidualMoments:
    """By nodes along the indices, and in closed form along the linear terms."""
    model = loadings.model
    scales, weights, shocks = _product_nodes(loadings)
    at_nodes = loadings.at_nodes(shocks[None])

    mean = at_nodes.residuals @ weights
    deviations = at_nodes.residuals - mean[:, :, None]
    variance = (deviations * weights) @ transposed(deviations)
    if at_nodes.slopes is not None:
        # Slopes that are the same at every node come as one column.
        slopes = np.broadcast_to(at_nodes.slopes, deviations.shape)
        slope_products = (slopes * (weights * scales**2)) @ transposed(slopes)
        variance += slope_products * loadings.remaining_covariance

    # A form's derivative is linear in the shocks, so its mean times any function needs these sums of that function.
    powers = (weights * np.vstack([np.ones(len(weights)), shocks])).T
    of_means, of_loadings = loadings.forward()
    of_directions = of_loadings @ loadings.axes[:, None]

    def through_form(form: int, factor: Floats) -> Floats:
        """Return the mean of `factor` times that form's derivative in each free parameter, (rows, free)."""
        sums = np.broadcast_to(factor, (len(factor), len(weights))) @ powers
        through_mean = of_means[:, :, form] * sums[:, :1]
        through_shocks = (of_directions[:, :, form] * sums[:, None, 1:]).sum(axis=2)
        result: Floats = through_mean + through_shocks
        return result

    jacobian = np.zeros((len(mean), model.n_free, model.n_equations))
    for part, variable, values in model.outer.differentiate(loadings.values, loadings.known, at_nodes.indices):
        is_slope, equation = divmod(part, model.n_equations)
        of_residual = values
        if is_slope:
            assert at_nodes.terms is not None
            of_residual = values * at_nodes.terms[:, equation]
        if variable >= model.n_indices:
            jacobian[:, variable - model.n_indices, equation] += (of_residual * weights).sum(axis=1)
            continue
        jacobian[:, :, equation] += through_form(variable, of_residual)
        if is_slope:
            # An index's derivative also loads on the shocks that have no nodes, as the linear term does.
            covariance = (of_loadings[:, :, variable] * loadings.remainder[:, None, equation]).sum(axis=2)
            jacobian[:, :, equation] += covariance * (values @ (weights * scales**2))[:, None]
    if at_nodes.slopes is not None:
        for equation in range(model.n_equations):
            jacobian[:, :, equation] += through_form(model.n_indices + equation, at_nodes.slopes[:, equation])
    return ResidualMoments(mean, variance, jacobian)
