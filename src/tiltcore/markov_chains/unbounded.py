"""Coordinates in which a box is the whole space: logs beside one bound, and logits between two."""

import numpy as np

from tiltcore._types import Floats


class Unbounded:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        above, below = np.isfinite(lower), np.isfinite(upper)
        self._between, self._beside = above & below, above ^ below
        self._any = bool((above | below).any())
        self._origin = np.where(above, lower, np.where(below, upper, 0.0))
        self._span = np.where(self._between, upper - lower, np.where(below, -1.0, 1.0))

    def free(self, x: Floats) -> Floats:
        share = (x - self._origin) / self._span
        with np.errstate(all="ignore"):
            return np.select([self._between, self._beside], [np.log(share) - np.log1p(-share), np.log(share)], x)

    def bounded(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The point, its derivative in each coordinate, and the derivative of the log of that."""
        if not self._any:
            return y, self._span, self._origin
        growth = np.exp(np.clip(y, -300, 300))
        fraction = growth / (1 + growth)
        share = np.where(self._between, fraction, np.where(self._beside, growth, y))
        slope = np.where(self._between, fraction / (1 + growth), np.where(self._beside, growth, 1.0))
        return (
            self._origin + self._span * share,
            self._span * slope,
            np.where(self._between, 1 - 2 * fraction, self._beside),
        )
