"""The optimiser that every estimator uses: damped Newton within bounds.

SciPy's optimisers stop on tolerances in the parameters' units and cannot reject a point. Here an
objective is on the scale of a negative log-likelihood and brings its own metric, so steps and
tolerances are in standard errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tiltcore._kernels.dense import inverse_cholesky
from tiltcore._types import Bools, Floats
from tiltcore.numerics.differences import jacobian_in_metric
from tiltcore.numerics.whitening import whitener

# As a share of the metric's.
_LEAST_CURVATURE = 1e-4
# Squared distances from the minimum, in standard errors.
_TOLERANCE = 1e-14
_GOOD_ENOUGH = 1e-8
_NEAR = 1e-2


class Point(NamedTuple):
    value: float
    gradient: Floats
    metric: Floats  # positive semidefinite and near the Hessian: Gauss-Newton, or the outer product of scores
    detail: Any = None


# None rejects the point.
Objective: TypeAlias = Callable[[Floats], Point | None]
# A reason to give up a search that has reached that point, or None.
Abandon: TypeAlias = Callable[[Floats, Point], str | None]


@dataclass(frozen=True)
class Minimum:
    x: Floats
    point: Point
    iterations: int
    failure: str | None  # why the search stopped short
    at_bound: Bools

    @property
    def converged(self) -> bool:
        return self.failure is None


def minimize(
    objective: Objective,
    start: Floats,
    first: Point,
    bounds: tuple[Floats, Floats],
    *,
    max_iterations: int = 200,
    tolerance: float = _TOLERANCE,
    secant: bool = False,
    hessian: Floats | None = None,
    near: float = _NEAR,
    abandon: Abandon = lambda x, point: None,
) -> Minimum:
    """Descend from `start`, where the objective is `first`. `abandon` may give a reason to stop.

    With `secant`, the metric is taken for a first Hessian and updated, which suits one that is never near the truth.
    A first `hessian` that is given is updated in the same way.
    Within a squared distance of `near` standard errors, a step is also judged by the gradient, as the value is noisy.
    """
    x, point, previous, radius = start, first, np.inf, 0.0
    exact, failure, iteration, age = False, None, 0, 0
    if secant:
        hessian = first.metric
    if hessian is not None:
        exact = True
        age = -2 * len(x) - 5
    while len(x):
        axes = whitener(point.metric, x)
        step = newton_step(axes, point.gradient, x, bounds)
        distance = float(-point.gradient @ step)
        if distance < tolerance:
            break
        # The metric serves as the Hessian only while that converges fast.
        exact = exact or distance > 0.2 * previous
        # A Hessian costs a gradient for each parameter, so it is updated for that many steps, or while that is fast.
        fresh = hessian is None or (age >= len(x) and distance > 0.2 * previous)
        age = 0 if fresh else age + 1
        stalled, previous = distance < _GOOD_ENOUGH and distance > 0.5 * previous, distance
        radius = max(radius, 1.0) if iteration else max(math.sqrt(distance), 1.0)
        if exact:
            hessian = _hessian(objective, x, point, bounds) if fresh else hessian
            axes = axes if hessian is None else _hessian_axes(hessian, x, point, axes, radius, bounds)
            step = newton_step(axes, point.gradient, x, bounds)
        fall = float(-point.gradient @ step)
        if stalled and fall < _GOOD_ENOUGH:
            break
        if iteration == max_iterations:
            failure = f"it reached the limit of {max_iterations} iterations"
        if failure := failure or abandon(x, point):
            break
        iteration += 1
        found = _line_search(objective, x, point, step, axes, bounds, patient=exact and fresh, near=near)
        if found is not None:
            moved = found[0] - x
            length = math.sqrt(abs(float(moved @ point.metric @ moved)))
            if hessian is not None:
                hessian = _updated(hessian, moved, found[1].gradient - point.gradient) if found[2] or age < 0 else None
            x, point, radius = found[0], found[1], max(radius, 3 * length) if found[2] else length
        elif not (exact and fresh):
            exact, previous, hessian = True, np.inf, None
        else:
            failure = (
                None if fall < _GOOD_ENOUGH else "no step improves on the last point, though its slope is not zero"
            )
            break
    return Minimum(x, point, iteration, failure, (x <= bounds[0]) | (x >= bounds[1]))


def accept_stall(found: Minimum, bounds: tuple[Floats, Floats], distance: float) -> Minimum:
    """Noise stalls a search. That is no failure if what remains is within that many standard errors."""
    if found.converged:
        return found
    step = newton_step(whitener(found.point.metric, found.x), found.point.gradient, found.x, bounds)
    return replace(found, failure=None) if -found.point.gradient @ step < distance**2 else found


def polish_at_kink(objective: Objective, stalled: Minimum, bounds: tuple[Floats, Floats]) -> Minimum:
    """Finish by Nelder-Mead, for an objective that is smooth only in pieces. Its minimum is often on a seam."""
    from scipy import optimize

    axes = whitener(stalled.point.metric, stalled.x, floor=1e-8)

    def value(standard: Floats) -> float:
        point = objective(np.clip(stalled.x + axes @ standard, *bounds))
        return math.inf if point is None else point.value

    simplex = 0.3 * np.eye(len(axes) + 1, len(axes), -1)
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-6, "adaptive": len(axes) > 2}
    found = optimize.minimize(value, simplex[0], method="Nelder-Mead", options=options)  # type: ignore[call-overload]
    x = np.clip(stalled.x + axes @ found.x, *bounds)
    point = objective(x)
    if not found.success or point is None:
        return stalled
    return Minimum(x, point, stalled.iterations + found.nit, None, (x <= bounds[0]) | (x >= bounds[1]))


def newton_step(axes: Floats, gradient: Floats, x: Floats, bounds: tuple[Floats, Floats]) -> Floats:
    """Minimise, within the bounds, the quadratic whose inverse Hessian is axes axes'."""
    whitened = gradient @ axes
    step = -(axes @ whitened)
    below, above = bounds[0] - x, bounds[1] - x
    if ((below <= step) & (step <= above)).all():
        return step
    from scipy.optimize import lsq_linear

    # The solver's tolerance is absolute, so its problem is scaled to length one.
    size, scale = np.linalg.norm(whitened), np.linalg.norm(axes, axis=1)
    root, scale = np.linalg.inv(axes / scale[:, None]), scale * size
    solution = lsq_linear(root, -whitened / size, (below / scale, above / scale), method="bvls", tol=1e-15)
    return np.select([solution.active_mask < 0, solution.active_mask > 0], [below, above], solution.x * scale)


