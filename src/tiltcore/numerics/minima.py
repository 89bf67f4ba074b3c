"""Searching from several start values, and telling the minima apart."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.language.model import Parameters, named_values
from tiltcore.numerics.optimize import Minimum, Objective, minimize
from tiltcore.runtime.executors import Executor, map_indices

Starts: TypeAlias = int | Sequence[Mapping[str, float]] | pd.DataFrame | None

MAX_STARTS = 100_000
# Minima closer than this, in standard errors squared, are one.
_SAME = 1e-4


def read_starts(starts: Any, parameters: Parameters) -> list[Floats]:
    """The start values besides the model's own."""
    if starts is None:
        return []
    if isinstance(starts, numbers.Integral):
        count, width = check.whole_number("starts", starts, 1, MAX_STARTS), parameters.upper - parameters.lower
        if not np.isfinite(width).all():
            unbounded = check.quoted(np.array(parameters.free_names)[~np.isfinite(width)])
            raise InputError(
                f"starts={count} spreads over the bounds, and {unbounded} has none. Bound it, or list starts."
            )
        from scipy.stats import qmc

        return list(parameters.lower + width * qmc.Halton(len(width), rng=0).random(count))
    if isinstance(starts, pd.DataFrame):
        starts = starts.drop(
            columns=list({"criterion", "searches"} - set(parameters.free_names)), errors="ignore"
        ).to_dict("records")
    if not isinstance(starts, Sequence) or isinstance(starts, str):
        raise InputError('starts must be a number, or a list of dicts such as [{"alpha": 5}].')
    points = []
    for given in starts:
        x = parameters.start.copy()
        for name, value in named_values("Each start", given).items():
            x[parameters.free_names.index(check.one_of("free parameter", name, parameters.free_names))] = value
        if ((x < parameters.lower) | (x > parameters.upper)).any():
            raise InputError(f"The start values {parameters.describe(x)} are outside the bounds.")
        points.append(x)
    return points


@dataclass(frozen=True, eq=False)
class Descent:
    """A search on one objective from any start. None if the objective is undefined there."""

    objective: Objective
    parameters: Parameters
    tolerance: float = 1e-14  # on the squared distance from the minimum, in standard errors

    def __call__(self, start: Floats) -> Minimum | None:
        first = self.objective(start)
        if first is None:
            return None
        bounds = self.parameters.lower, self.parameters.upper
        return minimize(self.objective, start, first, bounds, tolerance=self.tolerance)


def search_from(
    search: Callable[[Floats], Minimum | None], starts: Sequence[Floats], executor: Executor = None
) -> list[Minimum | None]:
    """The end of each search, without the arrays of its last point."""

    def attempt(index: int) -> Minimum | None:
        try:
            found = search(starts[index])
        except TiltcoreError:
            if index == 0:
                raise
            return None
        return found and replace(found, point=found.point._replace(detail=None))

    return [attempt(0)] if len(starts) == 1 else map_indices(attempt, len(starts), executor, "starts")


def lowest(ends: Sequence[Minimum | None]) -> Minimum | None:
    """The best end that converged; the earliest of equals, so that rounding does not choose."""
    distinct = distinct_minima(ends)
    return distinct[0][0] if distinct else next((end for end in ends if end is not None), None)


def minima_table(parameters: Parameters, minima: Sequence[tuple[Floats, float, int]]) -> pd.DataFrame:
    """From the free parameters, the criterion and the number of searches of each."""
    rows = [[*x, criterion] for x, criterion, _ in minima]
    table = pd.DataFrame(rows, columns=[*parameters.free_names, "criterion"], dtype=float)
    table.insert(table.shape[1], "searches", np.array([count for *_, count in minima], int), allow_duplicates=True)
    return table


def distinct_minima(ends: Sequence[Minimum | None]) -> list[tuple[Minimum, int]]:
    """Each minimum with the number of searches that reached it, lowest first."""
    found: list[Minimum] = []
    counts: list[int] = []
    for end in ends:
        if end is None or not end.converged:
            continue
        same = [k for k, seen in enumerate(found) if (end.x - seen.x) @ seen.point.metric @ (end.x - seen.x) < _SAME]
        if same:
            counts[same[0]] += 1
        else:
            found.append(end)
            counts.append(1)
    return sorted(zip(found, counts, strict=True), key=lambda pair: round(pair[0].point.value, 9))
