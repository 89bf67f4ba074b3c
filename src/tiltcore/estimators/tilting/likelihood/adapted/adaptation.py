"""Finding where each row's tilted density lies, and how wide it is, before the tilt is solved."""

from __future__ import annotations

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.index_model import Loadings
from tiltcore.densities.student import ScaleNodes
from tiltcore.estimators.tilting.likelihood.adapted.lognormal import lognormal_adaptation
from tiltcore.estimators.tilting.likelihood.projection import Adaptation
from tiltcore.numerics.cubature import Cubature, degree_five, degree_three
from tiltcore.numerics.stacks import inverse_roots, solve_with_roots, times, transposed

_MAX_ROUNDS = 25
# Moves of a centre, in standard deviations of the base.
_LONGEST_MOVE = 6.0
_SETTLED = 0.02
# A tilted density with less of the base's curvature than this, in some direction, is too far from normal to match.
_LEAST_CURVATURE = 0.2
_TILT_LENGTHS = np.append(0.0, np.geomspace(1e-3, 1e3, 600))


def adapt(loadings: Loadings, mixing: ScaleNodes, with_spread: bool) -> Adaptation:
    """The centres of the nodes, first multipliers and, if asked for, the spread of a Laplace approximation."""
    is_lognormal = bool(loadings.model.structure.lognormal_scales)
    if is_lognormal:
        found = lognormal_adaptation(loadings)
        distances = np.linalg.norm(found.centres, axis=1)
    else:
        found, distances = _linearized(loadings)
    if len(mixing.scales) > 1:
        shares = shrinkage(distances, mixing)[:, None]
        return Adaptation(found.centres * shares, found.multipliers * shares)
    if with_spread and loadings.model.structure.directions:
        return found._replace(spreads=_spreads(loadings, found))
    return found


def _linearized(loadings: Loadings) -> tuple[Adaptation, Floats]:
    """The tilt of residuals that are regressed on the shocks around its own centre, and the length of its shift."""
    directions = loadings.model.structure.directions
    nodes = degree_three(directions) if directions else Cubature().nodes(0)
    centres = np.zeros((len(loadings.means), directions))
    term_shifts = np.zeros((len(centres), loadings.model.n_equations))
    for _ in range(_MAX_ROUNDS):
        at_nodes = loadings.at_nodes(centres[:, :, None] + nodes.shocks)
        residuals = at_nodes.residuals
        if at_nodes.slopes is not None:
            residuals = residuals + at_nodes.slopes * term_shifts[:, :, None]
        mean = residuals @ nodes.weights
        deviations = residuals - mean[:, :, None]
        regression = deviations @ (nodes.shocks * nodes.weights).T
        variance = (deviations * nodes.weights) @ transposed(deviations)
        untilted_mean = mean - times(regression, centres)
        if at_nodes.slopes is not None:
            mean_slopes = at_nodes.slopes @ nodes.weights
            slope_products = (at_nodes.slopes * nodes.weights) @ transposed(at_nodes.slopes)
            variance += slope_products * loadings.remaining_covariance
            untilted_mean -= mean_slopes * term_shifts
        multipliers = -solve_with_roots(inverse_roots(variance)[0], untilted_mean)

        moves = times(transposed(regression), multipliers) - centres
        lengths = np.linalg.norm(moves, axis=1)
        shares = (_LONGEST_MOVE / np.maximum(lengths, _LONGEST_MOVE))[:, None]
        centres = centres + shares * moves
        if at_nodes.slopes is not None:
            term_shifts += shares * (times(loadings.remaining_covariance, mean_slopes * multipliers) - term_shifts)
        if not (lengths > _SETTLED).any():
            break
    distances = np.sqrt(np.abs(np.einsum("nq,nq->n", multipliers, untilted_mean)))
    return Adaptation(centres, multipliers), distances


def shrinkage(distances: Floats, mixing: ScaleNodes) -> Floats:
    """How much shorter a linear tilt is under a random scale, where it also moves weight to the large scales.

    A tilt of length g shifts the mean by g E[s²], with the scales s weighted by exp(s² g² / 2).
    """
    if len(mixing.scales) == 1:
        return np.ones(len(distances))
    variances = np.square(mixing.scales)
    exponents = mixing.log_weights + np.outer(np.square(_TILT_LENGTHS) / 2, variances)
    weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    mean_variances = weights @ variances / weights.sum(axis=1)
    return np.asarray(1 / np.interp(distances, _TILT_LENGTHS * mean_variances, mean_variances))


def _spreads(loadings: Loadings, found: Adaptation) -> Floats:
    """A root of the tilted covariance of the directions, (rows, directions, directions).

    By Stein's lemma, the mean Hessian of the tilt's exponent f is E[f(u) (u u' - I)].
    """
    directions = loadings.model.structure.directions
    nodes = degree_five(directions)
    at_nodes = loadings.at_nodes(found.centres[:, :, None] + nodes.shocks)
    exponents = np.einsum("nq,nqj->nj", found.multipliers, at_nodes.residuals)
    if at_nodes.slopes is not None:
        loads = at_nodes.slopes * found.multipliers[:, :, None]
        exponents += np.einsum("nqj,nqj->nj", loads, loadings.remaining_covariance @ loads) / 2
    identity = np.eye(directions)
    hermite = (nodes.shocks[:, None] * nodes.shocks[None] - identity[:, :, None]) * nodes.weights
    precision = identity - (exponents @ hermite.reshape(directions**2, -1).T).reshape(-1, directions, directions)
    nearly_normal = inverse_roots(precision - _LEAST_CURVATURE * identity)[1]
    precision[~nearly_normal] = identity
    return transposed(inverse_roots(precision)[0])
