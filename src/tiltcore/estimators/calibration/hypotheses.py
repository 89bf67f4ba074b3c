"""Tests that hold whatever the unknown correlations are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.estimators.calibration.knowledge import CovarianceKnowledge
from tiltcore.inference.hypotheses import HypothesisTest

# The tail bound of Székely and Bakirov (2003) for quadratic forms holds up to here.
MAX_ALPHA = 0.215


@dataclass(frozen=True, repr=False)
class WorstCaseTest(HypothesisTest):
    """A quadratic form whose mean under `null` is at most `max_trace`. If it does not apply, `reason` says why."""

    name: str
    null: str
    statistic: float
    df: int
    """The number of independent errors in the form."""
    max_trace: float
    """The largest mean that the statistic can have under the null, given what is known of the covariance."""
    duality_gap: float
    """How far `max_trace`, a proven upper bound, may lie above the exact maximum."""
    reason: str | None = None

    @property
    def pvalue(self) -> float:
        """The worst-case p-value. It is reported as one if it would be above 0.215, where the test is not valid."""
        tail = math.erfc(math.sqrt(self.statistic / self.max_trace / 2))
        if tail > MAX_ALPHA:
            return 1.0
        return tail

    def critical_value(self, alpha: float = 0.05) -> float:
        """`max_trace` times the squared normal quantile at alpha / 2, for a level `alpha` of up to 0.215."""
        if check.significance(alpha) > MAX_ALPHA:
            raise InputError(f"The worst-case test is valid only for alpha up to {MAX_ALPHA}, not {alpha:g}.")
        return self.max_trace * NormalDist().inv_cdf(alpha / 2) ** 2

    def _figures(self) -> str:
        chance = f"p > {MAX_ALPHA}" if self.pvalue == 1 else f"p = {self.pvalue:.4g}"
        return f"{self.statistic:.4f}, worst-case 5% critical value {self.critical_value():.4f}, {chance}"


def worst_case_test(
    name: str, null: str, errors: Floats, loadings: Floats, knowledge: CovarianceKnowledge
) -> WorstCaseTest:
    """The test of the sum of squares of errors that have those loadings, (moments, errors)."""
    singular_values = np.linalg.svd(knowledge.standardize(loadings), compute_uv=False)
    rank = int((singular_values > 1e-7 * singular_values[0]).sum())
    bound = knowledge.max_trace(loadings)
    return WorstCaseTest(name, null, float(errors @ errors), rank, bound.value, bound.gap)


@dataclass(frozen=True, repr=False)
class BonferroniTest(HypothesisTest):
    """The largest in size of `df` worst-case t-ratios."""

    null: str
    statistic: float
    df: int
    """The number of restrictions."""
    name: str = "Bonferroni test"
    reason: str | None = None

    @property
    def pvalue(self) -> float:
        """The two-sided normal p-value times `df`, or one if that is less."""
        return min(1.0, self.df * math.erfc(self.statistic / math.sqrt(2)))

    def critical_value(self, alpha: float = 0.05) -> float:
        """The size of t-ratio above which the test rejects at level `alpha`."""
        return -NormalDist().inv_cdf(check.significance(alpha) / (2 * self.df))

    def _figures(self) -> str:
        return f"largest |t| = {self.statistic:.4f}, p = {self.pvalue:.4g}"
