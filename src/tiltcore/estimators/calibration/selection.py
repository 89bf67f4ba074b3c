"""Efficient moment selection: the combination of the conditions with the least worst-case standard error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Floats
from tiltcore.estimators.calibration.correlations import Blocks, Pattern
from tiltcore.estimators.calibration.knowledge import Knowledge
from tiltcore.numerics.semidefinite import Entries, maximize_trace


def select(knowledge: Knowledge, slopes: Floats, noise: Floats, gradients: Floats, offsets: Floats) -> Floats:
    """For each column of `gradients`, the z with slopes'z = gradient that is best for the loadings noise'z + offset.

    `slopes` is (conditions, parameters) and `noise` (conditions, moments), with rows of similar size.
    """
    count, sizes = slopes.shape[1], np.linalg.norm(slopes, axis=0)
    axes, triangle = np.linalg.qr(slopes / sizes, mode="complete")
    aims = np.linalg.solve(triangle[:count].T, gradients / sizes[:, None])
    chosen, free = axes[:, :count] @ aims, axes[:, count:]
    effects, offsets, correlations = (
        knowledge.standardize(noise.T),
        knowledge.standardize(offsets),
        knowledge.correlations,
    )
    if not free.size:
        return np.asarray(chosen)
    if isinstance(correlations, Blocks) and correlations.diagonal:
        starts = effects @ chosen + offsets
        if effects.shape == (len(axes),) * 2 and np.allclose(effects, np.eye(len(axes)), rtol=0, atol=1e-14):
            return np.column_stack([_least_sum(axes[:, :count], start) for start in starts.T]) - offsets
        left, lengths, right = np.linalg.svd(effects @ free)
        rank = np.count_nonzero(lengths > 1e-10)
        moves = np.column_stack([_least_sum(left[:, rank:], start) for start in starts.T]) - starts
        return np.asarray(chosen + free @ (right[:rank].T / lengths[:rank]) @ left[:, :rank].T @ moves)
    for k, offset in enumerate(offsets.T):
        stacked = np.column_stack([effects @ chosen[:, k] + offset, effects @ free])
        if isinstance(correlations, Pattern):
            chosen[:, k] += free @ _shortest(correlations.basis.T @ stacked, _semidefinite_program, correlations)
        else:
            parts = correlations.whiten(stacked)
            solver = _cone_program if len(parts) > 1 else None
            chosen[:, k] += free @ _shortest(np.vstack(parts), solver, [len(part) for part in parts])
    return np.asarray(chosen)


def _least_sum(axes: Floats, start: Floats) -> Floats:
    """The x with the least summed size among those that agree with `start` along the orthonormal axes.

    The simplex method ends at a vertex, which drops moments. Where vertices tie, the shortest x among them is
    taken, so that the order of the moments does not matter.
    """
    from scipy import optimize

    if not (scale := float(np.linalg.norm(aim := start @ axes))) > 1e-13 * np.linalg.norm(start):
        return np.zeros(len(start))
    options: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
    matrix, aim = np.hstack([axes.T, -axes.T]), aim / scale
    found = optimize.linprog(np.ones(matrix.shape[1]), A_eq=matrix, b_eq=aim, method="highs-ds", options=options)
    if not found.success:
        raise ConvergenceError(f"The linear program for moment selection failed: {found.message}")
    sizes, tied = np.array(found.x), np.flatnonzero(found.eqlin.marginals @ matrix > 1 - 1e-8)
    if len(tied) > np.count_nonzero(sizes > 1e-12):
        stacked = np.vstack([1e6 * matrix[:, tied], np.eye(len(tied))])
        used = tied[optimize.nnls(stacked, np.append(1e6 * aim, np.zeros(len(tied))))[0] > 1e-10]
        shortest = np.zeros(len(sizes))
        shortest[used] = np.linalg.lstsq(matrix[:, used], aim, rcond=1e-8)[0]
        if np.abs(matrix @ shortest - aim).max() < 1e-8 and np.abs(shortest).sum() < sizes.sum() * (1 + 1e-7):
            sizes = shortest
    return np.asarray(scale * (sizes[: len(start)] - sizes[len(start) :]))


def _shortest(stacked: Floats, solver: Callable[[Floats, Floats, Any], Floats] | None, shape: Any) -> Floats:
    """The w that minimises a norm of stacked[:, 0] + stacked[:, 1:] w; without a solver, the Euclidean one.

    The solver is given a unit vector, and orthonormal directions at right angles to it.
    """
    left, sizes, right = np.linalg.svd(stacked[:, 1:], full_matrices=False)
    kept = sizes > 1e-10
    directions, coordinates = left[:, kept], -stacked[:, 0] @ left[:, kept]
    nearest = stacked[:, 0] + directions @ coordinates
    length = np.linalg.norm(nearest)
    if solver is not None and kept.any() and length > 1e-12 * np.linalg.norm(stacked[:, 0]):
        coordinates += length * solver(nearest / length, directions, shape)
    return (coordinates / sizes[kept]) @ right[kept]  # type: ignore[no-any-return]


def _cone_program(start: Floats, directions: Floats, sizes: list[int]) -> Floats:
    """Minimise the sum over blocks of their Euclidean lengths."""
    try:
        import clarabel
    except ImportError as error:
        raise ImportError("Selection with known blocks needs Clarabel, or tiltcore's 'conic' extra.") from error
    from scipy import sparse

    count, heads = directions.shape[1], np.cumsum([0, *sizes[:-1]])
    # Each cone starts with a variable of its own, which bounds the length of the rest.
    padded = np.hstack([directions, np.zeros((len(start), len(sizes)))])
    matrix = np.insert(padded, heads, np.eye(len(sizes), count + len(sizes), count), axis=0)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((matrix.shape[1],) * 2),
        np.repeat([0.0, 1.0], [count, len(sizes)]),
        sparse.csc_matrix(-matrix),
        np.insert(start, heads, 0.0),
        [clarabel.SecondOrderConeT(size + 1) for size in sizes],
        settings,
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise ConvergenceError(f"The cone program for moment selection failed: {found.status}.")
    return np.array(found.x[:count])


def _semidefinite_program(start: Floats, directions: Floats, pattern: Pattern) -> Floats:
    """The dual of maximising 2 start'v - t, where [[X, v], [v', t]] is semidefinite and directions'v = 0."""
    from scipy.linalg import block_diag

    own, (moments, size), count = pattern.entries, pattern.basis.shape, directions.shape[1]
    entries = Entries(
        np.append(own.rows, moments + np.arange(count)),
        np.append(own.columns, np.full(count, moments + count)),
        np.append(own.values, np.zeros(count)),
        np.append(own.signs, np.zeros(count)),
        block_diag(np.hstack([pattern.basis.T, directions]), [[1.0]]),
    )
    objective = np.block([[np.zeros((size, size)), start[:, None]], [start[None], -np.ones((1, 1))]])
    return -maximize_trace(objective, entries).multipliers[-count:] / 2
