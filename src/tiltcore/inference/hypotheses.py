"""The results of tests."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tiltcore import _checks as check
from tiltcore._types import Floats
from tiltcore.inference.chi_square import weighted_critical_value, weighted_tail
from tiltcore.numerics.rank import inverse_root


@dataclass(frozen=True, repr=False)
class ChiSquareTest:
    """A statistic that is chi-square under `null`. If the test does not apply, it is NaN and `reason` says why."""

    name: str
    null: str
    statistic: float
    df: int
    reason: str | None = None

    @classmethod
    def _inapplicable(cls, name: str, null: str, reason: str) -> ChiSquareTest:
        return cls(name, null, math.nan, 0, reason)

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic))

    def critical_value(self, alpha: float = 0.05) -> float:
        from scipy.special import chdtri

        alpha = check.significance(alpha)
        return math.nan if self.reason else float(chdtri(self.df, alpha))

    def __repr__(self) -> str:
        return f"{self.name} of {self.null}: {self._outcome()}"

    def _outcome(self) -> str:
        if self.reason:
            return f"does not apply, since {self.reason}"
        return f"chi2({self.df}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


@dataclass(frozen=True, repr=False)
class WeightedChiSquareTest:
    """A statistic that under `null` is a sum of independent chi-square(1) variables with those `weights`."""

    name: str
    null: str
    statistic: float
    weights: tuple[float, ...]
    reason: str | None = None

    @property
    def pvalue(self) -> float:
        return math.nan if self.reason else weighted_tail(np.array(self.weights), self.statistic)

    def critical_value(self, alpha: float = 0.05) -> float:
        alpha = check.significance(alpha)
        return math.nan if self.reason else weighted_critical_value(np.array(self.weights), alpha)

    def __repr__(self) -> str:
        if self.reason:
            return f"{self.name} of {self.null}: does not apply, since {self.reason}"
        return f"{self.name} of {self.null}: weighted chi2 = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def quadratic_form(vector: Floats, covariance: Floats) -> float | None:
    """v' C^-1 v, or None if the covariance is singular."""
    root = inverse_root(covariance)
    return None if root is None else float((root @ vector) @ (root @ vector))
