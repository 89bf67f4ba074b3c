"""Tests of moment inequalities by their worst t-ratio, at many points."""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, isfinite, pow, sqrt

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.lapack cimport multiply_single
from tiltcore._kernels.simd cimport routines, tc_routines

cdef enum:
    # Threads' rows share no cache line.
    APART = 16


cdef double standardize(double *row, const double *ones, Py_ssize_t n, Py_ssize_t window, double *kept) noexcept nogil:
    """Centre the row, and divide it by the standard error that blocks give. That is the share `kept` of the true one.

    Returns the t-ratio, which is infinite for a constant.
    """
    cdef const tc_routines *simd = routines()
    cdef double mean, squares, total = 0.0, scale = 1.0, rho
    cdef Py_ssize_t t
    kept[0] = 1.0
    simd.dots(n, ones, row, 0, 1, &mean)
    mean /= n
    simd.combine(n, NULL, -mean, &scale, row, 0, 1, row)
    simd.dots(n, row, row, 0, 1, &squares)
    if not isfinite(squares):
        return NAN
    if squares <= 1e-26 * n * mean * mean:
        return INFINITY if mean >= 0 else -INFINITY
    if window > 1:
        # What blocks lose of an AR(1)'s variance by their ends, and by centring on the sample's mean
        simd.dots(n - 1, row, row + 1, 0, 1, &rho)
        rho = min(max(rho / squares, 0.0), 0.97)
        kept[0] = sqrt((1 - 2 * rho * (1 - pow(rho, window)) / (window * (1 - rho * rho))) * (1 - <double> window / n))
        # Sums over circular blocks, which is Bartlett's kernel
        squares *= 1e-10
        for t in range(window):
            total += row[t]
        for t in range(n):
            squares += total * total
            total += row[t + window if t + window < n else t + window - n] - row[t]
        squares /= window
    scale = n / sqrt(squares)
    simd.combine(n, NULL, 0.0, &scale, row, 0, 1, row)
    return mean * scale * kept[0]


def studentize(double[:, ::1] moments, Py_ssize_t window, double[::1] ratios, double[::1] kept):
    """Standardise each row of `moments` in place, and fill in the t-ratios."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t n = moments.shape[1], j
    cdef double *ones = arena.doubles(n)
    with nogil:
        for j in range(n):
            ones[j] = 1.0
        for j in range(moments.shape[0]):
            ratios[j] = standardize(&moments[j, 0], ones, n, window, &kept[j])


cdef Py_ssize_t reaching(float *draws, Py_ssize_t rows, Py_ssize_t reps, float level) noexcept nogil:
    """In how many replicates the greatest of the rows is at least `level`. The first row is overwritten."""
    cdef Py_ssize_t j, b, count = 0
    cdef const float *row
    for j in range(1, rows):
        row = draws + j * reps
        for b in range(reps):
            draws[b] = draws[b] if draws[b] > row[b] else row[b]
    for b in range(reps):
        count += draws[b] >= level
    return count


def fill(
    const double[:, :, ::1] residuals, const double[:, ::1] instruments, const Py_ssize_t[:, ::1] pairs,
    Py_ssize_t window, double threshold, const float[:, ::1] deviations, double tie, Py_ssize_t group,
    double[::1] statistics, Py_ssize_t[::1] selected, Py_ssize_t[::1] exceeded, int threads,
):
    """Each of `pairs` is a residual and an instrument. A moment is selected if its t-ratio is below `threshold`.

    `deviations` is (rows, replicates): each row's expected share of a resample, less its share of that one.
    `exceeded` counts the replicates that reach a positive statistic, less `tie`. A `group` of points shares one matrix
    product, in single precision, whose rounding is far below the bootstrap's own error.
    """
    cdef Py_ssize_t points = residuals.shape[0], n = residuals.shape[2], k = pairs.shape[0], reps = deviations.shape[1]
    cdef Py_ssize_t room = group * k * (n + reps), first, i, j, t, used, own
    cdef Arena arena = Arena()
    cdef double *ones = arena.doubles(n)
    cdef double *moments = arena.doubles(threads * (n + APART))
    cdef float *scratch = <float *> arena.take(threads * room * sizeof(float))
    cdef float *rows
    cdef float *draws
    cdef double *row
    cdef const double *residual
    cdef const double *instrument
    cdef double ratio, worst
    for t in range(n):
        ones[t] = 1.0
    for first in prange(0, points, group, nogil=True, num_threads=threads, schedule="dynamic"):
        row, rows, used = moments + threadid() * (n + APART), scratch + threadid() * room, 0
        for i in range(first, min(first + group, points)):
            worst, own = -INFINITY, 0
            for j in range(k):
                residual, instrument = &residuals[i, pairs[j, 0], 0], &instruments[pairs[j, 1], 0]
                for t in range(n):
                    row[t] = residual[t] * instrument[t]
                ratio = standardize(row, ones, n, window, row + n)
                worst = -ratio if -ratio > worst or ratio != ratio else worst
                if ratio < threshold:
                    for t in range(n):
                        rows[(used + own) * n + t] = <float> row[t]
                    own = own + 1
            statistics[i], selected[i], exceeded[i] = worst, own, 0
            used = used + own * (0 < worst < INFINITY)
        if not (reps and used):
            continue
        draws = rows + group * k * n
        multiply_single(used, reps, n, rows, &deviations[0, 0], draws)
        for i in range(first, min(first + group, points)):
            if 0 < statistics[i] < INFINITY:
                exceeded[i] = reaching(draws, selected[i], reps, <float> (statistics[i] - tie))
                draws = draws + selected[i] * reps
