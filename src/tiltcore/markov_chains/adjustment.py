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
from tiltcore.markov_chains.targets import LogPosterior, Target, finite_bounds
from tiltcore.numerics.rank import inverse_root

_STORED_FIELDS = ("sandwich", "estimate", "centre", "hessian", "matrix", "power")


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The constants of the adjusted target, power L(centre + C (x - centre))."""

    sandwich: Floats  # the covariance to be matched, for the leading parameters
    estimate: Floats
    centre: Floats  # where L's quadratic peaks, which is beyond an estimate on a bound
    hessian: Floats  # H, (parameters, parameters)
    matrix: Floats  # C, (parameters, parameters)
    power: float

    @classmethod
    def of(cls, target: Target, hessian: Floats) -> Adjustment | None:
        """Solve power C'HC = inverse sandwich. Return None unless H and the sandwich are positive definite."""
        assert target.estimate is not None
        assert target.sandwich is not None
        reversed_factor = inverse_root(np.ascontiguousarray(hessian[::-1, ::-1]))
        if reversed_factor is None:
            return None
        # `whitening` makes the Hessian the identity, and `axes` undoes that. It is lower triangular, so entries that
        # the sandwich does not cover keep their distribution given those that it does.
        axes = reversed_factor[::-1, ::-1].T
        whitening = axes.T @ hessian
        covered = slice(len(target.sandwich))
        covariance = np.eye(len(hessian))
        covariance[covered, covered] = whitening[covered, covered] @ target.sandwich @ whitening[covered, covered].T

        variances, directions = np.linalg.eigh(covariance)
        smallest = variances[0]
        if not smallest > 1e-13 * variances[-1]:
            return None
        # The symmetric root depends on no choice of units or order. The power leaves C nothing to stretch, so L is
        # never asked further out than x, where it may no longer be quadratic.
        contractions = np.sqrt(smallest / variances)
        matrix = axes @ (directions * contractions) @ directions.T @ whitening

        _, gradient = target.value_and_gradient(target.estimate)
        newton_step = axes @ axes.T @ gradient
        centre = target.estimate + newton_step
        return cls(target.sandwich, target.estimate, centre, hessian, matrix, power=float(1 / smallest))

    @property
    def extrapolated(self) -> bool:
        """Whether the peak is over a tenth of a standard error from the estimate."""
        gap = self.matrix @ (self.centre - self.estimate)
        return bool(self.power * gap @ self.hessian @ gap > 0.01)

    def matches(self, other: Adjustment) -> bool:
        """Say whether the sandwiches agree, as far as another processor's would."""
        if self.sandwich.shape != other.sandwich.shape:
            return False
        errors = np.sqrt(self.sandwich.diagonal())
        tolerance = 1e-5 * np.outer(errors, errors)
        return bool((np.abs(self.sandwich - other.sandwich) <= tolerance).all())

    def content(self) -> dict[str, Any]:
        """Return the adjustment as a file holds it."""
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
        return cls(*(content[key] for key in _STORED_FIELDS))


class AdjustedTarget(Target):
    """A target with the curvature of its sandwich covariance.

    The adjusted point may leave the model's bounds while x does not. To reject it would cut the posterior where
    there is no bound, and L may mean nothing there, so L's quadratic takes over where the ray from the estimate leaves.
    """

    is_likelihood = False

    def __init__(self, target: Target, adjustment: Adjustment) -> None:
        self._target = target
        self._adjustment = adjustment
        self.estimate = adjustment.estimate
        self.description = target.description
        self.names = target.names
        self.start = target.start
        self.lower = target.lower
        self.upper = target.upper
        self._finite_bounds = finite_bounds(target.lower, target.upper)

    def value(self, x: Floats) -> float:
        """Return power L at the adjusted point, with L continued by its quadratic beyond the bounds."""
        adjusted, edge, _, crossed = self._locate(x)
        value = self._target.value(edge)
        if crossed is not None:
            value += self._quadratic(adjusted)[0] - self._quadratic(edge)[0]
        return self._adjustment.power * value

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Return `value` and its gradient in x."""
        adjustment = self._adjustment
        adjusted, edge, fraction, crossed = self._locate(x)
        value, gradient = self._target.value_and_gradient(edge)
        if crossed is not None and math.isfinite(value):
            outer_value, outer_gradient = self._quadratic(adjusted)
            edge_value, edge_gradient = self._quadratic(edge)
            value += outer_value - edge_value
            # The edge slides along the bound that was crossed as the adjusted point moves.
            ray = adjusted - adjustment.estimate
            remainder = gradient - edge_gradient
            remainder[crossed] -= ray @ remainder / ray[crossed]
            gradient = outer_gradient + fraction * remainder
        return adjustment.power * value, adjustment.power * gradient.dot(adjustment.matrix)

    def explain(self, x: Floats) -> None:
        self._target.explain(self._edge(x))

    def warnings_at(self, draws: Floats) -> list[TiltcoreWarning]:
        return self._target.warnings_at(np.array([self._edge(x) for x in draws]))

    def _edge(self, x: Floats) -> Floats:
        """Return the point at which the original target is evaluated for x."""
        return self._locate(x)[1]

    def _locate(self, x: Floats) -> tuple[Floats, Floats, float, int | None]:
        """Follow the ray from the estimate to the adjusted point.

        Return the adjusted point; the edge, which is the ray's last point within the bounds; the fraction of the ray
        up to the edge; and the position of the parameter whose bound the ray crosses there, or None.
        """
        adjustment = self._adjustment
        estimate = adjustment.estimate
        adjusted = adjustment.centre + adjustment.matrix.dot(x - adjustment.centre)
        fraction = 1.0
        crossed = None
        for position, lower, upper in self._finite_bounds:
            entry = adjusted.item(position)
            if lower <= entry <= upper:
                continue
            bound = lower if entry < lower else upper
            fraction_at_bound = (bound - estimate[position]) / (entry - estimate[position])
            if fraction_at_bound <= fraction:
                fraction = fraction_at_bound
                crossed = position
        if crossed is None:
            return adjusted, adjusted, fraction, None
        edge = np.clip(estimate + fraction * (adjusted - estimate), self.lower, self.upper)
        return adjusted, edge, fraction, crossed

    def _quadratic(self, point: Floats) -> tuple[float, Floats]:
        """Return -(point - centre)' H (point - centre) / 2 and its gradient."""
        gap = point - self._adjustment.centre
        gradient = -self._adjustment.hessian.dot(gap)
        return float(gap @ gradient) / 2, gradient


def apply_adjustment(density: LogPosterior, adjustment: Adjustment | None) -> LogPosterior:
    """Return the log posterior with its target adjusted, and its priors and bounds as they were."""
    if adjustment is None:
        return density
    target = AdjustedTarget(density.target, adjustment)
    return LogPosterior(target, density.priors, density.lower, density.upper)
