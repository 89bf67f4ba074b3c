"""Maximising the tilted likelihood, and the sandwich covariance of the result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Floats
from tiltcore.numerics.derivatives import slopes, whitener
from tiltcore.numerics.optimize import Minimum, Point, minimize, polish_at_kink
from tiltcore.numerics.rank import dependent_columns
from tiltcore.tilting.evaluator import Evaluation, Evaluator

# In standard errors of the base's own fit. Past the second, the search has left the data behind.
DRIFT_WARNING, _DRIFT_LIMIT = 5.0, 30.0
# A direction of the base that keeps less than this share of its information counts as flat.
_FLAT = 1e-6


class Search:
    """The objective over x: the free structural parameters, then under joint estimation the base's."""

    def __init__(self, evaluator: Evaluator, joint: bool, penalty: float) -> None:
        self.evaluator, self.joint, self.penalty = evaluator, joint, penalty
        self.problem = problem = evaluator.problem
        # The likelihood has a kink wherever an inequality starts to bind in some row.
        self.kinked = bool(problem.residuals.inequality.any())
        self.k = len(problem.parameters.free)
        self.base_influence = problem.base.influence()
        self.base_information = problem.base.information() if joint else np.empty((0, 0))
        unbounded = np.full(len(self.base_information), np.inf)
        self.bounds = np.append(problem.parameters.lower, -unbounded), np.append(problem.parameters.upper, unbounded)

    def evaluate(self, x: Floats, centres: Floats | None = None) -> Evaluation | None:
        base = self.problem.base.at(x[self.k :]) if self.joint else self.problem.fitted_base
        if base is None:
            return None
        return self.evaluator.evaluate(self.problem.parameters.complete(x[: self.k]), base, 1 - self.penalty, centres)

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

    def run(self, start: Floats, first: Point) -> Minimum:
        """Search with centres that follow the tilt, then finish with them held, where all is smooth."""
        found = self._minimize(start, first, None)
        if found.converged or self._runaway(found.x):
            return found
        if self.kinked:
            return polish_at_kink(lambda x: self.point(self.evaluate(x)), found, self.bounds)
        polished = self._minimize(found.x, found.point, found.point.detail.tilts.centres)
        moved = polished.x - found.x
        return polished if moved @ found.point.metric @ moved < 1 else found

    def drift(self, x: Floats) -> tuple[float, str]:
        """The base parameter furthest from its own estimate, and the distance in its standard errors."""
        if not self.joint:
            return 0.0, ""
        distances = np.abs(x[self.k :] - self.problem.base.estimate) / np.linalg.norm(self.base_influence, axis=0)
        return float(distances.max()), self.problem.base.names[distances.argmax()]

    def influence(self, found: Minimum) -> tuple[Minimum, Floats]:
        """Each row's share of the error in the structural estimates, (k, rows); NaN if there is no maximum."""
        result, k = found.point.detail, self.k
        scores, unknown = self._scores(result), np.full((k, len(self.problem.sample)), np.nan)
        if self.kinked and not result.tilts.multipliers.any():
            raise IdentificationError(
                f"At {self.problem.parameters.describe(found.x[:k])}, the base satisfies every inequality, "
                "so no likelihood is higher and nearby values do as well. The parameters are only set-identified."
            )
        if flat := dependent_columns(scores[:, :k], self.problem.parameters.free_names, tolerance=1e-7):
            raise _flat_error(flat, self.problem.parameters.describe(found.x[:k]))
        gradient = self._whole_gradient(result)
        assert gradient is not None
        # Across kinks, only the average curvature over a long step means anything.
        centres, length = (None, 0.5) if self.kinked else (result.tilts.centres, 1e-4)
        curvature = slopes(
            lambda x: self._whole_gradient(self.evaluate(x, centres)),
            found.x, gradient, found.point.metric, self.bounds, length=length,
        )  # fmt: skip
        if curvature is None:
            return replace(found, failure=found.failure or "the likelihood is undefined beside the last point"), unknown
        if self.joint:
            hessian, scores = self._without_base(-(curvature + curvature.T) / 2, scores)
        else:
            hessian, scores = -(curvature[:k] + curvature[:k].T) / 2, scores + self.base_influence @ curvature[k:]
        axes = whitener(found.point.metric[:k, :k], found.x[:k])
        sizes, directions = np.linalg.eigh(axes.T @ hessian @ axes)
        if sizes.min() <= 0 and found.converged and not found.at_bound.any():
            return replace(found, failure="it stopped at a point that is not a maximum"), unknown
        axes = axes @ directions
        return found, (axes / sizes) @ (scores @ axes).T

    def _without_base(self, hessian: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Concentrate the base's parameters out. Directions that the tilt undoes move nothing, and drop out."""
        k, axes = self.k, whitener(self.base_information, self.problem.base.estimate)
        sizes, directions = np.linalg.eigh(axes.T @ hessian[k:, k:] @ axes)
        informative = np.abs(sizes) > _FLAT
        axes = axes @ directions[:, informative]
        regression = (axes / sizes[informative]) @ axes.T @ hessian[k:, :k]
        return hessian[:k, :k] - hessian[:k, k:] @ regression, scores[:, :k] - scores[:, k:] @ regression

    def _minimize(self, start: Floats, first: Point, centres: Floats | None) -> Minimum:
        return minimize(
            lambda x: self.point(self.evaluate(x, centres)), start, first, self.bounds, abandon=self._runaway
        )

    def _runaway(self, x: Floats) -> str | None:
        return "the base was drifting away from the data" if self.drift(x)[0] > _DRIFT_LIMIT else None

    def _scores(self, result: Evaluation) -> Floats:
        structural = result.structural_scores()
        return np.hstack([structural, result.base_scores(by_row=True)]) if self.joint else structural

    def _whole_gradient(self, result: Evaluation | None) -> Floats | None:
        if result is None or not result.valid:
            return None
        return np.concatenate([result.structural_scores().sum(axis=0), result.base_scores(by_row=False)])


def _flat_error(names: list[str], point: str) -> IdentificationError:
    subject = "does not depend on" if len(names) == 1 else "is flat along a combination of"
    return IdentificationError(
        f"At {point}, the likelihood {subject} {check.quoted(names)}. Fix a parameter, or try other start values."
    )
