"""Sets of correlation matrices, and the extremes of tr(Y'CY) over the C in one.

Y holds loadings on moments of unit variance, (moments, combinations). With one column, tr(Y'CY) is a variance.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.estimators.calibration.labels import Labels
from tiltcore.numerics.semidefinite import Entries, maximize_trace

MAX_CONSTRAINTS = 4000
# A correlation matrix with an eigenvalue below this is impossible.
_NEGATIVE = -1e-7
# One with an eigenvalue below this, for each of its rows, is singular.
_NULL = 1e-12


class TraceBound(NamedTuple):
    """A value that the maximum does not exceed, and how far below it the best matrix found lies."""

    value: float
    gap: float = 0.0


def components(linked: Bools) -> list[Indices]:
    """The connected parts of a graph in which each vertex is linked to itself."""
    size = len(linked)
    # Each vertex takes the least number among its neighbours, until none changes.
    numbers = np.arange(size)
    while True:
        least = np.where(linked, numbers, size).min(axis=1, initial=size)
        if np.array_equal(numbers, least):
            return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        numbers = least[least]


def correlation_set(labels: Labels, lower: Floats, upper: Floats) -> KnownBlocks | KnownPattern:
    """The correlation matrices whose entries lie between those limits."""
    known = lower == upper
    informative = (lower > -1) | (upper < 1)
    blocks = components(informative)
    if known.sum() == sum(len(block) ** 2 for block in blocks):
        return KnownBlocks(blocks, [_factorize(labels, lower, block)[0] for block in blocks])
    return KnownPattern(labels, lower, upper)


class KnownBlocks:
    """Everything is known within each block, and nothing between them.

    `blocks` holds the positions of each block's moments, and `factors` an R with R'R equal to their correlations.
    """

    def __init__(self, blocks: list[Indices], factors: list[Floats]) -> None:
        self.blocks = blocks
        self.factors = factors
        self.diagonal = all(len(block) == 1 for block in blocks)

    def whiten(self, loadings: Floats) -> list[Floats]:
        """Each block's loadings on uncorrelated errors of unit variance."""
        return [factor @ loadings[block] for block, factor in zip(self.blocks, self.factors, strict=True)]

    def largest_variances(self, loadings: Floats) -> Floats:
        """For each column, the variance when the blocks' contributions all move together."""
        total: Floats = self._deviations(loadings).sum(axis=0)
        return np.square(total)

    def least_variances(self, loadings: Floats) -> Floats:
        """For each column, the variance when the other blocks offset the largest as far as they can."""
        deviations = self._deviations(loadings)
        remainder: Floats = np.maximum(2 * deviations.max(axis=0) - deviations.sum(axis=0), 0.0)
        return np.square(remainder)

    def max_trace(self, loadings: Floats) -> TraceBound:
        """The maximum of tr(Y'CY). It has a closed form for one column, or for up to two blocks."""
        if loadings.shape[1] == 1:
            return TraceBound(self.largest_variances(loadings).item())
        parts = self.whiten(loadings)
        within = float(sum(np.vdot(part, part) for part in parts))
        if len(parts) == 1:
            return TraceBound(within)
        if len(parts) == 2:
            between = float(np.linalg.norm(parts[0] @ parts[1].T, "nuc"))
            return TraceBound(within + 2 * between)

        parts = [_facing_the_others(parts, position) for position in range(len(parts))]
        stacked = np.vstack(parts)
        owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        rows, columns = np.nonzero(np.triu(owners[:, None] == owners))
        identity_within = Entries(rows, columns, (rows == columns).astype(float), np.zeros(len(rows)))
        found = _certified_maximum(stacked @ stacked.T, identity_within, len(stacked))
        return found._replace(value=found.value + within - float(np.vdot(stacked, stacked)))

    def _deviations(self, loadings: Floats) -> Floats:
        """The standard deviation of each block's contribution, (blocks, combinations)."""
        if self.diagonal:
            return np.abs(loadings)
        return np.array([np.linalg.norm(part, axis=0) for part in self.whiten(loadings)])


