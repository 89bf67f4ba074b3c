"""The Hausman test, from the stacked influence functions of two estimators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.whitening import whitener

_NAME, _NULL = "Hausman test", "equal limits"


@dataclass(frozen=True, eq=False)
class Influence:
    """Each row's share of the error in the free estimates, (k, rows)."""

    names: tuple[str, ...]
    estimate: Floats
    shares: Floats
    sample: Sample
    long_run: LongRun
    # The shares with the moments taken at other values of some parameters, or None if they are undefined there.
    elsewhere: Callable[[dict[str, float]], Floats | None] | None = None
    efficient_for: object = None  # what names the moments that the estimator uses efficiently


def hausman_test(first: Influence, second: Influence, params: str | Sequence[str] | None) -> ChiSquareTest:
    shared = [name for name in first.names if name in second.names]
    names = (
        shared
        if params is None
        else [check.one_of("shared parameter", p, shared) for p in check.names("params", params)]
    )
    if not names:
        return inapplicable(_NAME, _NULL, "the fits share no free parameter")
    large, small = sorted((first, second), key=lambda fit: -len(fit.sample))
    rows, n = _rows_within(small, large), len(large.sample)
    own, other = ([fit.names.index(name) for name in names] for fit in (large, small))

    def stack(shares: Sequence[Floats]) -> Floats:
        stacked = np.zeros((2, len(names), n))
        stacked[0], stacked[1][:, rows] = shares[0][own], shares[1][other]
        return stacked

    stacked = stack([large.shares, small.shares])
    if not np.isfinite(stacked).all():
        return inapplicable(_NAME, _NULL, "a fit has no standard errors")
    axes = whitener(np.einsum("fan,fbn->ab", stacked, stacked), np.ones(len(names)))
    spread = axes.T @ (stacked[0] - stacked[1])

    # Directions in which the estimators agree are found at one common estimate, where they agree exactly.
    precise = (large, small)[int(np.square(axes.T @ stacked).sum(axis=(1, 2)).argmin())]
    common = {name: float(precise.estimate[precise.names.index(name)]) for name in shared}
    moved = [None if fit.elsewhere is None else fit.elsewhere(common) for fit in (large, small)]
    gaps = spread if moved[0] is None or moved[1] is None else axes.T @ np.subtract(*stack([moved[0], moved[1]]))
    sizes, directions = np.linalg.eigh(gaps @ gaps.T)
    kept = directions[:, sizes > max(sizes.max() / np.sqrt(n), 1e-10)].T
    if not len(kept) or (first.efficient_for is not None and first.efficient_for == second.efficient_for):
        return inapplicable(_NAME, _NULL, "the two estimators agree to first order")
    long_run = replace(large.long_run, center=True)
    if small.long_run.overlap > long_run.overlap:
        long_run = replace(long_run, hac=small.long_run.hac, overlap=small.long_run.overlap)
    long_run = long_run.tuned(kept @ spread)
    difference = kept @ axes.T @ (large.estimate[own] - small.estimate[other])
    statistic = difference @ np.linalg.solve(n * long_run.matrix(kept @ spread), difference)
    return ChiSquareTest(_NAME, f"{_NULL} for {', '.join(names)}", float(statistic), len(kept))


def _rows_within(small: Influence, large: Influence) -> np.ndarray:
    """Where the smaller sample's rows stand in the larger, after checking that the two can be stacked."""
    inner, outer = small.sample, large.sample
    if inner.index.equals(outer.index):
        rows = np.arange(len(inner))
    else:
        rows = outer.index.get_indexer(inner.index) if outer.index.is_unique else np.array([-1])
    late, later = (max(column.shift for column in sample.columns) for sample in (inner, outer))
    theirs = {(column.name, column.shift - later): values for column, values in outer.columns.items()}
    pairs = ((values, theirs.get((column.name, column.shift - late))) for column, values in inner.columns.items())
    if rows.min() < 0 or any(b is not None and not np.array_equal(a, b[rows], equal_nan=True) for a, b in pairs):
        raise InputError("The Hausman test needs two fits on the same data, with the rows of one among the other's.")
    ours, others = small.long_run, large.long_run
    same_groups = (ours.groups is None) == (others.groups is None)
    if same_groups and ours.groups is not None and others.groups is not None:
        same_groups = np.unique([ours.groups, others.groups[rows]], axis=1).shape[1] == ours.terms(0)
    # An allowance for overlap is a default, and not the user's choice.
    our_choice, other_choice = (None if each.overlap else each.hac for each in (ours, others))
    if our_choice != other_choice or not same_groups:
        raise InputError("The Hausman test needs two fits made with the same `cov`.")
    return rows
