"""Tilts for residuals m = scale (exp(v) - 1) with v normal, as in Euler equations on a base in logs.

The tilted mean of exp(v) is one, so every row's nodes are centred on v = -Var(v) / 2. If the variance is the same in
every row, so are the residuals at the nodes.
"""

from __future__ import annotations

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.index_model import Loadings
from tiltcore.estimators.tilting.likelihood.adapted import newton
from tiltcore.estimators.tilting.likelihood.adapted.tilts import AdaptedTilts
from tiltcore.estimators.tilting.likelihood.projection import Adaptation
from tiltcore.numerics.cubature import SignedNodes
from tiltcore.numerics.stacks import inverse_roots, solve_with_roots, stacked_product, times, transposed


def lognormal_adaptation(loadings: Loadings) -> Adaptation:
    """The centres, and the multipliers that would hold if exp(v) - 1 were linear there."""
    roots = loadings.on_directions
    covariance = roots @ transposed(roots)
    # The loadings on the directions are the Cholesky factor of that covariance.
    inverse, positive = inverse_roots(covariance)
    inverse[~positive] = np.nan
    centres = times(inverse, -covariance.diagonal(axis1=1, axis2=2) / 2 - loadings.means)
    return Adaptation(centres, times(transposed(inverse), centres) / _scales(loadings))


class LognormalTilts(AdaptedTilts):
    """It works with the residuals divided by their scales."""

    def __init__(self, loadings: Loadings, nodes: SignedNodes, held: Adaptation | None) -> None:
        self._loadings = loadings
        self._nodes = nodes
        self._scales = _scales(loadings)
        centres, start, _ = lognormal_adaptation(loadings)
        if held is not None:
            start = held.multipliers

        roots = loadings.on_directions
        variances = np.einsum("nab,nab->na", roots, roots)
        residuals = np.expm1(roots @ nodes.shocks - variances[:, :, None] / 2)
        log_ratios = -centres @ nodes.shocks
        log_ratios -= np.einsum("nd,nd->n", centres, centres)[:, None] / 2
        self._integrand: newton.SharedIntegrand | newton.RowIntegrand
        if len(residuals) == 1:
            self._integrand = newton.SharedIntegrand.of(nodes.weights, log_ratios, residuals[0])
        else:
            self._integrand = newton.RowIntegrand(nodes.weights, log_ratios, residuals)

        self.solution = newton.solve(self._integrand, start * self._scales)
        self.multipliers = self.solution.multipliers / self._scales
        self.adaptation = Adaptation(centres, self.multipliers)
        self.outermost = nodes.outermost

    def score_sums(self, observed: Floats, kl_share: float, base_sums: bool) -> Floats:
        """By Price's theorem, a derivative in the covariance of v is half the mean second derivative in v."""
        loadings = self._loadings
        multipliers = self.solution.multipliers
        observed = observed / self._scales
        response = solve_with_roots(self.solution.inverse_roots, observed)
        of_means = response + multipliers * (kl_share + observed)

        # Twice the derivative in the covariance is diag(of_means) + this matrix + its transpose.
        third_moments = self._integrand.second_moments(self.solution.weights * self._integrand.exponents(response))
        half = (response + kl_share / 2 * multipliers)[:, :, None] * (1 + self.solution.variance)
        half += multipliers[:, :, None] * (third_moments / 2 + observed[:, :, None])
        half *= multipliers[:, None, :]
        of_covariance = half + transposed(half)
        diagonal = np.arange(multipliers.shape[1])
        of_covariance[:, diagonal, diagonal] += of_means
        of_loadings = stacked_product(of_covariance, loadings.on_shocks)

        of_parameters = loadings.to_parameters(of_means, of_loadings)
        for equation, parameter, values in loadings.model.lognormal_scales.differentiate(
            loadings.values, loadings.known
        ):
            of_parameters[:, parameter] += values[:, 0] * self.multipliers[:, equation] * observed[:, equation]
        if not base_sums:
            return of_parameters
        return np.hstack([of_parameters, loadings.to_base(of_means, of_loadings)])

    def shock_means(self) -> Floats:
        return times(self._loadings.axes, self.adaptation.centres + self.solution.weights @ self._nodes.shocks.T)


def _scales(loadings: Loadings) -> Floats:
    return loadings.model.lognormal_scales.evaluate(loadings.values, loadings.known)[:, :, 0]