class KnownPattern:
    """Any known entries, and limits on others.

    An interior-point method needs room. So where known entries make a block singular, the matrices are written
    as basis X basis', without its null directions.
    """

    def __init__(self, labels: Labels, lower: Floats, upper: Floats) -> None:
        self._labels = labels
        self._lower = lower
        self._upper = upper
        self._stated = _stated_entries(lower, upper)
        _require_small(self._stated)

    def require_possible(self) -> None:
        """Raise an error unless some correlation matrix has the stated entries.

        The program finds the least common diagonal with which the others fit in a positive semidefinite matrix.
        """
        stated = self._stated
        size = len(self._lower)
        off_diagonal = stated.rows != stated.columns
        excludes_zero = np.where(stated.signs, stated.signs * stated.values < 0, stated.values)
        # The basis checks each known block, and can name the moments at fault.
        if self.basis.size and not excludes_zero[off_diagonal].any():
            return  # the identity fits

        # (e_k - e_0)' X (e_k + e_0) is the difference of two diagonal entries.
        identity = np.eye(size)
        vectors = np.hstack([identity, identity - identity[:, :1], identity + identity[:, :1]])
        others = np.arange(1, size)
        entries = Entries(
            np.append(stated.rows[off_diagonal], size + others),
            np.append(stated.columns[off_diagonal], 2 * size + others),
            np.append(stated.values[off_diagonal], np.zeros(size - 1)),
            np.append(stated.signs[off_diagonal], np.zeros(size - 1)),
            vectors,
        )
        found = maximize_trace(-np.outer(identity[0], identity[0]), entries)
        if 1 + found.value < _NEGATIVE:
            blame = found.dual.diagonal()
            raise _impossible(self._labels, blame > 1e-4 * blame.max())

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns that span what the null directions of the known blocks leave."""
        known = self._lower == self._upper
        identity = np.eye(len(known))
        neighbours = [set(np.flatnonzero(row).tolist()) - {vertex} for vertex, row in enumerate(known)]
        cliques = _cliques(neighbours, [], set(range(len(known))), set())
        null_directions = []
        for block in map(np.array, itertools.islice(cliques, MAX_CONSTRAINTS)):
            within_block = _factorize(self._labels, self._lower, block)[1]
            null_directions.append(within_block @ identity[block])
        stacked = np.vstack(null_directions)
        if not len(stacked):
            return identity
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        return directions[np.count_nonzero(singular_values > 1e-6) :].T

    @cached_property
    def entries(self) -> Entries:
        """The constraints on X, without the equalities that the basis makes redundant."""
        from scipy.linalg.lapack import dpstrf

        size = self.basis.shape[1]
        if size == len(self.basis):
            return self._stated
        stated = replace(self._stated, vectors=self.basis.T)
        equalities = np.flatnonzero(stated.signs == 0)
        gram = stated.products(np.eye(size), np.eye(size))[np.ix_(equalities, equalities)]
        _, pivots, rank, _ = dpstrf(gram, tol=1e-10)
        independent = equalities[pivots[:rank] - 1]
        kept = np.sort(np.append(independent, np.flatnonzero(stated.signs)))
        return Entries(stated.rows[kept], stated.columns[kept], stated.values[kept], stated.signs[kept], self.basis.T)

    def largest_variances(self, loadings: Floats) -> Floats:
        """For each column y, an upper bound on y'Cy."""
        return np.array([self.max_trace(column[:, None]).value for column in loadings.T])

    def least_variances(self, loadings: Floats) -> Floats:
        """For each column y, a lower bound on y'Cy."""
        reduced = loadings.T @ self.basis
        least = [-_certified_maximum(-np.outer(y, y), self.entries, len(self.basis)).value for y in reduced]
        return np.maximum(least, 0.0)

    def max_trace(self, loadings: Floats) -> TraceBound:
        """The maximum of tr(Y'CY), by a semidefinite program."""
        reduced = self.basis.T @ loadings
        return _certified_maximum(reduced @ reduced.T, self.entries, len(self.basis))


