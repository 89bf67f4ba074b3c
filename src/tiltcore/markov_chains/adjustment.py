"""Giving a criterion the curvature of its estimator's sandwich covariance, before any prior is weighed against it.

A chain samples power L(centre + C (x - centre)), where power C'HC is the inverse of the sandwich, and H is minus
the Hessian of L. This is the adjustment of Chandler and Bate, with a power that frees it from the scale of L.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiltcore._errors import TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.rank import inverse_root


@dataclass(frozen=True, eq=False)
class Adjustment:
    sandwich: Floats
    estimate: Floats
    centre: Floats  # where L's quadratic peaks, which is beyond an estimate on a bound
    hessian: Floats
    matrix: Floats
    power: float

    @classmethod
    def of(cls, target: Target, hessian: Floats) -> Adjustment | None:
        """None unless the Hessian and the sandwich are positive definite."""
        assert target.estimate is not None
        assert target.sandwich is not None
        k, flipped = len(target.sandwich), inverse_root(np.ascontiguousarray(hessian[::-1, ::-1]))
        if flipped is None:
            return None
        # `whiten` makes the Hessian the identity. It is lower triangular, so entries that the sandwich does not
        # cover keep their distribution given those that it does.
        axes = flipped[::-1, ::-1].T
        whiten, covariance = axes.T @ hessian, np.eye(len(hessian))
        covariance[:k, :k] = whiten[:k, :k] @ target.sandwich @ whiten[:k, :k].T
        variances, directions = np.linalg.eigh(covariance)
        if not variances[0] > 1e-13 * variances[-1]:
            return None
        # The symmetric root depends on no choice of units or order. The power leaves C nothing to stretch, so L is
        # never asked further out than x, where it may no longer be quadratic.
        matrix = axes @ (directions * np.sqrt(variances[0] / variances)) @ directions.T @ whiten
        centre = target.estimate + axes @ axes.T @ target.value_and_gradient(target.estimate)[1]
        return cls(target.sandwich, target.estimate, centre, hessian, matrix, float(1 / variances[0]))

    @property
    def extrapolated(self) -> bool:
        """Whether the peak is over a tenth of a standard error from the estimate."""
        gap = self.matrix @ (self.centre - self.estimate)
        return bool(self.power * gap @ self.hessian @ gap > 0.01)

    def matches(self, other: Adjustment) -> bool:
        """Whether the sandwiches agree, as far as another processor's would."""
        if self.sandwich.shape != other.sandwich.shape:
            return False
        spreads = np.sqrt(self.sandwich.diagonal())
        return bool((np.abs(self.sandwich - other.sandwich) <= 1e-5 * np.outer(spreads, spreads)).all())

    def content(self) -> dict[str, Any]:
        return {
            "sandwich": self.sandwich,
            "estimate": self.estimate,
            "centre": self.centre,
            "hessian": self.hessian,
            "matrix": self.matrix,
            "power": self.power,
        }

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Adjustment:
        return cls(*(content[key] for key in ("sandwich", "estimate", "centre", "hessian", "matrix", "power")))


class AdjustedTarget(Target):
    """The adjusted point may leave the model's bounds while x does not. To reject it would cut the posterior where
    there is no bound, and L may mean nothing there, so L's quadratic takes over where the ray from the estimate leaves.
    """

    is_likelihood = False

    def __init__(self, target: Target, adjustment: Adjustment) -> None:
        self._target, self._adjustment, self.estimate = target, adjustment, adjustment.estimate
        self.description, self.names, self.start = target.description, target.names, target.start
        self.lower, self.upper = target.lower, target.upper
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)).tolist()
        self._limits = [(k, float(self.lower[k]), float(self.upper[k])) for k in bounded]

    def value(self, x: Floats) -> float:
        z, edge, _, _ = self._locate(x)
        value = self._target.value(edge)
        if edge is not z:
            value += self._quadratic(z)[0] - self._quadratic(edge)[0]
        return self._adjustment.power * value

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        own, (z, edge, share, k) = self._adjustment, self._locate(x)
        value, gradient = self._target.value_and_gradient(edge)
        if edge is not z and math.isfinite(value):
            (far, far_slope), (near, near_slope), ray = self._quadratic(z), self._quadratic(edge), z - own.estimate
            # The edge slides along bound k as z moves.
            rest = gradient - near_slope
            rest[k] -= ray @ rest / ray[k]
            value, gradient = value + (far - near), far_slope + share * rest
        return own.power * value, own.power * gradient.dot(own.matrix)

    def explain(self, x: Floats) -> None:
        self._target.explain(self._locate(x)[1])

    def warnings_at(self, draws: Floats) -> list[TiltcoreWarning]:
        return self._target.warnings_at(np.array([self._locate(x)[1] for x in draws]))

    def _locate(self, x: Floats) -> tuple[Floats, Floats, float, int]:
        """The adjusted point; the last point within the bounds on the way to it; how far along, and at which bound."""
        own, share, crossed = self._adjustment, 1.0, -1
        z = own.centre + own.matrix.dot(x - own.centre)
        for k, lower, upper in self._limits:
            if not lower <= (entry := z.item(k)) <= upper:
                reach = ((lower if entry < lower else upper) - own.estimate[k]) / (entry - own.estimate[k])
                if reach <= share:
                    share, crossed = reach, k
        if crossed < 0:
            return z, z, share, crossed
        return z, np.clip(own.estimate + share * (z - own.estimate), self.lower, self.upper), share, crossed

    def _quadratic(self, z: Floats) -> tuple[float, Floats]:
        gap = z - self._adjustment.centre
        slope = -self._adjustment.hessian.dot(gap)
        return float(gap @ slope) / 2, slope
