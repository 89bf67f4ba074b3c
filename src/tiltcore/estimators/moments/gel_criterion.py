"""The criteria of generalised empirical likelihood, with exact gradients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.estimators.moments.smoothing import Smoother
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.numerics.optimize import Point
from tiltcore.numerics.projection import project_rows
from tiltcore.numerics.rank import inverse_root

DIVERGENCES = {"el": "el", "et": "kl", "etel": "kl", "cue": "euclidean"}


class Reweighting(NamedTuple):
    moments: Moments
    series: Floats  # smoothed
    multipliers: Floats
    probabilities: Floats
    ratio: float  # the LR statistic


@dataclass(frozen=True, eq=False)
class GELCriterion:
    """Half the LR statistic. For "et" it is minus n times the log of the dual, which has the same minimum."""

    system: MomentSystem
    kind: str
    smooth: Smoother

    def __call__(self, x: Floats) -> Point | None:
        moments = self.system.at(x)
        if moments is None:
            return None
        series = self.smooth(moments.series)
        solution = project_rows(series, DIVERGENCES[self.kind])
        root = inverse_root(series @ series.T / self.system.n)
        if solution is None or root is None:
            return None
        (multipliers, minimum, weights), size = solution, self.system.n * self.smooth.variance_ratio
        mean, value = series.mean(axis=1), -minimum
        if self.kind == "etel":
            tilted = inverse_root((weights * series) @ series.T)
            if tilted is None:
                return None
            response = tilted.T @ (tilted @ mean)
            emphasis = weights * (1 + response @ series) - 1 / self.system.n
            value = minimum - float(multipliers @ mean)
            gradient = self._slope(moments, multipliers, emphasis) + self._slope(moments, response, weights)
        else:
            mass = 1 + multipliers @ mean if self.kind == "cue" else 1.0
            gradient = -mass * self._slope(moments, multipliers, weights)
        ratio = 2 * size * (-np.expm1(minimum) if self.kind == "et" else value)
        slopes, detail = root @ moments.jacobian, Reweighting(moments, series, multipliers, weights, max(ratio, 0.0))
        return Point(size * value, size * gradient, size * (slopes.T @ slopes), detail)

    def _slope(self, moments: Moments, direction: Floats, weights: Floats) -> Floats:
        """The weighted sum over rows of direction' times the derivative of the smoothed moments."""
        return direction @ moments.weighted_jacobian(self.smooth(weights[None])[0])
