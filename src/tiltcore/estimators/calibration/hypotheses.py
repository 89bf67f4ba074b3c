"""Tests that hold whatever the unknown correlations are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.estimators.calibration.knowledge import Knowledge

# The tail bound of Székely and Bakirov (2003) for quadratic forms holds up to here.
MAX_ALPHA = 0.215


@dataclass(frozen=True, repr=False)
class WorstCaseTest:
    """A quadratic form whose mean under `null` is at most `max_trace`. If it does not apply, `reason` says why."""

    name: str
    null: str
    statistic: float
    df: int
    """The number of independent errors in the form."""
    max_trace: float
    duality_gap: float
    """How far `max_trace`, a proven upper bound, may lie above the exact maximum."""
    reason: str | None = None

    @classmethod
    def _of(cls, name: str, null: str, errors: Floats, loadings: Floats, knowledge: Knowledge) -> WorstCaseTest:
        sizes = np.linalg.svd(knowledge.standardize(loadings), compute_uv=False)
        return cls(
            name, null, float(errors @ errors), int((sizes > 1e-7 * sizes[0]).sum()), *knowledge.max_trace(loadings)
        )

    @property
    def pvalue(self) -> float:
        """One if it would be above 0.215, where the test is not valid."""
        tail = math.erfc(math.sqrt(self.statistic / self.max_trace / 2))
        return 1.0 if tail > MAX_ALPHA else tail

    def critical_value(self, alpha: float = 0.05) -> float:
        if check.significance(alpha) > MAX_ALPHA:
            raise InputError(f"The worst-case test is valid only for alpha up to {MAX_ALPHA}, not {alpha:g}.")
        return self.max_trace * NormalDist().inv_cdf(alpha / 2) ** 2

    def __repr__(self) -> str:
        if self.reason:
            return f"{self.name} of {self.null}: does not apply, since {self.reason}"
        chance = f"p > {MAX_ALPHA}" if self.pvalue == 1 else f"p = {self.pvalue:.4g}"
        limit = f"worst-case 5% critical value {self.critical_value():.4f}"
        return f"{self.name} of {self.null}: {self.statistic:.4f}, {limit}, {chance}"


@dataclass(frozen=True, repr=False)
class BonferroniTest:
    """The largest of `df` worst-case t-ratios in size."""

    null: str
    statistic: float
    df: int

    @classmethod
    def _of(cls, null: str, values: Floats, errors: Floats) -> BonferroniTest:
        return cls(null, float(np.abs(values / errors).max()), len(values))

    @property
    def pvalue(self) -> float:
        return min(1.0, self.df * math.erfc(self.statistic / math.sqrt(2)))

    def critical_value(self, alpha: float = 0.05) -> float:
        return -NormalDist().inv_cdf(check.significance(alpha) / (2 * self.df))

    def __repr__(self) -> str:
        return f"Bonferroni test of {self.null}: largest |t| = {self.statistic:.4f}, p = {self.pvalue:.4g}"
