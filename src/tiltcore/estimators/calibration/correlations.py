"""Sets of correlation matrices, and the extremes of tr(Y'CY) over the C in one."""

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
# Eigenvalues of a correlation matrix: below the first it is impossible, and below the second singular.
_NEGATIVE, _NULL = -1e-7, 1e-12


class Bound(NamedTuple):
    """A value that the maximum does not exceed, and how far below it the best matrix found lies."""

    value: float
    gap: float = 0.0


def components(linked: Bools) -> list[Indices]:
    """The connected parts of a graph in which each vertex is linked to itself."""
    names = np.arange(len(linked))
    while not np.array_equal(names, least := np.where(linked, names, len(names)).min(axis=1, initial=len(names))):
        names = least[least]
    return [np.flatnonzero(names == name) for name in np.unique(names)]


def correlation_set(labels: Labels, lower: Floats, upper: Floats) -> Blocks | Pattern:
    known, informative = lower == upper, (lower > -1) | (upper < 1)
    members = components(informative)
    if known.sum() == sum(len(block) ** 2 for block in members):
        return Blocks(members, [_root(labels, lower, block)[0] for block in members])
    return Pattern(labels, lower, upper)


class Blocks:
    """Everything is known within each block, and nothing between them."""

    def __init__(self, members: list[Indices], roots: list[Floats]) -> None:
        self.members, self.roots = members, roots
        self.diagonal = all(len(block) == 1 for block in members)

    def whiten(self, loadings: Floats) -> list[Floats]:
        """Each block's loadings on uncorrelated errors of unit variance."""
        return [root @ loadings[block] for block, root in zip(self.members, self.roots, strict=True)]

    def largest_variances(self, loadings: Floats) -> Floats:
        return np.square(self._spreads(loadings).sum(axis=0))  # type: ignore[no-any-return]

    def least_variances(self, loadings: Floats) -> Floats:
        spreads = self._spreads(loadings)
        return np.square(np.maximum(2 * spreads.max(axis=0) - spreads.sum(axis=0), 0.0))  # type: ignore[no-any-return]

    def max_trace(self, loadings: Floats) -> Bound:
        if loadings.shape[1] == 1:
            return Bound(self.largest_variances(loadings).item())
        parts = self.whiten(loadings)
        within = float(sum(np.vdot(part, part) for part in parts))
        if len(parts) <= 2:
            return Bound(within + 2 * float(np.linalg.norm(parts[0] @ parts[1].T, "nuc")) if parts[1:] else within)
        parts = [_facing(part, parts[:k] + parts[k + 1 :]) if len(part) > 1 else part for k, part in enumerate(parts)]
        stacked, owners = np.vstack(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        rows, columns = np.nonzero(np.triu(owners[:, None] == owners))
        entries = Entries(rows, columns, (rows == columns).astype(float), np.zeros(len(rows)))
        found = _certified(stacked @ stacked.T, entries, len(stacked))
        return found._replace(value=found.value + within - float(np.vdot(stacked, stacked)))

    def _spreads(self, loadings: Floats) -> Floats:
        return (
            np.abs(loadings) if self.diagonal else np.array([np.linalg.norm(x, axis=0) for x in self.whiten(loadings)])
        )


class Pattern:
    """Any known entries, and limits on others.

    An interior-point method needs room. So where known entries make a block singular, the matrices are written
    as basis X basis', without its null directions.
    """

    def __init__(self, labels: Labels, lower: Floats, upper: Floats) -> None:
        self._labels, self._lower, self._upper = labels, lower, upper
        known, upper_half = lower == upper, np.triu(np.ones(lower.shape, dtype=bool))
        kinds = ((known, lower, 0.0), (~known & (upper < 1), upper, 1.0), (~known & (lower > -1), lower, -1.0))
        cells = [np.argwhere(mask & upper_half) for mask, _, _ in kinds]
        rows, columns = np.vstack(cells).T
        values = np.concatenate([limits[mask & upper_half] for mask, limits, _ in kinds])
        self._stated = Entries(rows, columns, values, np.repeat([sign for *_, sign in kinds], list(map(len, cells))))
        _require_small(self._stated)

    def require_possible(self) -> None:
        """Find the least common diagonal with which the other entries fit in a positive semidefinite matrix."""
        stated, size = self._stated, len(self._lower)
        unit, off = np.eye(size), stated.rows != stated.columns
        # The basis checks each known block, and can name the moments at fault.
        if self.basis.size and not np.where(stated.signs, stated.signs * stated.values < 0, stated.values)[off].any():
            return  # the identity fits
        # (e_k - e_0)' X (e_k + e_0) is the difference of two diagonal entries.
        vectors, others = np.hstack([unit, unit - unit[:, :1], unit + unit[:, :1]]), np.arange(1, size)
        entries = Entries(
            np.append(stated.rows[off], size + others),
            np.append(stated.columns[off], 2 * size + others),
            np.append(stated.values[off], np.zeros(size - 1)),
            np.append(stated.signs[off], np.zeros(size - 1)),
            vectors,
        )
        found = maximize_trace(-np.outer(unit[0], unit[0]), entries)
        if 1 + found.value < _NEGATIVE:
            raise _impossible(self._labels, found.dual.diagonal() > 1e-4 * found.dual.diagonal().max())

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns."""
        known, null = self._lower == self._upper, []
        neighbours = [set(np.flatnonzero(row).tolist()) - {k} for k, row in enumerate(known)]
        cliques = _cliques(neighbours, [], set(range(len(known))), set())
        for block in map(np.array, itertools.islice(cliques, MAX_CONSTRAINTS)):
            directions = _root(self._labels, self._lower, block)[1]
            null.append(directions @ np.eye(len(known))[block])
        if not len(stacked := np.vstack(null)):
            return np.eye(len(known))
        _, sizes, directions = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        return directions[np.count_nonzero(sizes > 1e-6) :].T

    @cached_property
    def entries(self) -> Entries:
        """The constraints on X, without the equalities that the basis makes redundant."""
        from scipy.linalg.lapack import dpstrf

        stated, size = replace(self._stated, vectors=self.basis.T), self.basis.shape[1]
        if size == len(self.basis):
            return self._stated
        equal = np.flatnonzero(stated.signs == 0)
        _, order, rank, _ = dpstrf(stated.products(np.eye(size), np.eye(size))[np.ix_(equal, equal)], tol=1e-10)
        kept = np.sort(np.append(equal[order[:rank] - 1], np.flatnonzero(stated.signs)))
        return Entries(stated.rows[kept], stated.columns[kept], stated.values[kept], stated.signs[kept], self.basis.T)

    def largest_variances(self, loadings: Floats) -> Floats:
        return np.array([self.max_trace(column[:, None]).value for column in loadings.T])

    def least_variances(self, loadings: Floats) -> Floats:
        reduced = loadings.T @ self.basis
        return np.maximum([-_certified(-np.outer(y, y), self.entries, len(self.basis)).value for y in reduced], 0.0)

    def max_trace(self, loadings: Floats) -> Bound:
        reduced = self.basis.T @ loadings
        return _certified(reduced @ reduced.T, self.entries, len(self.basis))


def _certified(objective: Floats, entries: Entries, trace: int) -> Bound:
    """Any multipliers bound the maximum, once they are charged for what the dual matrix lacks of being semidefinite."""
    _require_small(entries)
    if not (scale := abs(float(np.trace(objective)))) > 0:
        return Bound(0.0)
    found = maximize_trace(objective / scale, entries)
    multipliers = np.where(entries.signs * found.multipliers < 0, 0.0, found.multipliers)
    lack = -np.linalg.eigvalsh(entries.combine(multipliers, len(objective)) - objective / scale)[0]
    value = float(entries.values @ multipliers + trace * max(lack, 0.0))
    return Bound(scale * value, scale * abs(value - found.value))


def _require_small(entries: Entries) -> None:
    label = "The number of known or bounded covariances that the semidefinite program needs"
    check.whole_number(label, len(entries.values), 0, MAX_CONSTRAINTS)


def _facing(part: Floats, others: list[Floats]) -> Floats:
    """Only the directions in which a block's loadings meet the others' can add to the trace."""
    directions, sizes, _ = np.linalg.svd(part @ np.vstack(others).T, full_matrices=False)
    return directions[:, : max(1, np.count_nonzero(sizes > 1e-13 * sizes[0]))].T @ part  # type: ignore[no-any-return]


def _cliques(neighbours: list[set[int]], members: list[int], open_: set[int], tried: set[int]) -> Iterator[list[int]]:
    """The fully known blocks that no other moment can join, by the method of Bron and Kerbosch."""
    if not open_ and not tried:
        yield members
        return
    pivot = max(open_ | tried, key=lambda k: len(neighbours[k] & open_))
    for k in sorted(open_ - neighbours[pivot]):
        yield from _cliques(neighbours, [*members, k], open_ & neighbours[k], tried & neighbours[k])
        open_, tried = open_ - {k}, tried | {k}


def _root(labels: Labels, matrix: Floats, block: Indices) -> tuple[Floats, Floats]:
    """R with R'R equal to that block of the matrix, and its null directions as rows."""
    if len(block) == 1:
        return np.ones((1, 1)), np.empty((0, 1))
    sizes, directions = np.linalg.eigh(matrix[np.ix_(block, block)])
    if sizes[0] < _NEGATIVE:
        raise _impossible(labels, block[np.abs(directions[:, 0]) > 1e-3])
    kept = sizes > _NULL * len(block)
    return (directions[:, kept] * np.sqrt(sizes[kept])).T, directions[:, ~kept].T


def _impossible(labels: Labels, which: Bools | Indices) -> InputError:
    return InputError(
        f"No covariance matrix has the entries given for {labels.quoted(which)}, since some combination of those "
        "would have a negative variance. If the entries were rounded, give ranges for them."
    )
