"""Choosing where to hold optimal instruments, which depend on the parameters.

For an estimate they are held at the root of sum_i A_i(θ) m_i(θ) = 0. The moments are then ordinary ones, and their
sandwich needs no correction for the estimated base or for θ in A.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tiltcore._errors import InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.conditional.instruments import Root
from tiltcore.estimators.moments.instrument_basis import MixedInstruments, independent_instruments
from tiltcore.estimators.moments.system import MomentSystem, RootSearch
from tiltcore.numerics.rank import inverse_root
from tiltcore.runtime.executors import Executor, map_indices

# Roots closer than this, in standard errors squared, are one.
_SAME_ROOT = 1e-4


def hold_at_root(
    system: MomentSystem, starts: Sequence[Floats], executor: Executor = None
) -> tuple[MomentSystem, Sequence[Floats]]:
    """The system with any optimal instruments held, and the start values from which to minimise its criterion."""
    if system.problem is None:
        return system, starts
    system.at_start(starts[0])
    ends = _search(system, starts, executor)
    solved = [end for end in ends if end is not None and end.failure is None]
    if solved:
        search = _ranked(solved, system)
    else:
        # Instruments are valid wherever they are held, and the end of a failed search may be far out.
        assert ends[0] is not None
        failure = f"{ends[0].failure}, so the instruments are held at the start values"
        search = RootSearch(unsolved(system, starts[0]), [], failure)
    root = search.root
    held = system.holding(root.x, instruments_at(root))
    held.root_search = search
    held.require_order()
    if not system.common.n_moments:
        # With optimal instruments alone, any other root of the held moments would not solve the equations above.
        return held, [root.x]
    return held, [root.x, *starts[1:]]


def unsolved(system: MomentSystem, x: Floats) -> Root:
    """The optimal instruments at a point that need not be a root."""
    instruments = system.chamberlain.at(x)
    if instruments is None:
        raise InputError(
            f"At {system.parameters.describe(x)}, the optimal instruments do not exist: under the base, the residuals "
            "are not finite or their variance is singular. Try other start values, or remove a redundant equation."
        )
    at_bound = (x <= system.parameters.lower) | (x >= system.parameters.upper)
    return Root(x=x, instruments=instruments, failure=None, at_bound=at_bound)


def instruments_at(root: Root) -> Floats:
    """The optimal instruments A, (free, equations, rows), at a point where they are known to exist."""
    assert root.instruments is not None
    return root.instruments.values


def _search(system: MomentSystem, starts: Sequence[Floats], executor: Executor) -> list[Root | None]:
    """The end of the search for a root from each start. Only the first start may raise an error."""
    chamberlain = system.chamberlain

    def attempt(index: int) -> Root | None:
        """The end of one search, or None if a further start is not admissible."""
        try:
            return chamberlain.solve(starts[index])
        except TiltcoreError:
            if index == 0:
                raise
            return None

    if len(starts) == 1:
        return [attempt(0)]
    return map_indices(attempt, len(starts), executor, "starts")


def _ranked(ends: Sequence[Root], system: MomentSystem) -> RootSearch:
    """The distinct roots among those ends, led by the one that best meets the moments of them all."""
    roots, counts = _distinct(ends, system)
    order = np.argsort(_misfits(roots, system), kind="stable")
    ranking = [(roots[position].x, counts[position]) for position in order]
    return RootSearch(roots[order[0]], ranking, None)


def _distinct(ends: Sequence[Root], system: MomentSystem) -> tuple[list[Root], list[int]]:
    """The different roots, and how many searches reached each."""
    roots: list[Root] = []
    counts: list[int] = []
    for end in ends:
        for position, root in enumerate(roots):
            scores = np.einsum("kan,an->kn", instruments_at(root), system.residuals_at(root.x))
            if np.sum(np.square((end.x - root.x) @ scores)) < _SAME_ROOT:
                counts[position] += 1
                break
        else:
            roots.append(end)
            counts.append(1)
    return roots, counts


def _misfits(roots: Sequence[Root], system: MomentSystem) -> list[float]:
    """At each root, the J statistic per row for the instruments of all the roots, which the true value satisfies."""
    if len(roots) == 1:
        return [0.0]
    pooled = np.concatenate([instruments_at(root) for root in roots])
    scales = np.linalg.norm(system.residuals_at(roots[0].x), axis=1)
    independent = independent_instruments(system.common, pooled, scales)
    basis = MixedInstruments(system.common, pooled[independent])
    misfits = []
    for root in roots:
        series = basis.expand(system.residuals_at(root.x))
        whitening = inverse_root(series @ series.T / system.n_rows)
        if whitening is None:
            misfits.append(math.inf)
        else:
            misfits.append(float(np.sum(np.square(whitening @ series.mean(axis=1)))))
    return misfits
