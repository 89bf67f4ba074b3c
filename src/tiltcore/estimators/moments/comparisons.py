"""Tests that compare two minima of one GMM criterion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.moments.criteria import FixedWeight
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable
from tiltcore.inference.profiles import standard_constraints
from tiltcore.numerics.constrained import Penalty, minimize_subject_to
from tiltcore.numerics.minima import Descent
from tiltcore.numerics.optimize import Minimum, Objective
from tiltcore.numerics.rank import dependent_columns, inverse_root


def criterion_test(criterion: FixedWeight, x: Floats, function: ParameterFunction, cov: Floats) -> ChiSquareTest:
    """The rise in the criterion under the restrictions, found by the method of multipliers.

    `cov` is the covariance of the estimate x, and puts the restrictions in standard errors.
    """
    name, null, parameters = "Criterion test", ", ".join(function.labels), criterion.system.parameters
    restrictions = standard_constraints(function, parameters, x, cov)

    def descend(penalize: Penalty, start: Floats) -> Minimum:
        return _descend(lambda at: penalize(at, criterion(at)), criterion.system, start)

    free = _descend(criterion, criterion.system, x)
    found = minimize_subject_to(descend, restrictions, free.x)
    if found is None or not free.converged:
        reason = "no minimum was found that meets the restrictions within the bounds"
        return inapplicable(name, null, reason)
    return _difference(name, null, found.point.value - free.point.value, len(function.labels))


def subset_test(criterion: FixedWeight, x: Floats, suspects: str | Sequence[str]) -> ChiSquareTest:
    """The fall in J without the suspect moments, both weighted by the same covariance."""
    system, names = criterion.system, check.names("moments", suspects)
    dropped, name, null = _select(system, names), "Subset test", f"the moments {', '.join(names)}"
    if system.q - dropped.sum() < system.k:
        return inapplicable(name, null, "fewer moments than parameters would remain")
    kept = np.linalg.qr(system.restate[~dropped].T)[0].T
    factor = kept @ np.linalg.inv(criterion.root)
    root = inverse_root(factor @ factor.T)
    assert root is not None
    whole = _descend(criterion, system, x)
    part = _descend(FixedWeight(system, root @ kept), system, whole.x)
    if flat := dependent_columns(root @ kept @ part.point.detail.jacobian, system.parameters.free_names, 1e-8):
        return inapplicable(name, null, f"the other moments do not identify {check.quoted(flat)}")
    if not (whole.converged and part.converged):
        return inapplicable(name, null, "the search for a minimum did not converge")
    return _difference(name, null, whole.point.value - part.point.value, int(dropped.sum()))


def _select(system: MomentSystem, names: tuple[str, ...]) -> Bools:
    """Moments by their own label, their equation's, or their instrument's. "optimal" names all the optimal ones."""
    if not names:
        raise InputError("Name at least one moment, instrument or equation.")
    equations = system.residuals.labels
    groups = [[equation, instrument] for equation in equations for instrument in system.instrument_labels]
    # An optimal moment rests on every equation.
    groups += [["optimal", *equations]] * len(system.optimal)
    aliases = [[label, *group] for label, group in zip(system.labels, groups, strict=True)]
    known = dict.fromkeys([*system.labels, *(alias for group in groups for alias in group)])
    for name in names:
        check.one_of("moment", name, known)
    return np.array([any(alias in names for alias in own) for own in aliases])


def _descend(objective: Objective, system: MomentSystem, start: Floats) -> Minimum:
    found = Descent(objective, system.parameters)(start)
    if found is None:
        raise InputError(f"The restrictions are not finite at {system.parameters.describe(start)}.")
    return found


def _difference(name: str, null: str, half: float, df: int) -> ChiSquareTest:
    if half < -1e-6:
        return inapplicable(name, null, "the fit is only a local minimum; try `starts`")
    return ChiSquareTest(name, null, max(2 * half, 0.0), df)
