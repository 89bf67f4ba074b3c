"""The test that a calibrated model matches its moments."""

from __future__ import annotations

import math

import numpy as np

from tiltcore._types import Floats, Indices
from tiltcore.estimators.calibration.estimator import DistanceEstimator
from tiltcore.estimators.calibration.hypotheses import WorstCaseTest, worst_case_test
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable

_NAME = "Over-identification test"


def overidentification_test(
    estimator: DistanceEstimator, named: Indices | None, converged: bool
) -> WorstCaseTest | ChiSquareTest:
    """Test that the errors at the `named` positions, or else all of them, have mean zero."""
    knowledge = estimator.system.knowledge
    labels = estimator.system.conditions.labels
    linear = estimator.linear
    tested = np.arange(len(labels))
    null = "all the moments"
    if named is not None:
        tested = named
        null = labels.quoted(named)
    standard_errors = knowledge.independent(estimator.error_loadings)
    tested = tested[standard_errors[tested] > 0]

    reason = _why_inapplicable(estimator, tested, converged)
    if reason and knowledge.complete:
        return inapplicable(_NAME, null, reason)
    if reason:
        return WorstCaseTest(_NAME, null, math.nan, 0, math.nan, math.nan, reason)
    if knowledge.complete:
        return _chi_square_test(estimator, null, tested, standard_errors[tested])

    factor = estimator.weight.factor()
    weight_is_singular = len(factor) + estimator.weight.held.sum() < len(labels)
    if named is not None or weight_is_singular:
        units = np.where(linear.exact & (standard_errors > 0), standard_errors, linear.units)
        factor = np.diag(1 / units)[tested]
    return worst_case_test(_NAME, null, factor @ linear.errors, estimator.error_loadings @ factor.T, knowledge)


def _why_inapplicable(estimator: DistanceEstimator, tested: Indices, converged: bool) -> str | None:
    """The reason why those errors cannot be tested, or None if they can."""
    if estimator.at_bound.any():
        return "an estimate is on a bound"
    if not converged:
        return "the fit did not converge"
    missed = estimator.unmatched()
    if missed.any():
        return f"the model misses {estimator.system.conditions.labels.quoted(missed)}, whose error has no variance"
    if not len(tested):
        return "the estimator always matches them"
    return None


def _chi_square_test(estimator: DistanceEstimator, null: str, tested: Indices, scales: Floats) -> ChiSquareTest:
    """The errors' quadratic form in the generalised inverse of their covariance, whose rank is the test's df."""
    whitened = estimator.system.knowledge.whiten(estimator.error_loadings[:, tested] / scales)
    _, deviations, axes = np.linalg.svd(whitened, full_matrices=False)
    rotated = axes @ (estimator.linear.errors[tested] / scales)
    varies = deviations > 1e-7
    if not varies.any():
        return inapplicable(_NAME, null, "their errors have no variance")
    statistic = float(np.square(rotated[varies] / deviations[varies]).sum())
    return ChiSquareTest(_NAME, null, statistic, int(varies.sum()))
