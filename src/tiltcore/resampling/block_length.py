"""Automatic block lengths: Politis and White (2004), as corrected by Patton, Politis and White (2009)."""

import math

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Floats

_MIN_ROWS = 12
# Blocks of length L lose a share of about P / (3 L) of the variance of sums over P overlapping periods.
_LENGTH_PER_PERIOD = 4


def optimal_block(series: Floats, stationary: bool) -> float:
    """Return the longest of the block lengths that suit each of the series, which are (series, rows)."""
    if series.shape[1] < _MIN_ROWS or not len(series):
        raise InputError(f"Choosing a block length needs numbers on at least {_MIN_ROWS} rows. Give block=.")
    lengths = [_block_for_series(values - values.mean(), stationary) for values in series if np.ptp(values) > 0]
    return max([1.0, *lengths])


def block_for_overlap(overlap: int, rows: int) -> int:
    """Return the shortest default block for rows that share that many periods with their neighbours."""
    return min(_LENGTH_PER_PERIOD * (overlap + 1), _longest_block(rows))


def _longest_block(rows: int) -> int:
    return math.ceil(min(3 * math.sqrt(rows), rows / 3))


def _block_for_series(centred: Floats, stationary: bool) -> float:
    """Return (c n (G / g)²)^(1/3), the length that minimises the mean squared error of the bootstrap's variance.

    Here g is the long-run variance, and G is the same sum with each autocovariance multiplied by its lag. Both use a
    flat-top window. The constant c is 1 for the stationary bootstrap, and 3/2 for blocks of a fixed length.
    """
    from scipy import fft

    n = len(centred)
    run_length = max(5, int(math.log10(n)))
    lags = np.arange(math.ceil(math.sqrt(n)) + run_length + 1)
    padded_length = fft.next_fast_len(n + len(lags), real=True) or 0
    periodogram = np.abs(fft.rfft(centred, padded_length)) ** 2
    # These are n times the autocovariances, which cancels in G / g.
    lag_products = fft.irfft(periodogram, padded_length)[: len(lags)]

    bandwidth = _window_bandwidth(centred, lag_products, run_length)
    tapered = np.clip(2 * (1 - lags / bandwidth), 0, 1) * lag_products
    long_run_variance = 2 * tapered.sum() - tapered[0]
    lag_weighted_sum = 2 * lags @ tapered
    if long_run_variance == 0:
        return _longest_block(n)
    constant = 1.0 if stationary else 1.5
    length = (constant * n * (lag_weighted_sum / long_run_variance) ** 2) ** (1 / 3)
    return float(min(length, _longest_block(n)))


def _window_bandwidth(centred: Floats, lag_products: Floats, run_length: int) -> int:
    """Return twice the first lag that starts a run of insignificant correlations, and at most the last lag."""
    n = len(centred)
    last_lag = len(lag_products) - 1
    # The correlations are normalised as in the arch package, so that the two agree in borderline cases too.
    early_squares = np.cumsum(np.square(centred))[::-1][1 : last_lag + 2]
    late_squares = np.cumsum(np.square(centred[::-1]))[::-1][1 : last_lag + 2]
    critical_correlation = 2 * math.sqrt(math.log10(n) / n)
    insignificant = np.abs(lag_products) < critical_correlation * np.sqrt(early_squares * late_squares)
    in_each_run = np.convolve(insignificant[:-1], np.ones(run_length, dtype=int), "valid")
    run_starts = np.flatnonzero(in_each_run == run_length)
    if not len(run_starts):
        return last_lag
    return min(2 * int(run_starts[0]), last_lag)
