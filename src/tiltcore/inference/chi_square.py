"""The distribution of a weighted sum of independent chi-square(1) variables."""

import cmath
import math

import numpy as np

from tiltcore._types import Floats

# The contour leaves the saddle point at this angle, so that the integrand decays instead of oscillating.
_DIRECTION = cmath.exp(1j * math.radians(72))


def weighted_tail(weights: Floats, x: float) -> float:
    """P(sum > x) for positive weights, by inverting the moment generating function. Small values keep their digits."""
    from scipy import integrate, optimize

    weights, x = weights / weights.max(), x / weights.max()
    if x < 1e-12:
        return 1.0
    if x > 2000 + 10 * weights.sum():
        return 0.0

    def log_term(s: complex) -> complex:
        return complex(-np.log(1 - 2 * weights * s).sum() / 2 - s * x - cmath.log(s))

    saddle = optimize.brentq(lambda s: (weights / (1 - 2 * weights * s)).sum() - x - 1 / s, 1e-12, 0.5 - 1e-12)
    width = (2 * np.square(weights / (1 - 2 * weights * saddle)).sum() + saddle**-2) ** -0.5
    peak = log_term(saddle).real

    def integrand(u: float) -> float:
        return (cmath.exp(log_term(saddle + width * math.sinh(u) * _DIRECTION) - peak) * _DIRECTION).imag * math.cosh(u)

    area = integrate.quad(integrand, 0, math.asinh(20 + 200 / (x * width)), epsabs=1e-11, limit=200)[0]
    return min(1.0, float(math.exp(peak) * width * area / math.pi))


def weighted_critical_value(weights: Floats, alpha: float) -> float:
    from scipy import optimize, special

    upper = 1.01 * weights.max() * special.chdtri(len(weights), alpha)
    return float(optimize.brentq(lambda x: weighted_tail(weights, x) - alpha, 0, upper, xtol=1e-12 * upper))
