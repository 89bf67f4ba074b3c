"""The conditional mean that VARs, mixtures and GARCH share: y = B'z + e, where z holds lags and `exog`."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import Autoregression
from tiltcore.densities.elliptical import inverse_triangle, lower_pairs
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap
from tiltcore.densities.student import DEFAULT_MAX_SCALE, Student
from tiltcore.language.syntax import Call, Column, Expression
from tiltcore.numerics.rank import dependent_columns, triangular_factor


class Regression(NamedTuple):
    """The data of a multivariate regression."""

    y: Floats  # the variables as modelled, so in logs where the user asked for that, (rows, variables)
    z: Floats  # the constant, the lags and the exogenous terms, (rows, regressors)
    log_jacobian: Floats  # what turns the log density of y into that of the variables in the data, (rows,)


class RegressionFamily(Family):
    """A family with a linear conditional mean. Its parameters begin with the coefficients, an equation at a time.

    Attributes
    ----------
    spec
        What the user stated.
    regressors, coefficient_names
        The names of the columns of z, and of the entries of B.
    positions
        Where each drawn variable is among all the variables.
    """

    def __init__(self, spec: Autoregression, date: int, drawn: Sequence[str]) -> None:
        self.spec = spec
        self._date = date
        self.positive = spec.log
        self.variables = tuple(Column(name, date) for name in spec.variables)
        self.regressors = _regressor_names(spec)
        self.coefficient_names = tuple(f"{name}:{z}" for name in spec.variables for z in self.regressors)
        if spec.errors == "t":
            self.student = Student(spec.max_scale or DEFAULT_MAX_SCALE)
            self.extra_shocks = 1
            self.random_scale = True
        self._set_drawn(drawn)

    def drawing(self, names: Sequence[str]) -> Family:
        """Return a copy that draws those variables after the ones that this draws."""
        already_drawn = [column.name for column in self.drawn]
        other = copy.copy(self)
        other._set_drawn(list(dict.fromkeys([*already_drawn, *names])))
        return other

    def prepare(self, sample: Sample, memory: Floats | None = None) -> Any:
        """Return the sample as a `Regression`."""
        spec = self.spec
        exogenous = sample.evaluate_finite("regressor", spec._exogenous(self._date))
        y = self._modelled(sample, lag=0).T
        constant = np.ones((int(spec.constant), len(sample)))
        lags = [self._modelled(sample, lag) for lag in range(1, spec.lags + 1)]
        z = np.vstack([constant, *lags, exogenous]).T
        is_logged = [name in spec.log for name in spec.variables]
        return Regression(y, z, log_jacobian=-y[:, is_logged].sum(axis=1))

    def least_squares(self, data: Regression) -> tuple[Floats, Floats]:
        """Return the coefficients, (regressors, variables), and the covariance of the errors.

        In the QR factorisation of [z y], the coefficients are R₁₁⁻¹ R₁₂ and the errors' cross products are R₂₂'R₂₂.
        """
        n_rows, n_regressors = data.z.shape
        variables = self.spec.variables
        needed = n_regressors + len(variables) + 1
        if n_rows < needed:
            raise InputError(f"Too few rows: this VAR needs {needed} and has {n_rows}. Use fewer lags or variables.")
        triangle = triangular_factor(np.hstack([data.z, data.y]))
        collinear = dependent_columns(triangle, [*self.regressors, *variables], tolerance=1e-12)
        if collinear:
            raise IdentificationError(
                f"The VAR is singular: {check.quoted(collinear)} are constant or exactly related. Remove one of them."
            )
        r11 = triangle[:n_regressors, :n_regressors]
        r12 = triangle[:n_regressors, n_regressors:]
        r22 = triangle[n_regressors:, n_regressors:]
        return inverse_triangle(r11.T).T @ r12, r22.T @ r22 / n_rows

    def means(self, values: Floats, data: Regression) -> Floats:
        """Return the conditional means at those parameter values, (rows, variables)."""
        n_variables = data.y.shape[1]
        coefficients = values[: len(self.coefficient_names)].reshape(n_variables, -1)
        return data.z @ coefficients.T

    def covariance_names(self) -> tuple[str, ...]:
        """Return the names of the entries in the lower triangle of the errors' covariance."""
        names = self.spec.variables
        return tuple(f"cov({names[j]},{names[i]})" for i, j in lower_pairs(len(names)))

    def student_constant(self, values: Floats) -> tuple[float, float]:
        """Return the log of the t's normalising constant and its derivative in df, or zeros for normal errors."""
        if self.student is None:
            return 0.0, 0.0
        return self.student.constant(len(self.variables), df=values[-1])

    def describe(self, kind: str) -> str:
        """Describe a model of that kind in words, as in "Gaussian VAR(1) in log c, R, given x"."""
        spec = self.spec
        if spec._shape.degree:
            errors = "SNP"
        elif self.student:
            errors = "Student-t"
        else:
            errors = "Gaussian"
        modelled = [f"log {name}" if name in spec.log else name for name in spec.variables]
        text = f"{errors} {kind} in {', '.join(modelled)}"
        if spec.exog:
            text += f", given {', '.join(spec.exog)}"
        if not spec.constant:
            text += ", no constant"
        if self.student:
            text += self.student.describe()
        return text

    def outcomes(self, modelled: Sequence[Expression]) -> dict[Column, Expression]:
        """Return the drawn variables as they are in the data, from their values as modelled."""
        return in_levels(self.drawn, self.positive, modelled)

    def _modelled(self, sample: Sample, lag: int) -> Floats:
        """Return the variables at that lag, in logs where the user asked for that, (variables, rows)."""
        series = []
        for name in self.spec.variables:
            column = Column(name, self._date - lag)
            if name in self.spec.log:
                series.append(logarithm(sample, column))
            else:
                series.append(sample.columns[column])
        return np.array(series)

    def _set_drawn(self, names: Sequence[str]) -> None:
        """Give nodes to those variables, with one shock for each."""
        self.drawn = tuple(Column(name, self._date) for name in names)
        self.shocks = len(names)
        self.positions = [self.spec.variables.index(name) for name in names]
        self.node_map = self._node_map()

    @abstractmethod
    def _node_map(self) -> NodeMap:
        """Return the drawn variables as expressions in the shocks."""


