"""Coordinates in which a box is the whole space: logs beside one bound, and logits between two."""

import numpy as np

from tiltcore._types import Floats


class Unbounded:
    """The change of variables x = origin + span h(y), entry by entry, from any y to an x within the bounds.

    The function h is logistic between two bounds, exponential beside one, and the identity without any. The last
    axis of every array runs over the parameters.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        self._two_bounds = has_lower & has_upper
        self._one_bound = has_lower ^ has_upper
        self._any_bound = bool((has_lower | has_upper).any())
        self._origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        direction = np.where(has_upper, -1.0, 1.0)
        self._span = np.where(self._two_bounds, upper - lower, direction)

    def to_unbounded(self, x: Floats) -> Floats:
        """Return the y that maps to x."""
        scaled = (x - self._origin) / self._span
        with np.errstate(all="ignore"):
            log = np.log(scaled)
            logit = log - np.log1p(-scaled)
        return np.select([self._two_bounds, self._one_bound], [logit, log], x)

    def to_bounded(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return x, the derivative dx/dy of each entry, and the gradient in y of the log of the Jacobian."""
        if not self._any_bound:
            # The spans are then ones, and the origins zeros.
            return y, self._span, self._origin
        exponential = np.exp(np.clip(y, -300, 300))
        logistic = exponential / (1 + exponential)
        scaled = np.where(self._two_bounds, logistic, np.where(self._one_bound, exponential, y))
        logistic_derivative = logistic / (1 + exponential)
        derivative = np.where(self._two_bounds, logistic_derivative, np.where(self._one_bound, exponential, 1.0))
        log_jacobian_gradient = np.where(self._two_bounds, 1 - 2 * logistic, self._one_bound)
        return self._origin + self._span * scaled, self._span * derivative, log_jacobian_gradient
