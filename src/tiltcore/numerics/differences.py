"""Numerical derivatives of a model's moments, with steps that are sized by how far they move those."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats

_DEFAULT_STEP, _MAX_RESCALINGS, _MAX_ROUGHNESS = 0.01, 6, 0.02


def read_step(step: float | None) -> float:
    if step is not None and not 0 < check.finite_number("step", step) <= 10:
        raise InputError(f"step must be above 0 and at most 10, not {step!r}.")
    return _DEFAULT_STEP if step is None else float(step)


@dataclass(frozen=True, eq=False)
class Differences:
    """`function` is None where it has no value, and `gauge` puts its values in standard errors."""

    function: Callable[[Floats], Floats | None]
    limits: Floats  # lower, then upper
    step: float  # in those standard errors
    gauge: Floats | float = 1.0

    def size(self, *changes: Floats) -> float:
        """Of the longest."""
        return max(float(np.linalg.norm(change * self.gauge)) for change in changes)

    def sized(self, point: Floats, value: Floats, k: int, step: float) -> tuple[Floats, float]:
        """The derivative in entry k, and the step that moved the function about as far as it should."""
        # Where the slope vanishes, no step moves it enough, and a long one would say nothing of this point.
        widest = min((self.limits[1, k] - self.limits[0, k]) / 8, self.step * max(abs(point[k]), 1.0))
        for attempt in range(_MAX_RESCALINGS + 1):
            slope = self.difference(point, value, k, step := min(step, widest))
            moved = step * self.size(slope) / self.step
            if 0.2 < moved < 5 or (moved <= 0.2 and step == widest) or attempt == _MAX_RESCALINGS:
                break
            step /= 100 if math.isnan(moved) else max(moved, 1e-3)
        return slope, step

    def extrapolated(self, point: Floats, value: Floats, k: int, near: Floats, step: float) -> tuple[Floats, float]:
        """A better derivative, from twice the step too; and how far the two disagree, relatively."""
        change = np.nan_to_num(near - self.difference(point, value, k, 2 * step))
        return near + change / 3, self.size(change) / size if (size := self.size(near, near - change)) > 0 else 0.0

    def difference(self, point: Floats, value: Floats, k: int, step: float) -> Floats:
        """Of second order, from both sides if the function and the limits allow. NaN if neither does."""

        def probe(multiple: int) -> Floats | None:
            moved = point.copy()
            moved[k] += multiple * step
            return self.function(moved) if self.limits[0, k] <= moved[k] <= self.limits[1, k] else None

        if (step := float((point[k] + step) - point[k])) == 0:
            return np.zeros(value.shape)
        ahead, behind = probe(1), probe(-1)
        if ahead is not None and behind is not None:
            return (ahead - behind) / (2 * step)
        side, near = (1, ahead) if behind is None else (-1, behind)
        if near is None or (far := probe(2 * side)) is None:
            return np.full(value.shape, np.nan)
        return (4 * near - far - 3 * value) / (2 * side * step)

    def doubt(self, roughness: Floats, names: tuple[str, ...]) -> str | None:
        if not (rough := roughness > _MAX_ROUGHNESS * max(1.0, 5 * self.step)).any():
            return None
        return (
            f"The derivative in {check.quoted(np.array(names)[rough])} changes by {roughness.max():.0%} when its step "
            "is doubled, so the standard errors are unreliable. If the model is noisy or jumps, "
            f"{'try step=1' if self.step < 1 else 'simulate more draws, or smooth it'}."
        )


def first_steps(point: Floats) -> Floats:
    return 1e-5 * np.where(point == 0, 1.0, np.abs(point))
