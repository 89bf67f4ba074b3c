"""Estimates with normal standard errors, and what follows from those alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.evaluation.parameter_functions import ParameterFunction, Quantities, Restrictions
from tiltcore.inference.hypotheses import ChiSquareTest, quadratic_form
from tiltcore.language.model import Parameters
from tiltcore.results.plots import plot_intervals
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named values with their covariance, which is NaN for the fixed ones."""

    names: tuple[str, ...]
    values: Floats
    cov: Floats
    fixed: tuple[str, ...] = ()
    context: tuple[str, ...] = ()  # the model's equations, for their definitions

    @classmethod
    def of(cls, parameters: Parameters, free_values: Floats, free_cov: Floats) -> Estimates:
        cov = np.full((len(parameters.names),) * 2, np.nan)
        cov[np.ix_(parameters.free, parameters.free)] = free_cov
        fixed = tuple(name for name in parameters.names if name not in parameters.free_names)
        return cls(parameters.names, parameters.complete(free_values), cov, fixed, parameters.context)

    @property
    def free(self) -> list[int]:
        return [k for k, name in enumerate(self.names) if name not in self.fixed]

    @property
    def free_cov(self) -> Floats:
        return self.cov[np.ix_(self.free, self.free)]

    def function(self) -> ParameterFunction:
        return ParameterFunction(self.names, [self.names[k] for k in self.free], self.context)

    def propagate(self, function: ParameterFunction) -> tuple[Floats, Floats]:
        """The function at the estimate, and its covariance by the delta method."""
        if not np.isfinite(self.free_cov.diagonal()).all():
            raise InputError("This fit has no standard errors; see its warnings.")
        if not np.isfinite(self.free_cov).all():
            raise InputError("A loaded fit with worst-case standard errors has no covariance. This needs a new fit.")
        values, jacobian = function.finite_linearization(self.values, np.sqrt(self.free_cov.diagonal()))
        return values, jacobian @ self.free_cov @ jacobian.T


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NormalEstimates(Saveable):
    """Estimates with normal standard errors, under statsmodels' names. Attributes are copies."""

    _file_kind: ClassVar[str] = "set of estimates"
    _title: str
    _estimates: Estimates
    _facts: tuple[tuple[str, str], ...] = ()
    _diagnostics: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    """Every reason to doubt these figures. Each was also issued as a warning, and is in the summary."""

    @property
    def params(self) -> pd.Series[float]:
        return self._labelled(self._estimates.values)

    @property
    def bse(self) -> pd.Series[float]:
        """Standard errors; NaN for fixed parameters."""
        return self._labelled(np.sqrt(self._estimates.cov.diagonal()))

    @property
    def tvalues(self) -> pd.Series[float]:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series[float]:
        """Two-sided, from the normal distribution."""
        return self._labelled(np.array([math.erfc(abs(t) / math.sqrt(2)) for t in self.tvalues]))

    def cov_params(self) -> pd.DataFrame:
        names = list(self._estimates.names)
        return pd.DataFrame(self._estimates.cov, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals that cover with probability 1 - alpha, in columns "lower" and "upper"."""
        margin = -NormalDist().inv_cdf(check.significance(alpha) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def summary(self, alpha: float = 0.05) -> Summary:
        """Print it, show it in a notebook, or call its `as_text`, `as_html` or `as_latex`."""
        limits = self.conf_int(alpha)
        header = ("", "estimate", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        columns = (self.params, self.bse, self.tvalues, self.pvalues, limits["lower"], limits["upper"])
        rows = []
        for name, value, error, t, p, lower, upper in zip(self._estimates.names, *columns, strict=True):
            if math.isnan(error):
                rows.append((name, number(value), "fixed" if name in self._estimates.fixed else "unknown", *[""] * 4))
            else:
                rows.append(
                    (name, number(value), number(error, 4), f"{t:.2f}", f"{p:.3f}", number(lower), number(upper))
                )
        tables = (Table(self._facts), Table(tuple(rows), header), Table(self._diagnostics))
        return Summary(self._title, tables, tuple(f"Warning: {message}" for message in self.warnings))

    def transform(self, r: Quantities) -> NormalEstimates:
        """Functions of the parameters, with standard errors by the delta method.

        `r` is an expression such as "1 / alpha", a list of them, a dict of them by label, or a Python
        function from a dict of parameters to a number, a vector or a dict.
        """
        function = self._estimates.function().of_quantities(r)
        values, cov = self._estimates.propagate(function)
        known = cov.diagonal() == 0
        cov[known], cov[:, known] = np.nan, np.nan
        fixed = tuple(label for label, constant in zip(function.labels, known, strict=True) if constant)
        return NormalEstimates(
            _title=f"Delta method on {self._title}",
            _estimates=Estimates(function.labels, values, cov, fixed),
            warnings=self.warnings,
        )

    def wald_test(self, restrictions: Restrictions) -> ChiSquareTest:
        """Test equalities in the parameters, which may be nonlinear.

        `restrictions` is an equation such as "alpha = 1", a list of them, a dict of values, or a Python
        function of a dict of parameters that is zero under the null.
        """
        function = self._estimates.function().of_restrictions(restrictions)
        statistic = quadratic_form(*self._estimates.propagate(function))
        if statistic is None:
            raise InputError(
                f"The restrictions {check.quoted(function.labels)} repeat each other, or do not vary with any free "
                "parameter at the estimate."
            )
        return ChiSquareTest("Wald test", ", ".join(function.labels), statistic, len(function.labels))

    def plot(self) -> Figure:
        """The estimates with their 95% intervals."""
        return plot_intervals(self.params, self.conf_int())

    def __repr__(self) -> str:
        values = check.listing(f"{name} = {value:.6g}" for name, value in self.params.items())
        return f"<{self._title}: {values}{'; see .warnings' if self.warnings else ''}>"

    def _content(self) -> dict[str, Any]:
        estimates = self._estimates
        return {
            "title": self._title,
            "names": estimates.names,
            "values": estimates.values,
            "covariance": estimates.cov,
            "fixed": estimates.fixed,
            "equations": estimates.context,
            "facts": self._facts,
            "diagnostics": self._diagnostics,
            "warnings": self.warnings,
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any], **more: Any) -> NormalEstimates:
        names = content["names"]
        values, cov = content["values"].reshape(len(names)), content["covariance"].reshape(len(names), len(names))
        return cls(
            _title=content["title"],
            _estimates=Estimates(names, values, cov, content["fixed"], content["equations"]),
            _facts=content["facts"],
            _diagnostics=content["diagnostics"],
            warnings=content["warnings"],
            **more,
        )

    def _labelled(self, values: Floats) -> pd.Series[float]:
        return pd.Series(values, index=list(self._estimates.names), dtype=float, copy=True)


def estimates_of(result: NormalEstimates) -> Estimates:
    """The names, values and covariance behind a result, without pandas labels."""
    return result._estimates
