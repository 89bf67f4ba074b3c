"""From a user's arguments to a density, start values and a first guess at the posterior's shape."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.language.model import MAX_PARAMETERS, named_values, read_limits
from tiltcore.markov_chains.adjustment import Adjustment
from tiltcore.markov_chains.priors import Prior
from tiltcore.markov_chains.targets import FunctionTarget, LogPosterior, Target, TargetSource
from tiltcore.numerics.differences import jacobian_in_metric
from tiltcore.numerics.rank import inverse_root


def build_density(
    source: Any, priors: Any, bounds: Any, start: Any, gradient: Callable[..., Any] | None
) -> tuple[LogPosterior, Floats]:
    """The density, and a point at which it is finite."""
    inherit = priors is None
    priors, bounds, start = (
        {} if given is None else given
        for given in (priors, bounds, None if start is None else named_values("start", start))
    )
    if not isinstance(priors, Mapping) or not isinstance(bounds, Mapping):
        raise InputError('priors and bounds must be dicts by name, as in {"alpha": scipy.stats.gamma(2)}.')
    target = _read_target(source, gradient, [*start, *priors] if callable(source) else [*start, *priors, *bounds])
    priors = (target.priors or {}) if inherit else priors
    check.whole_number("The number of free parameters", len(target.names), 1, MAX_PARAMETERS)
    position = {name: k for k, name in enumerate(target.names)}
    for name in (*start, *priors, *bounds):
        check.one_of("free parameter", name, position)

    x, lower, upper = target.start.copy(), target.lower.copy(), target.upper.copy()
    for name, pair in bounds.items():
        k, limits = position[name], read_limits(name, pair)
        lower[k], upper[k] = max(lower[k], limits[0]), min(upper[k], limits[1])
    own = {
        position[name]: Prior(name, given, lower[position[name]], upper[position[name]])
        for name, given in priors.items()
    }
    for k, prior in own.items():
        lower[k], upper[k] = prior.lower, prior.upper
        x[k] = x[k] if lower[k] <= x[k] <= upper[k] else prior.quartiles[1]
    for name, value in start.items():
        x[position[name]] = value
    density = LogPosterior(target, dict(sorted(own.items())), lower, upper)
    if (outside := ~((lower <= x) & (x <= upper) & (lower < upper))).any():
        names = check.quoted(np.array(target.names)[outside])
        raise InputError(f"The start value of {names} is outside its bounds or its prior. Give start=.")
    nudge = 1e-6 * np.minimum(upper - lower, np.where(x == 0, 1.0, np.abs(x)))
    x = np.where(x == lower, x + nudge, np.where(x == upper, x - nudge, x))
    require_finite(density, x)
    if isinstance(target, FunctionTarget) and start:
        for k, prior in own.items():
            if (name := target.names[k]) not in start and _ignores(source, target.names, x, name, prior):
                raise InputError(
                    f"{name!r} has a prior, but is not in start and the function does not use it. "
                    f"{check.suggestion(name, start)} If it is meant, give it a start value."
                )
    return density, x


def require_finite(density: LogPosterior, x: Floats) -> None:
    if not math.isfinite(value := density.value(x)):
        density.target.explain(x)
        raise InputError(f"The log density is {value} at the start values ({density.describe(x)}).")


def _ignores(function: Callable[..., Any], names: tuple[str, ...], x: Floats, name: str, prior: Prior) -> bool:
    """Whether the function returns the same without that parameter as at its prior's quartiles."""
    others = {other: value for other, value in zip(names, x, strict=True) if other != name}
    with contextlib.suppress(Exception):
        without = function(dict(others))
        return all(function({**others, name: value}) == without for value in prior.quartiles)
    return False


def _read_target(source: object, gradient: Callable[..., Any] | None, mentioned: list[str]) -> Target:
    if callable(source):
        return FunctionTarget(source, gradient, list(dict.fromkeys(mentioned)))
    if not isinstance(source, TargetSource):
        raise InputError(
            "target must be a function, a TiltedLikelihood, a GMMCriterion, or a fit that still has its data, "
            f"not {type(source).__name__}."
        )
    if gradient is not None:
        raise InputError("gradient applies to a Python function only. This target has its own.")
    return source._as_target(mentioned)


def find_adjustment(density: LogPosterior, x: Floats) -> Adjustment | None:
    """None if the sandwich is unknown, or the target has no regular maximum."""
    target = density.target
    if target.estimate is None or target.sandwich is None or not np.isfinite(target.sandwich).all():
        return None
    if (root := inverse_root(target.sandwich)) is None:
        return None
    k = len(root)
    metric = np.diag([0.0] * k + [_width(density, x, j) ** -2 for j in range(k, len(x))])
    metric[:k, :k] = root.T @ root
    hessian = _negative_hessian(target, target.estimate, metric)
    return None if hessian is None else Adjustment.of(target, hessian)


def shape(density: LogPosterior, x: Floats) -> Floats:
    """A root of a rough posterior covariance."""
    target, widths = density.target, np.array([_width(density, x, k) for k in range(len(x))])
    hessian = None if target.estimate is None else _negative_hessian(target, target.estimate, np.diag(widths**-2))
    if hessian is None or target.estimate is None:
        return np.diag(widths)
    precision = np.zeros(len(x))
    for k, prior in density.priors.items():
        precision[k] = prior.precision(float(target.estimate[k]))
    root = inverse_root(hessian + np.diag(precision))
    if root is None:
        return np.diag(widths)
    # Within narrow bounds, the curvature overstates the spread.
    spread = np.linalg.norm(root, axis=0)
    guess: Floats = root.T * np.minimum(1.0, (density.upper - density.lower) / (4 * spread))[:, None]
    return guess


def _negative_hessian(target: Target, x: Floats, metric: Floats) -> Floats | None:
    def gradient(at: Floats) -> Floats | None:
        value, slope = target.value_and_gradient(at)
        return -slope if math.isfinite(value) else None

    centre = gradient(x) if target.has_gradient else None
    found = None if centre is None else jacobian_in_metric(gradient, x, centre, metric, (target.lower, target.upper))
    return None if found is None else (found + found.T) / 2


def _width(density: LogPosterior, x: Floats, k: int) -> float:
    """A step in one coordinate that changes the log density by about one, whatever its units."""
    centre, axis, step = density.value(x), np.eye(1, len(x), k)[0], 0.01 * (abs(float(x[k])) or 1.0)

    def gentle(size: float) -> bool:
        return any(abs(density.value(x + sign * size * axis) - centre) < 1 for sign in (1, -1))

    growing = gentle(step)
    for _ in range(30):
        if gentle(step * (3 if growing else 1 / 3)) != growing:
            break
        step *= 3 if growing else 1 / 3
    return step if growing else step / 3


def disperse(density: LogPosterior, x: Floats, root: Floats, rng: np.random.Generator) -> Floats:
    """A start for one chain, further out than the posterior, so that R-hat can see chains disagree."""
    for attempt in range(40):
        trial: Floats = x + 2 * 0.7**attempt * root @ rng.standard_normal(len(x))
        if math.isfinite(density.value(trial)):
            return trial
    return x
