"""The distribution of a weighted sum of independent chi-square(1) variables."""

import cmath
import math

import numpy as np

from tiltcore._types import Floats

# The contour leaves the saddle point at this angle, so that the integrand decays instead of oscillating.
_DIRECTION = cmath.exp(1j * math.radians(72))


def weighted_tail(weights: Floats, x: float) -> float:
    """Return P(sum of weights[j] z_j² > x) for positive weights and independent standard normal z.

    It is the integral of M(s) exp(-s x) / (2 pi i s) along a contour through the saddle point, where
    M(s) = prod (1 - 2 weights[j] s)^(-1/2) is the moment generating function. Small values keep their digits.
    """
    from scipy import integrate, optimize

    largest = weights.max()
    weights = weights / largest
    x = x / largest
    if x < 1e-12:
        return 1.0
    if x > 2000 + 10 * weights.sum():
        return 0.0

    def log_term(s: complex) -> complex:
        return complex(-np.log(1 - 2 * weights * s).sum() / 2 - s * x - cmath.log(s))

    def log_term_slope(s: float) -> float:
        return float((weights / (1 - 2 * weights * s)).sum() - x - 1 / s)

    saddle = optimize.brentq(log_term_slope, 1e-12, 0.5 - 1e-12)
    curvature = 2 * np.square(weights / (1 - 2 * weights * saddle)).sum() + saddle**-2
    width = curvature**-0.5
    peak = log_term(saddle).real

    # The distance along the contour is width sinh(u), which covers the peak finely and the tail in few steps.
    def integrand(u: float) -> float:
        s = saddle + width * math.sinh(u) * _DIRECTION
        return (cmath.exp(log_term(s) - peak) * _DIRECTION).imag * math.cosh(u)

    end = math.asinh(20 + 200 / (x * width))
    area = integrate.quad(integrand, 0, end, epsabs=1e-11, limit=200)[0]
    return min(1.0, float(math.exp(peak) * width * area / math.pi))


def weighted_critical_value(weights: Floats, alpha: float) -> float:
    """Return the value that the weighted sum exceeds with probability alpha."""
    from scipy import optimize, special

    # The sum is at most the largest weight times a chi-square variable.
    upper = 1.01 * weights.max() * special.chdtri(len(weights), alpha)
    return float(optimize.brentq(lambda x: weighted_tail(weights, x) - alpha, 0, upper, xtol=1e-12 * upper))
