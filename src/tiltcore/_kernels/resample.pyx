"""Bootstrap resamples as runs of consecutive rows, and their means without copying a row."""

cimport cython
from libc.math cimport floor, log, log1p, sqrt
from libc.stdint cimport uint64_t

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.simd cimport routines

cdef extern from *:
    """
    static inline uint64_t high_product(uint64_t a, uint64_t b) { return ((unsigned __int128)a * b) >> 64; }
    """
    uint64_t high_product(uint64_t a, uint64_t b) nogil

cdef enum:
    STATIONARY, CIRCULAR, MOVING, CLUSTER

cdef enum:
    TABLE_BITS = 12

SCHEMES = {"stationary": STATIONARY, "circular": CIRCULAR, "moving": MOVING, "iid": CIRCULAR, "cluster": CLUSTER}


cdef struct Stream:
    uint64_t a, b, c, counter


cdef inline uint64_t next_word(Stream *s) noexcept nogil:
    """The SFC64 generator, as in NumPy, whose own objects take too long to make for each replicate."""
    cdef uint64_t word = s.a + s.b + s.counter
    s.counter += 1
    s.a, s.b, s.c = s.b ^ (s.b >> 11), s.c + (s.c << 3), ((s.c << 24) | (s.c >> 40)) + word
    return word


@cython.final
cdef class Resampler:
    """Resamples n rows. Each replicate has three seed words of its own.

    Under the cluster scheme, cluster k is rows edges[k] to edges[k + 1]. Not safe to share between threads.
    """

    cdef int scheme
    cdef Py_ssize_t n, length
    cdef double log_survival
    cdef const Py_ssize_t[::1] edges
    cdef Arena arena
    cdef Py_ssize_t *starts
    cdef Py_ssize_t *ends
    cdef Py_ssize_t *lengths
    cdef int table[(1 << TABLE_BITS) + 1]

    def __init__(self, int scheme, Py_ssize_t n, double block, edges):
        self.scheme, self.n, self.length, self.edges = scheme, n, <Py_ssize_t> block, edges
        self.log_survival = log1p(-1.0 / block)
        self.arena = Arena()
        self.starts = <Py_ssize_t *> self.arena.take(3 * n * sizeof(Py_ssize_t))
        self.ends, self.lengths = self.starts + n, self.starts + 2 * n
        cdef int k
        if scheme == STATIONARY:
            self.table[0] = -1
            for k in range(1, (1 << TABLE_BITS) + 1):
                self.table[k] = <int> min(self.geometric(k / <double> (1 << TABLE_BITS)), 1 << 30)

    cdef inline Py_ssize_t geometric(self, double uniform) noexcept nogil:
        return 1 + <Py_ssize_t> min(floor(log(uniform) / self.log_survival), <double> self.n)

    cdef Py_ssize_t draw(self, const uint64_t *seed) noexcept nogil:
        """Fill the runs of one resample and return their count. A run past the last row wraps round."""
        cdef Stream stream = Stream(seed[0], seed[1], seed[2], 1)
        cdef Py_ssize_t n = self.n, count = 0, left = n, start, length = self.length, cell
        cdef uint64_t word, choices = n - length + 1 if self.scheme == MOVING else n
        # Locals, since every store could otherwise alias a field.
        cdef Py_ssize_t *starts = self.starts
        cdef Py_ssize_t *ends = self.ends
        cdef Py_ssize_t *lengths = self.lengths
        cdef bint stationary = self.scheme == STATIONARY
        if self.scheme == CLUSTER:
            choices = self.edges.shape[0] - 1
            for count in range(<Py_ssize_t> choices):
                cell = high_product(next_word(&stream), choices)
                starts[count], ends[count] = self.edges[cell], self.edges[cell + 1]
                lengths[count] = self.edges[cell + 1] - self.edges[cell]
            return choices
        while left > 0:
            start = high_product(next_word(&stream), choices)
            if stationary:
                # Most of the time the top bits settle the length, and no logarithm is needed.
                word = next_word(&stream)
                cell = word >> (64 - TABLE_BITS)
                length = self.table[cell]
                if length != self.table[cell + 1]:
                    length = self.geometric(((word >> 11) + 1) / 9007199254740992.0)
            length = min(length, left)
            starts[count], lengths[count] = start, length
            ends[count] = start + length - (n if start + length > n else 0)
            left -= length
            count += 1
        return count

    def runs(self, const uint64_t[::1] seed, Py_ssize_t[:, ::1] out):
        """Write the first row and the length of each run to `out`, (2, n), and return their count."""
        cdef Py_ssize_t count = self.draw(&seed[0]), k
        for k in range(count):
            out[0, k], out[1, k] = self.starts[k], self.lengths[k]
        return count

    def means(
        self, const uint64_t[:, ::1] seeds, const double[:, ::1] totals, double[:, ::1] means, double[:, ::1] errors
    ):
        """Fill the mean of each resample, and unless None its standard error from the spread of its runs.

        `totals` holds the n + 1 running sums of centred rows of padded width. Since they end at zero,
        the sum over a run is a difference of two of them, even if it wraps.
        """
        cdef Py_ssize_t width = totals.shape[1], r, k, a, count, rows
        cdef double *sums = self.arena.doubles(width)
        cdef bint studentize = errors is not None
        cdef double gap
        with nogil:
            for r in range(seeds.shape[0]):
                count, rows = self.draw(&seeds[r, 0]), self.n
                if self.scheme == CLUSTER:
                    rows = 0
                    for k in range(count):
                        rows += self.lengths[k]
                routines().add_spans(&totals[0, 0], width, self.starts, self.ends, count, sums)
                for a in range(means.shape[1]):
                    means[r, a], sums[a] = sums[a] * (1.0 / rows), 0.0
                if not studentize:
                    continue
                for k in range(count):
                    for a in range(means.shape[1]):
                        gap = totals[self.ends[k], a] - totals[self.starts[k], a] - self.lengths[k] * means[r, a]
                        sums[a] += gap * gap
                for a in range(means.shape[1]):
                    errors[r, a] = sqrt(sums[a]) / rows
