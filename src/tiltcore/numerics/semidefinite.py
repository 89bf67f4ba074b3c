"""A dense interior-point method for semidefinite programs that constrain single entries.

General solvers factor a system with a row for each entry of the matrix. Here it has one for each constraint.
The steps are Mehrotra's predictor and corrector, in the direction of Helmberg, Kojima and Monteiro.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Floats, Indices

_AIM, _ACCEPTED, _MAX_ITERATIONS = 1e-9, 1e-6, 80


@dataclass(frozen=True, eq=False)
class Entries:
    """Constraint k is u[rows[k]]' X u[columns[k]] = values[k]; with a sign of +1 it is <=, and with -1 it is >=."""

    rows: Indices
    columns: Indices
    values: Floats
    signs: Floats
    vectors: Floats | None = None  # the u, as columns; by default the unit vectors

    def measure(self, matrix: Floats) -> Floats:
        seen = self._seen(matrix)
        return (seen[self.rows, self.columns] + seen[self.columns, self.rows]) / 2

    def combine(self, weights: Floats, size: int) -> Floats:
        """The adjoint of `measure`."""
        count = size if self.vectors is None else self.vectors.shape[1]
        half = np.bincount(self.rows * count + self.columns, weights / 2, count * count).reshape(count, count)
        whole: Floats = np.add(half, half.T, dtype=float)
        return whole if self.vectors is None else self.vectors @ whole @ self.vectors.T

    def products(self, left: Floats, right: Floats) -> Floats:
        """tr(A_k left A_l right) for the matrices A of every two constraints."""
        p, q, i, j = self._seen(left), self._seen(right), self.rows, self.columns
        if np.array_equal(i, j):
            return (p * q)[i][:, i]
        total = p[i][:, j] * q[j][:, i]
        total = total + total.T
        total += p[i][:, i] * q[j][:, j]
        total += p[j][:, j] * q[i][:, i]
        return total / 4

    def _seen(self, matrix: Floats) -> Floats:
        return matrix if self.vectors is None else self.vectors.T @ matrix @ self.vectors


class Solution(NamedTuple):
    value: float  # of the best matrix found
    multipliers: Floats
    dual: Floats  # their combination of the constraints, less the objective


class _Iterate(NamedTuple):
    primal: Floats
    slack: Floats
    multipliers: Floats
    dual: Floats
    prices: Floats  # of the slacks

    @property
    def complementarity(self) -> float:
        return float(np.vdot(self.primal, self.dual) + self.slack @ self.prices)

    def moved(self, step: _Iterate, forward: float, backward: float) -> _Iterate:
        lengths = (forward, forward, backward, backward, backward)
        return _Iterate(*(part + length * change for part, change, length in zip(self, step, lengths, strict=True)))


def maximize_trace(objective: Floats, entries: Entries) -> Solution:
    """Maximise tr(objective X) over positive semidefinite X. The objective should be of order one."""
    size, bounded = len(objective), np.flatnonzero(entries.signs)
    signs, ones = entries.signs[bounded], np.ones(len(bounded))
    start = np.eye(size) * max(1.0, float(np.linalg.norm(objective, 1)))
    now = _Iterate(np.eye(size), ones, np.zeros(len(entries.values)), start, ones)
    best, least = None, _ACCEPTED
    for _ in range(_MAX_ITERATIONS):
        shortfall, dual = (
            entries.values - entries.measure(now.primal),
            entries.combine(now.multipliers, size) - objective,
        )
        shortfall[bounded] -= signs * now.slack
        excess, overprice = now.dual - dual, now.prices - signs * now.multipliers[bounded]
        value = float(np.vdot(objective, now.primal))
        gap = max(abs(float(entries.values @ now.multipliers) - value), now.complementarity) / max(1.0, abs(value))
        error = max(gap, *(np.abs(miss).max(initial=0.0) for miss in (shortfall, excess, overprice)))
        if error < least:
            best, least = Solution(value, now.multipliers, dual), error
        if error < _AIM or not math.isfinite(error) or (best is not None and error > 100 * least):
            break
        try:
            now = _advance(now, entries, shortfall, excess, overprice)
        except np.linalg.LinAlgError:
            break
    if best is None:
        raise ConvergenceError(
            "The semidefinite program did not converge, so there is no result. This happens when the known "
            "correlations leave almost no room for the others; state fewer of them, or give bounds instead."
        )
    return best


def _advance(now: _Iterate, entries: Entries, shortfall: Floats, excess: Floats, overprice: Floats) -> _Iterate:
    size, bounded = len(now.primal), np.flatnonzero(entries.signs)
    signs, ratio = entries.signs[bounded], now.slack / now.prices
    primal_root, dual_root = _inverse_root(now.primal), _inverse_root(now.dual)
    inverse = dual_root.T @ dual_root
    system = entries.products(now.primal, inverse)
    system[bounded, bounded] += ratio
    solve, carried = _solver(system), now.primal @ excess @ inverse

    def direction(matrix_aim: Floats, slack_aim: Floats) -> tuple[_Iterate, float, float]:
        right = entries.measure(matrix_aim + carried) - shortfall
        right[bounded] += signs * (slack_aim + ratio * overprice)
        multipliers = solve(right)
        dual, prices = entries.combine(multipliers, size) - excess, signs * multipliers[bounded] - overprice
        primal = matrix_aim - now.primal @ dual @ inverse
        step = _Iterate((primal + primal.T) / 2, slack_aim - ratio * prices, multipliers, dual, prices)
        forward = _reach(primal_root, step.primal, step.slack / now.slack)
        return step, forward, _reach(dual_root, dual, prices / now.prices)

    guess, forward, backward = direction(-now.primal, -now.slack)
    left = now.moved(guess, min(1.0, forward), min(1.0, backward)).complementarity / now.complementarity
    shortest = min(1.0, forward, backward)
    target = max(left, 0.0) ** max(1.0, 3 * shortest**2) * now.complementarity / (size + len(bounded))
    step, forward, backward = direction(
        target * inverse - now.primal - guess.primal @ guess.dual @ inverse,
        (target - guess.slack * guess.prices) / now.prices - now.slack,
    )
    caution = 0.9 + 0.09 * min(1.0, forward, backward)
    return now.moved(step, min(1.0, caution * forward), min(1.0, caution * backward))


def _inverse_root(matrix: Floats) -> Floats:
    from scipy.linalg.lapack import dtrtri

    return np.asarray(dtrtri(np.linalg.cholesky(matrix), lower=1)[0])


def _solver(system: Floats) -> Callable[[Floats], Floats]:
    """Near a degenerate solution the system is singular to rounding, so it is shifted until it factors."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    diagonal = system.diagonal().copy()
    for shift in (0.0, 1e-14, 1e-12, 1e-10):
        np.fill_diagonal(system, diagonal * (1 + shift))
        factor, failed = dpotrf(system, lower=1)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError
    return lambda right: dpotrs(factor, right, lower=1)[0]


def _reach(inverse_root: Floats, change: Floats, shares: Floats) -> float:
    """The longest step that keeps a matrix, and positive numbers that change by those shares, in their cones."""
    from scipy.linalg import eigvalsh

    lowest = eigvalsh(inverse_root @ change @ inverse_root.T, subset_by_index=(0, 0), check_finite=False)[0]
    return -1 / min(float(lowest), float(shares.min(initial=0.0)), -1e-12)
