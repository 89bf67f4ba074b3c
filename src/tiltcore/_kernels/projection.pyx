"""Projections of many states, on moments that are already in memory."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport log

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.newton cimport Solver, evaluate, minimize, new_solver

cdef enum:
    VALUES_BETWEEN_SIGNALS = 1 << 24
    # The next state is fetched early only while both fit in the second-level cache.
    MAX_PREFETCH = 1 << 15


cdef class Batch:
    """`moments` is (states, draws, q) with any strides; `log_prior` has one normalised row, or one per state."""

    cdef const double[:, :, :] moments
    cdef const double[:, ::1] log_prior
    cdef const unsigned char[::1] nonnegative
    cdef Arena arena
    cdef Solver **solvers
    cdef double **copies
    cdef int workers
    cdef bint in_place, has_prior

    def __init__(self, moments, log_prior, nonnegative, int divergence, double power, double ridge, int threads):
        self.moments, self.log_prior, self.nonnegative = moments, log_prior, nonnegative
        cdef Py_ssize_t n = self.moments.shape[1]
        cdef int q = self.moments.shape[2], t
        self.in_place = self.moments.strides[1] == sizeof(double)
        self.has_prior = log_prior is not None
        self.workers = min(threads, self.moments.shape[0])
        self.arena = Arena()
        self.solvers = <Solver **> self.arena.take(self.workers * sizeof(Solver *))
        self.copies = <double **> self.arena.take(self.workers * sizeof(double *))
        for t in range(self.workers):
            self.solvers[t] = new_solver(self.arena, q, n, &self.nonnegative[0])
            self.solvers[t].draws.divergence, self.solvers[t].ridge = divergence, ridge
            self.solvers[t].draws.power = power
            self.solvers[t].threads = threads if self.workers == 1 else 1
            self.solvers[t].log_scale = 0.0 if self.has_prior else -log(n)
            self.copies[t] = NULL if self.in_place else self.arena.doubles(n * q)

    cdef Solver *prepare(self, int worker, Py_ssize_t state) noexcept nogil:
        cdef Solver *s = self.solvers[worker]
        cdef Py_ssize_t n = s.n, j, a
        cdef Py_ssize_t across = self.moments.strides[2] // <Py_ssize_t> sizeof(double)
        cdef Py_ssize_t along = self.moments.strides[1] // <Py_ssize_t> sizeof(double)
        cdef const double *source = &self.moments[state, 0, 0]
        cdef double *copy = self.copies[worker]
        if self.has_prior:
            s.draws.log_prior = &self.log_prior[state if self.log_prior.shape[0] > 1 else 0, 0]
        s.next_moments = NULL
        if self.in_place:
            s.draws.moments, s.draws.stride = source, across
            if state + 1 < self.moments.shape[0] and n * s.draws.q <= MAX_PREFETCH:
                s.next_moments = &self.moments[state + 1, 0, 0]
        else:
            for j in range(n):
                for a in range(s.draws.q):
                    copy[a * n + j] = source[j * along + a * across]
            s.draws.moments, s.draws.stride = copy, n
        return s

    def solve(self, double[:, ::1] multipliers, double[::1] minimum, signed char[::1] status):
        """Start from `multipliers` and overwrite them; fill `minimum` and `status`."""
        cdef Py_ssize_t states = self.moments.shape[0], start = 0, stop, i
        cdef Py_ssize_t span = self.workers * (1 + VALUES_BETWEEN_SIGNALS // (self.solvers[0].n * multipliers.shape[1]))
        cdef Solver *s
        while start < states:
            stop = min(states, start + span)
            for i in prange(start, stop, nogil=True, num_threads=self.workers, schedule="guided"):
                s = self.prepare(threadid(), i)
                status[i] = minimize(s, &multipliers[i, 0], 0.0)
                minimum[i] = s.value
            PyErr_CheckSignals()
            start = stop

    def weigh(self, Py_ssize_t first, const double[:, ::1] multipliers, double[:, ::1] weights, double[::1] objective):
        """Fill the normalised weights and the objective, for states from `first` on."""
        cdef Py_ssize_t i
        cdef Solver *s
        cdef double scale
        for i in prange(weights.shape[0], nogil=True, num_threads=self.workers, schedule="static"):
            s = self.prepare(threadid(), first + i)
            s.draws.weights = &weights[i, 0]
            evaluate(s, &multipliers[i, 0], 0.0)
            s.draws.weights = NULL
            objective[i] = s.value
            scale = 1.0 / s.mass
            s.simd.combine(s.n, NULL, 0.0, &scale, &weights[i, 0], 0, 1, &weights[i, 0])
