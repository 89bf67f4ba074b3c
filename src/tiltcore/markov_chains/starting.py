"""From the arguments of `mcmc` to a log posterior, and a point at which it is finite."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.language.model import MAX_PARAMETERS, named_values, read_limits
from tiltcore.markov_chains.priors import Prior
from tiltcore.markov_chains.targets import FunctionTarget, LogDensityFunction, LogPosterior, MCMCSource, Target


def build_density(
    source: object, priors: Any, bounds: Any, start: Any, gradient: LogDensityFunction | None
) -> tuple[LogPosterior, Floats]:
    """Check the user's arguments, and return the log posterior and a start value strictly within its bounds."""
    inherits_priors = priors is None
    start_values: dict[str, float] = {}
    if start is not None:
        start_values = named_values("start", start)
    if priors is None:
        priors = {}
    if bounds is None:
        bounds = {}
    if not isinstance(priors, Mapping) or not isinstance(bounds, Mapping):
        raise InputError('priors and bounds must be dicts by name, as in {"alpha": scipy.stats.gamma(2)}.')

    target = _read_target(source, gradient, [*start_values, *priors], list(bounds))
    if inherits_priors:
        priors = target.priors or {}
    check.whole_number("The number of free parameters", len(target.names), 1, MAX_PARAMETERS)
    for name in (*start_values, *priors, *bounds):
        check.one_of("free parameter", name, target.names)

    density = _with_priors(target, priors, bounds)
    x = _start_point(density, start_values)
    require_finite(density, x)
    if isinstance(target, FunctionTarget) and start_values:
        _refuse_misspelt_priors(target, density.priors, list(priors), start_values, x)
    return density, x


def require_finite(density: LogPosterior, x: Floats) -> None:
    """Refuse a start at which the log posterior is not finite, with the target's own reason if it has one."""
    value = density.value(x)
    if not math.isfinite(value):
        density.target.explain(x)
        raise InputError(f"The log density is {value} at the start values ({density.describe(x)}).")


def _read_target(source: object, gradient: LogDensityFunction | None, named: list[str], bounded: list[str]) -> Target:
    """Return the source's target. A function's parameters are those `named` in the start values or the priors."""
    if callable(source):
        return FunctionTarget(source, gradient, list(dict.fromkeys(named)))
    if not isinstance(source, MCMCSource):
        raise InputError(
            "target must be a function, a TiltedLikelihood, a GMMCriterion, or a fit that still has its data, "
            f"not {type(source).__name__}."
        )
    if gradient is not None:
        raise InputError("gradient applies to a Python function only. This target has its own.")
    return source._as_target([*named, *bounded])


def _with_priors(target: Target, distributions: Mapping[str, Any], bounds: Mapping[str, Any]) -> LogPosterior:
    """Return the log posterior on the box that the target's bounds, the user's and the priors' supports all share."""
    lower = target.lower.copy()
    upper = target.upper.copy()
    for name, pair in bounds.items():
        position = target.names.index(name)
        given_lower, given_upper = read_limits(name, pair)
        lower[position] = max(lower[position], given_lower)
        upper[position] = min(upper[position], given_upper)

    priors = {}
    for name, distribution in distributions.items():
        position = target.names.index(name)
        prior = Prior(name, distribution, lower[position], upper[position])
        priors[position] = prior
        lower[position] = prior.lower
        upper[position] = prior.upper
    return LogPosterior(target, dict(sorted(priors.items())), lower, upper)


def _start_point(density: LogPosterior, given: Mapping[str, float]) -> Floats:
    """Take each start value from the user, or else from the target, or else from the median of its prior."""
    target = density.target
    lower = density.lower
    upper = density.upper
    x = target.start.copy()
    for position, prior in density.priors.items():
        if not lower[position] <= x[position] <= upper[position]:
            x[position] = prior.quartiles[1]
    for name, value in given.items():
        x[target.names.index(name)] = value

    inside = (lower <= x) & (x <= upper) & (lower < upper)
    if not inside.all():
        names = check.quoted(np.array(target.names)[~inside])
        raise InputError(f"The start value of {names} is outside its bounds or its prior. Give start=.")
    # The box is open, so a value on a bound moves just inside it.
    magnitude = np.where(x == 0, 1.0, np.abs(x))
    nudge = 1e-6 * np.minimum(upper - lower, magnitude)
    return np.where(x == lower, x + nudge, np.where(x == upper, x - nudge, x))


def _refuse_misspelt_priors(
    target: FunctionTarget, priors: Mapping[int, Prior], names: Sequence[str], start: Mapping[str, float], x: Floats
) -> None:
    """Refuse a prior under a name that the function never reads, which would leave the intended parameter flat."""
    for name in names:
        if name not in start and _ignores(target, x, name, priors[target.names.index(name)]):
            raise InputError(
                f"{name!r} has a prior, but is not in start and the function does not use it. "
                f"{check.suggestion(name, start)} If it is meant, give it a start value."
            )


def _ignores(target: FunctionTarget, x: Floats, name: str, prior: Prior) -> bool:
    """Say whether the function returns the same without that parameter as at its prior's quartiles."""
    others = {other: value for other, value in zip(target.names, x, strict=True) if other != name}
    with contextlib.suppress(Exception):
        without = target.function(dict(others))
        return all(target.function({**others, name: value}) == without for value in prior.quartiles)
    return False
