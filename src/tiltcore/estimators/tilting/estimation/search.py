"""Maximising the tilted likelihood, and the sandwich covariance of the result."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Bools, Floats
from tiltcore.densities.fitting import FittedDensity
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.estimators.tilting.likelihood.projection import Layout
from tiltcore.numerics.constrained import Penalty
from tiltcore.numerics.cubature import Cubature
from tiltcore.numerics.differences import jacobian_in_metric
from tiltcore.numerics.optimize import (
    Abandon,
    Minimum,
    Point,
    accept_stall,
    minimize,
    newton_step,
    polish_at_kink,
    take_step,
)
from tiltcore.numerics.rank import dependent_columns, inverse_root
from tiltcore.numerics.whitening import whitener

# In standard errors of the base's own fit. Past the second, the search has left the data behind.
DRIFT_WARNING, _DRIFT_LIMIT = 5.0, 30.0
# A direction of the base that keeps less than this share of its information counts as flat.
_FLAT = 1e-6
# In standard errors: how near the maximum is near enough on a costly rule and on a cheap one, and how far
# a curvature carries.
_FINISHED = 2e-3
_ROUGH = 0.05
_SAME_CURVATURE = 0.15
_MAX_FINISHING_STEPS = 6
# A search is audited after this many steps.
_AUDIT_INTERVAL = 6

# Counts evaluations of the likelihood, for a progress bar.
Tick: TypeAlias = Callable[[int], object]


class SamplingError(NamedTuple):
    """NaN where it is unknown."""

    influence: Floats  # each row's share of the error in the free parameters, then the base's own: (k + p, rows)
    inverse_hessian: Floats  # in the free parameters, with any others concentrated out


class Search:
    """The objective over x: the free structural parameters, then under joint estimation the base's."""

    def __init__(self, evaluator: Evaluator, joint: bool, penalty: float) -> None:
        self.problem = problem = evaluator.problem
        self.evaluator, self.joint, self.penalty = evaluator, joint and bool(problem.base.names), penalty
        # The likelihood has a kink wherever an inequality starts to bind in some row.
        self.kinked = bool(problem.residuals.inequality.any())
        self.k = len(problem.parameters.free)
        self.base_information = problem.base.information if self.joint else np.empty((0, 0))
        searched = slice(len(self.base_information))
        self.bounds = (
            np.append(problem.parameters.lower, problem.base.lower[searched]),
            np.append(problem.parameters.upper, problem.base.upper[searched]),
        )

    def on(self, evaluator: Evaluator) -> Search:
        """The same objective on another integration rule."""
        return self if evaluator is self.evaluator else Search(evaluator, self.joint, self.penalty)

    def evaluate(self, x: Floats, held: Layout | None = None, base_scores: bool = False) -> Evaluation | None:
        """The likelihood and its scores. Those in the base come only if they are needed or asked for."""
        values = self.problem.parameters.complete(x[: self.k])
        base = self.problem.base_at(values, x[self.k :] if self.joint else None)
        if base is None:
            return None
        return self.evaluator.evaluate(values, base, 1 - self.penalty, held, base_scores=base_scores or self.joint)

    def objective(self, x: Floats, base_scores: bool = False) -> Point | None:
        return self.point(self.evaluate(x, base_scores=base_scores))

    def point(self, result: Evaluation | None) -> Point | None:
        if result is None or result.tilts is None or not result.valid:
            return None
        scores = self._scores(result)
        # Centred, since far from the maximum the mean score would swamp the curvature.
        spread = scores - scores.mean(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            metric = spread.T @ spread
        metric[self.k :, self.k :] += 0.01 * self.base_information
        value = self.penalty * result.tilts.kl.sum() - result.loglike
        return Point(value, -scores.sum(axis=0), metric, result) if np.isfinite(metric).all() else None

    def run(
        self,
        start: Floats,
        first: Point,
        penalize: Penalty = lambda _, point: point,
        abandon: Abandon = lambda x, point: None,
        tick: Tick = lambda _: None,
        rough: bool = False,
        optional: bool = False,
        hessian: Floats | None = None,
    ) -> Minimum:
        """Search with centres that follow the tilt, then finish with them held, where all is smooth.

        A `rough` search stops near the maximum, and an `optional` one follows another that has found a maximum.
        `hessian` is a first guess of the objective's.
        """
        reasons: list[str] = []
        iterations = itertools.count(1)
        # On other rules, refinement may yet rescue the only search there is.
        watched = optional or isinstance(self.evaluator.rule, Cubature)

        def objective(x: Floats, held: Layout | None = None) -> Point | None:
            tick(1)
            return penalize(x, self.point(self.evaluate(x, held)))

        def give_up(x: Floats, point: Point) -> str | None:
            due = watched and next(iterations) % _AUDIT_INTERVAL == 0
            if reason := self._drifting(x) or abandon(x, point) or (self._in_the_tail(point) if due else None):
                reasons.append(reason)
            return reason

        if rough:
            # A cheap rule's gradient is not quite that of its likelihood, so its search may stall near the maximum.
            found = minimize(
                objective, start, first, self.bounds, tolerance=_ROUGH**2, hessian=hessian, near=2.0, abandon=give_up
            )
            return found if reasons else accept_stall(found, self.bounds, distance=1.0)
        if self.evaluator.has_many_directions:
            # The same holds, to a far smaller degree, for the rule of degree five.
            found = minimize(objective, start, first, self.bounds, tolerance=1e-9, near=0.5, abandon=give_up)
            return found if reasons else accept_stall(found, self.bounds, distance=_FINISHED)
        found = minimize(objective, start, first, self.bounds, hessian=hessian, abandon=give_up)
        if found.converged or reasons:
            return found
        if self.kinked:
            return polish_at_kink(objective, found, self.bounds)
        smooth = functools.partial(objective, held=found.point.detail.tilts.layout)
        polished = minimize(smooth, found.x, found.point, self.bounds, abandon=give_up)
        moved = polished.x - found.x
        found = polished if moved @ found.point.metric @ moved < 1 else found
        if isinstance(self.evaluator.rule, Cubature):
            return accept_stall(found, self.bounds, distance=_FINISHED)
        return found

    def finish(self, x: Floats, first: Point, tick: Tick) -> tuple[Minimum, Floats | None]:
        """Newton's method from beside the maximum, and the curvature there unless that was too far away."""
        start = x
        point: Point | None = first
        curvature = self._curvature(x, first, tick)
        root = None if curvature is None else inverse_root(-(curvature[: len(x)] + curvature[: len(x)].T) / 2)
        for iteration in range(_MAX_FINISHING_STEPS if root is not None else 0):
            assert root is not None
            if point is None:
                break
            step = newton_step(root.T, point.gradient, x, self.bounds)
            if -point.gradient @ step < _FINISHED**2:
                found = Minimum(x, point, iteration, None, (x <= self.bounds[0]) | (x >= self.bounds[1]))
                if (x - start) @ point.metric @ (x - start) > _SAME_CURVATURE**2:
                    curvature = self._curvature(x, point, tick)
                return found, curvature
            x = take_step(x, step, self.bounds)
            point = self.objective(x)
            tick(1)
        return self.run(start, first, tick=tick), None

    def released(self, found: Minimum) -> Evaluation:
        """The likelihood there as anyone can recompute it, though the search may have held its centres."""
        last: Evaluation = found.point.detail
        fresh = self.evaluate(found.x) if last.held else None
        return fresh if fresh is not None and fresh.valid else last

    def flat(self, point: Point) -> list[str]:
        """The structural parameters along a combination of which the likelihood does not change."""
        if not self.k:
            return []
        return dependent_columns(point.detail.structural_scores(), self.problem.parameters.free_names, tolerance=1e-7)

    def drift(self, x: Floats, alone: FittedDensity) -> tuple[float, str]:
        """The base parameter furthest from its value in `alone`, and the distance in its standard errors."""
        if not self.joint:
            return 0.0, ""
        errors = np.linalg.norm(alone.influence, axis=0)
        errors = np.where(errors > 0, errors, alone.information.diagonal() ** -0.5)
        base = self.problem.base_at(self.problem.parameters.complete(x[: self.k]), x[self.k :])
        assert base is not None
        distances = np.abs(base.values[alone.chart.own] - alone.estimate) / errors
        return float(distances.max()), alone.names[distances.argmax()]

    def unknown_sampling_error(self) -> SamplingError:
        """That of a point which is no estimate. Only a base that was fitted first has any."""
        base = self.problem.base
        influence = np.full((self.k + len(base.names), len(self.problem.sample)), np.nan)
        if not self.joint:
            influence[self.k :] = base.influence.T
        return SamplingError(influence, np.full((self.k, self.k), np.nan))

    def sampling_error(self, found: Minimum, curvature: Floats | None = None) -> tuple[Minimum, SamplingError]:
        """The minimum, marked as failed if it is none, and what its standard errors are made from."""
        result, k, base = found.point.detail, self.k, self.problem.base
        scores = self._scores(result)
        unknown = self.unknown_sampling_error()
        influence = unknown.influence
        if not len(found.x):
            return found, unknown
        if k and self.kinked and not result.tilts.multipliers.any():
            raise IdentificationError(
                f"At {self.problem.parameters.describe(found.x[:k])}, the base satisfies every inequality, "
                "so no likelihood is higher and nearby values do as well. The parameters are only set-identified."
            )
        if flat := self.flat(found.point):
            raise _flat_error(flat, self.problem.parameters.describe(found.x[:k]))
        if curvature is None:
            curvature = self._curvature(found.x, found.point)
        if curvature is None:
            return replace(found, failure=found.failure or "the likelihood is undefined beside the last point"), unknown
        if self.joint:
            whole = -(curvature + curvature.T) / 2
            inverse, complete = self._base_inverse(whole[k:, k:], ~found.at_bound[k:])
            regression, alone = inverse @ whole[k:, :k], inverse @ scores[:, k:].T
            hessian, scores = whole[:k, :k] - whole[:k, k:] @ regression, scores[:, :k] - scores[:, k:] @ regression
        else:
            hessian, scores = -(curvature[:k] + curvature[:k].T) / 2, scores + base.influence @ curvature[k:]
        axes = whitener(found.point.metric[:k, :k], found.x[:k]) if k else hessian
        sizes, directions = np.linalg.eigh(axes.T @ hessian @ axes)
        if (sizes <= 0).any() and found.converged and not found.at_bound[:k].any():
            return replace(found, failure="it stopped at a point that is not a maximum"), unknown
        axes = axes @ directions
        influence[:k] = (axes / sizes) @ (scores @ axes).T
        if self.joint and complete:
            influence[k:] = alone - regression @ influence[:k]
        return found, SamplingError(influence, (axes / sizes) @ axes.T)

    def _curvature(self, x: Floats, point: Point, tick: Tick = lambda _: None) -> Floats | None:
        """The derivative in x of the gradient in the free parameters and the base's own, (k + p, len(x))."""
        # Across kinks, only the average curvature over a long step means anything.
        held = None if self.kinked else point.detail.tilts.layout
        length = 0.5 if self.kinked else 1e-4
        # Adapted tilts are solved to many digits, so a short step to one side does as well at half the cost.
        central = not isinstance(self.evaluator.rule, Cubature)
        if not central:
            length = 1e-5

        def gradient(at: Floats) -> Floats | None:
            tick(1)
            result = self.evaluate(at, held, base_scores=True)
            return result.gradient() if result is not None and result.valid else None

        here = point.detail.gradient() if point.detail.has_base_slopes else gradient(x)
        if here is None:
            return None
        return jacobian_in_metric(gradient, x, here, point.metric, self.bounds, central, length)

    def _base_inverse(self, hessian: Floats, inside: Bools) -> tuple[Floats, bool]:
        """The inverse of the base's block, less any directions that the tilt undoes, and whether there are none."""
        axes = np.zeros((len(inside), inside.sum()))
        if inside.any():
            axes[inside] = whitener(self.base_information[np.ix_(inside, inside)], self.problem.base.estimate[inside])
        sizes, directions = np.linalg.eigh(axes.T @ hessian @ axes)
        informative = np.abs(sizes) > _FLAT
        axes = axes @ directions[:, informative]
        return (axes / sizes[informative]) @ axes.T, bool((sizes > _FLAT).all())

    def _in_the_tail(self, point: Point) -> str | None:
        """A reason to give up a long search whose tilts have left the region where the nodes can follow them."""
        error = audit.integration_error(self.evaluator, point.detail)
        if not error.is_lost:
            return None
        return "it reached values at which the tilt rests on the far tail of the base"

    def _drifting(self, x: Floats) -> str | None:
        # The base's own estimate moves with any shared parameter, so it is no yardstick until those have settled.
        drifting = not len(self.problem.free_shared) and self.drift(x, self.problem.base)[0] > _DRIFT_LIMIT
        return "the base was drifting away from the data" if drifting else None

    def _scores(self, result: Evaluation) -> Floats:
        structural = result.structural_scores()
        return np.hstack([structural, result.base_scores()]) if self.joint else structural


def _flat_error(names: list[str], point: str) -> IdentificationError:
    subject = "does not depend on" if len(names) == 1 else "is flat along a combination of"
    return IdentificationError(
        f"At {point}, the likelihood {subject} {check.quoted(names)}. Fix a parameter, or try other start values."
    )