def _regressor_names(spec: Autoregression) -> list[str]:
    """Return the names of the constant, the lags and the exogenous terms, which must all differ."""
    names = ["const"] if spec.constant else []
    names += [str(Column(name, -lag)) for lag in range(1, spec.lags + 1) for name in spec.variables]
    names += spec.exog
    if len(set(names)) < len(names):
        raise IdentificationError("exog repeats the constant or a lag that the base already has. Remove it.")
    return names


def in_levels(
    columns: Sequence[Column], positive: Sequence[str], modelled: Sequence[Expression]
) -> dict[Column, Expression]:
    """Return each column as it is in the data, from its value as modelled, which is a log if it is `positive`."""
    levels = dict(zip(columns, modelled, strict=True))
    for column in columns:
        if column.name in positive:
            levels[column] = Call("exp", (levels[column],))
    return levels


def logarithm(sample: Sample, column: Column) -> Floats:
    """Return the log of a column, or raise an error that says where it is not positive."""
    values = sample.columns[column]
    not_positive = values <= 0
    if not_positive.any():
        latest = max(other.shift for other in sample.columns)
        raise InputError(
            f"The base takes the log of {column.name!r}, but {Column(column.name, column.shift - latest)} is "
            f"{values[not_positive][0]:g} at {check.listing(sample.index[not_positive])}. "
            "Use gross rates (1.02, not 0.02), or take logs of the positive variables only."
        )
    return np.log(values)


def row_products(left: Floats, right: Floats) -> Floats:
    """Return the Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
