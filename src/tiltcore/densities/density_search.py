"""Fitting a density by itself, from its own start values and from any that the user adds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiltcore._errors import ConvergenceError, IdentificationError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.density_problem import DensityProblem
from tiltcore.densities.family import Family
from tiltcore.densities.fitting import FittedDensity
from tiltcore.densities.restrictions import Equalities
from tiltcore.estimation.search import SearchResult
from tiltcore.evaluation.parameter_functions import Restrictions
from tiltcore.inference.long_run import LongRun
from tiltcore.language.model import Parameters
from tiltcore.numerics.minima import Starts, lowest, read_starts
from tiltcore.numerics.optimize import Minimum


def search_density(
    family: Family, sample: Sample, restrictions: Sequence[Restrictions], long_run: LongRun, starts: Starts
) -> tuple[DensityProblem, SearchResult]:
    """Return the problem at the highest maximum, and the distinct maxima that were found.

    If no search reaches a maximum, the error of the first one is raised.
    """
    points = [None, *_further_starts(family, sample, restrictions, starts)]
    problems: list[DensityProblem] = []
    ends: list[Minimum] = []
    errors: list[TiltcoreError] = []
    for start in points:
        try:
            problem = DensityProblem(FittedDensity(family, sample, restrictions, {}, start), long_run)
            ends.append(problem.minimum())
        except TiltcoreError as error:
            # From the density's own start, any other error is about the data or the restrictions.
            if start is None and not isinstance(error, ConvergenceError | IdentificationError):
                raise
            errors.append(error)
        else:
            problems.append(problem)

    best = lowest(ends)
    if best is None:
        raise errors[0]
    chosen = next(problem for problem, end in zip(problems, ends, strict=True) if end is best)
    failed = [None] * len(errors)
    return chosen, SearchResult.of(best, [*ends, *failed])


def _further_starts(
    family: Family, sample: Sample, restrictions: Sequence[Restrictions], starts: Starts
) -> list[Floats]:
    """Return the user's starts as values of all the parameters. Those not named keep the family's own."""
    if starts is None:
        return []
    fixed = Equalities(restrictions, family.names).fixed
    free = np.array([position for position in range(len(family.names)) if position not in fixed], dtype=np.intp)
    own_start = family.start(family.prepare(sample))
    parameters = Parameters.of_vectors(family.names, own_start, free, family.bounds())
    return [parameters.complete(x) for x in read_starts(starts, parameters)]
