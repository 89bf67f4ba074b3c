"""Numerical derivatives.

`difference` is the one routine that takes finite differences. The rest of this module chooses steps for it:

- `jacobian_with_steps` takes the steps that its caller gives;
- `jacobian_in_metric` measures steps in standard errors of the parameters;
- `Differences` sizes each step by how many standard errors it moves the function;
- `derivative_by_relative_effect` sizes a step by the share by which it moves the function.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar, overload

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.numerics.whitening import whitener

Scheme: TypeAlias = Literal["second_order", "central", "forward"]
_Value = TypeVar("_Value", float, Floats)

_DEFAULT_STEP = 0.01
_MAX_RESCALINGS = 6
_MAX_ROUGHNESS = 0.02


@overload
def difference(
    function: Callable[[Any], _Value],
    x: Floats | float,
    step: float,
    direction: Floats | float = ...,
    *,
    value: _Value | None = ...,
    scheme: Scheme = ...,
) -> _Value: ...


@overload
def difference(
    function: Callable[[Any], Floats | None],
    x: Floats | float,
    step: float,
    direction: Floats | float = ...,
    *,
    value: Floats | float,
    bounds: tuple[Any, Any],
    scheme: Scheme = ...,
    ahead: Floats | None = ...,
) -> Floats | None: ...


def difference(
    function: Callable[[Any], Any],
    x: Floats | float,
    step: float,
    direction: Floats | float = 1.0,
    *,
    value: Any = None,
    bounds: tuple[Any, Any] | None = None,
    scheme: Scheme = "second_order",
    ahead: Any = None,
) -> Any:
    """Return the derivative of f(t) = function(x + t direction) at t = 0, or None if it cannot be taken.

    Parameters
    ----------
    function
        It returns a number or an array, or None where it is undefined.
    x, step, direction
        The point, the step h, and a direction with the shape of x.
    value
        f(0), which only a one-sided difference needs.
    bounds
        Lower and upper limits on x. The function is never called outside them.
    scheme
        "central" is (f(h) - f(-h)) / 2h. Where one side is undefined or out of bounds, it is (f(h) - f(0)) / h
        on the other side. "second_order" falls back on (4 f(h) - f(2h) - 3 f(0)) / 2h instead, which is as
        accurate as the central difference. "forward" is (f(h) - f(0)) / h, and looks behind only if it must.
    ahead
        f(h), if the rule that chose the step has already computed it.
    """
    move = step * direction
    if ahead is None:
        ahead = _probe(function, x + move, bounds)
    behind = None
    if ahead is None or scheme != "forward":
        behind = _probe(function, x - move, bounds)
    if ahead is not None and behind is not None:
        return (ahead - behind) / (2 * step)

    if ahead is not None:
        side = 1
        near = ahead
    elif behind is not None:
        side = -1
        near = behind
    else:
        return None
    if scheme != "second_order":
        return (near - value) / (side * step)
    far = _probe(function, x + 2 * side * move, bounds)
    if far is None:
        return None
    return (4 * near - far - 3 * value) / (2 * side * step)


def _probe(function: Callable[[Any], Any], x: Any, bounds: tuple[Any, Any] | None) -> Any:
    """Return the function at x, or None outside the bounds."""
    if bounds is not None and np.count_nonzero((bounds[0] <= x) & (x <= bounds[1])) < np.size(x):
        return None
    return function(x)


def unit_vector(size: int, position: int) -> Floats:
    """Return the direction in which only that entry moves."""
    direction = np.zeros(size)
    direction[position] = 1.0
    return direction


def first_steps(point: Floats) -> Floats:
    """Return steps to try before anything is known about the function: a small share of each entry."""
    return 1e-5 * np.where(point == 0, 1.0, np.abs(point))


def jacobian_with_steps(function: Callable[[Floats], Floats], x: Floats, steps: Floats) -> Floats:
    """Return central differences in each entry of x, (len(x), ...), of a function that is defined everywhere."""
    return np.array([difference(function, x, step, unit_vector(len(x), j)) for j, step in enumerate(steps)])


def jacobian_in_metric(
    function: Callable[[Floats], Floats | None],
    x: Floats,
    value: Floats,
    metric: Floats,
    bounds: tuple[Floats, Floats],
    central: bool = True,
    length: float = 1e-4,
) -> Floats | None:
    """Return the Jacobian, (len(value), len(x)), of a function that is `value` at x.

    `metric` is roughly the inverse covariance of x, and the steps have that `length` in it. No probe leaves the
    bounds. The result is None if the function is undefined on both sides of x along some step.
    """
    steps = _steps_in_metric(x, metric, bounds, length)
    scheme: Scheme = "central" if central else "forward"
    changes = []
    for step in steps.T:
        change = difference(function, x, 1.0, step, value=value, bounds=bounds, scheme=scheme)
        if change is None:
            return None
        changes.append(change)

    # The changes are the Jacobian times the steps. Dividing by their sizes keeps the units out of the solution.
    sizes = np.abs(steps).max(axis=1)
    if not sizes.all():
        return None
    try:
        return np.asarray(np.linalg.solve(steps.T / sizes, np.array(changes)).T / sizes)
    except np.linalg.LinAlgError:
        return None  # rounding made two steps the same


def _steps_in_metric(x: Floats, metric: Floats, bounds: tuple[Floats, Floats], length: float) -> Floats:
    """Return steps, one to a column, that are orthogonal in the metric. An entry near its bound moves by itself."""
    lower, upper = bounds
    steps = length * whitener(metric, x, floor=1e-8)
    room = np.minimum(x - lower, upper - x)
    near_bound = room < np.abs(steps).max(axis=1)
    if near_bound.any():
        own_units = np.array([whitener(metric[j : j + 1, j : j + 1], x[j : j + 1]).item() for j in range(len(x))])
        steps = np.diag(np.minimum(length * np.abs(own_units), (upper - lower) / 2))
        if not near_bound.all():
            interior = np.ix_(~near_bound, ~near_bound)
            steps[interior] = length * whitener(metric[interior], x[~near_bound], floor=1e-8)
    # These are the steps that floating point really takes.
    return (x[:, None] + steps) - x[:, None]


def derivative_by_relative_effect(
    function: Callable[[float], Floats], x: float, value: Floats, lower: float, upper: float
) -> Floats:
    """Return the derivative of residuals, (equations, rows), in one parameter, which stays within its bounds.

    The step is chosen to move some equation by a small share of its mean size, whatever the units.
    """
    sizes = np.abs(value).mean(axis=1) + 1e-300

    def change_at(moved: float) -> Floats:
        return function(moved) - value

    proposal = 1e-5 * (abs(x) or 1.0)
    for _ in range(_MAX_RESCALINGS):
        step = (x + min(proposal, (upper - lower) / 4)) - x
        if x + 2 * step > upper:
            step = -step
        change = change_at(x + step)
        effect = np.max(np.abs(change).mean(axis=1) / sizes)
        if 1e-6 < effect < 1e-2 or (effect == 0 and abs(step) >= 1e-5):
            break
        proposal = max(abs(step) * _rescaling(effect), 1e-9 * abs(x))
        if proposal > 1e-3 * max(abs(x), 1.0) and x != 0:
            break
    # The step points inwards, so its own side is always allowed, even from a point beyond the bounds.
    farthest = x + 2 * step
    bounds = (min(lower, farthest), max(upper, farthest))
    derivative = difference(change_at, x, step, value=0.0, bounds=bounds, ahead=change)
    return np.full(value.shape, np.nan) if derivative is None else derivative


def _rescaling(effect: float) -> float:
    """Return the factor that should bring the relative effect of a step to 1e-4."""
    if effect == 0:
        return 1e4
    if not math.isfinite(effect):
        return 1e-3
    return min(1e-4 / effect, 1e4)


def read_step(step: float | None) -> float:
    """Check a user's `step` option, which is in standard errors of the moments."""
    if step is None:
        return _DEFAULT_STEP
    if not 0 < check.finite_number("step", step) <= 10:
        raise InputError(f"step must be above 0 and at most 10, not {step!r}.")
    return float(step)


