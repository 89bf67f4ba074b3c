"""SciPy's BLAS and LAPACK. They are looked up on import, so that building needs no SciPy."""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport fabs

from scipy.linalg import cython_blas, cython_lapack

cdef void (*dgemm)(
    char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *, double *, double *,
    int *,
) noexcept nogil
cdef void (*sgemm)(
    char *, char *, int *, int *, int *, float *, const float *, int *, const float *, int *, float *, float *, int *
) noexcept nogil
cdef void (*dgetf2)(int *, int *, double *, int *, int *, int *) noexcept nogil
cdef void (*dgetrs)(char *, int *, int *, double *, int *, int *, double *, int *, int *) noexcept nogil


cdef int bind(void *slot, module, name) except -1:
    capsule = module.__pyx_capi__[name]
    (<void **> slot)[0] = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
    return 0


bind(&dgemm, cython_blas, "dgemm")
bind(&sgemm, cython_blas, "sgemm")
bind(&dgges, cython_lapack, "dgges")
bind(&dgeqr2, cython_lapack, "dgeqr2")
bind(&dorm2r, cython_lapack, "dorm2r")
bind(&dgetf2, cython_lapack, "dgetf2")
bind(&dgetrs, cython_lapack, "dgetrs")


cdef void multiply(
    int rows, int columns, int inner, const double *a, const double *b, bint transposed, double keep, double *out
) noexcept nogil:
    """out = a b + keep out, or with b' for b, all stored by rows."""
    cdef double one = 1.0, total
    cdef int of_a = max(inner, 1), of_b = of_a if transposed else columns, i, j, k
    # OpenBLAS has no quick path for a small product with a transpose.
    if transposed and <long> rows * columns * inner <= 512:
        for i in range(rows):
            for j in range(columns):
                total = keep * out[i * columns + j] if keep else 0.0
                for k in range(inner):
                    total += a[i * inner + k] * b[j * inner + k]
                out[i * columns + j] = total
    elif rows and columns:
        dgemm(b"T" if transposed else b"N", b"N", &columns, &rows, &inner, &one, b, &of_b, a, &of_a, &keep,
              out, &columns)


cdef void multiply_single(int rows, int columns, int inner, const float *a, const float *b, float *out) noexcept nogil:
    """out = a b, all stored by rows, and none empty."""
    cdef float one = 1.0, zero = 0.0
    sgemm(b"N", b"N", &columns, &rows, &inner, &one, b, &columns, a, &inner, &zero, out, &columns)


cdef bint solve(int n, int count, double *matrix, double *right, int *pivots, double floor) noexcept nogil:
    """Replace `right` by the solution, both stored by columns. False if a pivot is not above `floor`."""
    cdef int info, k
    if not n:
        return True
    dgetf2(&n, &n, matrix, &n, pivots, &info)
    for k in range(n):
        if not fabs(matrix[k * n + k]) > floor:
            return False
    dgetrs(b"N", &n, &count, matrix, &n, pivots, right, &n, &info)
    return True
