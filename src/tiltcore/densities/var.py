"""The vector autoregression, with normal or Student-t errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.blueprint import blueprint
from tiltcore.densities.elliptical import Errors, ErrorTerms, inverse_triangle
from tiltcore.densities.family import ClosedForm
from tiltcore.densities.nodes import NodeMap, NormalForm
from tiltcore.densities.regression import (
    Autoregression,
    ErrorKind,
    Names,
    Regression,
    RegressionFamily,
    in_levels,
    row_products,
)
from tiltcore.densities.state import DensityState
from tiltcore.densities.student import DF_BOUNDS, DF_NAME, DF_START
from tiltcore.evaluation.paths import Paths
from tiltcore.language import syntax
from tiltcore.language.syntax import Column
from tiltcore.numerics.rank import triangular_factor

_MAX_COMPILED = 500


class VAR(Autoregression):
    """A vector autoregression.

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
    errors
        "normal", or "t" for Student's t with estimated degrees of freedom.
    max_scale
        Student-t errors are normal ones times a random scale. Unless that is capped, no tilt of an unbounded
        moment exists, so a base for tilting caps it at 5 by default. `math.inf` gives the exact t.
    """

    def __init__(
        self,
        variables: Names,
        lags: int = 1,
        *,
        log: bool | Names = False,
        exog: Names | None = None,
        constant: bool = True,
        errors: ErrorKind = "normal",
        max_scale: float | None = None,
    ) -> None:
        self._state(variables, lags, log, exog, constant, errors, max_scale)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> VARFamily:
        return VARFamily(self, date, drawn)


class VARFamily(RegressionFamily):
    """After the coefficients come the lower triangle of the covariance, and any degrees of freedom."""

    elliptical = True

    def __init__(self, spec: Autoregression, date: int, drawn: Sequence[str]) -> None:
        super().__init__(spec, date, drawn)
        self.names = (*self.coefficient_names, *self.pair_names("cov", True), *[DF_NAME] * bool(self.student))
        self.description, self.solved = self.describe(f"VAR({spec.lags})"), not self.student

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = super().bounds()
        if self.student:
            lower[-1], upper[-1] = DF_BOUNDS
        return lower, upper

    def start(self, data: Regression) -> Floats:
        coefficients, cov = self.least_squares(data)
        return np.concatenate([coefficients.T.ravel(), cov[np.tril_indices(len(cov))], [DF_START] * bool(self.student)])

    def at(self, values: Floats, data: Regression) -> VARState | None:
        try:
            return VARState(self, values, data)
        except np.linalg.LinAlgError:
            return None

    def mean_scores(self, values: Floats, paths: Paths) -> Floats | None:
        if (self.student and math.isfinite(self.student.max_scale)) or len(self.names) > _MAX_COMPILED:
            return None
        plan, count = blueprint(self.spec), len(self.variables)
        constant = self.student.constant(count, values[-1]) if self.student else (0.0, 0.0)
        unused = np.zeros(len(plan.pairs) + 2 * len(plan.series))
        return plan.recursion.mean_scores(np.concatenate([values, unused, constant]), paths)

    def closed_form(self, state: VARState) -> ClosedForm:
        z, errors, cov, precision = state.z, state.errors.errors, state.errors.cov, state.errors.precision
        a, b = np.tril_indices(len(cov))
        inverse = inverse_triangle(triangular_factor(z).T) if z.size else np.empty((0, 0))
        spread = (errors[:, a] * errors[:, b] - cov[a, b]) / len(z)
        halves = np.where(a == b, 0.5, 1.0)
        pairs = precision[np.ix_(a, a)] * precision[np.ix_(b, b)] + precision[np.ix_(a, b)] * precision[np.ix_(b, a)]
        information, split = np.zeros((len(self.names),) * 2), len(self.coefficient_names)
        information[:split, :split] = np.kron(precision, z.T @ z)
        information[split:, split:] = len(z) * pairs * np.outer(halves, halves)
        return ClosedForm(np.hstack([row_products(errors, (z @ inverse.T) @ inverse), spread]), information)

    def normal_form(self, state: VARState, row_values: Floats) -> NormalForm:
        return NormalForm(row_values, state.errors.root[None], self.student, state.errors.df)

    def _node_map(self) -> NodeMap:
        return normal_node_map(self.drawn, self.positive, bool(self.student))


def normal_node_map(drawn: Sequence[Column], positive: Sequence[str], student: bool) -> NodeMap:
    """The drawn columns, or their logs, as a mean that varies by row plus errors with a constant covariance."""
    terms = ErrorTerms(len(drawn), student)
    means = syntax.inputs("mean", len(drawn))
    return NodeMap(
        in_levels(drawn, positive, list(map(syntax.add, means, terms.errors))),
        terms.shocks,
        (*terms.pulls, *terms.scores),
        row_inputs=means,
        scalar_inputs=terms.inputs,
        scalar_constants=terms.constants,
        tables=terms.tables,
    )


class VARState(DensityState):
    """The row inputs are the means of the drawn variables."""

    def __init__(self, family: RegressionFamily, values: Floats, data: Regression) -> None:
        self._drawn, self.z, means = family.positions, data.z, family.means(values, data)
        self.errors = Errors(data.y - means, values[len(family.coefficient_names) :], self._drawn, family.student)
        self._log_jacobian = data.log_jacobian
        self.row_values = np.ascontiguousarray(means[:, self._drawn])
        self.scalar_values = np.concatenate([self.errors.inputs, self.errors.constants])

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        return self.errors.logpdf + self._log_jacobian

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return self.errors.tables(extra)

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        if by_row:
            return self.weighted_scores(1.0, input_slopes)
        total, drawn = self._own_total.copy(), self._drawn
        if input_slopes is not None:
            count, regressors = len(self.errors.cov), self.z.shape[1]
            total[: count * regressors].reshape(count, regressors)[drawn] += input_slopes[:, : len(drawn)].T @ self.z
            total[count * regressors :] += np.add.reduce(input_slopes[:, len(drawn) :]) @ self.errors.input_jacobian
        return total

    def weighted_scores(self, weights: Floats | float, input_slopes: Floats | None) -> Floats:
        """As `scores` by row, with the part from logpdf times a column of weights."""
        pull, rest = weights * self.errors.pull, weights * self.errors.own_scores
        if input_slopes is not None:
            pull[:, self._drawn] += input_slopes[:, : len(self._drawn)]
            rest += input_slopes[:, len(self._drawn) :] @ self.errors.input_jacobian
        return np.hstack([row_products(pull, self.z), rest])

    @cached_property
    def _own_total(self) -> Floats:
        return np.concatenate([(self.errors.pull.T @ self.z).ravel(), self.errors.own_scores.sum(axis=0)])
