"""A model as a simulator for the efficient method of moments."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tiltcore._errors import InfeasibleError, InputError
from tiltcore._types import Floats
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Paths:
    """It reads the model's shocks, and one more for each observable in `noisy`."""

    model: Canonical
    noisy: tuple[str, ...]

    @property
    def shocks(self) -> list[str]:
        return [*self.model.shocks, *(f"noise in {name}" for name in self.noisy)]

    def __call__(self, params: Mapping[str, float], draws: Mapping[str, Floats]) -> dict[str, Floats]:
        try:
            space = StateSpace.at(self.model, np.array(list(params.values()))).require(stationary=True)
        except InputError as error:
            raise InfeasibleError(str(error)) from None
        shocks = np.stack([draws[name] for name in self.model.shocks], axis=2)
        values, states = shocks @ (space.impact * space.sizes).T, self.model.states
        for before, now in itertools.pairwise(values):
            now += before[:, states] @ space.transition.T
        series = dict(zip(self.model.variables, np.moveaxis(values + space.steady, 2, 0), strict=False))
        for name, row, mean, noise in zip(
            self.model.observables, space.observed, space.means, space.noise, strict=True
        ):
            series[name] = mean + values @ row + (noise * draws[f"noise in {name}"] if name in self.noisy else 0.0)
        return series
