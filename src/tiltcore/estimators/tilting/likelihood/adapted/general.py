"""Tilts for any smooth residuals: by nodes along their indices, and in closed form along their linear terms.

The notation is that of `conditional.index_model`. A residual is intercept(v) + slope(v) z.
"""

from __future__ import annotations

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.index_model import Loadings
from tiltcore.densities.student import ScaleNodes
from tiltcore.estimators.tilting.likelihood.adapted import newton
from tiltcore.estimators.tilting.likelihood.adapted.tilts import AdaptedTilts
from tiltcore.estimators.tilting.likelihood.projection import Adaptation
from tiltcore.numerics.cubature import SignedNodes
from tiltcore.numerics.stacks import solve_with_roots, stacked_product, times, transposed


class GeneralTilts(AdaptedTilts):
    """The rule's nodes are repeated for each value of a Student-t scale."""

    def __init__(self, loadings: Loadings, nodes: SignedNodes, mixing: ScaleNodes, adaptation: Adaptation) -> None:
        self._loadings = loadings
        self._mixing = ScaleNodes(*(part.repeat(len(nodes.weights)) for part in mixing))
        scales = self._mixing.scales
        standard = np.tile(nodes.shocks, len(mixing.scales))

        spread = standard if adaptation.spreads is None else adaptation.spreads @ standard
        # A larger scale makes the residuals steeper in the shocks, so the tilt shifts those further.
        self._shocks = adaptation.centres[:, :, None] * scales + spread
        log_ratios = (np.square(standard).sum(axis=0) - np.einsum("ndj,ndj->nj", self._shocks, self._shocks)) / 2
        log_ratios += self._mixing.log_weights
        if adaptation.spreads is not None:
            log_ratios += np.log(adaptation.spreads.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)

        self._at_nodes = loadings.at_nodes(self._shocks * scales)
        residuals = np.broadcast_to(self._at_nodes.residuals, (*adaptation.multipliers.shape, len(scales)))
        rule_weights = np.tile(nodes.weights, len(mixing.scales))
        if self._at_nodes.slopes is None:
            integrand = newton.RowIntegrand(rule_weights, log_ratios, residuals)
        else:
            slopes = self._at_nodes.slopes * scales
            integrand = newton.RowIntegrand(rule_weights, log_ratios, residuals, slopes, loadings.remaining_covariance)

        self.solution = newton.solve(integrand, adaptation.multipliers)
        self.multipliers = self.solution.multipliers
        self.adaptation = adaptation._replace(multipliers=self.multipliers)
        self.outermost = np.tile(nodes.outermost, len(mixing.scales))

    def score_sums(self, observed: Floats, kl_share: float, base_sums: bool) -> Floats:
        loadings = self._loadings
        model = loadings.model
        at_nodes = self._at_nodes
        weights = self.solution.weights
        multipliers = self.multipliers[:, :, None]
        response = solve_with_roots(self.solution.inverse_roots, observed)[:, :, None]
        variances = np.square(self._mixing.scales)

        # The means of the linear terms and of the residuals at each node, under the tilt.
        residuals = at_nodes.residuals
        if at_nodes.slopes is not None:
            assert at_nodes.terms is not None
            term_multipliers = at_nodes.slopes * multipliers
            term_responses = at_nodes.slopes * response
            term_shifts = variances * (loadings.remaining_covariance @ term_multipliers)
            term_covariances = variances * (loadings.remaining_covariance @ term_responses)
            terms = at_nodes.terms + term_shifts
            residuals = residuals + at_nodes.slopes * term_shifts

        # What a change in each intercept, and then in each slope, adds to the sum.
        emphasis = weights * (kl_share + np.einsum("nq,nqj->nj", response[:, :, 0], residuals))
        loads = response * weights[:, None] + multipliers * emphasis[:, None]
        of_parts = [loads]
        if at_nodes.slopes is not None:
            of_parts.append(loads * terms + multipliers * weights[:, None] * term_covariances)

        derivatives = model.outer.differentiate(loadings.values, loadings.known, at_nodes.indices)
        of_parameters = np.zeros((len(weights), model.n_free))
        of_forms = np.zeros((len(weights), loadings.means.shape[1], weights.shape[1]))
        for part, variable, values in derivatives:
            is_slope, equation = divmod(part, model.n_equations)
            contribution = of_parts[is_slope][:, equation] * values
            if variable < model.n_indices:
                of_forms[:, variable] += contribution
            else:
                of_parameters[:, variable - model.n_indices] += contribution.sum(axis=1)
        if at_nodes.slopes is not None:
            of_forms[:, model.n_indices :] = loads * at_nodes.slopes

        of_means = of_forms.sum(axis=2)
        of_directions = of_forms @ transposed(self._shocks * self._mixing.scales)
        of_loadings = stacked_product(of_directions, transposed(loadings.axes))
        if at_nodes.slopes is not None:
            # The forms also load on the shocks that have no nodes, which the tilt shifts and the sum covaries with.
            of_exponent = np.zeros(of_forms.shape)
            of_exponent[:, model.n_indices :] = term_multipliers
            of_remainder = (of_forms * variances) @ transposed(term_multipliers)
            for part, variable, values in derivatives:
                is_slope, equation = divmod(part, model.n_equations)
                if variable >= model.n_indices:
                    continue
                of_residual = values * terms[:, equation] if is_slope else values
                of_exponent[:, variable] += multipliers[:, equation] * of_residual
                if is_slope:
                    of_remainder[:, variable, equation] += (loads[:, equation] * values) @ variances
            of_remainder += (of_exponent * (weights * variances)[:, None]) @ transposed(term_responses)
            of_loadings += stacked_product(of_remainder, loadings.remainder)

        of_parameters += loadings.to_parameters(of_means, of_loadings)
        if not base_sums:
            return of_parameters
        sums = [of_parameters, loadings.to_base(of_means, of_loadings)]
        if loadings.form.student is not None:
            # A scale stretches each form's distance from its mean under the base.
            forms = at_nodes.indices if at_nodes.slopes is None else np.hstack([at_nodes.indices, terms])
            of_log_scales = np.einsum("nfj,nfj->nj", of_forms, forms - loadings.means[:, :, None])
            if at_nodes.slopes is not None:
                of_log_scales += weights * np.einsum("nqj,nqj->nj", term_multipliers, term_covariances)
            mixing = self._mixing
            of_df = of_log_scales @ (mixing.scale_slopes / mixing.scales) + emphasis @ mixing.log_weight_slopes
            sums.append(of_df[:, None])
        return np.hstack(sums)

    def shock_means(self) -> Floats:
        weights = self.solution.weights
        means = times(self._loadings.axes, np.einsum("ndj,nj->nd", self._shocks, weights))
        if self._at_nodes.slopes is None:
            return means
        mean_slopes = (self._at_nodes.slopes * (weights * self._mixing.scales)[:, None]).sum(axis=2)
        return means + times(transposed(self._loadings.remainder), mean_slopes * self.multipliers)
