"""Searching a problem's objective from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.estimation.problem import EstimationProblem
from tiltcore.numerics.minima import Starts, distinct_minima, lowest, read_starts, search_from
from tiltcore.numerics.optimize import Minimum
from tiltcore.runtime.executors import Executor


class LocalMinimum(NamedTuple):
    """One of the distinct points at which searches converged."""

    x: Floats  # the free parameters
    value: float  # of the objective
    searches: int


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The end that is reported, and the distinct minima that were found, lowest first."""

    best: Minimum
    minima: tuple[LocalMinimum, ...]
    searches: int

    @classmethod
    def of(cls, best: Minimum, ends: Sequence[Minimum | None]) -> SearchResult:
        """From the end of each search, which is None if the objective was undefined at its start."""
        minima = (LocalMinimum(end.x, end.point.value, count) for end, count in distinct_minima(ends))
        return cls(best, tuple(minima), len(ends))


def search(problem: EstimationProblem, starts: Starts = None, executor: Executor = None) -> SearchResult:
    """Minimise from the parameters' own start values, and from the user's further `starts`."""
    parameters = problem.parameters
    points = [parameters.start, *read_starts(starts, parameters)]
    ends = search_from(problem.descend, points, executor)
    best = lowest(ends)
    if best is None:
        raise InputError(f"The criterion is undefined at the start values ({parameters.describe(points[0])}).")
    return SearchResult.of(best, ends)
