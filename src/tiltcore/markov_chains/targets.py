"""What a chain samples: a log-likelihood or criterion, times the priors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreError, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.language.model import Parameters
from tiltcore.markov_chains.priors import Prior
from tiltcore.numerics.optimize import Objective


class Target:
    """A log-likelihood, or minus half a chi-square criterion, over a vector. It is -inf at rejected points."""

    description: str
    names: tuple[str, ...]
    start: Floats
    lower: Floats
    upper: Floats
    is_likelihood = True
    why_no_likelihood = "the target is a criterion, not a likelihood"
    has_gradient = True
    priors: Mapping[str, Any] | None = None  # for a call that gives none
    facts: tuple[tuple[str, str], ...] = ()
    # The maximiser, and for its leading entries their sampling covariance if that is not the inverse Hessian.
    estimate: Floats | None = None
    sandwich: Floats | None = None

    def over(self, parameters: Parameters, start: Floats) -> None:
        self.names, self.start, self.lower, self.upper = (
            parameters.free_names,
            start,
            parameters.lower,
            parameters.upper,
        )

    def value(self, x: Floats) -> float:
        raise NotImplementedError

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        raise NotImplementedError

    def explain(self, x: Floats) -> None:
        """Raise the reason that x is rejected, if there is one to give."""

    def warnings_at(self, draws: Floats) -> list[TiltcoreWarning]:
        """Reasons to distrust the values at some typical draws."""
        return []


@runtime_checkable
class TargetSource(Protocol):
    """An object that `mcmc` can sample from, such as a fit or a likelihood. Only this package calls its method."""

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        """Return the target. `mentioned` holds the names that the user gave priors, bounds or start values."""


# A user's log density, as a function of a dict of parameters.
LogDensityFunction: TypeAlias = Callable[[dict[str, float]], Any]


class ObjectiveTarget(Target):
    """The quasi-likelihood exp(-objective) of a fit (Chernozhukov and Hong 2003)."""

    is_likelihood = False

    def __init__(self, description: str, objective: Objective, parameters: Parameters, estimate: Floats) -> None:
        self.description, self._objective, self.estimate = description, objective, estimate
        self.over(parameters, estimate)

    def value(self, x: Floats) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        point = self._objective(x)
        return (-math.inf, x) if point is None else (-point.value, -point.gradient)


class FunctionTarget(Target):
    def __init__(self, function: Callable[..., Any], gradient: Callable[..., Any] | None, names: Sequence[str]) -> None:
        if not names:
            raise InputError('A function needs its parameters named, as in start={"mu": 0.0}.')
        self._function, self._gradient, self.has_gradient = function, gradient, gradient is not None
        self.description, self.names = getattr(function, "__name__", "a function"), tuple(names)
        self.start, self.lower, self.upper = (np.full(len(names), fill) for fill in (np.nan, -np.inf, np.inf))

    def value(self, x: Floats) -> float:
        try:
            value = self._function(dict(zip(self.names, x, strict=True)))
        except (TiltcoreError, np.linalg.LinAlgError):
            return -math.inf
        if isinstance(value, float):
            return float(value)
        if np.size(value) != 1 or value is None:
            raise InputError(
                f"The log density must return one number, not {type(value).__name__} of shape {np.shape(value)}."
            )
        return float(np.asarray(value).item())

    def explain(self, x: Floats) -> None:
        self._function(dict(zip(self.names, x, strict=True)))

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        assert self._gradient is not None
        if not math.isfinite(value := self.value(x)):
            return value, x
        slopes = self._gradient(dict(zip(self.names, x, strict=True)))
        if hasattr(slopes, "items"):
            slopes = [slopes[name] for name in self.names if name in slopes]
        gradient = np.atleast_1d(np.asarray(slopes, dtype=float))
        if gradient.shape != x.shape:
            raise InputError(
                f"gradient must return an entry for each of {check.quoted(self.names)}, not shape {gradient.shape}."
            )
        return value, gradient


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """The log posterior, up to the marginal likelihood, on the open box between `lower` and `upper`."""

    target: Target
    priors: Mapping[int, Prior]
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)).tolist()
        object.__setattr__(self, "_limits", [(k, float(self.lower[k]), float(self.upper[k])) for k in bounded])

    def log_prior(self, x: Floats) -> float:
        values, total = x.tolist(), 0.0
        for k, lower, upper in self._limits:  # type: ignore[attr-defined]
            if not lower < values[k] < upper:
                return -math.inf
        for k, prior in self.priors.items():
            total += prior(values[k])
        return total

    def value(self, x: Floats) -> float:
        prior = self.log_prior(x)
        return prior if prior == -math.inf else prior + self.target.value(x)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        if (prior := self.log_prior(x)) == -math.inf:
            return prior, x
        value, gradient = self.target.value_and_gradient(x)
        gradient = gradient.copy()
        for k, own in self.priors.items():
            gradient[k] += own.slope(float(x[k]))
        return prior + value, gradient

    def describe(self, x: Floats) -> str:
        return check.listing(f"{name} = {value:.6g}" for name, value in zip(self.target.names, x, strict=True))
