"""Independent priors from scipy.stats, cut to the bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.numerics.differences import difference

# Log densities in standard form, up to a constant. A call to SciPy can cost more than a whole likelihood.
_KERNELS: dict[str, Callable[..., float]] = {
    "uniform": lambda z: 0.0,
    "norm": lambda z: -z * z / 2,
    "halfnorm": lambda z: -z * z / 2,
    "truncnorm": lambda z, a, b: -z * z / 2,
    "expon": lambda z: -z,
    "gamma": lambda z, a: (a - 1) * math.log(z) - z,
    "invgamma": lambda z, a: -(a + 1) * math.log(z) - 1 / z,
    "gengamma": lambda z, a, c: (a * c - 1) * math.log(z) - z**c,
    "beta": lambda z, a, b: (a - 1) * math.log(z) + (b - 1) * math.log1p(-z),
    "lognorm": lambda z, s: -math.log(z) - (math.log(z) / s) ** 2 / 2,
    "t": lambda z, df: -(df + 1) / 2 * math.log1p(z * z / df),
}


def prior(family: str, mean: float, sd: float) -> Any:
    """The frozen scipy.stats distribution with that mean and standard deviation.

    `family` is "normal", "beta", "gamma", "lognormal", "uniform", "inverse_gamma", or "root_inverse_gamma" for a
    standard deviation whose square is inverse gamma.
    """
    from scipy import optimize, special, stats

    families = ("normal", "uniform", "beta", "gamma", "lognormal", "inverse_gamma", "root_inverse_gamma")
    family, mean = check.one_of("family", family, families), check.finite_number("mean", mean)
    if not check.finite_number("sd", sd) > 0:
        raise InputError(f"sd must be positive, not {sd!r}.")
    if family in families[:2]:
        return (
            stats.norm(mean, sd) if family == "normal" else stats.uniform(mean - math.sqrt(3) * sd, math.sqrt(12) * sd)
        )
    if mean <= 0 or (family == "beta" and sd**2 >= mean * (1 - mean)):
        raise InputError(f"No {family} distribution has a mean of {mean:g} and a standard deviation of {sd:g}.")
    ratio = (mean / sd) ** 2
    match family:
        case "beta":
            total = mean * (1 - mean) / sd**2 - 1
            return stats.beta(mean * total, (1 - mean) * total)
        case "gamma":
            return stats.gamma(ratio, scale=mean / ratio)
        case "lognormal":
            return stats.lognorm(math.sqrt(math.log1p(1 / ratio)), scale=mean / math.sqrt(1 + 1 / ratio))
        case "inverse_gamma":
            return stats.invgamma(ratio + 2, scale=mean * (ratio + 1))
    excess = optimize.brentq(
        lambda x: special.poch(x + 0.5, 0.5) ** 2 / x - 1 - 1 / ratio, 1e-300, ratio + 1, xtol=1e-300
    )
    return stats.gengamma(excess + 1, -2, scale=math.sqrt(excess * (mean**2 + sd**2)))


class Prior:
    """A proper density on (lower, upper), which is its own support within the given bounds."""

    def __init__(self, name: str, distribution: Any, lower: float, upper: float) -> None:
        frozen = hasattr(distribution, "dist") or hasattr(distribution, "icdf")
        if (
            not frozen
            or not hasattr(distribution, "logpdf")
            or not hasattr(getattr(distribution, "dist", distribution), "pdf")
        ):
            raise InputError(f"The prior of {name!r} must be a continuous distribution such as scipy.stats.norm(0, 1).")
        self._distribution, support = distribution, np.array(distribution.support(), dtype=float)
        if support.shape != (2,) or np.isnan(support).any():
            raise InputError(f"The prior of {name!r} must be one distribution, with valid arguments.")
        self.lower, self.upper = max(lower, float(support[0])), min(upper, float(support[1]))
        self._levels = np.array(distribution.cdf([self.lower, self.upper]), dtype=float)
        if not self._levels[1] - self._levels[0] > 1e-12:
            raise InputError(f"The prior of {name!r} has no weight within its bounds ({lower:g}, {upper:g}).")
        self._constant = -math.log(self._levels[1] - self._levels[0])
        self.quartiles = self.quantiles(np.array([0.25, 0.5, 0.75]))
        self._family, self._arguments = _recognise(distribution)
        if self._family:
            self._constant += float(distribution.logpdf(self.quartiles[1])) - self._kernel(float(self.quartiles[1]))

    def __call__(self, x: float) -> float:
        """The log density, strictly inside the support."""
        try:
            return self._constant + (self._kernel(x) if self._family else float(self._distribution.logpdf(x)))
        except (ValueError, ArithmeticError):
            return -math.inf

    def _kernel(self, x: float) -> float:
        *shapes, location, scale = self._arguments
        return _KERNELS[self._family]((x - location) / scale, *shapes)

    def slope(self, x: float) -> float:
        step = self._step(x, 1e-6)
        return difference(self, x, step) if step else 0.0

    def precision(self, x: float) -> float:
        """The curvature of the log density, where it is concave."""
        step = self._step(x, 1e-3)
        return max(0.0, (2 * self(x) - self(x + step) - self(x - step)) / step**2) if step > 0 else 0.0

    def _step(self, x: float, share: float) -> float:
        return share * min(float(self.quartiles[2] - self.quartiles[0]), x - self.lower, self.upper - x)

    def quantiles(self, levels: Floats) -> Floats:
        inverse = getattr(self._distribution, "ppf", None) or self._distribution.icdf
        return np.asarray(inverse(self._levels[0] + levels * (self._levels[1] - self._levels[0])), dtype=float)

    def curve(self) -> Floats:
        """Points and densities, (2, points), to draw it by."""
        points = self.quantiles((1 - np.cos(np.linspace(0.02, np.pi - 0.02, 199))) / 2)
        return np.array([points, np.exp(self._distribution.logpdf(points)) / (self._levels[1] - self._levels[0])])


def _recognise(distribution: Any) -> tuple[str, tuple[float, ...]]:
    """The name of a family in the table, and its shapes, location and scale; or an empty name."""
    from scipy import stats

    family = getattr(distribution, "dist", None)
    name = getattr(family, "name", "")
    if family is None or name not in _KERNELS or type(family) is not type(getattr(stats, name)):
        return "", ()
    order = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(order, distribution.args, strict=False)), **distribution.kwds}
    return (name, tuple(float(given[key]) for key in order)) if given.get("df") != math.inf else ("", ())
