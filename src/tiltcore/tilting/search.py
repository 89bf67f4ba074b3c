"""Maximising the tilted likelihood, and the sandwich covariance of the result."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Bools, Floats
from tiltcore.densities.fitting import FittedDensity
from tiltcore.numerics.constrained import Penalty
from tiltcore.numerics.derivatives import slopes, whitener
from tiltcore.numerics.optimize import Minimum, Point, minimize, polish_at_kink
from tiltcore.numerics.rank import dependent_columns
from tiltcore.tilting.evaluator import Evaluation, Evaluator
from tiltcore.tilting.rows import Layout

# In standard errors of the base's own fit. Past the second, the search has left the data behind.
DRIFT_WARNING, _DRIFT_LIMIT = 5.0, 30.0
# A direction of the base that keeps less than this share of its information counts as flat.
_FLAT = 1e-6


class Uncertainty(NamedTuple):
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

    def evaluate(self, x: Floats, held: Layout | None = None) -> Evaluation | None:
        values = self.problem.parameters.complete(x[: self.k])
        base = self.problem.base_at(values, x[self.k :] if self.joint else None)
        return None if base is None else self.evaluator.evaluate(values, base, 1 - self.penalty, held)

    def objective(self, x: Floats) -> Point | None:
        return self.point(self.evaluate(x))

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

    def run(self, start: Floats, first: Point, penalize: Penalty = lambda _, point: point) -> Minimum:
        """Search with centres that follow the tilt, then finish with them held, where all is smooth."""

        def objective(x: Floats, held: Layout | None = None) -> Point | None:
            return penalize(x, self.point(self.evaluate(x, held)))

        found = minimize(objective, start, first, self.bounds, abandon=self._runaway)
        if found.converged or self._runaway(found.x):
            return found
        if self.kinked:
            return polish_at_kink(objective, found, self.bounds)
        smooth = functools.partial(objective, held=found.point.detail.tilts.layout)
        polished = minimize(smooth, found.x, found.point, self.bounds, abandon=self._runaway)
        moved = polished.x - found.x
        return polished if moved @ found.point.metric @ moved < 1 else found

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

    def uncertainty(self, found: Minimum) -> tuple[Minimum, Uncertainty]:
        """The minimum, marked as failed if it is none, and what its standard errors are made from."""
        result, k, base = found.point.detail, self.k, self.problem.base
        scores, influence = self._scores(result), np.full((k + len(base.names), len(self.problem.sample)), np.nan)
        unknown = Uncertainty(influence, np.full((k, k), np.nan))
        if not self.joint:
            influence[k:] = base.influence.T
        if not len(found.x):
            return found, unknown
        if k and self.kinked and not result.tilts.multipliers.any():
            raise IdentificationError(
                f"At {self.problem.parameters.describe(found.x[:k])}, the base satisfies every inequality, "
                "so no likelihood is higher and nearby values do as well. The parameters are only set-identified."
            )
        if k and (flat := dependent_columns(scores[:, :k], self.problem.parameters.free_names, tolerance=1e-7)):
            raise _flat_error(flat, self.problem.parameters.describe(found.x[:k]))
        gradient = self._whole_gradient(result)
        assert gradient is not None
        # Across kinks, only the average curvature over a long step means anything.
        held, length = (None, 0.5) if self.kinked else (result.tilts.layout, 1e-4)
        curvature = slopes(
            lambda x: self._whole_gradient(self.evaluate(x, held)),
            found.x, gradient, found.point.metric, self.bounds, length=length,
        )  # fmt: skip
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
        return found, Uncertainty(influence, (axes / sizes) @ axes.T)

    def _base_inverse(self, hessian: Floats, inside: Bools) -> tuple[Floats, bool]:
        """The inverse of the base's block, less any directions that the tilt undoes, and whether there are none."""
        axes = np.zeros((len(inside), inside.sum()))
        if inside.any():
            axes[inside] = whitener(self.base_information[np.ix_(inside, inside)], self.problem.base.estimate[inside])
        sizes, directions = np.linalg.eigh(axes.T @ hessian @ axes)
        informative = np.abs(sizes) > _FLAT
        axes = axes @ directions[:, informative]
        return (axes / sizes[informative]) @ axes.T, bool((sizes > _FLAT).all())

    def _runaway(self, x: Floats) -> str | None:
        # The base's own estimate moves with any shared parameter, so it is no yardstick until those have settled.
        drifting = not len(self.problem.free_shared) and self.drift(x, self.problem.base)[0] > _DRIFT_LIMIT
        return "the base was drifting away from the data" if drifting else None

    def _scores(self, result: Evaluation) -> Floats:
        structural = result.structural_scores()
        return np.hstack([structural, result.base_scores()]) if self.joint else structural

    def _whole_gradient(self, result: Evaluation | None) -> Floats | None:
        return result.gradient() if result is not None and result.valid else None


def _flat_error(names: list[str], point: str) -> IdentificationError:
    subject = "does not depend on" if len(names) == 1 else "is flat along a combination of"
    return IdentificationError(
        f"At {point}, the likelihood {subject} {check.quoted(names)}. Fix a parameter, or try other start values."
    )
