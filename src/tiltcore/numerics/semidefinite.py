"""A dense interior-point method for semidefinite programs that constrain single entries.

General solvers factor a system with a row for each entry of the matrix. Here it has one for each constraint.
The steps are Mehrotra's predictor and corrector, in the direction of Helmberg, Kojima and Monteiro.

The primal problem is to maximise tr(C X) over positive semidefinite X, subject to tr(A_k X) + sign_k s_k = b_k with
slacks s_k >= 0. The dual is to minimise b'y, where Z = sum_k y_k A_k - C is positive semidefinite and the price of
each slack, sign_k y_k, is at least zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore._errors import ConvergenceError
from tiltcore._types import Floats, Indices

# The error at which the search stops, and the largest that it may return.
_AIM = 1e-9
_ACCEPTED = 1e-6
_MAX_ITERATIONS = 80


@dataclass(frozen=True, eq=False)
class Entries:
    """Constraint k is u[rows[k]]' X u[columns[k]] = values[k]; with a sign of +1 it is <=, and with -1 it is >=."""

    rows: Indices
    columns: Indices
    values: Floats
    signs: Floats
    vectors: Floats | None = None  # the u, as columns; by default the unit vectors

    def measure(self, matrix: Floats) -> Floats:
        """Return tr(A_k matrix) for each constraint."""
        entries = self._between_vectors(matrix)
        return (entries[self.rows, self.columns] + entries[self.columns, self.rows]) / 2

    def combine(self, weights: Floats, size: int) -> Floats:
        """Return the sum of weights[k] A_k, (size, size), which is the adjoint of `measure`."""
        count = size if self.vectors is None else self.vectors.shape[1]
        half = np.bincount(self.rows * count + self.columns, weights / 2, count * count).reshape(count, count)
        whole: Floats = np.add(half, half.T, dtype=float)
        if self.vectors is None:
            return whole
        return self.vectors @ whole @ self.vectors.T

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return tr(A_k left A_l right) for every two constraints."""
        left = self._between_vectors(left)
        right = self._between_vectors(right)
        rows = self.rows
        columns = self.columns
        if np.array_equal(rows, columns):
            return (left * right)[rows][:, rows]
        total = left[rows][:, columns] * right[columns][:, rows]
        total = total + total.T
        total += left[rows][:, rows] * right[columns][:, columns]
        total += left[columns][:, columns] * right[rows][:, rows]
        return total / 4

    def _between_vectors(self, matrix: Floats) -> Floats:
        """Return u_i' matrix u_j for every two of the vectors."""
        if self.vectors is None:
            return matrix
        return self.vectors.T @ matrix @ self.vectors


class TraceMaximum(NamedTuple):
    """The maximum of tr(C X), the multipliers y of the constraints, and the dual matrix sum_k y_k A_k - C."""

    value: float
    multipliers: Floats
    dual: Floats


class _Iterate(NamedTuple):
    """A point (X, s, y, Z, prices) inside the cones, or a change in one."""

    primal: Floats
    slack: Floats
    multipliers: Floats
    dual: Floats
    prices: Floats

    @property
    def complementarity(self) -> float:
        """tr(X Z) + s'prices, which is zero at the solution."""
        return float(np.vdot(self.primal, self.dual) + self.slack @ self.prices)

    def moved(self, step: _Iterate, primal_length: float, dual_length: float) -> _Iterate:
        """Return this point moved along a step, whose primal and dual parts have lengths of their own."""
        return _Iterate(
            self.primal + primal_length * step.primal,
            self.slack + primal_length * step.slack,
            self.multipliers + dual_length * step.multipliers,
            self.dual + dual_length * step.dual,
            self.prices + dual_length * step.prices,
        )


class _Infeasibility(NamedTuple):
    """How far an iterate misses the constraints, the definition of Z, and the definition of the prices."""

    constraints: Floats
    dual: Floats
    prices: Floats


def maximize_trace(objective: Floats, entries: Entries) -> TraceMaximum:
    """Maximise tr(objective X) over positive semidefinite X. The objective should be of order one."""
    size = len(objective)
    inequalities = np.flatnonzero(entries.signs)
    signs = entries.signs[inequalities]
    ones = np.ones(len(inequalities))
    first_dual = np.eye(size) * max(1.0, float(np.linalg.norm(objective, 1)))
    iterate = _Iterate(np.eye(size), ones, np.zeros(len(entries.values)), first_dual, ones)

    best = None
    least_error = _ACCEPTED
    for _ in range(_MAX_ITERATIONS):
        shortfall = entries.values - entries.measure(iterate.primal)
        shortfall[inequalities] -= signs * iterate.slack
        implied_dual = entries.combine(iterate.multipliers, size) - objective
        implied_prices = signs * iterate.multipliers[inequalities]
        infeasibility = _Infeasibility(shortfall, iterate.dual - implied_dual, iterate.prices - implied_prices)

        value = float(np.vdot(objective, iterate.primal))
        dual_value = float(entries.values @ iterate.multipliers)
        gap = max(abs(dual_value - value), iterate.complementarity) / max(1.0, abs(value))
        error = max(gap, *(np.abs(part).max(initial=0.0) for part in infeasibility))
        if error < least_error:
            best = TraceMaximum(value, iterate.multipliers, implied_dual)
            least_error = error
        diverging = best is not None and error > 100 * least_error
        if error < _AIM or not math.isfinite(error) or diverging:
            break
        try:
            iterate = _advance(iterate, entries, infeasibility)
        except np.linalg.LinAlgError:
            break
    if best is None:
        raise ConvergenceError(
            "The semidefinite program did not converge, so there is no result. This happens when the known "
            "correlations leave almost no room for the others; state fewer of them, or give bounds instead."
        )
    return best


