"""The conditions at any values of the free parameters, linearised and in standard units."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.estimators.calibration.conditions import Conditions, errors_if_any
from tiltcore.estimators.calibration.knowledge import Knowledge
from tiltcore.language.model import Parameters
from tiltcore.numerics.differences import Differences, first_steps

# In its standard errors. No search runs over a fixed parameter, so nothing else would show that the model jumps in it.
_LEAST_EXTERNAL_STEP = 0.25


@dataclass(frozen=True, eq=False)
class Linearization:
    """To first order the errors are `errors` + noise (change in the moments) - slopes (change in x).

    Here the moments include the fixed parameters that have errors.
    """

    x: Floats
    errors: Floats
    slopes: Floats
    noise: Floats
    units: Floats  # each condition's standard error, with uncorrelated moments; a stand-in where that is zero
    exact: Bools  # where it is
    roughness: Floats  # by parameter: how far a numerical derivative moves, relatively, when its step is doubled

    @property
    def standard_slopes(self) -> Floats:
        return self.slopes / self.units[:, None]


class System:
    def __init__(
        self, conditions: Conditions, parameters: Parameters, moments: Floats, knowledge: Knowledge, step: float
    ) -> None:
        self.conditions, self.parameters, self.moments, self.knowledge = conditions, parameters, moments, knowledge
        self.external = np.array([parameters.names.index(name) for name in knowledge.labels.names[len(moments) :]], int)
        self.step, self._se = step, knowledge.se[: len(moments)]
        point, count = self.point(parameters.start), len(parameters.names)
        limits = np.full((2, len(point)), [[-math.inf], [math.inf]])
        limits[:, parameters.free] = parameters.lower, parameters.upper
        self.differences = Differences(functools.partial(errors_if_any, conditions), limits, step)
        self._steps = first_steps(point)
        self._steps[self.external] = max(step, _LEAST_EXTERNAL_STEP) * knowledge.se[len(moments) :]
        self._steps[count:] = step * self._se

        errors = conditions.errors(point)
        if (wrong := ~np.isfinite(errors)).any():
            raise InputError(f"At the start values, the model is not finite for {conditions.labels.quoted(wrong)}.")
        spreads = self._spreads(self._moment_noise(point, errors))
        harmless = 1e-3 * step * spreads + 1e-12 * np.abs(errors)
        if conditions.numerical and (np.abs(conditions.errors(point) - errors) > harmless).any():
            raise InputError(
                "h gives different values for the same parameters. If it simulates, use the same random numbers in "
                "every call."
            )
        gauge = np.divide(1, spreads, out=np.zeros(len(spreads)), where=spreads > 0)
        self.differences = replace(self.differences, gauge=gauge)
        if conditions.numerical:
            for k in parameters.free:
                self._steps[k] = self._sized_difference(point, errors, k)[1]

    def point(self, x: Floats) -> Floats:
        return np.append(self.parameters.complete(x), self.moments)

    def at(self, x: Floats) -> tuple[Floats, Floats] | None:
        """The errors and their slopes, or None where the model has none."""
        point = self.point(x)
        if (errors := errors_if_any(self.conditions, point)) is None:
            return None
        if self.conditions.numerical:
            slopes = -np.column_stack([self._sized_difference(point, errors, k)[0] for k in self.parameters.free])
        else:
            slopes = -self.conditions.derivatives(point, self.parameters.free)
        return (errors, slopes) if np.isfinite(slopes).all() else None

    def linearize(self, x: Floats) -> Linearization | None:
        point, free = self.point(x), self.parameters.free
        if (errors := errors_if_any(self.conditions, point)) is None:
            return None
        roughness = np.zeros(len(self.parameters.names))
        slopes, roughness[free] = self._careful(point, errors, free)
        external, roughness[self.external] = self._careful(point, errors, self.external)
        own = self._moment_noise(point, errors)
        noise = np.hstack([own, external])
        if not (np.isfinite(slopes).all() and np.isfinite(noise).all()):
            return None
        units = self._spreads(own)
        exact = units == 0
        # An exact condition is made as steep as the others, in their standard units.
        steepness = np.linalg.norm(slopes[~exact] / units[~exact, None], axis=0)
        reach = np.linalg.norm(slopes[exact][:, steepness > 0] / steepness[steepness > 0], axis=1)
        units[exact] = np.where(reach > 0, reach, np.maximum(np.abs(slopes[exact]) @ np.abs(x), 1e-280) * 1e-2)
        units[exact & ~slopes.any(axis=1)] = 1.0
        return Linearization(x, errors, -slopes, noise, units, exact, roughness)

    def disagreement(self, linear: Linearization) -> Floats:
        """How far the slopes in each free parameter are from numerical ones, relatively."""
        point, shares = self.point(linear.x), np.zeros(len(linear.x))
        for j, (k, given) in enumerate(zip(self.parameters.free, linear.slopes.T, strict=True)):
            found = -self._sized_difference(point, linear.errors, k)[0]
            shares[j] = self.differences.size(found - given) / max(self.differences.size(given, found), 1e-300)
        return shares

    def _spreads(self, noise: Floats) -> Floats:
        return np.linalg.norm(noise * self._se, axis=1)  # type: ignore[no-any-return]

    def _moment_noise(self, point: Floats, errors: Floats) -> Floats:
        if self.conditions.explicit:
            return np.eye(len(errors))
        noise, random = np.zeros((len(errors), len(self._se))), np.flatnonzero(self._se > 0)
        noise[:, random] = self._careful(point, errors, len(self.parameters.names) + random)[0]
        return noise

    def _careful(self, point: Floats, errors: Floats, columns: Indices) -> tuple[Floats, Floats]:
        """Derivatives, with differences extrapolated from two steps; and how far those two disagree."""
        slopes, roughness = np.zeros((len(errors), len(columns))), np.zeros(len(columns))
        if not self.conditions.numerical:
            return self.conditions.derivatives(point, columns) if len(columns) else slopes, roughness
        for j, k in enumerate(columns):
            step = self._steps[k]
            if k in self.parameters.free:
                near, step = self._sized_difference(point, errors, k)
            else:
                near = self.differences.difference(point, errors, k, step)
            slopes[:, j], roughness[j] = self.differences.extrapolated(point, errors, k, near, step)
        return slopes, roughness

    def _sized_difference(self, point: Floats, errors: Floats, k: int) -> tuple[Floats, float]:
        return self.differences.sized(point, errors, k, self._steps[k])
