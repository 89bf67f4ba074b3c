"""The Gaussian vector autoregression."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.densities.interface import Density, DensityState, FittedDensity, NodeMap
from tiltcore.model import syntax
from tiltcore.model.parser import MAX_SHIFT, parse_expression
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Call, Column, Expression
from tiltcore.numerics.rank import dependent_columns, triangular_factor, triangular_solve

MAX_VARIABLES = 30
MAX_COEFFICIENTS = 5000


@dataclass(frozen=True, init=False)
class VAR(Density):
    """A vector autoregression with normal errors.

    Parameters
    ----------
    variables
        The columns that it describes.
    lags
        How many lags of each variable enter each equation; zero for a regression or an iid sample.
    log
        True to model the logarithm of every variable, or the names of those to take logs of.
        The density is always that of the variables as they are in the data.
    exog
        Further regressors, as columns or expressions. They are dated relative to the variables:
        "x" is of the same period, and "x(-1)" of the one before.
    constant
        Whether each equation has an intercept.
    """

    variables: tuple[str, ...]
    lags: int
    log: tuple[str, ...]
    exog: tuple[str, ...]
    constant: bool

    def __init__(
        self,
        variables: str | Sequence[str],
        lags: int = 1,
        *,
        log: bool | str | Sequence[str] = False,
        exog: str | Sequence[str] | None = None,
        constant: bool = True,
    ) -> None:
        names = check.names("variables", variables)
        check.whole_number("The number of variables", len(names), 1, MAX_VARIABLES)
        logged = names * bool(log) if isinstance(log, bool | np.bool_) else check.names("log", log)
        self.__dict__.update(
            variables=names,
            lags=check.whole_number("lags", lags, 0, MAX_SHIFT),
            log=tuple(check.one_of("variable in log:", name, names) for name in logged),
            exog=check.names("exog", () if exog is None else exog),
            constant=check.flag("constant", constant),
        )
        count = len(names) * (len(names) * self.lags + len(self.exog) + self.constant)
        check.whole_number("The number of coefficients", count, 0, MAX_COEFFICIENTS)
        for text, expression in self._exogenous(0).items():
            if any(column.name in names and column.shift >= 0 for column in syntax.columns_in([expression])):
                raise InputError(f"exog {text!r} uses a variable that the VAR describes. Only its lags can be given.")

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return {text: syntax.shifted(parse_expression(text), date) for text in self.exog}

    def _columns(self, date: int) -> tuple[Column, ...]:
        own = (Column(name, date - lag) for lag in range(self.lags + 1) for name in self.variables)
        return (*own, *syntax.columns_in(self._exogenous(date).values()))

    def _fit(self, sample: Sample, date: int, drawn: Sequence[str]) -> FittedVAR:
        return FittedVAR(self, sample, date, drawn)


class FittedVAR(FittedDensity):
    """The parameters are the coefficients, an equation at a time, then the lower triangle of the covariance."""

    def __init__(self, var: VAR, sample: Sample, date: int, drawn: Sequence[str]) -> None:
        def modelled(lag: int) -> Floats:
            return np.array([_transformed(var, sample, Column(name, date - lag)) for name in var.variables])

        lagged = [str(Column(name, -lag)) for lag in range(1, var.lags + 1) for name in var.variables]
        regressors = ["const"] * var.constant + lagged + list(var.exog)
        exogenous = sample.evaluate_finite("regressor", var._exogenous(date))
        self.y = modelled(0).T
        self.z = np.vstack(
            [np.ones((int(var.constant), len(sample))), *map(modelled, range(1, var.lags + 1)), exogenous]
        ).T
        self.log_jacobian = -self.y[:, [name in var.log for name in var.variables]].sum(axis=1)
        self.lower = np.tril_indices(len(var.variables))
        self.drawn = [var.variables.index(name) for name in drawn]

        coefficients, cov = self._least_squares(var.variables, regressors)
        self.estimate = np.concatenate([coefficients.T.ravel(), cov[self.lower]])
        self.names = (
            *(f"{name}:{regressor}" for name in var.variables for regressor in regressors),
            *(f"cov({var.variables[b]},{var.variables[a]})" for a, b in zip(*self.lower, strict=True)),
        )
        shown = (f"log {name}" if name in var.log else name for name in var.variables)
        given = f", given {', '.join(var.exog)}" if var.exog else ""
        self.description = (
            f"Gaussian VAR({var.lags}) in {', '.join(shown)}{given}{'' if var.constant else ', no constant'}"
        )
        self.node_map = _node_map(var, date, drawn)

    def _least_squares(self, variables: Sequence[str], regressors: list[str]) -> tuple[Floats, Floats]:
        rows, needed = len(self.y), len(regressors) + len(variables) + 1
        if rows < needed:
            raise InputError(f"Too few rows: this VAR needs {needed} and has {rows}. Use fewer lags or variables.")
        if len(set(regressors)) < len(regressors):
            raise IdentificationError("exog repeats the constant or a lag that the VAR already has. Remove it.")
        triangle = triangular_factor(np.hstack([self.z, self.y]))
        if culprits := dependent_columns(triangle, [*regressors, *variables], tolerance=1e-12):
            raise IdentificationError(
                f"The VAR is singular: {check.quoted(culprits)} are constant or exactly related. Remove one of them."
            )
        k = len(regressors)
        self.z_root = triangle[:k, :k]
        return _inverse_triangle(self.z_root.T).T @ triangle[:k, k:], triangle[k:, k:].T @ triangle[k:, k:] / rows

    def at(self, values: Floats) -> VARState | None:
        count, regressors = self.y.shape[1], self.z.shape[1]
        cov = np.empty((count, count))
        cov[self.lower] = cov.T[self.lower] = values[count * regressors :]
        try:
            return VARState(self, values[: count * regressors].reshape(count, regressors).T, cov)
        except np.linalg.LinAlgError:
            return None

    def influence(self) -> Floats:
        state, rows = self._fitted(), len(self.y)
        inverse = _inverse_triangle(self.z_root.T)
        leverage = (self.z @ inverse.T) @ inverse
        spread = state.errors[:, self.lower[0]] * state.errors[:, self.lower[1]] - state.cov[self.lower]
        return np.hstack([_row_products(state.errors, leverage), spread / rows])

    def information(self) -> Floats:
        precision, (a, b) = self._fitted().precision, self.lower
        halves = np.where(a == b, 0.5, 1.0)
        pairs = precision[np.ix_(a, a)] * precision[np.ix_(b, b)] + precision[np.ix_(a, b)] * precision[np.ix_(b, a)]
        result, split = np.zeros((len(self.names),) * 2), len(self.names) - len(a)
        result[:split, :split] = np.kron(precision, self.z.T @ self.z)
        result[split:, split:] = len(self.y) * pairs * np.outer(halves, halves)
        return result

    def _fitted(self) -> VARState:
        state = self.at(self.estimate)
        assert state is not None
        return state


class VARState(DensityState):
    """The inputs are the means of the drawn variables, and the Cholesky factor of their covariance."""

    def __init__(self, var: FittedVAR, coefficients: Floats, cov: Floats) -> None:
        self._var, self.cov = var, cov
        means, root = var.z @ coefficients, _cholesky(cov)
        inverse_root = _inverse_triangle(root)
        self.errors, self.precision = var.y - means, inverse_root.T @ inverse_root
        constant = np.log(root.diagonal()).sum() + len(cov) * math.log(2 * math.pi) / 2
        self.logpdf = var.log_jacobian - constant - np.square(self.errors @ inverse_root.T).sum(axis=1) / 2
        self._drawn_lower = np.tril_indices(len(var.drawn))
        self._root = _cholesky(cov[np.ix_(var.drawn, var.drawn)])
        self.row_inputs, self.scalar_inputs = np.ascontiguousarray(means[:, var.drawn]), self._root[self._drawn_lower]

    @cached_property
    def _own_scores(self) -> tuple[Floats, Floats]:
        """Each row's derivative of logpdf in the means, and in the covariance entries."""
        pull, (a, b) = self.errors @ self.precision, self._var.lower
        return pull, (pull[:, a] * pull[:, b] - self.precision[a, b]) * np.where(a == b, 0.5, 1.0)

    @cached_property
    def _root_slopes(self) -> Floats:
        """The derivative of the scalar inputs in the covariance entries."""
        embedded = np.zeros((len(self._root), len(self.cov)))
        embedded[:, self._var.drawn] = _inverse_triangle(self._root)
        a, b = self._var.lower
        change = np.einsum("ie,je->eij", embedded[:, a], embedded[:, b] * np.where(a == b, 0.5, 1.0))
        # dL = L tril(L^-1 dS L^-T), with the diagonal halved
        change = np.tril(change + change.transpose(0, 2, 1)) * (1 - np.eye(len(self._root)) / 2)
        return (self._root @ change)[:, *self._drawn_lower].T  # type: ignore[no-any-return]

    @cached_property
    def _own_total(self) -> Floats:
        return np.concatenate([(self._own_scores[0].T @ self._var.z).ravel(), self._own_scores[1].sum(axis=0)])

    def scores(self, input_slopes: Floats, by_row: bool) -> Floats:
        drawn, z = self._var.drawn, self._var.z
        of_means, of_root = input_slopes[:, : len(drawn)], input_slopes[:, len(drawn) :]
        if by_row:
            pull = self._own_scores[0].copy()
            pull[:, drawn] += of_means
            return np.hstack([_row_products(pull, z), self._own_scores[1] + of_root @ self._root_slopes])
        total, split = self._own_total.copy(), len(self.cov) * z.shape[1]
        total[:split].reshape(len(self.cov), -1)[drawn] += of_means.T @ z
        total[split:] += np.add.reduce(of_root) @ self._root_slopes
        return total

    def input_scores(self, first: Floats, second: Floats) -> Floats:
        inverse = _inverse_triangle(self._root)
        return np.hstack([first @ inverse, (inverse.T @ second)[:, *self._drawn_lower]])


