"""The distance from a fully specified model's wedges to those of the set (thesis, section 2.6).

Near the closest point the wedges and the moments are linear in the parameters. So the distance is a small quadratic
program, in the sample and in each replicate, and does not depend on how densely the set was explored.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InputError
from tiltcore._types import Bools, Floats, Seed
from tiltcore.estimators.inequalities import testing
from tiltcore.estimators.inequalities.conditions import Conditions
from tiltcore.language.model import named_values
from tiltcore.numerics.differences import Differences, first_steps
from tiltcore.results.fit import Fit, announce, influence_table
from tiltcore.runtime.streams import fixed_seed

# A violation weighs this much more than a distance. So the set is where the conditions fail least, if they must fail.
_PRIORITY = 1e3
_MAX_STEPS = 12


def wald_test(
    conditions: Conditions,
    points: Floats,
    averages: Floats,
    estimate: Fit | Mapping[str, float],
    selecting: bool,
    scheme: str | None,
    block: float | None,
    reps: int,
    rng: Seed,
) -> testing.BootstrapTest:
    x, shares = _read_estimate(conditions, estimate)
    rows = conditions.rows_at(x, "the estimate")
    own = np.vstack([conditions.wedges(rows), conditions.moments(rows)])
    plan, count = conditions.plan(np.vstack([own, shares]), scheme, block), averages.shape[1]
    announce([] if plan.block else testing.dependence_doubts(own))
    gaps = _Gaps(conditions, own, count, testing.window_of(plan))
    nearest = points[np.argmin(np.square((averages - gaps.origin[:count]) / gaps.errors[:count]).sum(axis=1))]
    anchor, program = gaps.descend(min(x, nearest, key=gaps.merit))
    statistic, step = program.solve(program.value)

    # The null is imposed by moving the model's wedges onto the set, and the violated moments to zero.
    slack = (program.value + program.slopes @ step)[count:] - selecting * testing.selection_threshold(conditions.n)
    centre = np.append(np.zeros(count), np.where(program.signed, np.maximum(slack, 0), 0))
    series = gaps.series(anchor)
    assert series is not None
    series[:count] -= own[:count] / gaps.errors[:count, None] + conditions.n * gaps.slopes(x)[1][:count] @ shares
    noise = testing.bootstrap_errors(series, plan, reps, fixed_seed(rng))
    noise /= testing.studentized(series, testing.window_of(plan))[2].min()
    draws = [program.solve(centre + errors)[0] for errors in np.pad(noise, ((0, 0), (0, len(centre) - len(series))))]
    null = f"the wedges of {'an estimate' if isinstance(estimate, Fit) else 'known values'} lying in the set"
    return testing.BootstrapTest("Wald test", null, statistic, np.array(draws))


class _Program:
    """The least squared length of the first entries of value + slopes h, with the rest zero or, if signed, above."""

    def __init__(self, value: Floats, slopes: Floats, signed: Bools) -> None:
        self.value, self.slopes, self.signed, self._count = value, slopes, signed, len(value) - len(signed)
        self._weights = np.append(np.ones(self._count), np.full(len(signed), _PRIORITY))
        units = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        left, sizes, right = np.linalg.svd(slopes * self._weights[:, None] / units)
        rank = np.count_nonzero(sizes > 1e-6)
        self._rest, self._inverse = left[:, rank:], (right[:rank].T / sizes[:rank]) @ left[:, :rank].T / units[:, None]
        self._slackening = self._count + np.flatnonzero(signed)

    def solve(self, value: Floats) -> tuple[float, Floats]:
        from scipy.optimize import nnls

        target, loose = value * self._weights, self._slackening
        if len(loose) and self._rest.size:
            try:
                target[loose] -= nnls(self._rest[loose].T, target @ self._rest, maxiter=50 * len(loose))[0]
            except RuntimeError:
                raise ConvergenceError("The distance to the set was not found; moments may be redundant.") from None
        distance = float(np.square(self._rest[: self._count] @ (target @ self._rest)).sum())
        return distance * (distance > 1e-10), -self._inverse @ target


class _Gaps:
    """The wedges less the tested model's, and then the moments, each in standard errors."""

    def __init__(self, conditions: Conditions, own: Floats, count: int, window: int) -> None:
        self._conditions, self._count, means = conditions, count, own.mean(axis=1)
        scaled, ratios, _ = testing.studentized(own, window)
        varying = np.isfinite(ratios)
        self.errors = np.where(means != 0, np.abs(means), 1.0) / conditions.n
        self.errors[varying] = own[varying].std(axis=1) / scaled[varying].std(axis=1)
        self.origin = np.where(np.arange(len(own)) < count, means, 0.0)
        self._limits = np.array([conditions.parameters.lower, conditions.parameters.upper])

    def series(self, x: Floats) -> Floats | None:
        if (rows := self._conditions.rows(x)) is None:
            return None
        return np.vstack([self._conditions.wedges(rows), self._conditions.moments(rows)]) / self.errors[:, None]

    def __call__(self, x: Floats) -> Floats | None:
        return None if (series := self.series(x)) is None else series.mean(axis=1) - self.origin / self.errors

    def merit(self, x: Floats) -> float:
        if (value := self(x)) is None:
            return math.inf
        moments = value[self._count :]
        violations = np.where(self._conditions.inequality, np.minimum(moments, 0), moments)
        return float(np.linalg.norm(value[: self._count]) + 10 * np.linalg.norm(violations))

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """Steps of a few standard errors see through the jumps of a survey's indicator."""
        value, differences = self(x), Differences(self, self._limits, 3.0)
        assert value is not None
        slopes = np.column_stack([differences.sized(x, value, k, 1e3 * s)[0] for k, s in enumerate(first_steps(x))])
        if not np.isfinite(slopes).all():
            raise ConvergenceError(f"The model has no solution beside {self._conditions.parameters.describe(x)}.")
        return value, slopes

    def descend(self, x: Floats) -> tuple[Floats, _Program]:
        """Towards the closest point of the set, and the program there."""
        for _ in range(_MAX_STEPS):
            program = self._program(x)
            step = program.solve(program.value)[1]
            trials = (np.clip(x + step / 2**k, *self._limits) for k in range(5))
            enough = self.merit(x) - 0.1
            if (better := next((trial for trial in trials if self.merit(trial) < enough), None)) is None:
                return x, program
            x = better
        return x, self._program(x)

    def _program(self, x: Floats) -> _Program:
        """The parameters' bounds are further inequalities, in like units."""
        value, slopes = self.slopes(x)
        units = np.diag(np.linalg.norm(slopes, axis=0))
        room = np.append(x - self._limits[0], self._limits[1] - x)
        walls, bounded = np.vstack([units, -units]), np.isfinite(room)
        value = np.append(value, room[bounded] * np.tile(units.diagonal(), 2)[bounded])
        signed = np.append(self._conditions.inequality, np.ones(bounded.sum(), dtype=bool))
        return _Program(value, np.vstack([slopes, walls[bounded]]), signed)


