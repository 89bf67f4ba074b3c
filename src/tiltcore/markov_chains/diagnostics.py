"""Convergence diagnostics (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Every function takes the draws of one parameter, as a (chains, draws) array.
"""

import math

import numpy as np

from tiltcore._types import Floats

MIN_DRAWS = 8
# Draws with a smaller variance than this have not moved.
_NO_VARIANCE = 1e-25


def rhat(draws: Floats) -> float:
    """Return the larger of the rank-normalised split R-hats of the draws and of their distances from the median."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    halves = _split(draws)
    distances = np.abs(halves - np.median(halves))
    for_location = _scale_reduction(_normal_scores(halves))
    for_scale = _scale_reduction(_normal_scores(distances))
    return float(np.max([for_location, for_scale]))


def bulk_ess(draws: Floats) -> float:
    """Return the effective sample size of the rank-normalised draws."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    return _effective_size(_normal_scores(_split(draws)))


def tail_ess(draws: Floats) -> float:
    """Return the smaller of the effective sample sizes for the 5% and the 95% quantile."""
    if draws.shape[1] < MIN_DRAWS or draws.min() == draws.max():
        return math.nan
    sizes = []
    for quantile in np.quantile(draws, [0.05, 0.95]):
        below = _split(draws <= quantile).astype(float)
        if below.min() < below.max():
            sizes.append(_effective_size(below))
        else:
            sizes.append(float(below.size))
    return min(sizes)


def _split(draws: np.ndarray) -> np.ndarray:
    """Treat each half of a chain as a chain, so that a trend shows as disagreement."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by the normal quantile of (rank - 3/8) / (size + 1/4). Ties take their mean rank."""
    from scipy.special import ndtri

    _, distinct_value, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    scores = ndtri((ranks - 0.375) / (draws.size + 0.25))
    return np.asarray(scores[distinct_value].reshape(draws.shape))


def _variances(draws: Floats) -> tuple[float, float]:
    """Return the variance within the chains, and the overall one, which adds that between their means."""
    within = float(draws.var(axis=1, ddof=1).mean())
    between = float(draws.mean(axis=1).var(ddof=1))
    return within, within * (1 - 1 / draws.shape[1]) + between


def _scale_reduction(draws: Floats) -> float:
    """Return the plain R-hat: the square root of the overall variance over that within the chains."""
    within, overall = _variances(draws)
    if within > _NO_VARIANCE:
        return math.sqrt(overall / within)
    return math.inf


def _effective_size(draws: Floats) -> float:
    """Return the number of draws over their integrated autocorrelation time."""
    from scipy import fft

    within, overall = _variances(draws)
    if overall < _NO_VARIANCE:
        return math.nan
    length = draws.shape[1]
    padded_length = fft.next_fast_len(2 * length, real=True) or 0
    centred = draws - draws.mean(axis=1, keepdims=True)
    periodograms = np.abs(fft.rfft(centred, padded_length)) ** 2
    autocovariances = fft.irfft(periodograms.mean(axis=0), padded_length)[:length] / length
    autocorrelations = 1 - (within - autocovariances) / overall
    autocorrelations[0] = 1.0
    shortest_time = 1 / math.log10(draws.size)
    return float(draws.size / max(_autocorrelation_time(autocorrelations), shortest_time))


def _autocorrelation_time(autocorrelations: Floats) -> float:
    """Sum over all lags by Geyer's rule: add pairs of lags while their sums are positive, and never let a sum rise."""
    n_pairs = (len(autocorrelations) - 1) // 2
    pair_sums = autocorrelations[: 2 * n_pairs].reshape(-1, 2).sum(axis=1)
    stop = n_pairs - 1
    if (pair_sums <= 0).any():
        stop = int(np.argmax(pair_sums <= 0))
    last_even_lag = autocorrelations[2 * stop]
    if pair_sums[stop] < 0:
        last_even_lag = max(last_even_lag, 0.0)
    decreasing_sums = np.minimum.accumulate(pair_sums[:stop])
    return float(2 * decreasing_sums.sum() - 1 + last_even_lag)
