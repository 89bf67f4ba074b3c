"""The bookkeeping of Newton's method in many rows at once, between evaluations of their cumulant functions."""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite

# On the Newton decrement, which is the squared length of the step in standard deviations of the residuals.
cdef double TOLERANCE = 1e-17
# Where rounding stops the decrement from falling, this much is accepted.
cdef double NOISE = 1e-11
# K is zero without a tilt, so a start above this has overshot into the tail.
cdef double HIGHEST_START = 0.5
cdef Py_ssize_t MAX_HALVINGS = 16


cdef class NewtonRows:
    """Each row's last accepted point and next trial. A step is halved unless it lowers K and leaves it convex."""

    cdef readonly object trials, values, decrements, solved
    cdef double[:, ::1] _trials, _accepted
    cdef double[::1] _values, _decrements, _standardized
    cdef unsigned char[::1] _solved
    cdef Py_ssize_t[::1] _halvings

    def __init__(self, start):
        rows, size = start.shape
        self._trials = self.trials = np.array(start, dtype=float, order="C")
        self._accepted = np.zeros((rows, size))
        self._values = self.values = np.full(rows, HIGHEST_START)
        self._decrements = self.decrements = np.full(rows, INFINITY)
        self._solved = self.solved = np.zeros(rows, dtype=np.uint8)
        self._halvings = np.zeros(rows, dtype=np.intp)
        self._standardized = np.empty(size)

    def advance(
        self,
        const Py_ssize_t[::1] rows,
        const double[::1] value,
        const double[:, ::1] mean,
        const double[:, :, ::1] inverse_roots,
        const unsigned char[::1] convex,
    ):
        """Take K and its derivatives at the trials of those rows, and set their next trials.

        Returns the positions in `rows` of those that have neither converged nor failed.
        """
        cdef Py_ssize_t size = mean.shape[1], count = 0, k, row, a, b
        cdef double entry, decrement
        cdef bint lower, stalled
        going = np.empty(rows.shape[0], dtype=np.intp)
        cdef Py_ssize_t[::1] positions = going
        with nogil:
            for k in range(rows.shape[0]):
                row = rows[k]
                decrement = 0.0
                for a in range(size):
                    entry = 0.0
                    for b in range(a + 1):
                        entry += inverse_roots[k, a, b] * mean[k, b]
                    self._standardized[a] = entry
                    decrement += entry * entry

                lower = value[k] <= self._values[row] + NOISE * (1 + fabs(value[k]))
                if convex[k] and lower and isfinite(decrement + value[k]):
                    stalled = 0.1 * self._decrements[row] < decrement < NOISE
                    self._solved[row] = decrement < TOLERANCE or stalled
                    self._values[row] = value[k]
                    self._decrements[row] = decrement
                    self._halvings[row] = 0
                    for a in range(size):
                        self._accepted[row, a] = self._trials[row, a]
                    for a in range(size):
                        for b in range(a + 1):
                            self._trials[row, b] -= inverse_roots[k, a, b] * self._standardized[a]
                else:
                    self._halvings[row] += 1
                    for a in range(size):
                        self._trials[row, a] = (self._trials[row, a] + self._accepted[row, a]) / 2

                if not self._solved[row] and self._halvings[row] <= MAX_HALVINGS:
                    positions[count] = k
                    count += 1
        return going[:count]