def _read_estimate(conditions: Conditions, estimate: Fit | Mapping[str, float]) -> tuple[Floats, Floats]:
    """The free parameters, and each row's share of the error in them, (parameters, rows)."""
    parameters, index = conditions.parameters, conditions.sample.index
    values = named_values("estimate", estimate.params if isinstance(estimate, Fit) else estimate)
    if absent := [name for name in parameters.free_names if name not in values]:
        raise InputError(f"The estimate has no value for {check.quoted(absent)}.")
    for name in () if isinstance(estimate, Fit) else values:
        check.one_of("parameter", name, parameters.names)
    fixed = conditions.model.fixed
    if moved := [name for name, value in fixed.items() if not math.isclose(values.get(name, value), value)]:
        raise InputError(f"The set holds {check.quoted(moved)} fixed, and the estimate has another value.")
    x = np.array([values[name] for name in parameters.free_names])
    if (outside := (x < parameters.lower) | (x > parameters.upper)).any():
        raise InputError(f"The estimate of {check.quoted(np.array(parameters.free_names)[outside])} is out of bounds.")
    if not isinstance(estimate, Fit):
        return x, np.zeros((len(x), len(index)))
    if (shares := influence_table(estimate)) is None or not estimate.converged or estimate.at_bound:
        raise InputError(
            "The fit must be from gmm, gel, tilt or a DSGE model's maximum likelihood, still hold its data, and have "
            "converged inside its bounds."
        )
    shares = shares.reindex(columns=list(parameters.free_names), fill_value=0.0)
    if not shares.index.equals(index):
        shared = shares.index.intersection(index)
        if not (shares.index.is_unique and index.is_unique) or len(shared) < 0.9 * len(shares):
            raise InputError("The fit must be on the same data: nine in ten of its rows must be rows of the set.")
        shares = shares.reindex(index, fill_value=0.0)
    return x, shares.to_numpy().T
