"""Linear rational expectations, from parameters to a likelihood with no Python in between.

The model is A E y(+1) + B y + C y(-1) + D shocks + k = 0. Its solution is y = P s(-1) + Q shocks around the steady
state, where s holds the variables that have a lag.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, hypot, isfinite
from libc.string cimport memcpy, memset

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.kalman cimport Space, run_filter
from tiltcore._kernels.lapack cimport dgeqr2, dgges, dorm2r, multiply, solve
from tiltcore._kernels.program cimport PER_CELL, Machine, Program, run
from tiltcore._kernels.simd cimport TC_PADDING

cpdef enum Status:
    SOLVED
    UNIT_ROOT  # solved, but not stationary
    NOT_FINITE
    SINGULAR
    INDETERMINATE
    EXPLOSIVE
    QZ_FAILED
    PREDICTED  # plus the observable that the others predict exactly

# A root this near the unit circle is on it, and counts as stable. A scaled entry this small is zero.
cdef double NEAR = 1e-6, ZERO = 1e-11


cdef int is_stable(double *real, double *imaginary, double *above) noexcept nogil:
    return fabs(above[0]) < (1 + NEAR) * hypot(real[0], imaginary[0])


cdef struct Work:
    # The equations, a row each: A, B, C, D, k. Then the rest that the program fills.
    double *equations
    double *readings  # (horizons, observables, variables)
    double *means
    double *noise
    double *sizes
    # The results
    double *roots
    double *transition
    double *impact
    double *steady
    double *observed
    double *loadings
    double *scaled_impact
    double *units
    double *scratch
    int *integers


@cython.final
cdef class System:
    """Output k of the program goes to entry `targets[k]` of the equations, readings, means, noise and shock sizes."""

    cdef Program program
    cdef const Py_ssize_t[::1] targets, states, forward
    cdef int n, m, f, e, p, horizons, width

    def __init__(self, program, targets, int variables, states, forward, int shocks, int observables, int horizons):
        self.program, self.targets, self.states, self.forward = program, targets, states, forward
        self.n, self.m, self.f, self.e, self.p = variables, len(states), len(forward), shocks, observables
        self.horizons, self.width = horizons, 3 * variables + shocks + 1

    def solve(self, const double[::1] values, list out):
        """Fill the flat arrays: root moduli, P, Q, steady state, the observables' loadings on y, and their means,
        noise, and the shocks' sizes.
        """
        cdef Arena arena = Arena()
        cdef Work w
        cdef int status = self.prepare(arena, values, &w), k
        cdef double[::1] target
        cdef double *sources[8]
        sources[:] = [w.roots, w.transition, w.impact, w.steady, w.observed, w.means, w.noise, w.sizes]
        for k in range(8):
            target = out[k]
            if target.shape[0]:
                memcpy(&target[0], sources[k], target.shape[0] * sizeof(double))
        return status

    def loglike(self, const double[::1] values, const double[:, ::1] data, double[::1] by_period):
        cdef Arena arena = Arena()
        cdef Work w
        cdef int status = self.prepare(arena, values, &w), m = self.m, e = self.e, p = self.p, j, k
        if data.shape[1] != p or by_period.shape[0] != data.shape[0]:
            raise ValueError("the data do not match the system")
        if status != SOLVED:
            return status
        multiply(p, m, self.n, w.observed, w.transition, False, 0.0, w.loadings)
        multiply(p, e, self.n, w.observed, w.impact, False, 0.0, w.scaled_impact)
        for j in range(m):
            memcpy(w.loadings + (p + j) * m, w.transition + self.states[j] * m, m * sizeof(double))
            memcpy(w.scaled_impact + (p + j) * e, w.impact + self.states[j] * e, e * sizeof(double))
        for j in range(p + m):
            for k in range(e):
                w.scaled_impact[j * e + k] *= w.sizes[k]
        cdef Space space = Space(p, m, e, w.loadings, w.scaled_impact, w.noise, w.means)
        j = run_filter(arena, &space, data, &by_period[0], NULL)
        return SOLVED if j < 0 else PREDICTED + j

    cdef int prepare(self, Arena arena, const double[::1] values, Work *w) except -1:
        cdef Py_ssize_t n = self.n, m = self.m, e = self.e, p = self.p, size = n + m, k
        cdef Py_ssize_t filled = n * self.width + self.horizons * p * n + 2 * p + e
        cdef Py_ssize_t kept = filled + size + (n + p + m) * (m + e) + 2 * n + p * n
        w.equations = arena.doubles(kept + 4 * size * size + n * (m + e) + p * m + 80 * size + 64)
        memset(w.equations, 0, kept * sizeof(double))
        w.readings = w.equations + n * self.width
        w.means = w.readings + self.horizons * p * n
        w.noise, w.sizes, w.roots = w.means + p, w.means + 2 * p, w.equations + filled
        w.transition = w.roots + size
        w.impact, w.steady = w.transition + n * m, w.transition + n * (m + e)
        w.units, w.observed = w.steady + n, w.steady + 2 * n
        w.loadings = w.observed + p * n
        w.scaled_impact, w.scratch = w.loadings + (p + m) * m, w.equations + kept
        w.integers = <int *> arena.take(2 * size * sizeof(int))
        cdef Machine *machine = self.program.machine(arena, values)
        cdef double *outputs = arena.doubles(self.program.outputs * TC_PADDING)
        cdef int status = SOLVED
        with nogil:
            for k in range(self.targets.shape[0]):
                machine.outputs[k] = outputs + k * TC_PADDING
            run(machine, PER_CELL, 0, TC_PADDING)
            for k in range(self.targets.shape[0]):
                w.equations[self.targets[k]] = outputs[k * TC_PADDING]
                if not isfinite(outputs[k * TC_PADDING]):
                    status = NOT_FINITE
            if status == SOLVED:
                self.balance(w)
                status = self.find_rule(w)
            if status <= UNIT_ROOT:
                status = max(status, self.finish(w))
        return status

    cdef void balance(self, Work *w) noexcept nogil:
        """Scale the equations and the variables to entries of at most one, so that no test depends on units."""
        cdef int n = self.n, turn, i, j, k
        cdef double largest
        for j in range(n):
            w.units[j] = 1.0
        for turn in range(3):
            for i in range(n):
                largest = 0.0
                for k in range(3 * n):
                    largest = max(largest, fabs(w.equations[i * self.width + k]))
                for k in range(self.width * (largest > 0)):
                    w.equations[i * self.width + k] /= largest
            for j in range(n * (turn < 2)):
                largest = 0.0
                for i in range(n):
                    for k in range(3):
                        largest = max(largest, fabs(w.equations[i * self.width + k * n + j]))
                if largest > 0:
                    w.units[j] /= largest
                    for i in range(n):
                        for k in range(3):
                            w.equations[i * self.width + k * n + j] /= largest

    cdef int find_rule(self, Work *w) noexcept nogil:
        """By the ordered QZ of `ahead` (s, y)(+1) = `now` (s, y), after removing the variables without a lead."""
        cdef int n = self.n, m = self.m, f = self.f, e = self.e, size = n + m, small = m + f, rest = n - f
        cdef int both = 2 * small, room = 72 * size + 64, stable = 0, info = 0, status = SOLVED, i, j, k, column
        cdef int *place = w.integers + size
        cdef double *static = w.scratch
        cdef double *now = static + size * rest
        cdef double *ahead = now + size * small
        cdef double *vectors = ahead + size * small
        cdef double *real = vectors + small * small
        cdef double *imaginary = real + size
        cdef double *above = imaginary + size
        cdef double *spare = above + size
        cdef double *right = spare + room
        cdef const double *row
        cdef double below, largest
        memset(static, 0, size * (rest + both) * sizeof(double))
        # The column of each variable, counted from the start of `static`
        for j in range(n):
            place[j] = -1
        for k in range(f):
            place[self.forward[k]] = rest + m + k
        column = 0
        for j in range(n):
            if place[j] < 0:
                place[j], column = column, column + 1
        for k in range(m):
            ahead[k * size + k], static[place[self.states[k]] * size + k] = 1.0, 1.0
        for i in range(n):
            row = w.equations + i * self.width
            for k in range(f):
                ahead[(m + k) * size + m + i] = row[self.forward[k]]
            for j in range(n):
                static[place[j] * size + m + i] = -row[n + j]
            for k in range(m):
                now[k * size + m + i] = -row[2 * n + self.states[k]]
        dgeqr2(&size, &rest, static, &size, real, spare, &info)
        for k in range(rest):
            if not fabs(static[k * size + k]) > ZERO:
                return SINGULAR
        dorm2r(b"L", b"T", &size, &both, &rest, static, &size, real, now, &size, spare, &info)
        # QZ tends to put large eigenvalues first, so the inverse roots need fewer swaps to be ordered.
        if small:
            dgges(
                b"N", b"V", b"S", is_stable, &small, ahead + rest, &size, now + rest, &size, &stable, real, imaginary,
                above, NULL, &small, vectors, &small, spare, &room, w.integers, &info,
            )
        if info:
            return QZ_FAILED
        for k in range(small):
            below = hypot(real[k], imaginary[k])
            if below < ZERO and fabs(above[k]) < ZERO:
                return SINGULAR
            w.roots[k] = fabs(above[k]) / below if below > ZERO else INFINITY
            if k < stable and w.roots[k] > 1 - NEAR:
                status = UNIT_ROOT
        if stable != m:
            return INDETERMINATE if stable > m else EXPLOSIVE

        # The variables with a lead are Z21 Z11^-1 s(-1). Row k of that is column k of `now`.
        for j in range(m):
            for i in range(m):
                static[i * m + j] = vectors[j * small + i]
        now = static + m * m
        for j in range(m):
            for k in range(f):
                now[k * m + j] = vectors[j * small + m + k]
        if not solve(m, f, static, now, w.integers, ZERO):
            return EXPLOSIVE
        ahead = now + m * f
        for i in range(n):
            row = w.equations + i * self.width
            for j in range(n):
                ahead[j * n + i] = row[n + j]
            for j in range(m):
                right[j * n + i] = -row[2 * n + self.states[j]]
                for k in range(f):
                    ahead[self.states[j] * n + i] += row[self.forward[k]] * now[k * m + j]
            for j in range(e):
                right[(m + j) * n + i] = -row[3 * n + j]
        if not solve(n, m + e, ahead, right, w.integers, 0.0):
            return SINGULAR
        # A variable that nothing moves must not seem to have a variance.
        for j in range(m + e):
            largest = 0.0
            for i in range(n):
                largest = max(largest, fabs(right[j * n + i]))
            for i in range(n):
                right[j * n + i] *= fabs(right[j * n + i]) > 1e-14 * largest
        for i in range(n):
            for j in range(m):
                w.transition[i * m + j] = right[j * n + i] * w.units[i] / w.units[self.states[j]]
            for j in range(e):
                w.impact[i * e + j] = right[(m + j) * n + i] * w.units[i]
        return status

    cdef int finish(self, Work *w) noexcept nogil:
        """The steady state, and the observables' means and loadings, with expectations solved out."""
        cdef int n = self.n, m = self.m, p = self.p, status = SOLVED, i, j, h
        cdef bint constant = False
        cdef const double *row
        for i in range(n):
            w.steady[i] = -w.equations[(i + 1) * self.width - 1]
            constant |= w.steady[i] != 0
        for i in range(n * constant):
            row = w.equations + i * self.width
            for j in range(n):
                w.scratch[j * n + i] = row[j] + row[n + j] + row[2 * n + j]
        if constant and not solve(n, 1, w.scratch, w.steady, w.integers, ZERO):
            status = UNIT_ROOT
            for i in range(n):
                w.steady[i] = NAN
        for i in range(n):
            w.steady[i] = w.steady[i] * w.units[i] + 0.0
        for h in range(self.horizons - 1, -1, -1):
            row = w.readings + h * p * n
            multiply(p, m, n, w.observed, w.transition, False, 0.0, w.scratch)
            multiply(p, 1, n, row, w.steady, False, 1.0, w.means)
            memcpy(w.observed, row, p * n * sizeof(double))
            for i in range(p):
                for j in range(m):
                    w.observed[i * n + self.states[j]] += w.scratch[i * m + j]
        return status
