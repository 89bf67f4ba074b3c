"""A block of a Gaussian VAR, which is itself normal.

Stack the block's variables in y, and its errors in e. The VAR says y = k + B y + e, where k holds the terms that are
known before the block and B the coefficients on lags inside it. With M = (I - B)^-1, the block has mean M k and
covariance M (I ⊗ Σ) M'.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.blocks import BlockFamily, redated
from tiltcore.data.sample import Sample
from tiltcore.densities.elliptical import cholesky_derivatives, inverse_triangle
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap, NormalForm, Points
from tiltcore.densities.regression import Regression, row_products
from tiltcore.densities.specification import exogenous_terms
from tiltcore.densities.state import DensityState
from tiltcore.densities.var import VARFamily, VARState, normal_node_map
from tiltcore.language import syntax
from tiltcore.language.syntax import Column


def is_linear_and_normal(family: VARFamily) -> bool:
    """Whether the VAR is Gaussian, and its `exog` does not depend on its own variables."""
    if family.student is not None:
        return False
    exogenous = syntax.columns_in(exogenous_terms(family.spec, 0).values())
    return not any(column.name in family.spec.variables for column in exogenous)


class VARBlockFamily(BlockFamily):
    """The normal density of a block. Its inputs are the drawn columns' means, and then their Cholesky factor."""

    one_step: VARFamily
    elliptical = True

    def __init__(self, one_step: VARFamily, periods: int, drawn: Sequence[Column]) -> None:
        super().__init__(one_step, periods)
        self._set_drawn(drawn)

    def drawing_columns(self, columns: Sequence[Column]) -> Family:
        other = copy.copy(self)
        vars(other).pop("node_map", None)
        other._set_drawn(list(dict.fromkeys([*self.drawn, *columns])))
        return other

    def prepare(self, sample: Sample, memory: Floats | None = None) -> list[Regression]:
        return [self.one_step.prepare(redated(sample, step)) for step in range(self.periods)]

    def at(self, values: Floats, data: list[Regression]) -> VARBlockState | None:
        try:
            return VARBlockState(self, values, data)
        except np.linalg.LinAlgError:
            return None

    def normal_form(self, state: VARBlockState, row_values: Floats) -> NormalForm:
        return NormalForm(row_values, state.cholesky[None])

    def draw(
        self, state: VARBlockState, row_values: Floats, points: Points
    ) -> tuple[dict[Column, Floats], Floats | None]:
        return self._draw_elliptical(state, row_values, points), None

    @cached_property
    def node_map(self) -> NodeMap:  # type: ignore[override]
        return normal_node_map(self.drawn, self.positive, student=False)

    def _set_drawn(self, columns: Sequence[Column]) -> None:
        self.drawn = tuple(columns)
        self.shocks = len(columns)
        self.positions = [self.variables.index(column) for column in columns]


class VARBlockState(DensityState):
    """A block of a Gaussian VAR at parameter values, in the notation of this module."""

    def __init__(self, family: VARBlockFamily, values: Floats, data: list[Regression]) -> None:
        self._family = family
        self._steps = [VARState(family.one_step, values, regression) for regression in data]
        self.logpdf = np.sum([step.logpdf for step in self._steps], axis=0)

        self._n_variables = len(family.one_step.variables)
        coefficients = values[: len(family.one_step.coefficient_names)].reshape(self._n_variables, -1)
        self._regressors, means = self._forecasts(coefficients, data)
        self.row_values = np.ascontiguousarray(means[:, family.positions])

        self._responses = self._moving_average(coefficients)
        error_covariance = np.kron(np.eye(family.periods), self._steps[0].errors.cov)
        self._covariance = self._responses @ error_covariance @ self._responses.T
        drawn = np.ix_(family.positions, family.positions)
        self.cholesky: Floats = np.asarray(np.linalg.cholesky(self._covariance[drawn]), dtype=float)
        lower = np.tril_indices(family.shocks)
        self.scalar_values = np.concatenate([self.cholesky[lower], inverse_triangle(self.cholesky)[lower]])

    def scores(self, input_derivatives: Floats | None, by_row: bool) -> Floats:
        """Sum the scores of the dates, and add the other term's through the block's mean and Cholesky factor."""
        scores: Floats = np.sum([step.scores(None, by_row) for step in self._steps], axis=0)
        if input_derivatives is None:
            return scores
        of_means, of_cholesky = np.hsplit(input_derivatives, [self._family.shocks])
        # A change in one date's equation reaches the later means through M.
        of_equations = of_means @ self._responses[self._family.positions]
        coefficients = slice(len(self._family.one_step.coefficient_names))
        for step, regressors in enumerate(self._regressors):
            of_this_date = of_equations[:, self._date(step)]
            if by_row:
                scores[:, coefficients] += row_products(of_this_date, regressors)
            else:
                scores[coefficients] += (of_this_date.T @ regressors).ravel()
        if not by_row:
            of_cholesky = of_cholesky.sum(axis=0)
        return scores + of_cholesky @ self._cholesky_jacobian

    def _date(self, step: int) -> slice:
        """Where one date's variables stand in the block."""
        return slice(step * self._n_variables, (step + 1) * self._n_variables)

    def _lag(self, lag: int) -> slice:
        """Where one lag's variables stand among the regressors."""
        first = self._family.one_step.spec.constant + (lag - 1) * self._n_variables
        return slice(first, first + self._n_variables)

    def _lags_inside(self, step: int) -> range:
        """The lags of that date which fall inside the block."""
        return range(1, min(step, self._family.one_step.spec.lags) + 1)

    def _forecasts(self, coefficients: Floats, data: list[Regression]) -> tuple[list[Floats], Floats]:
        """Each date's regressors with forecasts in place of lags inside the block, and the block's mean."""
        regressors = []
        means: list[Floats] = []
        for step, regression in enumerate(data):
            expected = regression.z.copy()
            for lag in self._lags_inside(step):
                expected[:, self._lag(lag)] = means[step - lag]
            regressors.append(expected)
            means.append(expected @ coefficients.T)
        return regressors, np.hstack(means)

    def _moving_average(self, coefficients: Floats) -> Floats:
        """M, the response of each variable in the block to each error in it."""
        responses = np.eye(len(self._family.variables))
        for step in range(self._family.periods):
            for lag in self._lags_inside(step):
                responses[self._date(step)] += coefficients[:, self._lag(lag)] @ responses[self._date(step - lag)]
        return responses

    @cached_property
    def _cholesky_jacobian(self) -> Floats:
        """The derivative of the lower triangle of `cholesky` in the parameters, (entries, parameters)."""
        size = self._family.shocks
        responses = self._responses[self._family.positions]
        covariances = self._covariance[:, self._family.positions]
        # Each change in the covariance is one of these halves plus its transpose.
        of_coefficients = np.zeros((self._n_variables, self._regressors[0].shape[1], size, size))
        of_errors = np.zeros((self._n_variables, self._n_variables, size, size))
        for step in range(self._family.periods):
            response = responses[:, self._date(step)]
            of_errors += np.einsum("ia,jb->abij", response, response)
            for lag in self._lags_inside(step):
                of_coefficients[:, self._lag(lag)] += np.einsum(
                    "ia,bj->abij", response, covariances[self._date(step - lag)]
                )
        first, second = np.tril_indices(self._n_variables)
        weights = np.where(first == second, 0.5, 1.0)[:, None, None]
        halves = np.concatenate([of_coefficients.reshape(-1, size, size), weights * of_errors[first, second]])
        whitening = inverse_triangle(self.cholesky)
        return cholesky_derivatives(self.cholesky, whitening @ halves @ whitening.T)
