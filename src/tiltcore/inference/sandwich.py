"""The sandwich covariance of a tilted fit's structural and base estimates together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tiltcore._types import Floats
from tiltcore.inference.long_run import LongRun


def sandwich(influence: Floats, n_structural: int, long_run: LongRun) -> tuple[Floats, LongRun]:
    """The covariance of all the estimates, from their influence functions, (estimates, rows).

    The structural estimates come first. If there are any, they choose the bandwidth for all.
    """
    count, rows = influence.shape
    covariance = np.full((count, count), np.nan)
    sizes = np.linalg.norm(influence, axis=1)
    if not np.isfinite(sizes[:n_structural]).all():
        return covariance, LongRun()
    known = np.isfinite(sizes)
    covariance[np.ix_(known, known)] = 0.0
    moving = known & (sizes > 0)
    leading = moving & (np.arange(count) < (n_structural or count))
    if not leading.any():
        return covariance, LongRun()
    # In standard units, so that an automatic bandwidth does not depend on those of the parameters.
    tuned = long_run.tuned(influence[leading], np.diag(1 / sizes[leading]))
    covariance[np.ix_(moving, moving)] = rows * _extended(influence[moving], int(leading.sum()), tuned)
    return covariance, tuned


def _extended(influence: Floats, n_leading: int, tuned: LongRun) -> Floats:
    """The long-run covariance of every series, by an estimator that was tuned for the leading ones alone."""
    if tuned.truncated:
        return _semidefinite(tuned.matrix(influence), n_leading, np.linalg.norm(influence, axis=1))
    if tuned.filter is None:
        return tuned.matrix(influence)
    # The prewhitening filter is of the leading series alone, so the rest take it through their regression on those.
    plain = replace(tuned, filter=None).matrix(influence)
    leading = slice(n_leading)
    regression = np.linalg.solve(plain[leading, leading], plain[leading])
    correction = tuned.matrix(influence[leading]) - plain[leading, leading]
    whole: Floats = plain + regression.T @ correction @ regression
    return whole


def _semidefinite(matrix: Floats, n_leading: int, units: Floats) -> Floats:
    """The matrix without any negative variance in what a regression on the leading series leaves of the others.

    Equal weights on the lags can give one. The leading rows and columns do not change, and the estimate stays
    consistent, which it would not if a kernel of fixed bandwidth supplied the rest.
    """
    leading = slice(n_leading)
    rest = slice(n_leading, None)
    scale = np.outer(units, units)
    standard = matrix / scale
    explained = standard[rest, leading] @ np.linalg.solve(standard[leading, leading], standard[leading, rest])
    variances, directions = np.linalg.eigh(standard[rest, rest] - explained)
    negative_part = (directions * np.minimum(variances, 0.0)) @ directions.T
    repaired = matrix.copy()
    repaired[rest, rest] -= negative_part * scale[rest, rest]
    return repaired
