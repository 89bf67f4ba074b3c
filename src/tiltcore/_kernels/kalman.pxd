from tiltcore._kernels.arena cimport Arena


# (observables, state) = loadings state(-1) + impact shocks + (noise, 0), stored by rows.
cdef struct Space:
    int observables, states, shocks
    const double *loadings
    const double *impact
    const double *noise  # standard deviations
    const double *means  # of the observables


# What the smoother needs of each period; the first two also of the one after the last.
cdef struct Record:
    double *states
    double *covariances
    double *gains
    double *errors
    double *variances


cdef int run_filter(
    Arena arena, const Space *space, const double[:, ::1] data, double *by_period, Record *record
) except -2
