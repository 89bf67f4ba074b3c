"""One variable's distribution from scipy.stats, as a function of the parameters that are estimated."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.densities.nodes import MAX_BRANCHES
from tiltcore.numerics.differences import jacobian_with_steps

# An infinite support is cut where the log probability is this far below its peak.
_NEGLIGIBLE = 70.0
# SciPy does not fit discrete distributions, so their search starts from the best of these and the sample mean.
_DISCRETE_GUESSES = (0.1, 0.5, 0.9, 2.0, 10.0)


class DiscreteSupport(NamedTuple):
    """The outcomes of a discrete variable that are summed over."""

    points: Floats
    cut_ends: list[int]  # the positions among the points at which a longer tail was cut off


class Marginal:
    """The distribution of one variable. In its methods, `values` are those of the parameters in `estimated`."""

    def __init__(self, variable: str, given: Any) -> None:
        from scipy import stats

        self.variable = variable
        # A frozen distribution holds its family as `dist`, and its parameters as `args` and `kwds`.
        self._distribution = getattr(given, "dist", given)
        if not isinstance(self._distribution, stats.rv_continuous | stats.rv_discrete):
            raise InputError(f"{variable!r} needs a distribution such as stats.gamma or stats.gamma(2), not {given!r}.")
        self.discrete = isinstance(self._distribution, stats.rv_discrete)
        self._args = getattr(given, "args", ())
        self._keywords = getattr(given, "kwds", {})
        self._shapes = (self._distribution.shapes or "").replace(",", " ").split()

        frozen = given is not self._distribution
        self._known = frozen or (self.discrete and not self._shapes)
        self.estimated: list[str] = []
        if self._known:
            ends = np.array(self._call("support", np.empty(0)))
            if ends.shape != (2,) or np.isnan(ends).any():
                raise InputError(f"The distribution of {variable!r} needs valid parameters, each one number.")
        else:
            self.estimated = [*self._shapes, *self._estimable_location_and_scale()]
            if not self.estimated:
                raise self._moving_support()

    def describe(self) -> str:
        """Describe the distribution, as in "y ~ gamma", with its arguments if they are known."""
        text = f"{self.variable} ~ {self._distribution.name}"
        if not self._known:
            return text
        arguments = [f"{value:g}" for value in self._args]
        arguments += [f"{name}={value:g}" for name, value in self._keywords.items()]
        return f"{text}({', '.join(arguments)})"

    def logpdf(self, values: Floats, x: Floats) -> Floats:
        """Return the log density at x, or the log probability if the variable is discrete."""
        method = "logpmf" if self.discrete else "logpdf"
        return np.asarray(self._call(method, values, x), dtype=float)

    def quantiles(self, values: Floats, shocks: Floats) -> Floats:
        """Return the quantile at the normal probability of each shock. The shocks must be in increasing order."""
        from scipy.special import ndtr

        tail = ndtr(-np.abs(shocks))
        high = shocks > 0
        quantiles = np.empty(shocks.shape)
        quantiles[high] = self._call("isf", values, tail[high])
        quantiles[~high] = self._call("ppf", values, tail[~high])
        # Far out, SciPy may round to an end of the support, where the equations need not be defined.
        lower, upper = self._call("support", values)
        inside = (lower < quantiles) & (quantiles < upper)
        if inside.any() and not inside.all():
            quantiles[:] = np.interp(shocks, shocks[inside], quantiles[inside])
        return quantiles

    def derivatives(self, function: Callable[[Floats, Floats], Floats], values: Floats, x: Floats) -> list[Floats]:
        """Return the derivative of function(values, x) in each parameter."""
        magnitudes = np.where(values == 0, 1.0, np.abs(values))
        if "loc" in self.estimated:
            # A step in the location is measured against the scale.
            magnitudes[self.estimated.index("loc")] = values[self.estimated.index("scale")]
        with np.errstate(invalid="ignore"):
            return list(jacobian_with_steps(lambda moved: function(moved, x), values, 1e-5 * magnitudes))

    def start(self, x: Floats) -> Floats:
        """Return values from which to search, unless the parameters turn out to move the ends of the support."""
        if self._known:
            return np.empty(0)
        values = self._best_guess(x) if self.discrete else self._scipy_fit(x)
        ends = self._call("support", values)
        for step in np.diag(0.01 * np.abs(values)):
            # One side is enough, since the other may leave the valid range of the parameter.
            stays = [np.array_equal(self._call("support", values + move), ends) for move in (step, -step)]
            if not any(stays):
                raise self._moving_support()
        return values

    def support(self, values: Floats) -> DiscreteSupport:
        """Return the outcomes of a discrete variable that have more than a negligible probability."""
        lower, upper = self._call("support", values)
        if hasattr(self._distribution, "xk"):
            # The user listed the outcomes, and may have shifted them.
            shift = lower - self._distribution.a
            return DiscreteSupport(self._distribution.xk.astype(float) + shift, [])
        median = self._call("median", values)
        points = np.arange(max(lower, median - MAX_BRANCHES), min(upper, median + MAX_BRANCHES) + 1, dtype=float)
        log_probabilities = self.logpdf(values, points)
        points = points[log_probabilities > log_probabilities.max() - _NEGLIGIBLE]
        cut_ends = []
        if points[0] > lower:
            cut_ends.append(0)
        if points[-1] < upper:
            cut_ends.append(len(points) - 1)
        return DiscreteSupport(points, cut_ends)

    def _call(self, method: str, values: Floats, *x: Floats) -> Any:
        """Call SciPy's method of that name, with the known and the estimated parameters."""
        keywords = {**self._keywords, **dict(zip(self.estimated, values, strict=True))}
        with np.errstate(all="ignore"):
            return getattr(self._distribution, method)(*x, *self._args, **keywords)

    def _estimable_location_and_scale(self) -> list[str]:
        """Return those of the location and the scale that would not move a finite end of the support."""
        n_finite_ends = np.isfinite([self._distribution.a, self._distribution.b]).sum()
        if self.discrete or n_finite_ends == 2:
            return []
        if n_finite_ends == 1:
            return ["scale"]
        return ["loc", "scale"]

    def _best_guess(self, x: Floats) -> Floats:
        """Return the most likely of a small grid of shape parameters."""
        grid = itertools.product((*_DISCRETE_GUESSES, x.mean()), repeat=len(self._shapes))
        guesses = [np.array(guess) for guess in grid]
        return max(guesses, key=lambda guess: np.nan_to_num(self.logpdf(guess, x).sum(), nan=-np.inf))

    def _scipy_fit(self, x: Floats) -> Floats:
        """Return SciPy's estimate. Its search has absolute tolerances, so it gets the data in standard units."""
        held = {}
        shift = 0.0
        unit = 1.0
        if "loc" in self.estimated:
            shift = x.mean()
        else:
            held["floc"] = 0.0
        if "scale" in self.estimated:
            unit = x.std() or 1.0
        else:
            held["fscale"] = 1.0
        try:
            with warnings.catch_warnings(action="ignore"):
                *shapes, loc, scale = self._distribution.fit((x - shift) / unit, **held)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{self._distribution.name} cannot be fitted to {self.variable!r}: {error}") from None
        estimates = dict(zip(self._shapes, shapes, strict=True))
        estimates.update(loc=shift + unit * loc, scale=unit * scale)
        return np.array([estimates[name] for name in self.estimated])

    def _moving_support(self) -> InputError:
        return InputError(
            f"The parameters of {self._distribution.name} move the ends of its support, so their estimates are not "
            f"normal. Give {self.variable!r} a frozen distribution, as in stats.uniform(0, 1)."
        )
