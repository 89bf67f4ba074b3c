"""Random-walk Metropolis."""

import math

import numpy as np

from tiltcore._types import Floats
from tiltcore.markov_chains.chains import ACCEPTANCE, FAULT, LOG_DENSITY, ChainState, Sampler
from tiltcore.markov_chains.targets import LogPosterior


class Metropolis(Sampler):
    """A fault is a proposal at which the density is NaN."""

    title, default_warmup = "random-walk Metropolis", 2000

    def __init__(self, density: LogPosterior) -> None:
        super().__init__(density)
        # Optimal for a normal posterior: 0.44 in one dimension, and 0.234 in many.
        self.acceptance_aim = 0.234 + 0.206 / len(density.lower)
        self.natural_size = 2.38 / math.sqrt(len(density.lower))

    def begin(self, position: Floats) -> None:
        self._value = self.density.value(position)

    def move(self, state: ChainState, rng: np.random.Generator, row: Floats) -> bool:
        size = math.exp(state.log_size)
        proposal = state.position + state.root.dot(rng.normal(0.0, size, len(state.position)))
        value = self.density.value(proposal)
        self.refuse_infinite(value, proposal)
        undefined = math.isnan(value)
        acceptance = 0.0 if undefined else math.exp(min(0.0, value - self._value))
        if accepted := rng.random() < acceptance:
            state.position, self._value = proposal, value
        row[:LOG_DENSITY], row[LOG_DENSITY], row[ACCEPTANCE], row[FAULT] = (
            state.position,
            self._value,
            acceptance,
            undefined,
        )
        return accepted
