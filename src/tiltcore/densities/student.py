"""Student-t errors, as normal ones times a random scale that may be capped.

The precision is gamma with shape df / 2 and rate (df - 2) / 2, which gives unit variance. A power tail
makes E exp(mu'm) infinite for any unbounded m, so no tilt would exist; with a cap the far tail is normal.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.numerics.differences import difference

DF_NAME, DF_START, DF_BOUNDS = "errors:df", 8.0, (2.05, 200.0)
DEFAULT_MAX_SCALE = 5.0
# The inverse gamma function is slow, so many scales are read from a spline through these shocks.
_KNOTS = np.linspace(-9, 9, 601)


class ScaleNodes(NamedTuple):
    """A rule for the random scale, with the derivatives of its nodes and log weights in the degrees of freedom."""

    scales: Floats
    log_weights: Floats
    scale_slopes: Floats
    log_weight_slopes: Floats

    @classmethod
    def constant(cls) -> ScaleNodes:
        """The rule for normal errors, whose scale is always one."""
        return cls(np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class Student:
    max_scale: float

    def describe(self) -> str:
        return f" (scale capped at {self.max_scale:g})" if math.isfinite(self.max_scale) else ""

    def logpdf(self, squares: Floats, dimension: int, df: float) -> Floats:
        """The log density of errors with an identity covariance, from their sums of squares."""
        shape, rate, least = df / 2, (df - 2) / 2, self.max_scale**-2.0
        after = shape + dimension / 2
        cap = _log_upper_gamma(after, (rate + squares / 2) * least) - _log_upper_gamma(shape, np.array([rate * least]))
        return self.constant(dimension, df)[0] - after * np.log1p(squares / (2 * rate)) + cap

    @staticmethod
    def constant(dimension: int, df: float) -> tuple[float, float]:
        """The log density at zero without a cap, and its derivative in df."""
        from scipy.special import digamma

        after = (df + dimension) / 2
        value = math.lgamma(after) - math.lgamma(df / 2) - dimension / 2 * math.log(math.pi * (df - 2))
        return value, float(digamma(after) - digamma(df / 2) - dimension / (df - 2)) / 2

    def precision(self, squares: Floats, dimension: int, df: float) -> Floats:
        """The mean precision given the errors, which is -2 times the slope of `logpdf`."""
        after, rate = (df + dimension) / 2, (df - 2 + squares) / 2
        cut = rate * self.max_scale**-2.0
        return after / rate * np.exp(_log_upper_gamma(after + 1, cut) - _log_upper_gamma(after, cut))

    def df_score(self, squares: Floats, dimension: int, df: float) -> Floats:
        step = 1e-4 * (df - 2)
        return difference(lambda moved: self.logpdf(squares, dimension, moved), df, step)

    def scales(self, shocks: Floats, df: float) -> tuple[Floats, Floats]:
        """The scale at standard normal shocks, and its derivative in df."""
        distinct, positions = np.unique(shocks, return_inverse=True)
        if len(distinct) > len(_KNOTS):
            return _spline(self, df)(shocks.clip(_KNOTS[0], _KNOTS[-1]))
        step = 1e-4 * (df - 2)
        scale = functools.partial(self._scale, distinct)
        return scale(df)[positions], difference(scale, df, step)[positions]

    def scale_nodes(self, df: float, order: int) -> ScaleNodes:
        """The Gauss rule of that order for the squared scale, which must be capped."""
        return _scale_nodes(self, df, order)

    def _gauss_rule(self, df: float, order: int) -> tuple[Floats, Floats]:
        """The scales and their log weights, from the Jacobi matrix of the distribution (Golub and Welsch 1969)."""
        shape = df / 2
        rate = (df - 2) / 2
        # A fine Gauss-Legendre rule in the log precision stands in for the gamma distribution.
        lowest = math.log(self.max_scale**-2.0)
        highest = math.log((shape + 12 * math.sqrt(shape) + 40) / rate)
        points, weights = _legendre()
        log_precisions = lowest + (highest - lowest) * (points + 1) / 2
        log_density = shape * log_precisions - rate * np.exp(log_precisions)
        weights = weights * np.exp(log_density - log_density.max())
        variances = np.exp(-log_precisions)

        polynomials = np.zeros((order, len(points)))
        polynomials[0] = np.sqrt(weights / weights.sum())
        for degree in range(1, order):
            following = variances * polynomials[degree - 1]
            for _ in range(2):  # once leaves too much rounding error
                following -= (polynomials @ following) @ polynomials
            polynomials[degree] = following / np.linalg.norm(following)
        nodes, vectors = np.linalg.eigh((polynomials * variances) @ polynomials.T)
        return np.sqrt(nodes), 2 * np.log(np.abs(vectors[0]) + 1e-150)

    def _scale(self, shocks: Floats, df: float) -> Floats:
        from scipy import special

        shape, rate = df / 2, (df - 2) / 2
        cut, tail = special.gammainc(shape, rate * self.max_scale**-2.0), special.ndtr(-np.abs(shocks))
        # Each tail is inverted from its own side, where the probability has not rounded to one.
        wide, gamma = shocks > 0, np.empty(shocks.shape)
        gamma[wide] = special.gammaincinv(shape, cut + (1 - cut) * tail[wide])
        gamma[~wide] = special.gammainccinv(shape, (1 - cut) * tail[~wide])
        return np.sqrt(rate / gamma)


@functools.cache
def _legendre() -> tuple[Floats, Floats]:
    from scipy.special import roots_legendre

    points, weights = roots_legendre(400)
    return points, weights


@functools.lru_cache(maxsize=16)
def _scale_nodes(student: Student, df: float, order: int) -> ScaleNodes:
    step = 1e-4 * (df - 2)
    derivatives = difference(lambda moved: np.array(student._gauss_rule(moved, order)), df, step)
    return ScaleNodes(*student._gauss_rule(df, order), *derivatives)


@functools.lru_cache(maxsize=8)
def _spline(student: Student, df: float) -> Callable[[Floats], tuple[Floats, Floats]]:
    from scipy.interpolate import CubicSpline

    scale, slope = student.scales(_KNOTS, df)
    spline = CubicSpline(_KNOTS, [np.log(scale), slope / scale], axis=1)

    def scales(shocks: Floats) -> tuple[Floats, Floats]:
        log_scale, log_slope = spline(shocks)
        return np.exp(log_scale), np.exp(log_scale) * log_slope

    return scales


def _log_upper_gamma(shape: float, x: Floats) -> Floats:
    """The log of the regularised upper incomplete gamma function, also where that underflows."""
    from scipy.special import gammaincc

    share = gammaincc(shape, x)
    result: Floats = np.log(np.maximum(share, 1e-300))
    if (far := share < 1e-290).any():
        result[far] = shape * np.log(x[far]) - x[far] - math.lgamma(shape) - np.log(x[far] + 1 - shape)
    return result
