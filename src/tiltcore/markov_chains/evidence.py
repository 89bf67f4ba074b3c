"""The marginal likelihood, by Geweke's (1999) modified harmonic mean."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from tiltcore._errors import InputError, collecting_warnings
from tiltcore._types import Floats
from tiltcore.markov_chains.targets import LogPosterior
from tiltcore.markov_chains.unbounded import Unbounded
from tiltcore.numerics.rank import inverse_root
from tiltcore.runtime.executors import Executor, map_indices

_FIRST_PROBES, _PROBES = 500, 10_000


class Support(NamedTuple):
    """How much of the weight lies where the target has no value."""

    probes: int  # points of the weight that were tried
    rejected: Floats  # for each without a value, the truncation that just holds it


class Weight:
    """The normal density that fits the draws, in coordinates that keep it within the bounds."""

    def __init__(self, coordinates: Unbounded, free: Floats, root: Floats) -> None:
        self._coordinates, self._free, self._mean, self._root = coordinates, free, free.mean(axis=0), root

    @classmethod
    def fit(cls, draws: Floats, bounds: Floats) -> Weight | None:
        """None if the draws are too few, or have not moved."""
        coordinates = Unbounded(*bounds)
        free = coordinates.free(draws)
        with np.errstate(all="ignore"):
            root = inverse_root(np.atleast_2d(np.cov(free.T))) if len(free) > 10 * free.shape[1] else None
        return None if root is None else cls(coordinates, free, root)

    def survey(self, density: LogPosterior, rng: np.random.Generator, executor: Executor) -> Support:
        """Try the target at points of the weight: a few, and many more if it rejects any of those."""
        from scipy.special import chdtri

        for most in (_FIRST_PROBES, _PROBES):
            count = min(most, len(self._free))
            # Even levels give every truncation its exact share of the points.
            levels, directions = (np.arange(count) + 0.5) / count, rng.standard_normal((count, len(self._mean)))
            directions *= (np.sqrt(chdtri(len(self._mean), 1 - levels)) / np.linalg.norm(directions, axis=1))[:, None]
            points = self._coordinates.bounded(self._mean + np.linalg.solve(self._root, directions.T).T)[0]
            rejected = np.array(map_indices(functools.partial(_rejects, density, points), count, executor, "support"))
            if not rejected.any():
                break
        return Support(count, levels[rejected])

    def log_integral(self, log_density: Floats, support: Support, truncation: float) -> float:
        from scipy.special import chdtri, logsumexp

        k, distances = len(self._mean), np.square((self._free - self._mean) @ self._root.T).sum(axis=1)
        inside = distances <= chdtri(k, 1 - truncation)
        tried = math.floor(truncation * support.probes + 0.5)
        valid = tried - np.count_nonzero(support.rejected * support.probes < tried)
        if not inside.any() or valid <= 0:
            raise InputError(f"A truncation of {truncation:g} leaves no points to average. Raise it.")
        weights = np.log(self._root.diagonal()).sum() - (distances + k * math.log(2 * math.pi)) / 2
        heights = log_density + np.log(np.abs(self._coordinates.bounded(self._free)[1])).sum(axis=-1)
        return float(math.log(len(heights) * truncation * valid / tried) - logsumexp((weights - heights)[inside]))


def _rejects(density: LogPosterior, points: Floats, k: int) -> bool:
    with np.errstate(all="ignore"), collecting_warnings():
        return not math.isfinite(density.value(points[k]))
