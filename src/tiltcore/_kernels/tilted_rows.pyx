"""The projection of each row of a sample, on Gaussian nodes that follow the tilt.

A row's nodes are the rule's shocks plus a centre. The centre moves towards the tilted mean, first by
regressing the moments on the shocks and then by the solved tilt. It stays on a lattice, so it is
constant near almost every parameter value and the gradient owes it nothing. Under a branching rule each
node is also a discrete outcome, whose log probability comes with the moments, as one more row of them.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fabs, rint
from libc.string cimport memcpy

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.newton cimport (
    CONVERGED, NOT_CONVERGED, NOT_FINITE, Solver, evaluate, find_step, minimize, new_solver, solve_free,
)
from tiltcore._kernels.program cimport AFTER_SUMS, PER_CELL, PER_ROW, Machine, Program, run

cdef enum:
    MOVED = -1  # a status: the row needs its moments again, at a new centre
    LINEAR_ROUNDS = 24
    LAST_ROUND = 32
    CELLS_BETWEEN_SIGNALS = 1 << 22

# A log probability below this is only the floor that keeps logs finite.
cdef double IMPOSSIBLE = -600.0

UNSETTLED = MOVED
FROZEN = LAST_ROUND
PAST_LINEAR = LINEAR_ROUNDS


cdef struct Workspace:
    Solver *solver
    double *moments
    double *log_branch
    double *log_prior
    double *weights
    double *loadings  # q by d: covariance of the moments with the shocks
    double *target
    double *origin
    double *response  # Var(m)^-1 m(x) under the tilt


cdef class Rule:
    """Nodes for standard normal shocks, (d, padded); only the first `count` carry weight.

    `edge` lists the outermost nodes. A uniform rule passes its shocks as `weighted_shocks`, to spare the cache.
    """

    cdef readonly const double[:, ::1] shocks
    cdef const double[:, ::1] weighted_shocks
    cdef const double[::1] weights, log_weights, mean
    cdef const Py_ssize_t[::1] edge
    cdef readonly Py_ssize_t count
    cdef double spacing
    cdef bint uniform, branching

    def __init__(self, shocks, weighted_shocks, weights, log_weights, mean, edge, count, spacing, uniform, branching):
        self.shocks, self.weighted_shocks, self.mean = shocks, weighted_shocks, mean
        self.weights, self.log_weights, self.edge = weights, log_weights, edge
        self.count, self.spacing, self.uniform, self.branching = count, spacing, uniform, branching


@cython.final
cdef class Rows:
    """The state of every row. `rounds` starts at zero; at PAST_LINEAR to move only by solved tilts; or at FROZEN to
    keep the given centres.

    `edge_share`, unless None, gets the largest share of a moment's tilted variance that the edge holds, and
    `means` the tilted mean of the shocks.
    """

    cdef Rule rule
    cdef const unsigned char[::1] nonnegative
    cdef const double[:, :] observed
    cdef double[:, ::1] centres, multipliers, means
    cdef double[::1] kl, ess, edge_share
    cdef signed char[::1] status, rounds
    cdef Arena arena
    cdef Workspace *spaces
    cdef int q, d, threads
    cdef Py_ssize_t padded

    def __init__(
        self, Rule rule, nonnegative, observed, centres, rounds, multipliers, kl, ess, status, edge_share, means,
        int threads,
    ):
        self.rule, self.nonnegative, self.observed, self.means = rule, nonnegative, observed, means
        self.centres, self.rounds, self.multipliers = centres, rounds, multipliers
        self.kl, self.ess, self.edge_share, self.status, self.threads = kl, ess, edge_share, status, threads
        self.q, self.d, self.padded = self.multipliers.shape[1], rule.shocks.shape[0], rule.shocks.shape[1]
        self.arena = Arena()
        self.spaces = <Workspace *> self.arena.take(threads * sizeof(Workspace))
        cdef Workspace *w
        cdef Py_ssize_t t, j
        for t in range(threads):
            w = self.spaces + t
            w.solver = new_solver(self.arena, self.q, rule.count, &self.nonnegative[0])
            w.moments = self.arena.doubles((self.q + 2 + rule.branching) * self.padded)
            w.log_branch = w.moments + self.q * self.padded
            w.log_prior = w.log_branch + rule.branching * self.padded
            w.weights = w.log_prior + self.padded
            w.loadings = self.arena.doubles((self.q + 1) * self.d + 2 * self.q)
            w.target = w.loadings + self.q * self.d
            w.origin, w.response = w.target + self.d, w.target + self.d + self.q
            w.solver.draws.moments, w.solver.draws.stride = w.moments, self.padded
            for j in range(rule.count, self.padded):
                w.weights[j] = 0.0
            for j in range(self.q):
                w.origin[j] = 0.0

    cdef void use_prior(self, Workspace *w, const double *centre) noexcept nogil:
        """Weights for the base density at nodes moved by `centre`, or for the rule itself if NULL."""
        cdef Solver *s = w.solver
        cdef const double *shocks = &self.rule.shocks[0, 0]
        cdef double square = 0.0, one = 1.0
        cdef int k
        if centre:
            for k in range(self.d):
                square += centre[k] * centre[k]
                w.target[k] = -centre[k]
        s.log_scale, s.draws.prior = -0.5 * square, NULL
        s.draws.log_prior = &self.rule.log_weights[0]
        if self.rule.branching:
            s.simd.combine(s.n, s.draws.log_prior, 0.0, &one, w.log_branch, 0, 1, w.log_prior)
            s.draws.log_prior = w.log_prior
        elif self.rule.uniform:
            s.log_scale += self.rule.log_weights[0]
            s.draws.log_prior = NULL
        elif square == 0.0:
            s.draws.prior = &self.rule.weights[0]
        if square > 0.0:
            s.simd.combine(s.n, s.draws.log_prior, 0.0, w.target, shocks, self.padded, self.d, w.log_prior)
            s.draws.log_prior = w.log_prior

    cdef bint recentre(self, const double *target, double *centre) noexcept nogil:
        """Move the centre if the target has left its cell. One move at most doubles its distance."""
        cdef double gap = 0.0, reach = 4.0, share
        cdef int k
        for k in range(self.d):
            gap, reach = max(gap, fabs(target[k] - centre[k])), max(reach, fabs(centre[k]))
        if not gap > 0.75 * self.rule.spacing:
            return False
        share = min(1.0, reach / gap)
        for k in range(self.d):
            centre[k] = self.rule.spacing * rint((centre[k] + share * (target[k] - centre[k])) / self.rule.spacing)
        return True

    cdef double linearize(self, Workspace *w, const double *centre, double *mu) noexcept nogil:
        """Tilt as if the moments were linear in the shocks: fill mu and the target, and return the KL."""
        cdef Solver *s = w.solver
        cdef const double *weighted_shocks = &self.rule.weighted_shocks[0, 0]
        cdef const double *moment
        cdef double *loadings
        cdef double mean, scale = self.rule.weights[0] if self.rule.uniform else 1.0
        cdef int a, k
        cdef Py_ssize_t j
        self.use_prior(w, NULL)
        s.draws.weights = w.weights if self.rule.branching else NULL
        if not evaluate(s, NULL, 0.0):
            return NAN
        for a in range(self.q):
            loadings, mean, moment = w.loadings + a * self.d, s.gradient[a], w.moments + a * self.padded
            if self.rule.branching:
                for j in range(s.n):
                    w.log_prior[j] = w.weights[j] * moment[j]
                moment, weighted_shocks, scale = w.log_prior, &self.rule.shocks[0, 0], 1.0 / s.mass
            s.simd.dots(s.n, moment, weighted_shocks, self.padded, self.d, loadings)
            for k in range(self.d):
                loadings[k] = scale * loadings[k] - mean * self.rule.mean[k]
                s.gradient[a] -= loadings[k] * centre[k]
        find_step(s, w.origin)
        for k in range(self.d):
            w.target[k] = 0.0
        for a in range(self.q):
            mu[a] = s.step[a]
            for k in range(self.d):
                w.target[k] += w.loadings[a * self.d + k] * mu[a]
        return 0.5 * s.decrement

    cdef int advance(self, Workspace *w, Py_ssize_t i) noexcept nogil:
        """Take row i through one round, given its moments at its centre."""
        cdef Solver *s = w.solver
        cdef double *centre = &self.centres[i, 0]
        cdef double *mu = &self.multipliers[i, 0]
        cdef double guess, squares
        cdef int status, k
        cdef Py_ssize_t j
        for j in range(s.n * self.rule.branching):
            w.log_branch[j] = -INFINITY if w.log_branch[j] < IMPOSSIBLE else w.log_branch[j]
        guess = self.linearize(w, centre, mu)
        if guess != guess:
            return NOT_FINITE
        if self.rounds[i] < LINEAR_ROUNDS and self.recentre(w.target, centre):
            self.rounds[i] += 1
            return MOVED

        self.use_prior(w, centre)
        s.draws.weights = w.weights
        status = minimize(s, mu, -guess)
        if status == NOT_CONVERGED or status == NOT_FINITE:
            memcpy(mu, w.origin, self.q * sizeof(double))
            status = minimize(s, mu, 0.0)
        if status != CONVERGED:
            return status
        self.kl[i] = -s.value

        s.simd.dots(s.n, w.weights, &self.rule.shocks[0, 0], self.padded, self.d, w.target)
        for k in range(self.d):
            w.target[k] = centre[k] + w.target[k] / s.mass
        if self.rounds[i] < LAST_ROUND and self.recentre(w.target, centre):
            self.rounds[i] = max(self.rounds[i], LINEAR_ROUNDS) + 1
            return MOVED
        s.simd.dots(s.n, w.weights, w.weights, 0, 1, &squares)
        self.ess[i] = s.mass * s.mass / squares
        if self.edge_share is not None:
            self.edge_share[i] = self.weigh_edge(w)
            memcpy(&self.means[i, 0], w.target, self.d * sizeof(double))
        return CONVERGED

    cdef double weigh_edge(self, Workspace *w) noexcept nogil:
        cdef Solver *s = w.solver
        cdef const double *moment
        cdef double share = 0.0, held
        cdef Py_ssize_t a, k, j
        for a in range(s.free_count):
            moment, held = w.moments + s.free[a] * self.padded, 0.0
            for k in range(self.rule.edge.shape[0]):
                j = self.rule.edge[k]
                held += w.weights[j] * moment[j] * moment[j]
            share = max(share, held / (s.mass * s.squares[s.free[a]]))
        return share

    cdef void respond(self, Workspace *w, Py_ssize_t i) noexcept nogil:
        """Bring the weights up to the final multipliers, and fill the response."""
        cdef Solver *s = w.solver
        cdef int a
        if s.decrement > 1e-22:
            evaluate(s, &self.multipliers[i, 0], s.value)
            find_step(s, &self.multipliers[i, 0])
        for a in range(self.q):
            w.response[a] = self.observed[a, i]
        solve_free(s, w.response, w.response)

    cdef void load_row(self, Machine *m, const double[:, ::1] inputs, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(inputs.shape[1]):
            m.row_inputs[k] = inputs[i, k]
        for k in range(self.d):
            m.row_inputs[inputs.shape[1] + k] = self.centres[i, k]

    cdef int settle(self, Workspace *w, Machine *m, const double[:, ::1] inputs, Py_ssize_t i) noexcept nogil:
        cdef int status = MOVED
        while status == MOVED:
            self.load_row(m, inputs, i)
            run(m, PER_ROW, 0, 0)
            run(m, PER_CELL, 0, self.padded)
            status = self.advance(w, i)
        return status

    cdef void sum_up(
        self, Workspace *w, Machine *m, const double[:, ::1] inputs, Py_ssize_t i, double[:, ::1] sums
    ) noexcept nogil:
        cdef double *tilt = m.row_inputs + inputs.shape[1] + self.d
        cdef Py_ssize_t k
        self.respond(w, i)
        self.load_row(m, inputs, i)
        for k in range(self.q):
            tilt[k], tilt[self.q + k] = self.multipliers[i, k], w.response[k]
        run(m, PER_ROW, 0, 0)
        run(m, PER_CELL, 0, self.padded)
        run(m, AFTER_SUMS, 0, 0)
        for k in range(sums.shape[1]):
            sums[i, k] = m.sums[k] / w.solver.mass

    def run_fused(
        self, Program moments, Program gradient, scalars, nodes, const double[:, ::1] inputs, double[:, ::1] sums
    ):
        """Settle every row, making its moments in cache, and fill the tilted means of `gradient` if given.

        The row inputs of both programs are `inputs`, then the centre; `gradient` also gets the
        multipliers and the response. Its cell inputs are the weights, then the moments.
        """
        cdef Machine **makers = moments.machines(self.arena, self.threads, scalars, nodes)
        cdef Machine **summers = NULL
        cdef Py_ssize_t rows = self.kl.shape[0], start = 0, stop, i, t, a
        cdef int batch = 1 + 2048 // self.padded
        if gradient is not None:
            summers = gradient.machines(self.arena, self.threads, scalars, nodes)
        for t in range(self.threads):
            for a in range(self.q + self.rule.branching):
                makers[t].outputs[a] = self.spaces[t].moments + a * self.padded
            if summers:
                summers[t].cell_inputs[0] = self.spaces[t].weights
                memcpy(summers[t].cell_inputs + 1, makers[t].outputs, self.q * sizeof(double *))
        while start < rows:
            stop = min(rows, start + self.threads * (1 + CELLS_BETWEEN_SIGNALS // (self.padded * self.q)))
            for i in prange(start, stop, nogil=True, num_threads=self.threads, schedule="dynamic", chunksize=batch):
                t = threadid()
                self.status[i] = self.settle(self.spaces + t, makers[t], inputs, i)
                if summers and self.status[i] == CONVERGED:
                    self.sum_up(self.spaces + t, summers[t], inputs, i, sums)
            PyErr_CheckSignals()
            start = stop

    def run_round(
        self, const Py_ssize_t[::1] which, const double[:, :, ::1] moments, double[:, ::1] weights,
        double[:, ::1] response,
    ):
        """Take rows `which` through one round on moments made elsewhere, (q, rows, count).

        Rows that settle get their normalised weights and their response.
        """
        cdef Py_ssize_t r, i, a
        cdef Workspace *w
        cdef double scale
        for r in prange(which.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            w, i = self.spaces + threadid(), which[r]
            for a in range(self.q + self.rule.branching):
                memcpy(w.moments + a * self.padded, &moments[a, r, 0], self.rule.count * sizeof(double))
            self.status[i] = self.advance(w, i)
            if self.status[i] == CONVERGED:
                self.respond(w, i)
                scale = 1.0 / w.solver.mass
                w.solver.simd.combine(self.rule.count, NULL, 0.0, &scale, w.weights, 0, 1, &weights[r, 0])
                memcpy(&response[r, 0], w.response, self.q * sizeof(double))
