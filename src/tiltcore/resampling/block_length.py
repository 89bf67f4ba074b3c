"""Automatic block lengths: Politis and White (2004), as corrected by Patton, Politis and White (2009)."""

import math

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Floats

_MIN_ROWS = 12
# Blocks of length L lose a share of about P / (3 L) of the variance of sums over P overlapping periods.
_LENGTH_PER_PERIOD = 4


def optimal_block(series: Floats, stationary: bool) -> float:
    """The longest of the blocks that suit each row of `series`."""
    if series.shape[1] < _MIN_ROWS or not len(series):
        raise InputError(f"Choosing a block length needs numbers on at least {_MIN_ROWS} rows. Give block=.")
    return max([1.0, *(_for_one(row - row.mean(), stationary) for row in series if np.ptp(row) > 0)])


def block_for_overlap(overlap: int, rows: int) -> int:
    """The shortest default block for rows that share that many periods with their neighbours."""
    return min(_LENGTH_PER_PERIOD * (overlap + 1), _longest(rows))


def _longest(rows: int) -> int:
    return math.ceil(min(3 * math.sqrt(rows), rows / 3))


def _for_one(centred: Floats, stationary: bool) -> float:
    from scipy import fft

    n = len(centred)
    run = max(5, int(math.log10(n)))
    lags = np.arange(math.ceil(math.sqrt(n)) + run + 1)
    size = fft.next_fast_len(n + len(lags), real=True) or 0
    covariances = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[: len(lags)]

    # The window ends at twice the first lag that starts a run of insignificant correlations.
    # They are normalised as in the arch package, so that the two agree in borderline cases too.
    early, late = (np.cumsum(np.square(part))[::-1][1 : len(lags) + 1] for part in (centred, centred[::-1]))
    quiet = (np.abs(covariances) < 2 * math.sqrt(math.log10(n) / n) * np.sqrt(early * late))[:-1]
    starts = np.flatnonzero(np.convolve(quiet, np.ones(run, dtype=int), "valid") == run)
    reach = min(2 * starts[0], lags[-1]) if len(starts) else lags[-1]
    tapered = np.clip(2 * (1 - lags / reach), 0, 1) * covariances
    spectrum, slope = 2 * tapered.sum() - tapered[0], 2 * lags @ tapered
    longest = _longest(n)
    if spectrum == 0:
        return longest
    return float(min(((1.0 if stationary else 1.5) * n * (slope / spectrum) ** 2) ** (1 / 3), longest))