def _transformed(var: VAR, sample: Sample, column: Column) -> Floats:
    values = sample.columns[column]
    if column.name not in var.log:
        return values
    if (values <= 0).any():
        latest = max(other.shift for other in sample.columns)
        raise InputError(
            f"The VAR takes the log of {column.name!r}, but {Column(column.name, column.shift - latest)} is "
            f"{values[values <= 0][0]:g} at {check.listing(sample.index[values <= 0])}. "
            "Use gross rates (1.02, not 0.02), or name only the positive variables in log=."
        )
    return np.log(values)


def _node_map(var: VAR, date: int, drawn: Sequence[str]) -> NodeMap:
    count = len(drawn)
    shocks, means = syntax.inputs("shock", count), syntax.inputs("mean", count)
    root = syntax.inputs("root", count * (count + 1) // 2)
    outcomes: dict[Column, Expression] = {}
    for a, name in enumerate(drawn):
        value = syntax.add(means[a], *(syntax.multiply(root[a * (a + 1) // 2 + b], shocks[b]) for b in range(a + 1)))
        outcomes[Column(name, date)] = Call("exp", (value,)) if name in var.log else value
    return NodeMap(outcomes, shocks, means, root, var.log)


def _cholesky(cov: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(cov), dtype=float)


def _inverse_triangle(root: Floats) -> Floats:
    return triangular_solve(root, np.eye(len(root)))


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
