"""The results of tests."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tiltcore import _checks as check
from tiltcore._types import Floats
from tiltcore.inference.chi_square import chi_square_tail, weighted_critical_value, weighted_tail
from tiltcore.numerics.rank import inverse_root


class HypothesisTest(ABC):
    """The result of any test. If the test does not apply, its figures are NaN and `reason` says why."""

    name: str
    """The kind of test."""
    null: str
    """The hypothesis that was tested."""
    statistic: float
    """The test statistic. Large values speak against the null."""
    reason: str | None
    """Why the test does not apply, or None if it does."""

    @property
    @abstractmethod
    def pvalue(self) -> float:
        """The probability under the null of a statistic at least this large."""

    @abstractmethod
    def critical_value(self, alpha: float = 0.05) -> float:
        """The value of the statistic above which the test rejects at level `alpha`."""

    @abstractmethod
    def _figures(self) -> str:
        """The statistic and the p-value of a test that applies, in words."""

    def __repr__(self) -> str:
        return f"{self.name} of {self.null}: {outcome(self)}"


def outcome(test: HypothesisTest) -> str:
    """What a test found, for one line of a summary."""
    if test.reason:
        return f"does not apply, since {test.reason}"
    return test._figures()


@dataclass(frozen=True, repr=False)
class ChiSquareTest(HypothesisTest):
    """A statistic that under the null is chi-square with `df` degrees of freedom."""

    name: str
    null: str
    statistic: float
    df: int
    reason: str | None = None

    @property
    def pvalue(self) -> float:
        """The probability under the null of a statistic at least this large."""
        return chi_square_tail(self.statistic, self.df)

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value of the statistic above which the test rejects at level `alpha`."""
        from scipy.special import chdtri

        alpha = check.significance(alpha)
        if self.reason:
            return math.nan
        return float(chdtri(self.df, alpha))

    def _figures(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def inapplicable(name: str, null: str, reason: str) -> ChiSquareTest:
    """The result of a chi-square test that cannot be made, for that reason."""
    return ChiSquareTest(name, null, math.nan, 0, reason)


@dataclass(frozen=True, repr=False)
class WeightedChiSquareTest(HypothesisTest):
    """A statistic that under the null is a sum of independent chi-square(1) variables with those `weights`."""

    name: str
    null: str
    statistic: float
    weights: tuple[float, ...]
    reason: str | None = None

    @property
    def pvalue(self) -> float:
        """The probability under the null of a statistic at least this large."""
        if self.reason:
            return math.nan
        return weighted_tail(np.array(self.weights), self.statistic)

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value of the statistic above which the test rejects at level `alpha`."""
        alpha = check.significance(alpha)
        if self.reason:
            return math.nan
        return weighted_critical_value(np.array(self.weights), alpha)

    def _figures(self) -> str:
        return f"weighted chi2 = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def quadratic_form(vector: Floats, covariance: Floats) -> float | None:
    """v' C^-1 v, or None if the covariance is singular."""
    whitening = inverse_root(covariance)
    if whitening is None:
        return None
    standardized = whitening @ vector
    return float(standardized @ standardized)