def _stated_entries(lower: Floats, upper: Floats) -> Entries:
    """The constraints on the upper triangle: the equalities, then the upper limits, and then the lower ones."""
    known = lower == upper
    triangle = np.triu(np.ones(lower.shape, dtype=bool))
    equal = triangle & known
    at_most = triangle & ~known & (upper < 1)
    at_least = triangle & ~known & (lower > -1)
    cells = [np.argwhere(mask) for mask in (equal, at_most, at_least)]
    rows, columns = np.vstack(cells).T
    values = np.concatenate([lower[equal], upper[at_most], lower[at_least]])
    signs = np.repeat([0.0, 1.0, -1.0], list(map(len, cells)))
    return Entries(rows, columns, values, signs)


def _certified_maximum(objective: Floats, entries: Entries, trace: int) -> TraceBound:
    """A proven bound on tr(objective X), over the X with those entries and that trace.

    Any multipliers bound the maximum, once they are charged for what the dual matrix lacks of being semidefinite.
    """
    _require_small(entries)
    scale = abs(float(np.trace(objective)))
    if not scale > 0:
        return TraceBound(0.0)
    found = maximize_trace(objective / scale, entries)
    multipliers = np.where(entries.signs * found.multipliers < 0, 0.0, found.multipliers)
    dual = entries.combine(multipliers, len(objective)) - objective / scale
    shortfall = max(-np.linalg.eigvalsh(dual)[0], 0.0)
    value = float(entries.values @ multipliers + trace * shortfall)
    return TraceBound(scale * value, scale * abs(value - found.value))


def _require_small(entries: Entries) -> None:
    label = "The number of known or bounded covariances that the semidefinite program needs"
    check.whole_number(label, len(entries.values), 0, MAX_CONSTRAINTS)


def _facing_the_others(parts: list[Floats], position: int) -> Floats:
    """One block's whitened loadings in the directions where they meet the others'. No more can add to the trace."""
    part = parts[position]
    if len(part) <= 1:
        return part
    others = np.vstack(parts[:position] + parts[position + 1 :])
    directions, singular_values, _ = np.linalg.svd(part @ others.T, full_matrices=False)
    rank = max(1, np.count_nonzero(singular_values > 1e-13 * singular_values[0]))
    return np.asarray(directions[:, :rank].T @ part)


def _cliques(
    neighbours: list[set[int]], members: list[int], candidates: set[int], tried: set[int]
) -> Iterator[list[int]]:
    """The fully known blocks that no other moment can join, by the method of Bron and Kerbosch."""
    if not candidates and not tried:
        yield members
        return
    pivot = max(candidates | tried, key=lambda vertex: len(neighbours[vertex] & candidates))
    for vertex in sorted(candidates - neighbours[pivot]):
        yield from _cliques(neighbours, [*members, vertex], candidates & neighbours[vertex], tried & neighbours[vertex])
        candidates = candidates - {vertex}
        tried = tried | {vertex}


def _factorize(labels: Labels, matrix: Floats, block: Indices) -> tuple[Floats, Floats]:
    """R with R'R equal to that block of the matrix, and the block's null directions as rows."""
    if len(block) == 1:
        return np.ones((1, 1)), np.empty((0, 1))
    eigenvalues, directions = np.linalg.eigh(matrix[np.ix_(block, block)])
    if eigenvalues[0] < _NEGATIVE:
        raise _impossible(labels, block[np.abs(directions[:, 0]) > 1e-3])
    positive = eigenvalues > _NULL * len(block)
    factor = (directions[:, positive] * np.sqrt(eigenvalues[positive])).T
    return factor, directions[:, ~positive].T


def _impossible(labels: Labels, which: Bools | Indices) -> InputError:
    return InputError(
        f"No covariance matrix has the entries given for {labels.quoted(which)}, since some combination of those "
        "would have a negative variance. If the entries were rounded, give ranges for them."
    )
