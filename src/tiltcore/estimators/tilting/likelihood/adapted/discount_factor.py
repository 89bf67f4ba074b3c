"""Tilts for residuals m = α + β(v) z, in the notation of `conditional.discount_factor`.

Standardise z. Its density is then the same in every direction but those of α, b and p, so the multipliers are a
combination of these three. However many assets there are, each row's tilt is a problem in three unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from tiltcore._kernels.factor_tilt import factor_cumulants, place_exact_nodes
from tiltcore._types import Floats, Indices
from tiltcore.conditional.discount_factor import DiscountFactor
from tiltcore.conditional.index_model import IndexModel, Loadings
from tiltcore.densities.student import ScaleNodes
from tiltcore.estimators.tilting.likelihood.adapted import newton
from tiltcore.estimators.tilting.likelihood.adapted.adaptation import shrinkage
from tiltcore.estimators.tilting.likelihood.adapted.tilts import AdaptedTilts
from tiltcore.estimators.tilting.likelihood.projection import Adaptation
from tiltcore.numerics.cubature import SignedNodes, degree_five
from tiltcore.numerics.stacks import dots, inverse_roots, solve_with_roots, times, transposed

# A vector with less than this share of its length outside the span of the earlier ones adds no direction.
_DEPENDENT = 1e-13
# The nodes are spread no wider than a normal density of this precision.
_LEAST_PRECISION = 0.5


@dataclass(frozen=True, eq=False)
class _Integrand(newton.Integrand):
    """At each node, the exponent is μ'α plus a weighted sum of three terms that are known there.

    The terms are β, β s u and (s β)², and their weights are μ'b, μ'p and (μ'μ - (μ'p)²) / 2.
    """

    rule_weights: Floats  # (nodes,)
    log_ratios: Floats  # (rows, nodes)
    terms: Floats  # (rows, 3, nodes)
    coordinates: Floats  # of α, b and p, (rows, 3 coordinates, 3 vectors)

    def cumulants(self, multipliers: Floats) -> newton.Cumulants:
        value = np.empty(len(multipliers))
        mean = np.empty(multipliers.shape)
        variance = np.empty((*multipliers.shape, 3))
        weights = np.empty(self.log_ratios.shape)
        factor_cumulants(
            self.rule_weights,
            self.log_ratios,
            self.terms,
            self.coordinates,
            multipliers,
            value,
            mean,
            variance,
            weights,
        )
        return newton.Cumulants(value, mean, variance, weights)

    def take(self, rows: Indices) -> Self:
        return type(self)(self.rule_weights, self.log_ratios[rows], self.terms[rows], self.coordinates[rows])


@dataclass(frozen=True, eq=False)
class _ExactIntegrand(newton.Integrand):
    """For a β that is linear in a normal u. The tilted u is normal too, so three nodes that follow it are exact."""

    factor: Floats  # β at u = 0, and its slope, (rows, 2)
    coordinates: Floats

    def placed(self, multipliers: Floats) -> tuple[Floats, _Integrand]:
        """The values of u at the nodes under those multipliers, and the integrand on them."""
        nodes = degree_five(1)
        shocks = np.empty((len(multipliers), 3))
        log_ratios = np.empty(shocks.shape)
        terms = np.empty((len(multipliers), 3, 3))
        place_exact_nodes(nodes.shocks[0], self.factor, self.coordinates, multipliers, shocks, log_ratios, terms)
        return shocks, _Integrand(nodes.weights, log_ratios, terms, self.coordinates)

    def cumulants(self, multipliers: Floats) -> newton.Cumulants:
        return self.placed(multipliers)[1].cumulants(multipliers)

    def take(self, rows: Indices) -> Self:
        return type(self)(self.factor[rows], self.coordinates[rows])


def is_exact(model: IndexModel) -> bool:
    """Whether the model has a linear discount factor and a normal base, so that its tilts have a closed form."""
    return model.structure.has_linear_discount_factor and not model.conditions.family.random_scale


class DiscountFactorTilts(AdaptedTilts):
    """The rule's nodes are repeated for each value of a Student-t scale."""

    def __init__(self, loadings: Loadings, nodes: SignedNodes, mixing: ScaleNodes, held: Adaptation | None) -> None:
        self._factor = factor = DiscountFactor(loadings)
        term_loadings = loadings.on_shocks[:, 1:]
        self._whitening, positive = inverse_roots(term_loadings @ transposed(term_loadings))
        self._whitening[~positive] = np.nan
        vectors = (factor.intercepts, factor.term_means, factor.term_loadings)
        standardized = [np.broadcast_to(times(self._whitening, x), factor.term_means.shape) for x in vectors]
        self._basis, self._coordinates = _orthonormal(standardized)

        if is_exact(loadings.model):
            self._solve_exactly(held)
        else:
            self._solve_on_nodes(nodes, mixing, held or self._adapted(mixing))
        self.multipliers = self._unreduced(self.solution.multipliers)

    def score_sums(self, observed: Floats, kl_share: float, base_sums: bool) -> Floats:
        factor = self._factor
        loadings = factor.loadings
        weights = self.solution.weights
        multipliers = self.multipliers
        variances = np.square(self._mixing.scales)
        scaled_shocks = self._shocks * self._mixing.scales
        discount = self._integrand.terms[:, 0]
        derivatives = factor.slopes_at(scaled_shocks)

        curvature = dots(weights, self._integrand.terms[:, 2])
        response = self._response(observed, curvature)
        # How the linear terms, weighted by the multipliers and by the response, load on the shocks without nodes.
        multiplier_remainder = times(transposed(loadings.remainder), multipliers)
        response_remainder = times(transposed(loadings.remainder), response)
        covariance = dots(response_remainder, multiplier_remainder)[:, None]

        def payoff_shift(portfolio: Floats, remainder: Floats) -> Floats:
            """The tilted mean of portfolio'(z - b) at each node."""
            along = dots(portfolio, factor.term_loadings)[:, None] * scaled_shocks
            return np.asarray(along + dots(remainder, multiplier_remainder)[:, None] * variances * discount)

        multiplier_shift = payoff_shift(multipliers, multiplier_remainder)
        response_shift = payoff_shift(response, response_remainder)
        multiplier_payoff = dots(multipliers, factor.term_means)[:, None] + multiplier_shift
        response_payoff = dots(response, factor.term_means)[:, None] + response_shift
        emphasis = weights * (kl_share + dots(response, factor.intercepts)[:, None] + discount * response_payoff)

        # What a change in β, and then in the index, adds to the sum at each node.
        of_discount = weights * (response_payoff + covariance * variances * discount) + emphasis * multiplier_payoff
        of_index = of_discount * derivatives.in_index
        of_terms = dots(weights, discount)[:, None] * response + dots(emphasis, discount)[:, None] * multipliers
        of_means = np.column_stack([of_index.sum(axis=1), of_terms])

        # The derivative in the loadings is a combination of three vectors of shocks, for the index and for two
        # portfolios of the linear terms.
        combinations = np.zeros((len(weights), 3, 3))
        combinations[:, 0, 0] = dots(of_index, scaled_shocks)
        combinations[:, 0, 1] = (of_index * discount + emphasis * derivatives.in_index) @ variances
        combinations[:, 0, 2] = (weights * derivatives.in_index * (1 + discount * multiplier_payoff)) @ variances
        combinations[:, 1, 0] = dots(weights, self._integrand.terms[:, 1])
        combinations[:, 1, 1] = curvature
        combinations[:, 2, 0] = dots(emphasis, self._integrand.terms[:, 1])
        combinations[:, 2, 1] = dots(emphasis, self._integrand.terms[:, 2])
        combinations[:, 2, 2] = curvature
        axis = np.broadcast_to(loadings.axes[:, :, 0], multiplier_remainder.shape)
        on_shocks = combinations @ np.stack([axis, multiplier_remainder, response_remainder], axis=1)
        forms = np.zeros((*of_means.shape, 3))
        forms[:, 0, 0] = 1.0
        forms[:, 1:, 1] = response
        forms[:, 1:, 2] = multipliers
        of_loadings = forms @ on_shocks

        of_parameters = loadings.to_parameters(of_means, of_loadings)
        for parameter, values in derivatives.in_parameters:
            of_parameters[:, parameter] += dots(of_discount, values)
        for equation, parameter, values in factor.intercept_slopes():
            of_parameters[:, parameter] += values * (response[:, equation] + kl_share * multipliers[:, equation])
        if not base_sums:
            return of_parameters
        sums = [of_parameters, loadings.to_base(of_means, of_loadings)]
        if loadings.form.student is not None:
            # A scale stretches the distance of the index, and of the linear terms, from their means under the base.
            of_log_scales = of_index * factor.index_loading * scaled_shocks
            of_log_scales += discount * (weights * response_shift + emphasis * multiplier_shift)
            of_log_scales += weights * covariance * self._integrand.terms[:, 2]
            mixing = self._mixing
            of_df = of_log_scales @ (mixing.scale_slopes / mixing.scales) + emphasis @ mixing.log_weight_slopes
            sums.append(of_df[:, None])
        return np.hstack(sums)

    def shock_means(self) -> Floats:
        loadings = self._factor.loadings
        weights = self.solution.weights
        along = dots(weights, self._shocks)[:, None] * loadings.axes[:, :, 0]
        mean_slope = dots(weights * self._mixing.scales, self._integrand.terms[:, 0])
        return np.asarray(along + mean_slope[:, None] * times(transposed(loadings.remainder), self.multipliers))

    def _solve_exactly(self, held: Adaptation | None) -> None:
        n_rows = len(self._coordinates)
        level, beside = np.broadcast_to(self._factor.at(np.array([[0.0, 1.0]])), (n_rows, 2)).T
        exact = _ExactIntegrand(np.column_stack([level, beside - level]), self._coordinates)
        self.solution = newton.solve(exact, np.zeros((n_rows, 3)) if held is None else held.multipliers)
        self._shocks, self._integrand = exact.placed(self.solution.multipliers)
        self._mixing = ScaleNodes(*(part.repeat(3) for part in ScaleNodes.constant()))
        self.adaptation = Adaptation(self._shocks[:, :1], self.solution.multipliers)
        self.outermost = np.zeros(3, dtype=bool)

    def _solve_on_nodes(self, nodes: SignedNodes, mixing: ScaleNodes, adaptation: Adaptation) -> None:
        assert adaptation.spreads is not None
        spreads = adaptation.spreads[:, 0]
        self._mixing = ScaleNodes(*(part.repeat(len(nodes.weights)) for part in mixing))
        standard = np.tile(nodes.shocks[0], len(mixing.scales))
        # A larger scale makes the residuals steeper in the shock, so the tilt shifts that further.
        self._shocks = adaptation.centres * self._mixing.scales + spreads * standard
        log_ratios = self._mixing.log_weights + np.log(spreads) + (np.square(standard) - np.square(self._shocks)) / 2
        rule_weights = np.tile(nodes.weights, len(mixing.scales))
        self._integrand = self._on_nodes(rule_weights, log_ratios, self._shocks, self._mixing.scales)
        self.solution = newton.solve(self._integrand, adaptation.multipliers)
        self.adaptation = adaptation._replace(multipliers=self.solution.multipliers)
        self.outermost = np.tile(nodes.outermost, len(mixing.scales))

    def _on_nodes(self, rule_weights: Floats, log_ratios: Floats, shocks: Floats, scales: Floats) -> _Integrand:
        discount = self._factor.at(shocks * scales)
        terms = np.stack([discount, discount * shocks * scales, np.square(discount * scales)], axis=1)
        return _Integrand(rule_weights, log_ratios, terms, self._coordinates)

    def _adapted(self, mixing: ScaleNodes) -> Adaptation:
        """The tilt of normal residuals with the same mean and variance, and what that does to the shock u."""
        nodes = degree_five(1)
        n_rows = len(self._coordinates)
        untilted = self._on_nodes(nodes.weights, np.zeros((n_rows, 3)), nodes.shocks, np.ones(3))
        moments = untilted.cumulants(np.zeros((n_rows, 3)))
        multipliers = -solve_with_roots(inverse_roots(moments.variance)[0], moments.mean)

        # By Stein's lemma, these sums are the mean slope and curvature in u of the tilt's exponent.
        products = times(transposed(self._coordinates), multipliers)
        loads = np.column_stack([products[:, 1:], (dots(multipliers, multipliers) - products[:, 2] ** 2) / 2])
        exponents = times(transposed(untilted.terms), loads)
        slopes = exponents @ (nodes.weights * nodes.shocks[0])
        precisions = np.maximum(1 - exponents @ (nodes.weights * (nodes.shocks[0] ** 2 - 1)), _LEAST_PRECISION)
        if len(mixing.scales) == 1:
            return Adaptation((slopes / precisions)[:, None], multipliers, precisions[:, None, None] ** -0.5)
        shares = shrinkage(np.sqrt(np.abs(dots(multipliers, moments.mean))), mixing)[:, None]
        return Adaptation(shares * slopes[:, None], shares * multipliers, np.ones((n_rows, 1, 1)))

    def _unreduced(self, coordinates: Floats) -> Floats:
        """The portfolio of the equations with those three coordinates."""
        return times(transposed(self._whitening), times(transposed(self._basis), coordinates))

    def _response(self, observed: Floats, curvature: Floats) -> Floats:
        """Var(m)^-1 times the observed residuals. Outside the three directions, the variance is `curvature`."""
        standardized = times(self._whitening, observed)
        inside = times(self._basis, standardized)
        correction = solve_with_roots(self.solution.inverse_roots, inside) - inside / curvature[:, None]
        whole = standardized / curvature[:, None] + times(transposed(self._basis), correction)
        return times(transposed(self._whitening), whole)


def _orthonormal(vectors: list[Floats]) -> tuple[Floats, Floats]:
    """By Gram-Schmidt in each row: a basis, (rows, vectors, size), and each vector's coordinates as a column.

    A vector that depends on the earlier ones gets a basis vector of zero.
    """
    n_rows, size = vectors[0].shape
    basis = np.zeros((len(vectors), n_rows, size))
    coordinates = np.zeros((n_rows, len(vectors), len(vectors)))
    for k, vector in enumerate(vectors):
        rest = vector
        # A second sweep removes what rounding left of the first.
        for earlier in 2 * [j for j in range(k) if basis[j].any()]:
            along = dots(rest, basis[earlier])
            coordinates[:, earlier, k] += along
            rest = rest - along[:, None] * basis[earlier]
        length = np.sqrt(dots(rest, rest))
        independent = length > _DEPENDENT * np.sqrt(dots(vector, vector))
        coordinates[:, k, k] = length * independent
        basis[k] = rest * np.where(independent, 1 / length, 0.0)[:, None]
    return basis.transpose(1, 0, 2), coordinates
