"""The distance between a statistic's mean under the simulator and in the data."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.estimators.simulation.design import Design
from tiltcore.estimators.simulation.statistics import Scores, Statistic
from tiltcore.evaluation.paths import Paths
from tiltcore.language.model import Parameters
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.constrained import Constraints, Penalty, minimize_subject_to
from tiltcore.numerics.differences import Differences, difference, first_steps
from tiltcore.numerics.minima import Descent
from tiltcore.numerics.optimize import Minimum, Point, accept_stall

# Times the largest value in the data. Scores can be small on an explosive path, which must not pass for a fit.
_EXPLOSIVE = 1e6
_MAX_TRANSIENT = 0.05


class Criterion:
    """Half the squared length of the residuals, which are standard normal under the model. `root` whitens them."""

    def __init__(
        self, design: Design, parameters: Parameters, statistic: Statistic, sample: Sample, root: Floats, step: float
    ) -> None:
        self.design, self.parameters, self.statistic, self.root, self._step = design, parameters, statistic, root, step
        self._target = statistic.observed.mean(axis=1)
        observed = ((c.name, x) for c, x in sample.columns.items() if c.name in (design.wanted or ()))
        self._reach = {name: _EXPLOSIVE * float(np.abs(x).max()) for name, x in observed}
        self.require_valid(parameters.start)
        self.steps = first_steps(parameters.start)
        self.size_steps(parameters.start)

    @property
    def differences(self) -> Differences:
        return Differences(self.residuals, np.array([self.parameters.lower, self.parameters.upper]), self._step)

    def changed(self, **changes: object) -> Criterion:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def size_steps(self, x: Floats) -> None:
        if (value := self.residuals(x)) is not None:
            self.steps = np.array([self.differences.sized(x, value, k, step)[1] for k, step in enumerate(self.steps)])

    def require_valid(self, x: Floats) -> None:
        paths, where = self.design.run(self.parameters.complete(x)), f"the start values ({self.parameters.describe(x)})"
        if broken := self._broken(paths, everywhere=True):
            raise InputError(
                f"At {where}, the simulation of {check.quoted(broken)} explodes or is undefined. Start where the model "
                "is stable, bound the parameters, or give initial values."
            )
        if not np.isfinite(self.statistic.by_path(paths)).all():
            raise InputError(f"At {where}, the {self.statistic.noun}s are not finite on the simulated series.")
        again = self.design.run(self.parameters.complete(x))
        if not all(np.allclose(x, again.series[name], 1e-9, 0, True) for name, x in paths.series.items()):
            raise InputError("The simulator gives different series for the same shocks. Take all randomness from them.")

    def paths(self, x: Floats) -> Paths | None:
        paths = self.design.run(self.parameters.complete(x), fleeting=True)
        return None if self._broken(paths) else paths

    def surprises(self, x: Floats) -> Floats:
        """In a conditional model, each row's statistics less their simulated mean, (statistics, rows)."""
        paths = self.design.run(self.parameters.complete(x))
        steps, observed = self.statistic.by_step(paths), self.statistic.observed
        if paths.weights is None:
            return observed - self.design.average(steps)
        return np.asarray(observed - (steps * paths.weights).sum(axis=2) / paths.weights.sum(axis=1))

    def after_longer_burn_in(self, x: Floats) -> Criterion | None:
        """The criterion on paths that start earlier, if that changes it at x."""
        if (earlier := self.design.earlier()) is None:
            return None
        other = self.changed(design=earlier)
        before, after = self.residuals(x), other.residuals(x)
        return other if before is None or after is None or np.linalg.norm(after - before) > _MAX_TRANSIENT else None

    def by_path(self, x: Floats) -> Floats | None:
        """The statistic less its mean in the data, whitened. None where the simulation fails."""
        try:
            if (paths := self.paths(x)) is None:
                return None
            with np.errstate(all="ignore"):
                gaps = self.root @ (self.statistic.by_path(paths) - self._target[:, None])
        except TiltcoreError:
            return None
        return gaps if np.abs(gaps).max() < 1e100 else None

    def residuals(self, x: Floats) -> Floats | None:
        return None if (gaps := self.by_path(x)) is None else self.design.average(gaps)

    def __call__(self, x: Floats) -> Point | None:
        if (value := self.residuals(x)) is None:
            return None
        differences = self.differences
        slopes = np.column_stack([differences.sized(x, value, k, step)[0] for k, step in enumerate(self.steps)])
        if not np.isfinite(slopes).all():
            return None
        return Point(float(value @ value) / 2, value @ slopes, slopes.T @ slopes)

    def descend(self, start: Floats, penalize: Penalty = lambda _, point: point) -> Minimum | None:
        found = Descent(lambda x: penalize(x, self(x)), self.parameters, tolerance=(1e-2 * self._step) ** 2)(start)
        return found and accept_stall(found, (self.parameters.lower, self.parameters.upper), min(self._step, 0.2))

    def restricted(self, constraints: Constraints, start: Floats) -> Minimum | None:
        return minimize_subject_to(lambda penalize, x: self.descend(x, penalize), constraints, start, self._step / 100)

    def _broken(self, paths: Paths, everywhere: bool = False) -> list[str]:
        """An explosion lasts, so during a search the last step is enough to see it."""
        first = paths.history + paths.kept if everywhere else -1
        return [
            name for name, x in paths.series.items() if not np.abs(x[first:]).max() <= self._reach.get(name, np.inf)
        ]


