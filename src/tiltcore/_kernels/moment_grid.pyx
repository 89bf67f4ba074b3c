"""The Anderson-Rubin and Kleibergen statistics at many points, for moments without serial correlation."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport NAN, log

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.newton cimport Solver, evaluate, find_step, new_solver, solve_free
from tiltcore._kernels.program cimport PER_CELL, PER_ROW, Machine, Program, run
from tiltcore._kernels.simd cimport TC_EUCLIDEAN, TC_KL

cdef enum:
    CELLS_BETWEEN_SIGNALS = 1 << 24


cdef struct Workspace:
    Machine *machine
    Solver *moments  # its Newton decrement at zero is g' S^-1 g
    Solver *scores
    double *weights
    double *slopes  # k by q: the Jacobian, less its regression on the moments
    double *solved
    const double *origin


cdef double kleibergen(Workspace *w, Py_ssize_t stride, bint center) noexcept nogil:
    cdef Solver *s = w.moments
    cdef Solver *score = w.scores
    cdef int q = s.draws.q, k = score.draws.q, a, i, j
    cdef double constant = 1.0, entry
    # The step is -S^-1 g. Weighing rows by 1 + step'(their moments) takes the regression out.
    if center:
        for a in range(q):
            constant -= s.step[a] * s.gradient[a]
    s.simd.combine(s.n, NULL, constant, s.step, s.draws.moments, stride, q, w.weights)
    s.simd.dots(s.n, w.weights, s.draws.moments + q * stride, stride, k * q, w.slopes)
    for i in range(k):
        solve_free(s, w.slopes + i * q, w.solved)
        score.gradient[i] = 0.0
        for a in range(q):
            score.gradient[i] += w.solved[a] * s.gradient[a]
        for j in range(i + 1):
            entry = 0.0
            for a in range(q):
                entry += w.solved[a] * w.slopes[j * q + a]
            score.hessian[i * k + j] = entry
        score.squares[i] = score.hessian[i * k + i]
    find_step(score, w.origin)
    return score.decrement


def fill(
    Program program, scalars, const double[:, ::1] points, const double[:, ::1] columns, Py_ssize_t n, int q,
    bint center, double[::1] out, int threads,
):
    """The program's row inputs are a point, and its nodes the n rows of `columns`.

    Its outputs are the q moments, for Anderson-Rubin; or those and their derivatives, for Kleibergen.
    """
    cdef Arena arena = Arena()
    cdef Machine **machines = program.machines(arena, threads, scalars, columns)
    cdef Workspace *spaces = <Workspace *> arena.take(threads * sizeof(Workspace))
    cdef Py_ssize_t stride = columns.shape[1], k = points.shape[1], start = 0, stop, t, a, i
    cdef bint with_scores = program.outputs > q
    cdef double *origin = arena.doubles(max(q, k))
    cdef unsigned char *unsigned_moments = <unsigned char *> arena.take(max(q, k))
    cdef double *outputs
    cdef Workspace *w
    for a in range(max(q, k)):
        origin[a], unsigned_moments[a] = 0.0, False
    for t in range(threads):
        outputs = arena.doubles(program.outputs * stride)
        for a in range(program.outputs):
            machines[t].outputs[a] = outputs + a * stride
        spaces[t] = Workspace(
            machines[t], new_solver(arena, q, n, unsigned_moments), new_solver(arena, k, 1, unsigned_moments),
            arena.doubles(stride), arena.doubles(k * q), arena.doubles(q), origin,
        )
        w = spaces + t
        w.moments.draws.moments, w.moments.draws.stride, w.moments.log_scale = outputs, stride, -log(n)
        w.moments.draws.divergence = TC_KL if center else TC_EUCLIDEAN
    while start < points.shape[0]:
        stop = min(points.shape[0], start + threads * (1 + CELLS_BETWEEN_SIGNALS // (stride * program.outputs)))
        for i in prange(start, stop, nogil=True, num_threads=threads, schedule="static"):
            w = spaces + threadid()
            for a in range(k):
                w.machine.row_inputs[a] = points[i, a]
            run(w.machine, PER_ROW, 0, 0)
            run(w.machine, PER_CELL, 0, stride)
            out[i] = NAN
            if evaluate(w.moments, NULL, 0.0):
                find_step(w.moments, origin)
                if not w.moments.singular:
                    out[i] = n * (kleibergen(w, stride, center) if with_scores else w.moments.decrement)
        PyErr_CheckSignals()
        start = stop
