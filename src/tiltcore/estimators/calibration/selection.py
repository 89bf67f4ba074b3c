"""Efficient moment selection: the combination of the conditions with the least worst-case standard error."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Floats, Indices
from tiltcore.estimators.calibration.correlations import KnownBlocks, KnownPattern
from tiltcore.estimators.calibration.knowledge import CovarianceKnowledge
from tiltcore.numerics.semidefinite import Entries, maximize_trace

# Given a unit vector, and orthonormal directions at right angles to it, finds the move along those that minimises
# some norm.
_NormMinimizer: TypeAlias = Callable[[Floats, Floats], Floats]


def select(
    knowledge: CovarianceKnowledge, jacobian: Floats, moment_jacobian: Floats, gradients: Floats, offsets: Floats
) -> Floats:
    """For each column of `gradients`, the best z with jacobian'z = gradient.

    The best has the least worst-case standard error for the loadings moment_jacobian'z + offset. `jacobian` is
    (conditions, parameters) and `moment_jacobian` (conditions, moments), with rows of similar size.
    """
    n_parameters = jacobian.shape[1]
    scales = np.linalg.norm(jacobian, axis=0)
    axes, triangle = np.linalg.qr(jacobian / scales, mode="complete")
    # The constraint fixes z along the first axes, and leaves it open along the others.
    fixed_axes = axes[:, :n_parameters]
    open_axes = axes[:, n_parameters:]
    chosen: Floats = fixed_axes @ np.linalg.solve(triangle[:n_parameters].T, gradients / scales[:, None])
    effects = knowledge.standardize(moment_jacobian.T)
    offsets = knowledge.standardize(offsets)
    correlations = knowledge.correlations
    if not open_axes.size:
        return chosen

    if isinstance(correlations, KnownBlocks) and correlations.diagonal:
        # With the variances alone, the worst case is the summed size of the standardised loadings.
        starts = effects @ chosen + offsets
        if effects.shape == axes.shape and np.allclose(effects, np.eye(len(axes)), rtol=0, atol=1e-14):
            return _least_sums(fixed_axes, starts) - offsets
        left, singular_values, right = np.linalg.svd(effects @ open_axes)
        rank = np.count_nonzero(singular_values > 1e-10)
        moves = _least_sums(left[:, rank:], starts) - starts
        return np.asarray(chosen + open_axes @ (right[:rank].T / singular_values[:rank]) @ left[:, :rank].T @ moves)

    for column, offset in enumerate(offsets.T):
        stacked = np.column_stack([effects @ chosen[:, column] + offset, effects @ open_axes])
        chosen[:, column] += open_axes @ _best_move(correlations, stacked)
    return chosen


def _best_move(correlations: KnownBlocks | KnownPattern, stacked: Floats) -> Floats:
    """The w that gives the loadings stacked[:, 0] + stacked[:, 1:] w their least worst-case standard error."""
    if isinstance(correlations, KnownPattern):
        return _shortest(correlations.basis.T @ stacked, functools.partial(_semidefinite_program, correlations))
    parts = correlations.whiten(stacked)
    if len(parts) == 1:
        return _shortest(parts[0], None)
    return _shortest(np.vstack(parts), functools.partial(_cone_program, [len(part) for part in parts]))


def _least_sums(axes: Floats, starts: Floats) -> Floats:
    return np.column_stack([_least_sum(axes, start) for start in starts.T])


def _least_sum(axes: Floats, start: Floats) -> Floats:
    """The x with the least summed size among those that agree with `start` along the orthonormal axes.

    The simplex method ends at a vertex, which drops moments. Where vertices tie, the shortest x among them is
    taken, so that the order of the moments does not matter.
    """
    from scipy import optimize

    aim = start @ axes
    scale = float(np.linalg.norm(aim))
    if not scale > 1e-13 * np.linalg.norm(start):
        return np.zeros(len(start))
    aim = aim / scale
    # The unknowns are the positive parts of x, and then its negative parts.
    matrix = np.hstack([axes.T, -axes.T])
    options: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
    found = optimize.linprog(np.ones(matrix.shape[1]), A_eq=matrix, b_eq=aim, method="highs-ds", options=options)
    if not found.success:
        raise ConvergenceError(f"The linear program for moment selection failed: {found.message}")
    parts = np.array(found.x)
    tied = np.flatnonzero(found.eqlin.marginals @ matrix > 1 - 1e-8)
    if len(tied) > np.count_nonzero(parts > 1e-12):
        parts = _shortest_of_ties(matrix, aim, tied, parts)
    return np.asarray(scale * (parts[: len(start)] - parts[len(start) :]))


def _shortest_of_ties(matrix: Floats, aim: Floats, tied: Indices, vertex: Floats) -> Floats:
    """The shortest solution that uses only the tied unknowns, or the vertex if that one is no solution or is worse."""
    from scipy import optimize

    heavily_constrained = np.vstack([1e6 * matrix[:, tied], np.eye(len(tied))])
    approximate = optimize.nnls(heavily_constrained, np.append(1e6 * aim, np.zeros(len(tied))))[0]
    used = tied[approximate > 1e-10]
    shortest = np.zeros(len(vertex))
    shortest[used] = np.linalg.lstsq(matrix[:, used], aim, rcond=1e-8)[0]
    feasible = np.abs(matrix @ shortest - aim).max() < 1e-8
    if feasible and np.abs(shortest).sum() < vertex.sum() * (1 + 1e-7):
        return shortest
    return vertex


def _shortest(stacked: Floats, minimizer: _NormMinimizer | None) -> Floats:
    """The w that minimises a norm of stacked[:, 0] + stacked[:, 1:] w; without a minimizer, the Euclidean one."""
    start = stacked[:, 0]
    left, singular_values, right = np.linalg.svd(stacked[:, 1:], full_matrices=False)
    kept = singular_values > 1e-10
    directions = left[:, kept]
    coordinates = -start @ directions
    nearest = start + directions @ coordinates
    length = np.linalg.norm(nearest)
    if minimizer is not None and kept.any() and length > 1e-12 * np.linalg.norm(start):
        coordinates += length * minimizer(nearest / length, directions)
    return np.asarray((coordinates / singular_values[kept]) @ right[kept])


def _cone_program(block_sizes: list[int], start: Floats, directions: Floats) -> Floats:
    """Minimise the sum over blocks of their Euclidean lengths."""
    try:
        import clarabel
    except ImportError as error:
        raise ImportError("Selection with known blocks needs Clarabel, or tiltcore's 'conic' extra.") from error
    from scipy import sparse

    n_directions = directions.shape[1]
    n_blocks = len(block_sizes)
    n_unknowns = n_directions + n_blocks
    # Each cone starts with a variable of its own, which bounds the length of the rest.
    heads = np.cumsum([0, *block_sizes[:-1]])
    padded = np.hstack([directions, np.zeros((len(start), n_blocks))])
    matrix = np.insert(padded, heads, np.eye(n_blocks, n_unknowns, n_directions), axis=0)

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((n_unknowns, n_unknowns)),
        np.repeat([0.0, 1.0], [n_directions, n_blocks]),
        sparse.csc_matrix(-matrix),
        np.insert(start, heads, 0.0),
        [clarabel.SecondOrderConeT(size + 1) for size in block_sizes],
        settings,
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise ConvergenceError(f"The cone program for moment selection failed: {found.status}.")
    return np.array(found.x[:n_directions])


def _semidefinite_program(pattern: KnownPattern, start: Floats, directions: Floats) -> Floats:
    """The dual of maximising 2 start'v - t, where [[X, v], [v', t]] is semidefinite and directions'v = 0."""
    from scipy.linalg import block_diag

    stated = pattern.entries
    n_moments, size = pattern.basis.shape
    n_directions = directions.shape[1]
    entries = Entries(
        np.append(stated.rows, n_moments + np.arange(n_directions)),
        np.append(stated.columns, np.full(n_directions, n_moments + n_directions)),
        np.append(stated.values, np.zeros(n_directions)),
        np.append(stated.signs, np.zeros(n_directions)),
        block_diag(np.hstack([pattern.basis.T, directions]), [[1.0]]),
    )
    objective = np.block([[np.zeros((size, size)), start[:, None]], [start[None], -np.ones((1, 1))]])
    return -maximize_trace(objective, entries).multipliers[-n_directions:] / 2