@dataclass(frozen=True, eq=False)
class Differences:
    """Derivatives of a model's moments, with steps that are sized by how far they move those moments.

    Attributes
    ----------
    function
        The moments at a point, or None where they have no value.
    limits
        The lower and the upper bounds of the point, (2, k).
    step
        How many standard errors a step should move the moments.
    gauge
        The factors that put the moments in standard errors.
    """

    function: Callable[[Floats], Floats | None]
    limits: Floats
    step: float
    gauge: Floats | float = 1.0

    def size(self, *changes: Floats) -> float:
        """Return the length, in standard errors, of the longest of these changes in the moments."""
        return max(float(np.linalg.norm(change * self.gauge)) for change in changes)

    def difference(self, point: Floats, value: Floats, position: int, step: float) -> Floats:
        """Return the derivative in one entry with that step, or NaN if the function or the limits allow none."""
        entry = float(point[position])
        step = float((entry + step) - entry)
        if step == 0:
            return np.zeros(value.shape)

        def along_entry(moved_entry: float) -> Floats | None:
            moved = point.copy()
            moved[position] = moved_entry
            return self.function(moved)

        bounds = (self.limits[0, position], self.limits[1, position])
        derivative = difference(along_entry, entry, step, value=value, bounds=bounds)
        return np.full(value.shape, np.nan) if derivative is None else derivative

    def sized(self, point: Floats, value: Floats, position: int, step: float) -> tuple[Floats, float]:
        """Return the derivative in one entry, and the step that moved the function about as far as it should."""
        # Where the slope vanishes, no step moves it enough, and a long one would say nothing of this point.
        width = self.limits[1, position] - self.limits[0, position]
        widest = min(width / 8, self.step * max(abs(point[position]), 1.0))
        for attempt in range(_MAX_RESCALINGS + 1):
            step = min(step, widest)
            derivative = self.difference(point, value, position, step)
            share_of_aim = step * self.size(derivative) / self.step
            cannot_grow = share_of_aim <= 0.2 and step == widest
            if 0.2 < share_of_aim < 5 or cannot_grow or attempt == _MAX_RESCALINGS:
                break
            if math.isnan(share_of_aim):
                step /= 100
            else:
                step /= max(share_of_aim, 1e-3)
        return derivative, step

    def extrapolated(
        self, point: Floats, value: Floats, position: int, derivative: Floats, step: float
    ) -> tuple[Floats, float]:
        """Improve a derivative D(h) by Richardson's formula, D(h) + (D(h) - D(2h)) / 3.

        The second result is the roughness, which is the relative gap between D(h) and D(2h).
        """
        gap = np.nan_to_num(derivative - self.difference(point, value, position, 2 * step))
        size = self.size(derivative, derivative - gap)
        roughness = self.size(gap) / size if size > 0 else 0.0
        return derivative + gap / 3, roughness

    def roughness_warning(self, roughness: Floats, names: tuple[str, ...]) -> str | None:
        """Return the text of a warning if some parameter's derivative depends too much on its step."""
        rough = roughness > _MAX_ROUGHNESS * max(1.0, 5 * self.step)
        if not rough.any():
            return None
        remedy = "try step=1" if self.step < 1 else "simulate more draws, or smooth it"
        return (
            f"The derivative in {check.quoted(np.array(names)[rough])} changes by {roughness.max():.0%} when its step "
            f"is doubled, so the standard errors are unreliable. If the model is noisy or jumps, {remedy}."
        )
