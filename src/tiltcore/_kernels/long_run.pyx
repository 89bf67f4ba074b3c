"""Sums over lags and clusters, for long-run covariances."""

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.simd cimport routines, tc_routines

from libc.string cimport memcpy, memset

cdef enum:
    BLOCK = 2048


def smooth(const double[:, ::1] series, const double[::1] weights, double[:, ::1] out):
    """out[a, t] = sum over s of weights[|t - s|] series[a, s]."""
    cdef Py_ssize_t n = series.shape[1], lags = weights.shape[0] - 1, a, k, block, start
    cdef const tc_routines *simd = routines()
    cdef Arena arena = Arena()
    cdef double *window = arena.doubles(2 * lags + 1)
    cdef double *padded = arena.doubles(n + 2 * lags)
    with nogil:
        for k in range(lags + 1):
            window[lags - k] = window[lags + k] = weights[k]
        memset(padded, 0, (n + 2 * lags) * sizeof(double))
        for a in range(series.shape[0]):
            memcpy(padded + lags, &series[a, 0], n * sizeof(double))
            for block in range((n + BLOCK - 1) // BLOCK):
                start = block * BLOCK
                simd.combine(min(BLOCK, n - start), NULL, 0.0, window, padded + start, 1, 2 * lags + 1, &out[a, start])


def add_by_group(const double[:, ::1] series, const Py_ssize_t[::1] groups, double[:, ::1] totals):
    """Add series[a, t] to totals[a, groups[t]]."""
    cdef Py_ssize_t a, t
    with nogil:
        for a in range(series.shape[0]):
            for t in range(series.shape[1]):
                totals[a, groups[t]] += series[a, t]