class _NewtonSystem:
    """The optimality conditions, linearised at one iterate and factored once for the predictor and the corrector."""

    def __init__(self, iterate: _Iterate, entries: Entries, infeasibility: _Infeasibility) -> None:
        self._iterate = iterate
        self._entries = entries
        self._infeasibility = infeasibility
        self._inequalities = np.flatnonzero(entries.signs)
        self._signs = entries.signs[self._inequalities]
        self._slack_per_price = iterate.slack / iterate.prices
        self._primal_whitening = _inverse_cholesky(iterate.primal)
        self._dual_whitening = _inverse_cholesky(iterate.dual)
        self.dual_inverse = self._dual_whitening.T @ self._dual_whitening

        schur_complement = entries.products(iterate.primal, self.dual_inverse)
        schur_complement[self._inequalities, self._inequalities] += self._slack_per_price
        self._solve = _solver(schur_complement)
        self._dual_correction = iterate.primal @ infeasibility.dual @ self.dual_inverse

    def direction(self, matrix_aim: Floats, slack_aim: Floats) -> tuple[_Iterate, float, float]:
        """Return a step, and the longest primal and dual lengths that stay in the cones.

        The step solves dX + X dZ Z^-1 = matrix_aim and ds + s dprices / prices = slack_aim, and removes the
        infeasibility.
        """
        iterate = self._iterate
        infeasibility = self._infeasibility
        right_side = self._entries.measure(matrix_aim + self._dual_correction) - infeasibility.constraints
        right_side[self._inequalities] += self._signs * (slack_aim + self._slack_per_price * infeasibility.prices)

        multipliers = self._solve(right_side)
        dual = self._entries.combine(multipliers, len(iterate.primal)) - infeasibility.dual
        prices = self._signs * multipliers[self._inequalities] - infeasibility.prices
        primal = matrix_aim - iterate.primal @ dual @ self.dual_inverse
        slack = slack_aim - self._slack_per_price * prices
        step = _Iterate((primal + primal.T) / 2, slack, multipliers, dual, prices)

        primal_length = _longest_step(self._primal_whitening, step.primal, slack / iterate.slack)
        dual_length = _longest_step(self._dual_whitening, dual, prices / iterate.prices)
        return step, primal_length, dual_length


def _advance(iterate: _Iterate, entries: Entries, infeasibility: _Infeasibility) -> _Iterate:
    """Take one step of Mehrotra's method."""
    system = _NewtonSystem(iterate, entries, infeasibility)

    # The predictor aims at zero complementarity. How near it gets sets the corrector's target.
    predictor, primal_length, dual_length = system.direction(-iterate.primal, -iterate.slack)
    predicted = iterate.moved(predictor, min(1.0, primal_length), min(1.0, dual_length))
    share_left = predicted.complementarity / iterate.complementarity
    shortest = min(1.0, primal_length, dual_length)
    centring = max(share_left, 0.0) ** max(1.0, 3 * shortest**2)
    target = centring * iterate.complementarity / (len(iterate.primal) + len(iterate.slack))

    second_order = predictor.primal @ predictor.dual @ system.dual_inverse
    matrix_aim = target * system.dual_inverse - iterate.primal - second_order
    slack_aim = (target - predictor.slack * predictor.prices) / iterate.prices - iterate.slack
    step, primal_length, dual_length = system.direction(matrix_aim, slack_aim)

    # The step stops short of the edge of the cones.
    caution = 0.9 + 0.09 * min(1.0, primal_length, dual_length)
    return iterate.moved(step, min(1.0, caution * primal_length), min(1.0, caution * dual_length))


def _inverse_cholesky(matrix: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor."""
    from scipy.linalg.lapack import dtrtri

    return np.asarray(dtrtri(np.linalg.cholesky(matrix), lower=1)[0])


def _solver(system: Floats) -> Callable[[Floats], Floats]:
    """Return a function that solves a positive definite system, which is overwritten.

    Near a degenerate solution the system is singular to rounding, so it is shifted until it factors.
    """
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


def _longest_step(whitening: Floats, change: Floats, relative_changes: Floats) -> float:
    """Return the longest step that keeps a matrix positive semidefinite, and some numbers positive.

    `whitening` is the inverse Cholesky factor of the matrix. A unit step adds `change` to the matrix, and changes the
    numbers by those shares of themselves.
    """
    from scipy.linalg import eigvalsh

    lowest = eigvalsh(whitening @ change @ whitening.T, subset_by_index=(0, 0), check_finite=False)[0]
    return -1 / min(float(lowest), float(relative_changes.min(initial=0.0)), -1e-12)
