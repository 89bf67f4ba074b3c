"""Convergence diagnostics (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021) for (chains, draws) arrays."""

import math

import numpy as np

from tiltcore._types import Floats

MIN_DRAWS = 8


def rhat(draws: Floats) -> float:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    halves = _split(draws)
    return float(np.max([_ratio(_normal_scores(values)) for values in (halves, np.abs(halves - np.median(halves)))]))


def bulk_ess(draws: Floats) -> float:
    return _ess(_normal_scores(_split(draws))) if draws.shape[1] >= MIN_DRAWS else math.nan


def tail_ess(draws: Floats) -> float:
    """The smaller effective size for the 5% and the 95% quantile."""
    if draws.shape[1] < MIN_DRAWS or draws.min() == draws.max():
        return math.nan
    tails = [_split(draws <= limit).astype(float) for limit in np.quantile(draws, [0.05, 0.95])]
    return min(_ess(tail) if tail.min() < tail.max() else float(tail.size) for tail in tails)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, position, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return np.asarray(ndtri((ranks - 0.375) / (draws.size + 0.25))[position].reshape(draws.shape))


def _variances(draws: Floats) -> tuple[float, float]:
    """Within the chains, and overall."""
    within = float(draws.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / draws.shape[1]) + float(draws.mean(axis=1).var(ddof=1))


def _ratio(draws: Floats) -> float:
    within, overall = _variances(draws)
    return math.sqrt(overall / within) if within > 1e-25 else math.inf


def _ess(draws: Floats) -> float:
    from scipy import fft

    (within, overall), n = _variances(draws), draws.shape[1]
    if overall < 1e-25:
        return math.nan
    size = fft.next_fast_len(2 * n, real=True) or 0
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), size)) ** 2
    correlations = 1 - (within - fft.irfft(power.mean(axis=0), size)[:n] / n) / overall
    correlations[0] = 1.0
    # Geyer's rule: add pairs of lags while their sums are positive, and never let a sum rise.
    pairs = correlations[: 2 * ((n - 1) // 2)].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    leftover = correlations[2 * stop] if pairs[stop] >= 0 else max(correlations[2 * stop], 0.0)
    lag_sum = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + leftover
    return float(draws.size / max(lag_sum, 1 / math.log10(draws.size)))
