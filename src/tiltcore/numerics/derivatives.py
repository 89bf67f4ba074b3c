"""Numerical derivatives of exact gradients, with steps measured in standard errors."""

from collections.abc import Callable

import numpy as np

from tiltcore._kernels.dense import inverse_cholesky
from tiltcore._types import Floats


def whitener(metric: Floats, x: Floats, floor: float = 1e-14) -> Floats:
    """Columns that are orthonormal in a positive semidefinite metric, whatever the units of x."""
    axes = np.zeros(metric.shape)
    if inverse_cholesky(metric, floor, axes):
        # A coordinate with no effect at all keeps its own size as its unit.
        idle = np.where(metric.diagonal() > 1e-280, 0.0, np.maximum(np.abs(x), 1.0) ** -2.0)
        inverse_cholesky(metric + np.diag(idle + floor * metric.diagonal()), floor, axes)
    return axes.T


def slopes(
    function: Callable[[Floats], Floats | None],
    x: Floats,
    value: Floats,
    metric: Floats,
    bounds: tuple[Floats, Floats],
    central: bool = True,
    length: float = 1e-4,
) -> Floats | None:
    """The Jacobian of `function`, which is `value` at x, or None if it is undefined on both sides.

    `metric` is roughly the inverse covariance of x, and steps have that `length` in it. No probe leaves the bounds.
    """
    lower, upper = bounds
    steps = length * whitener(metric, x, floor=1e-8)
    room = np.minimum(x - lower, upper - x)
    near = room < np.abs(steps).max(axis=1)
    if near.any():
        far = np.ix_(~near, ~near)
        alone = np.array([whitener(metric[k : k + 1, k : k + 1], x[k : k + 1]).item() for k in range(len(x))])
        steps = np.diag(np.minimum(length * np.abs(alone), (upper - lower) / 2))
        if not near.all():
            steps[far] = length * whitener(metric[far], x[~near], floor=1e-8)

    def probe(step: Floats) -> Floats | None:
        return function(x + step) if ((lower <= x + step) & (x + step <= upper)).all() else None

    steps = (x[:, None] + steps) - x[:, None]
    changes = []
    for step in steps.T:
        ahead = probe(step)
        behind = probe(-step) if central or ahead is None else None
        if ahead is not None:
            changes.append(ahead - value if behind is None else (ahead - behind) / 2)
        elif behind is not None:
            changes.append(value - behind)
        else:
            return None
    sizes = np.abs(steps).max(axis=1)
    try:
        return np.linalg.solve(steps.T / sizes, np.array(changes)).T / sizes if sizes.all() else None
    except np.linalg.LinAlgError:
        return None  # rounding made two steps the same
