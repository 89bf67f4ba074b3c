"""The sandwich covariance of a tilted fit's structural and base estimates together."""

from __future__ import annotations

import numpy as np

from tiltcore._types import Floats
from tiltcore.numerics.covariance import LongRun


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
    """The long-run covariance of every series, by an estimator that was tuned for the leading ones alone.

    A prewhitening filter does not apply to the others, and equal weights need not keep their covariance positive.
    They then take from a plain kernel their regression on the leading series, and the covariance of what it leaves.
    """
    if tuned.filter is None and not tuned.truncated:
        return tuned.matrix(influence)
    plain = tuned.plain_kernel().matrix(influence)
    leading = slice(n_leading)
    regression = np.linalg.solve(plain[leading, leading], plain[leading])
    correction = tuned.matrix(influence[leading]) - plain[leading, leading]
    whole: Floats = plain + regression.T @ correction @ regression
    return whole
