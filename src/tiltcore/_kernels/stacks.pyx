"""Many small symmetric matrices at once, where a call into LAPACK for each costs more than its arithmetic."""

from libc.math cimport sqrt

from tiltcore._kernels.arena cimport Arena

# This many matrices are interleaved, so that the innermost loops run across them and become vector instructions.
cdef enum:
    LANES = 16


cdef void factorize(Py_ssize_t size, double *matrix, double floor, unsigned char *positive) noexcept nogil:
    """Replace the lower triangles by their Cholesky factors, with the diagonals inverted."""
    cdef double entry[LANES]
    cdef double *target
    cdef Py_ssize_t a, b, k, lane
    for a in range(size):
        for b in range(a + 1):
            target = matrix + (a * size + b) * LANES
            for lane in range(LANES):
                entry[lane] = target[lane]
            for k in range(b):
                for lane in range(LANES):
                    entry[lane] -= matrix[(a * size + k) * LANES + lane] * matrix[(b * size + k) * LANES + lane]
            if b < a:
                for lane in range(LANES):
                    target[lane] = entry[lane] * matrix[(b * size + b) * LANES + lane]
                continue
            for lane in range(LANES):
                if not (entry[lane] > floor * target[lane] and 1e-290 < entry[lane] < 1e290):
                    positive[lane] = False
                    entry[lane] = 1.0
                target[lane] = 1.0 / sqrt(entry[lane])


cdef void invert(Py_ssize_t size, double *factor) noexcept nogil:
    """Replace those factors by their inverses."""
    cdef double entry[LANES]
    cdef Py_ssize_t a, b, k, lane
    for a in range(size):
        for b in range(a):
            for lane in range(LANES):
                entry[lane] = 0.0
            for k in range(b, a):
                for lane in range(LANES):
                    entry[lane] -= factor[(a * size + k) * LANES + lane] * factor[(k * size + b) * LANES + lane]
            for lane in range(LANES):
                entry[lane] *= factor[(a * size + a) * LANES + lane]
            for lane in range(LANES):
                factor[(a * size + b) * LANES + lane] = entry[lane]


def inverse_choleskys(
    const double[:, :, ::1] matrices, double floor, double[:, :, ::1] out, unsigned char[::1] positive
):
    """Fill the zeroed `out` with the inverse of the lower Cholesky factor of each matrix.

    `positive` says whether every pivot of a matrix was above `floor` times its diagonal entry. Where it was not, the
    matrix's part of `out` stays zero.
    """
    cdef Py_ssize_t count = matrices.shape[0], size = matrices.shape[1], first = 0, used, row, a, b, lane
    cdef Arena arena = Arena()
    cdef double *work = arena.doubles(size * size * LANES)
    cdef unsigned char flags[LANES]
    with nogil:
        while first < count:
            used = min(<Py_ssize_t> LANES, count - first)
            for lane in range(LANES):
                flags[lane] = True
                row = first + min(lane, used - 1)
                for a in range(size):
                    for b in range(a + 1):
                        work[(a * size + b) * LANES + lane] = matrices[row, a, b]
            factorize(size, work, floor, flags)
            invert(size, work)
            for lane in range(used):
                positive[first + lane] = flags[lane]
                if flags[lane]:
                    for a in range(size):
                        for b in range(a + 1):
                            out[first + lane, a, b] = work[(a * size + b) * LANES + lane]
            first += LANES
