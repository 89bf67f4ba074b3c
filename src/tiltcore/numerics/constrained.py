"""Minimising subject to equalities, by the method of multipliers."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from tiltcore._types import Floats
from tiltcore.numerics.optimize import Minimum, Point

# Their values, in standard errors, and their Jacobian.
Constraints: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
# Adds a penalty to the objective's point at x.
Penalty: TypeAlias = Callable[[Floats, Point | None], Point | None]

_MAX_ROUNDS = 40


def minimize_subject_to(
    descend: Callable[[Penalty, Floats], Minimum | None], constraints: Constraints, start: Floats, slack: float = 1e-7
) -> Minimum | None:
    """`descend` minimises the penalised objective from a start. None if no minimum meets the constraints."""

    def penalize(x: Floats, point: Point | None) -> Point | None:
        misses, slopes = constraints(x)
        if point is None or not (np.isfinite(misses).all() and np.isfinite(slopes).all()):
            return None
        value = point.value + float(misses @ (multipliers + stiffness * misses / 2))
        gradient = point.gradient + (multipliers + stiffness * misses) @ slopes
        return Point(value, gradient, point.metric + stiffness * slopes.T @ slopes, point.detail)

    multipliers, stiffness, previous = np.zeros(len(constraints(start)[0])), 10.0, np.inf
    for _ in range(_MAX_ROUNDS):
        if (found := descend(penalize, start)) is None:
            return None
        start, misses = found.x, constraints(found.x)[0]
        worst = np.abs(misses).max()
        if found.converged and worst < slack:
            return found
        if stiffness == 1e5 and worst > max(0.99 * previous, slack):
            return None
        multipliers, stiffness, previous = multipliers + stiffness * misses, min(10 * stiffness, 1e5), worst
    return None
