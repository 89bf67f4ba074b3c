"""Correlated normal or Student-t errors: their density on data, and their form at the nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tiltcore._types import Floats
from tiltcore.densities.student import Student
from tiltcore.language import syntax
from tiltcore.language.syntax import Expression, Input, Number, add, multiply, negate, reciprocal
from tiltcore.numerics.rank import triangular_solve


class Errors:
    """The errors of each row under one covariance. Raises LinAlgError if that is not positive definite.

    Its parameters are the lower triangle of the covariance, then any degrees of freedom. Its inputs are
    the Cholesky factor for the drawn variables, then a change in the degrees of freedom.
    """

    def __init__(self, errors: Floats, parameters: Floats, drawn: Sequence[int], student: Student | None) -> None:
        count = errors.shape[1]
        self.errors, self._drawn, self._student = errors, drawn, student
        self._lower, self._drawn_lower = np.tril_indices(count), np.tril_indices(len(drawn))
        self.cov = np.empty((count, count))
        self.cov[self._lower] = self.cov.T[self._lower] = parameters[: len(self._lower[0])]
        root = _cholesky(self.cov)
        inverse_root = inverse_triangle(root)
        self.precision = inverse_root.T @ inverse_root
        self._whitener = inverse_root.T
        self._log_determinant = np.log(root.diagonal()).sum()
        self.df = float(parameters[-1])
        self.root = _cholesky(self.cov[np.ix_(drawn, drawn)])
        self._inverse_root = inverse_triangle(self.root)
        self.inputs = np.append(self.root[self._drawn_lower], [0.0] * bool(student))
        self.constants = self._inverse_root[self._drawn_lower]

    @cached_property
    def logpdf(self) -> Floats:
        count = len(self.cov)
        if self._student:
            standard = self._student.logpdf(self._squares, count, self.df)
        else:
            standard = -(self._squares + count * math.log(2 * math.pi)) / 2
        logpdf: Floats = standard - self._log_determinant
        return logpdf

    @cached_property
    def _squares(self) -> Floats:
        squares: Floats = np.square(self.errors @ self._whitener).sum(axis=1)
        return squares

    @cached_property
    def pull(self) -> Floats:
        """Minus the derivative of logpdf in the errors."""
        pull: Floats = self.errors @ self.precision
        if self._student:
            pull *= self._student.precision(self._squares, len(self.cov), self.df)[:, None]
        return pull

    @cached_property
    def own_scores(self) -> Floats:
        """Each row's derivative of logpdf in the parameters."""
        a, b = self._lower
        products = self.pull[:, a] * (self.errors @ self.precision)[:, b]
        scores: Floats = (products - self.precision[a, b]) * np.where(a == b, 0.5, 1.0)
        if self._student:
            return np.column_stack([scores, self._student.df_score(self._squares, len(self.cov), self.df)])
        return scores

    @cached_property
    def input_jacobian(self) -> Floats:
        """The derivative of the inputs in the parameters."""
        embedded = np.zeros((len(self.root), len(self.cov)))
        embedded[:, self._drawn] = self._inverse_root
        a, b = self._lower
        change = np.einsum("ie,je->eij", embedded[:, a], embedded[:, b] * np.where(a == b, 0.5, 1.0))
        jacobian = cholesky_slopes(self.root, change)
        if self._student:
            jacobian = np.pad(jacobian, (0, 1))
            jacobian[-1, -1] = 1.0
        return jacobian

    def tables(self, extra: Floats) -> Sequence[Floats]:
        return self._student.scales(extra[0], self.df) if self._student else ()


class ErrorTerms:
    """`Errors` at the nodes, as expressions. `tag` keeps the inputs of several apart.

    If the root varies `by_row`, its inverse is worked out from it. `leaning` is the slope of a log weight on the
    shocks' normal density.
    """

    def __init__(
        self, count: int, student: bool, tag: str = "", by_row: bool = False, leaning: Sequence[Expression] = ()
    ) -> None:
        self.shocks = shocks = syntax.inputs("shock", count)
        pairs = [(a, b) for a in range(count) for b in range(a + 1)]
        root = dict(zip(pairs, syntax.inputs(f"root{tag}", len(pairs)), strict=True))
        self.inputs, self.constants = tuple(root.values()), syntax.inputs(f"inverse{tag}", len(pairs) * (not by_row))
        inverse: dict[tuple[int, int], Expression] = dict(zip(pairs, self.constants, strict=False))
        for a, b in pairs if by_row else ():
            before = [multiply(Number(-1.0), root[a, k], inverse[k, b]) for k in range(b, a)]
            inverse[a, b] = multiply(add(*before or [Number(1.0)]), reciprocal(root[a, a]))
        slopes = list(map(add, shocks, map(negate, leaning))) or list(shocks)
        self.tables: tuple[Input, ...] = ()
        self.errors = [add(*(multiply(root[a, b], shocks[b]) for b in range(a + 1))) for a in range(count)]
        self.pulls = [add(*(multiply(inverse[b, a], slopes[b]) for b in range(a, count))) for a in range(count)]
        self.scores: list[Expression] = [
            add(multiply(self.pulls[a], shocks[b]), *[negate(inverse[a, a])] * (a == b)) for a, b in pairs
        ]
        if student:
            change, self.tables = Input("df"), syntax.inputs("scale", 2)
            (scale, slope), self.inputs = self.tables, (*self.inputs, change)
            self.errors = [multiply(add(scale, multiply(change, slope)), error) for error in self.errors]
            self.pulls = [multiply(reciprocal(scale), pull) for pull in self.pulls]
            excess = add(*(multiply(shock, shock) for shock in shocks), Number(-float(count)))
            self.scores.append(multiply(excess, slope, reciprocal(scale)))


def cholesky_slopes(root: Floats, halves: Floats) -> Floats:
    """The derivative of the lower triangle of a Cholesky factor L in each parameter, (entries, parameters).

    For each parameter, L^-1 dS L^-T is its matrix in `halves` plus the transpose. Then dL is L times the lower
    triangle of that sum, with the diagonal halved.
    """
    change = np.tril(halves + halves.transpose(0, 2, 1)) * (1 - np.eye(len(root)) / 2)
    slopes: Floats = (root @ change)[:, *np.tril_indices(len(root))].T
    return slopes


def lower_triangles(entries: Floats, size: int) -> Floats:
    """Lower triangular matrices, (rows, size, size), from their entries taken row by row."""
    matrices = np.zeros((len(entries), size, size))
    matrices[:, *np.tril_indices(size)] = entries
    return matrices


def inverse_triangle(root: Floats) -> Floats:
    return triangular_solve(root, np.eye(len(root)))


def _cholesky(cov: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(cov), dtype=float)
