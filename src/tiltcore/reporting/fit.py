"""What every estimator returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import BoundaryWarning, ConvergenceWarning, TiltcoreWarning, warn
from tiltcore._types import Floats
from tiltcore.model.model import Parameters
from tiltcore.numerics.optimize import Minimum
from tiltcore.reporting.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named values with their covariance, which is NaN for the fixed ones."""

    names: tuple[str, ...]
    values: Floats
    cov: Floats
    fixed: tuple[str, ...] = ()

    @classmethod
    def of(cls, parameters: Parameters, free_values: Floats, free_cov: Floats) -> Estimates:
        cov = np.full((len(parameters.names),) * 2, np.nan)
        cov[np.ix_(parameters.free, parameters.free)] = free_cov
        fixed = tuple(name for name in parameters.names if name not in parameters.free_names)
        return cls(parameters.names, parameters.complete(free_values), cov, fixed)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inference:
    """Estimates with normal standard errors, under statsmodels' names. Attributes are copies."""

    _title: str
    _estimates: Estimates
    _facts: tuple[tuple[str, str], ...] = ()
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
        tables = (Table(self._facts), Table(tuple(rows), header), *self._further_tables())
        return Summary(self._title, tables, tuple(f"Warning: {message}" for message in self.warnings))

    def __repr__(self) -> str:
        values = check.listing(f"{name} = {value:.6g}" for name, value in self.params.items())
        return f"<{self._title}: {values}{'; see .warnings' if self.warnings else ''}>"

    def _further_tables(self) -> tuple[Table, ...]:
        return ()

    def _labelled(self, values: Floats) -> pd.Series[float]:
        return pd.Series(values, index=list(self._estimates.names), dtype=float, copy=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Inference, ABC):
    """The result of an estimator: immutable and picklable."""

    nobs: int
    converged: bool
    at_bound: tuple[str, ...]
    """The parameters whose estimates lie on a bound."""

    @abstractmethod
    def plot(self) -> Figure: ...


def on_bound(minimum: Minimum, parameters: Parameters) -> tuple[str, ...]:
    return tuple(name for name, held in zip(parameters.free_names, minimum.at_bound, strict=False) if held)


def search_trouble(failure: str | None, at_bound: tuple[str, ...]) -> list[TiltcoreWarning]:
    trouble: list[TiltcoreWarning] = []
    if failure:
        trouble.append(
            ConvergenceWarning(
                f"The search did not converge: {failure}. These are not estimates. Try other start values, or bounds."
            )
        )
    if at_bound:
        trouble.append(
            BoundaryWarning(
                f"The estimate of {check.quoted(at_bound)} is on a bound, where normal standard errors and tests "
                "do not hold. Widen the bound, or fix the parameter."
            )
        )
    return trouble


def announce(trouble: Iterable[TiltcoreWarning]) -> tuple[str, ...]:
    """Issue the warnings, and return their messages for the result to keep."""
    messages = []
    for warning in trouble:
        warn(warning)
        messages.append(str(warning))
    return tuple(messages)
