"""Naming the few rows, if there are such, on which an estimate rests."""

from __future__ import annotations

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import SpecificationWarning
from tiltcore._types import Floats
from tiltcore.conditional.problem import ConditionalProblem

# A row is decisive if it holds this share of a sum over all rows, and as much as this many typical rows.
_SHARE = 0.3
_TYPICAL_ROWS = 50
# Beside a decisive row, those with this share are named too.
_NOTABLE_SHARE = 0.15


def squared_shares(series: Floats) -> Floats:
    """Each row's share in the sum of squares of each series, (series, rows). It is zero where that is unknown."""
    squares = np.square(series)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares: Floats = squares / squares.sum(axis=1, keepdims=True)
    return np.nan_to_num(shares, nan=0.0, posinf=0.0)


def decisive_rows(problem: ConditionalProblem, shares: dict[str, Floats]) -> list[SpecificationWarning]:
    """Warn if a row holds a large share of any of those sums. Each key says what its shares, (rows,), are of."""
    sample = problem.sample
    family = problem.base.family
    threshold = max(_SHARE, _TYPICAL_ROWS / len(sample))
    decided = {name: share for name, share in shares.items() if share.max() > threshold}
    if not decided:
        return []
    rows = np.flatnonzero(np.max(list(decided.values()), axis=0) > _NOTABLE_SHARE)
    name = max(decided, key=lambda name: decided[name].max())
    largest = int(decided[name].argmax())
    remedy = "Compare the estimate without such rows"
    if sample.in_time and not (family.recursive or family.random_scale):
        remedy = "Compare the estimate on a sample without them, or under a base with GARCH or Student-t errors"
    return [
        SpecificationWarning(
            f"A few rows decide the result: {check.listing(sample.index[rows])}. The row {sample.label(largest)} "
            f"alone holds {min(decided[name][largest], 1.0):.0%} of {name}. {remedy}."
        )
    ]
