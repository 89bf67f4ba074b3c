"""Random streams from the `rng` keyword."""

import numbers

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Seed


def fixed_seed(rng: Seed) -> int:
    """Return one integer that stands for `rng` from now on. A generator is advanced; None takes fresh entropy."""
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if rng is None or isinstance(rng, np.random.SeedSequence | np.random.Generator | np.random.BitGenerator):
        return int.from_bytes(np.random.default_rng(rng).bytes(16), "little")
    raise InputError(f"rng must be a non-negative integer, a NumPy Generator, a SeedSequence or None, not {rng!r}.")


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator that `SeedSequence(seed).spawn` gives at `key`, without spawning the others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