class Binding(Criterion):
    """Indirect inference: the density is fitted to the simulation too, and the two estimates are compared.

    Their difference is multiplied by the information, which gives it the covariance of the scores.
    """

    statistic: Scores

    @classmethod
    def of(cls, criterion: Criterion) -> Binding:
        binding = cls.__new__(cls)
        vars(binding).update(vars(criterion))
        return binding

    def residuals(self, x: Floats) -> Floats | None:
        from scipy.optimize import root

        fitted, inside = self.statistic.fitted, self.statistic.inside
        if (paths := self.paths(x)) is None:
            return None
        spread = np.linalg.inv(self.root @ fitted.information[np.ix_(inside, inside)] / len(fitted.sample))

        def gaps(standard: Floats) -> Floats:
            own = fitted.estimate.copy()
            own[inside] += spread @ standard
            if (member := fitted.at(own, own[:0])) is None:
                return np.full(len(standard), 1e6)
            with np.errstate(all="ignore"):
                found = self.root @ self.design.average(self.statistic.at(member).by_path(paths))
            return np.nan_to_num(found, nan=1e6, posinf=1e6, neginf=1e6)

        # Near the data, the Jacobian is minus the identity.
        found = root(gaps, np.zeros(len(spread)), jac=functools.partial(_jacobian, gaps), tol=1e-11)
        return np.asarray(found.x) if np.abs(found.fun).max() < 1e-6 else None


def _jacobian(function: Callable[[Floats], Floats], at: Floats) -> Floats:
    if not at.any():
        return -np.eye(len(at))
    centre = function(at)
    columns = [difference(function, at, 1e-4, axis, value=centre, scheme="forward") for axis in np.eye(len(at))]
    return np.column_stack(columns)


class CriterionTarget(Target):
    """The quasi-likelihood of Chernozhukov and Hong. Its weight is efficient, so it needs no adjustment."""

    is_likelihood = False

    def __init__(self, description: str, criterion: Criterion, estimate: Floats) -> None:
        self.description, self._criterion, self.estimate = description, criterion, estimate
        self.over(criterion.parameters, estimate)

    def value(self, x: Floats) -> float:
        return -math.inf if (gaps := self._criterion.residuals(x)) is None else -float(gaps @ gaps) / 2

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        point = self._criterion(x)
        return (-math.inf, x) if point is None else (-point.value, -point.gradient)
