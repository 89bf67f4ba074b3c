"""The tails of a chi-square variable, and of a weighted sum of independent chi-square(1) variables."""

import cmath
import math

import numpy as np

from tiltcore._types import Floats

# The contour leaves the saddle point at this angle, so that the integrand decays instead of oscillating.
_DIRECTION = cmath.exp(1j * math.radians(72))

# With more degrees of freedom, the finite sum for a tail is slower and less accurate than SciPy's.
_MAX_SUMMED_DF = 100


def chi_square_tail(statistic: float, df: int) -> float:
    """Return the probability that a chi-square variable exceeds the statistic.

    With h half the statistic, it is the sum of exp(-h) h^j / Gamma(j + 1) over j = df / 2 - 1, df / 2 - 2, ... down to
    0 or 1/2, plus erfc(sqrt(h)) if df is odd. This spares most fits the time that scipy.special takes to import.
    """
    if math.isnan(statistic):
        return math.nan
    half = statistic / 2
    if not (0 < half < math.inf and df in range(1, _MAX_SUMMED_DF + 1)):
        from scipy.special import chdtrc

        return float(chdtrc(df, statistic))
    powers = [df / 2 - step for step in range(1, int(df) // 2 + 1)]
    terms = [math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers]
    if df % 2:
        terms.append(math.erfc(math.sqrt(half)))
    return min(math.fsum(terms), 1.0)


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