def take_step(x: Floats, step: Floats, bounds: tuple[Floats, Floats]) -> Floats:
    """x + step, landing exactly on any bound that it reaches."""
    return np.where(step <= bounds[0] - x, bounds[0], np.where(step >= bounds[1] - x, bounds[1], x + step))


def _hessian(objective: Objective, x: Floats, point: Point, bounds: tuple[Floats, Floats]) -> Floats | None:
    def gradient(at: Floats) -> Floats | None:
        found = objective(at)
        return None if found is None else found.gradient

    hessian = jacobian_in_metric(gradient, x, point.gradient, point.metric, bounds, central=False)
    return None if hessian is None else (hessian + hessian.T) / 2


def _updated(hessian: Floats, moved: Floats, change: Floats) -> Floats | None:
    """By the BFGS formula; None where the objective is not convex along that move."""
    expected = hessian @ moved
    if not (change @ moved > 0 and expected @ moved > 0):
        return None
    return hessian + np.outer(change, change) / (change @ moved) - np.outer(expected, expected) / (expected @ moved)


def _hessian_axes(
    hessian: Floats, x: Floats, point: Point, axes: Floats, radius: float, bounds: tuple[Floats, Floats]
) -> Floats:
    """Axes of the Hessian, made positive and damped until the step is within the radius."""
    # A parameter that presses on its bound stays there, and must not distort the others' curvature.
    held = ((x <= bounds[0]) & (point.gradient > 0)) | ((x >= bounds[1]) & (point.gradient < 0))
    if held.any():
        apart, own = np.outer(~held, ~held), np.diag(held * point.metric.diagonal())
        hessian, axes = hessian * apart + own, whitener(point.metric * apart + own, x)
    standard, root, slope = axes.T @ hessian @ axes, np.zeros(hessian.shape), point.gradient * ~held
    # Near a minimum there is nothing to mend, and a Cholesky factor shows that sooner than the eigenvalues.
    if not inverse_cholesky(standard, 1e-8, root) and np.vdot(root, root) * _LEAST_CURVATURE < 1:
        step = root @ (slope @ axes) @ root
        if step @ step <= radius * radius:
            return axes @ root.T
    sizes, directions = np.linalg.eigh(standard)
    sizes, axes = np.maximum(np.abs(sizes), _LEAST_CURVATURE), axes @ directions
    pull, damping = slope @ axes, 0.0
    while np.linalg.norm(pull / (sizes + damping)) > radius:
        damping = 1.5 * damping + 0.25 * sizes.min()
    return axes / np.sqrt(sizes + damping)  # type: ignore[no-any-return]


def _line_search(
    objective: Objective,
    x: Floats,
    point: Point,
    step: Floats,
    axes: Floats,
    bounds: tuple[Floats, Floats],
    patient: bool,
    near: float,
) -> tuple[Floats, Point, bool] | None:
    """A better point along the step, and whether it is the full step."""
    fall, length = float(-point.gradient @ step), 1.0
    for _ in range(2 if fall < _GOOD_ENOUGH else 40 if patient else 8):
        trial = take_step(x, length * step, bounds)
        found = objective(trial)
        if found is None:
            length /= 3
            continue
        rise = found.value - point.value
        if rise < -1e-4 * length * fall and fall >= _GOOD_ENOUGH:
            return trial, found, length == 1
        # Near the minimum, noise in the value can hide progress that the gradient still shows.
        noisy = fall < near and length == 1 and rise < 10 * near
        if noisy and -found.gradient @ newton_step(axes, found.gradient, trial, bounds) < 0.5 * fall:
            return trial, found, True
        length *= min(0.5, max(0.1, length * fall / (2 * max(rise + length * fall, 1e-300))))
    return None
