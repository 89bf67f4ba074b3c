"""Student-t errors, as normal ones times a random scale that may be capped.

The precision, which is one over the squared scale, is gamma with shape df / 2 and rate (df - 2) / 2. That gives unit
variance. A power tail makes E exp(mu'm) infinite for any unbounded m, so no tilt would exist; with a cap the far tail
is normal.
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

DF_NAME = "errors:df"
DF_START = 8.0
DF_BOUNDS = (2.05, 200.0)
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
        """Return the rule for normal errors, whose scale is always one."""
        return cls(np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class Student:
    """The multivariate Student-t distribution with an identity covariance, given that its scale is below a cap.

    In its methods, `squares` holds each row's sum of squared errors, and `dimension` is the number of errors.
    """

    max_scale: float

    @property
    def is_capped(self) -> bool:
        return math.isfinite(self.max_scale)

    def describe(self) -> str:
        """Return the remark on the cap that follows a density's description."""
        return f" (scale capped at {self.max_scale:g})" if self.is_capped else ""

    def logpdf(self, squares: Floats, dimension: int, df: float) -> Floats:
        """Return the log density of each row's errors.

        By Bayes' rule it is that of the exact t, plus the log probability that the scale is below the cap given the
        errors, less the same log probability before they are seen.
        """
        shape = df / 2
        rate = (df - 2) / 2
        posterior_shape = shape + dimension / 2
        posterior_rate = rate + squares / 2
        at_zero, _ = self.constant(dimension, df)
        uncapped = at_zero - posterior_shape * np.log1p(squares / (2 * rate))
        log_posterior = _log_upper_gamma(posterior_shape, posterior_rate * self._least_precision)
        log_prior = _log_upper_gamma(shape, np.array([rate * self._least_precision]))
        logpdf: Floats = uncapped + (log_posterior - log_prior)
        return logpdf

    @staticmethod
    def constant(dimension: int, df: float) -> tuple[float, float]:
        """Return the log density at zero without a cap, and its derivative in df."""
        from scipy.special import digamma

        posterior_shape = (df + dimension) / 2
        value = math.lgamma(posterior_shape) - math.lgamma(df / 2) - dimension / 2 * math.log(math.pi * (df - 2))
        derivative = float(digamma(posterior_shape) - digamma(df / 2) - dimension / (df - 2)) / 2
        return value, derivative

    def precision(self, squares: Floats, dimension: int, df: float) -> Floats:
        """Return the mean precision given the errors, which is -2 times the derivative of `logpdf` in `squares`."""
        posterior_shape = (df + dimension) / 2
        posterior_rate = (df - 2 + squares) / 2
        cutoff = posterior_rate * self._least_precision
        log_truncation = _log_upper_gamma(posterior_shape + 1, cutoff) - _log_upper_gamma(posterior_shape, cutoff)
        return posterior_shape / posterior_rate * np.exp(log_truncation)

    def df_score(self, squares: Floats, dimension: int, df: float) -> Floats:
        """Return the derivative of `logpdf` in df."""
        return _derivative_in_df(functools.partial(self.logpdf, squares, dimension), df)

    def scales(self, shocks: Floats, df: float) -> tuple[Floats, Floats]:
        """Return the scale at standard normal shocks, and its derivative in df."""
        distinct, positions = np.unique(shocks, return_inverse=True)
        if len(distinct) > len(_KNOTS):
            return _spline(self, df)(shocks.clip(_KNOTS[0], _KNOTS[-1]))
        quantiles = functools.partial(self._scale_quantiles, distinct)
        return quantiles(df)[positions], _derivative_in_df(quantiles, df)[positions]

    def scale_nodes(self, df: float, order: int) -> ScaleNodes:
        """Return the Gauss rule of that order for the squared scale, which must be capped."""
        return _scale_nodes(self, df, order)

    @property
    def _least_precision(self) -> float:
        return float(self.max_scale**-2.0)

    def _gauss_rule(self, df: float, order: int) -> tuple[Floats, Floats]:
        """Return the scales and their log weights, from the distribution's Jacobi matrix (Golub and Welsch 1969)."""
        shape = df / 2
        rate = (df - 2) / 2
        # A fine Gauss-Legendre rule in the log precision stands in for the gamma distribution.
        lowest = math.log(self._least_precision)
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

    def _scale_quantiles(self, shocks: Floats, df: float) -> Floats:
        """Return the quantile of the scale at the normal probability of each shock."""
        from scipy import special

        shape = df / 2
        rate = (df - 2) / 2
        beyond_cap = special.gammainc(shape, rate * self._least_precision)
        tail = (1 - beyond_cap) * special.ndtr(-np.abs(shocks))
        # Each tail is inverted from its own side, where the probability has not rounded to one.
        above_median = shocks > 0
        gamma = np.empty(shocks.shape)
        gamma[above_median] = special.gammaincinv(shape, beyond_cap + tail[above_median])
        gamma[~above_median] = special.gammainccinv(shape, tail[~above_median])
        return np.sqrt(rate / gamma)


def _derivative_in_df(function: Callable[[float], Floats], df: float) -> Floats:
    """Differentiate with a step that shrinks as df nears 2, where the variance ceases to exist."""
    return difference(function, df, 1e-4 * (df - 2))


@functools.cache
def _legendre() -> tuple[Floats, Floats]:
    """Return the points and weights of a fine Gauss-Legendre rule on [-1, 1]."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(400)
    return points, weights


@functools.lru_cache(maxsize=16)
def _scale_nodes(student: Student, df: float, order: int) -> ScaleNodes:
    derivatives = _derivative_in_df(lambda moved: np.array(student._gauss_rule(moved, order)), df)
    return ScaleNodes(*student._gauss_rule(df, order), *derivatives)


@functools.lru_cache(maxsize=8)
def _spline(student: Student, df: float) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return a function that interpolates `Student.scales`, through the log scale and its derivative in df."""
    from scipy.interpolate import CubicSpline

    at_knots, derivative_at_knots = student.scales(_KNOTS, df)
    spline = CubicSpline(_KNOTS, [np.log(at_knots), derivative_at_knots / at_knots], axis=1)

    def scales(shocks: Floats) -> tuple[Floats, Floats]:
        log_scale, log_derivative = spline(shocks)
        scale = np.exp(log_scale)
        return scale, scale * log_derivative

    return scales


def _log_upper_gamma(shape: float, x: Floats) -> Floats:
    """Return the log of the regularised upper incomplete gamma function, also where that underflows."""
    from scipy.special import gammaincc

    probability = gammaincc(shape, x)
    result: Floats = np.log(np.maximum(probability, 1e-300))
    underflows = probability < 1e-290
    if underflows.any():
        # This is the first term of the continued fraction.
        far = x[underflows]
        result[underflows] = shape * np.log(far) - far - math.lgamma(shape) - np.log(far + 1 - shape)
    return result
