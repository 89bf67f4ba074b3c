"""Minimising subject to equalities, by the method of multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tiltcore._types import Floats
from tiltcore.numerics.optimize import Minimum, Point

# This returns the values c(x) of the constraints, in standard errors, and their Jacobian.
Constraints: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
# This adds a penalty to the objective's point at x.
Penalty: TypeAlias = Callable[[Floats, Point | None], Point | None]

_MAX_ROUNDS = 40
_FIRST_STIFFNESS = 10.0
_MAX_STIFFNESS = 1e5


@dataclass(frozen=True, eq=False)
class _AugmentedLagrangian:
    """The penalty multipliers' c(x) + stiffness |c(x)|² / 2."""

    constraints: Constraints
    multipliers: Floats
    stiffness: float

    def __call__(self, x: Floats, point: Point | None) -> Point | None:
        violations, jacobian = self.constraints(x)
        if point is None or not (np.isfinite(violations).all() and np.isfinite(jacobian).all()):
            return None
        value = point.value + float(violations @ (self.multipliers + self.stiffness * violations / 2))
        gradient = point.gradient + (self.multipliers + self.stiffness * violations) @ jacobian
        metric = point.metric + self.stiffness * jacobian.T @ jacobian
        return Point(value, gradient, metric, point.detail)


def minimize_subject_to(
    descend: Callable[[Penalty, Floats], Minimum | None], constraints: Constraints, start: Floats, slack: float = 1e-7
) -> Minimum | None:
    """Return a minimum at which every constraint is within `slack` of zero, or None if none is found.

    `descend` minimises the objective plus a penalty, from a start.
    """
    n_constraints = len(constraints(start)[0])
    multipliers: Floats = np.zeros(n_constraints)
    stiffness = _FIRST_STIFFNESS
    previous_worst = np.inf
    for _ in range(_MAX_ROUNDS):
        found = descend(_AugmentedLagrangian(constraints, multipliers, stiffness), start)
        if found is None:
            return None
        violations, _jacobian = constraints(found.x)
        worst = np.abs(violations).max()
        if found.converged and worst < slack:
            return found
        if stiffness == _MAX_STIFFNESS and worst > max(0.99 * previous_worst, slack):
            return None
        start = found.x
        multipliers = multipliers + stiffness * violations
        stiffness = min(10 * stiffness, _MAX_STIFFNESS)
        previous_worst = worst
    return None
