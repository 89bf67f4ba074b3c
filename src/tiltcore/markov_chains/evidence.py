"""The marginal likelihood, by Geweke's (1999) modified harmonic mean.

For any density w that lies within the posterior's support, the posterior mean of w(x) / (likelihood(x) prior(x)) is
one over the marginal likelihood. Here w is a normal density fitted to the draws, and cut to an ellipsoid.
"""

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

_FIRST_PROBES = 500
_MAX_PROBES = 10_000
_MIN_DRAWS_PER_PARAMETER = 10


class SupportSurvey(NamedTuple):
    """How much of the weighting density lies where the target has no value."""

    probes: int  # the number of its points that were tried
    rejected: Floats  # for each without a value, the truncation that just holds it


class WeightingDensity:
    """The normal density that fits the draws, in coordinates that keep it within the bounds."""

    def __init__(self, coordinates: Unbounded, draws: Floats, whitening: Floats) -> None:
        self._coordinates = coordinates
        self._draws = draws  # in unbounded coordinates, (draws, parameters)
        self._mean = draws.mean(axis=0)
        self._whitening = whitening  # the inverse of the Cholesky factor of their covariance

    @classmethod
    def fit(cls, draws: Floats, bounds: Floats) -> WeightingDensity | None:
        """Fit it to (draws, parameters). Return None if the draws are too few, or have not moved."""
        n_draws, n_parameters = draws.shape
        if n_draws <= _MIN_DRAWS_PER_PARAMETER * n_parameters:
            return None
        coordinates = Unbounded(*bounds)
        unbounded = coordinates.to_unbounded(draws)
        with np.errstate(all="ignore"):
            whitening = inverse_root(np.atleast_2d(np.cov(unbounded.T)))
        if whitening is None:
            return None
        return cls(coordinates, unbounded, whitening)

    def survey(self, density: LogPosterior, rng: np.random.Generator, executor: Executor) -> SupportSurvey:
        """Try the target at points of this density: a few, and many more if it rejects any of those."""
        for most in (_FIRST_PROBES, _MAX_PROBES):
            count = min(most, len(self._draws))
            # Even levels give every truncation its exact share of the points.
            levels = (np.arange(count) + 0.5) / count
            is_rejected = functools.partial(_rejects, density, self._points_at(levels, rng))
            rejected = np.array(map_indices(is_rejected, count, executor, "support"))
            if not rejected.any():
                break
        return SupportSurvey(count, levels[rejected])

    def log_integral(self, log_posterior: Floats, support: SupportSurvey, truncation: float) -> float:
        """Return the log of the integral of the posterior kernel, given its log at each draw.

        The normal density is cut to the ellipsoid that holds the probability `truncation`, and to the part of that
        where the target has a value.
        """
        from scipy.special import chdtri, logsumexp

        n_draws, n_parameters = self._draws.shape
        squared_distances = np.square((self._draws - self._mean) @ self._whitening.T).sum(axis=1)
        inside = squared_distances <= chdtri(n_parameters, 1 - truncation)
        probes_inside = math.floor(truncation * support.probes + 0.5)
        valid_probes = probes_inside - np.count_nonzero(support.rejected * support.probes < probes_inside)
        if not inside.any() or valid_probes <= 0:
            raise InputError(f"A truncation of {truncation:g} leaves no points to average. Raise it.")

        log_determinant = np.log(self._whitening.diagonal()).sum()
        log_weights = log_determinant - (squared_distances + n_parameters * math.log(2 * math.pi)) / 2
        _, derivatives, _ = self._coordinates.to_bounded(self._draws)
        log_kernels = log_posterior + np.log(np.abs(derivatives)).sum(axis=-1)
        log_ratios = (log_weights - log_kernels)[inside]
        return float(math.log(n_draws * truncation * valid_probes / probes_inside) - logsumexp(log_ratios))

    def _points_at(self, levels: Floats, rng: np.random.Generator) -> Floats:
        """Draw a point on the ellipsoid that holds each of those probabilities, (levels, parameters)."""
        from scipy.special import chdtri

        n_parameters = len(self._mean)
        whitened = rng.standard_normal((len(levels), n_parameters))
        radii = np.sqrt(chdtri(n_parameters, 1 - levels))
        whitened *= (radii / np.linalg.norm(whitened, axis=1))[:, None]
        unbounded = self._mean + np.linalg.solve(self._whitening, whitened.T).T
        return self._coordinates.to_bounded(unbounded)[0]


def _rejects(density: LogPosterior, points: Floats, index: int) -> bool:
    with np.errstate(all="ignore"), collecting_warnings():
        return not math.isfinite(density.value(points[index]))
