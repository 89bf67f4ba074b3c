"""The derivatives at an estimate, and reasons to doubt it that come from the simulation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceWarning, IdentificationWarning, InputError, SamplingWarning, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.estimators.simulation.criterion import Criterion
from tiltcore.numerics.differences import Differences

# The least squared slope in any direction, over that of its simulation noise.
_MIN_SIGNAL = 10.0


class Linearized:
    def __init__(self, criterion: Criterion, x: Floats) -> None:
        self._criterion, self._x, differences = criterion, x, criterion.differences
        residuals = criterion.residuals(x)
        assert residuals is not None
        sized = [differences.sized(x, residuals, k, step) for k, step in enumerate(criterion.steps)]
        better = [differences.extrapolated(x, residuals, k, *pair) for k, pair in enumerate(sized)]
        self.residuals, self.slopes = residuals, np.column_stack([slope for slope, _ in better])
        self._steps, self._roughness = [step for _, step in sized], np.array([rough for _, rough in better])
        if not np.isfinite(self.slopes).all():
            raise InputError(f"The simulation fails on both sides of {criterion.parameters.describe(x)}.")
        lengths = np.linalg.norm(self.slopes, axis=0)
        self._units = np.where(lengths > 0, lengths, 1.0)
        self.axes, self._sizes, self._directions = np.linalg.svd(self.slopes / self._units, full_matrices=False)

    def covariance(self) -> Floats:
        """NaN if some direction has no slope at all."""
        if self._sizes[-1] < 1e-7:
            return np.full(self._directions.shape, np.nan)
        root = self._directions / self._sizes[:, None] / self._units
        return np.asarray(root.T @ root)

    def doubts(self) -> Iterator[TiltcoreWarning]:
        criterion, noun = self._criterion, self._criterion.statistic.noun
        if flat := self._flat():
            yield IdentificationWarning(
                f"The criterion is flat in {check.quoted(flat)}, or in some combination of them: any slope there is "
                f"within the simulation's noise. The {noun}s do not identify these, and their estimates and standard "
                f"errors mean nothing. Use {noun}s that respond more, or more smoothly; raise length; or fix some. "
                + (
                    "The fit is also very poor, so try other start values first."
                    if self.residuals @ self.residuals > 30 * len(self.residuals)
                    else "A simulator that jumps in its parameters needs step=1."
                )
            )
        elif doubt := criterion.differences.roughness_warning(self._roughness, criterion.parameters.free_names):
            yield ConvergenceWarning(doubt)
        if criterion.after_longer_burn_in(self._x):
            yield SamplingWarning(
                f"A longer burn-in changes the simulated {noun}s, so the paths have not forgotten their start. "
                "Raise burn_in or give initial values; or the model may not be stationary at the estimate."
            )
        if self._starts_elsewhere():
            yield SamplingWarning(
                f"The simulated {noun}s of the first row are far from the data's, which biases the estimates. Start "
                'the function from the values before that row, which it finds under names such as "y(-1)".'
            )

    def _starts_elsewhere(self) -> bool:
        """Whether the first row alone moves the match by half a standard error, and far more than any late row."""
        criterion, sample = self._criterion, self._criterion.design.sample
        if criterion.design.engine.variables is not None or not sample or not any(c.shift for c in sample.columns):
            return False
        sizes = np.linalg.norm(criterion.root @ criterion.surprises(self._x), axis=0) / len(sample)
        return bool(sizes[0] > max(0.5, 1.5 * sizes[len(sizes) // 2 :].max()))

    def _flat(self) -> list[str]:
        flat = list(self._directions[self._sizes < 1e-7])
        if (noise := self._noise()) is not None and len(flat) < len(self._sizes):
            scaled = self._directions[self._sizes >= 1e-7].T / self._sizes[self._sizes >= 1e-7]
            shares, directions = np.linalg.eigh(scaled.T @ noise @ scaled)
            flat += list((scaled @ directions[:, shares > 1 / _MIN_SIGNAL]).T)
        involved = np.any([np.abs(direction) > 0.1 * np.abs(direction).max() for direction in flat], axis=0)
        return np.array(self._criterion.parameters.free_names)[involved].tolist() if flat else []

    def _noise(self) -> Floats | None:
        """The expected cross-product of the error in the slopes, from their spread over groups of paths."""
        criterion, own = self._criterion, self._criterion.differences

        def grouped(x: Floats) -> Floats | None:
            return None if (gaps := criterion.by_path(x)) is None else criterion.design.groups(gaps)

        if (centre := grouped(self._x)) is None:
            return None
        differences = Differences(grouped, own.limits, own.step)
        slopes = np.array([differences.difference(self._x, centre, k, step) for k, step in enumerate(self._steps)])
        errors = np.nan_to_num(slopes - slopes.mean(axis=1, keepdims=True)) / self._units[:, None, None]
        return np.asarray(np.einsum("agq,bgq->ab", errors, errors) / (len(centre) * (len(centre) - 1)))
