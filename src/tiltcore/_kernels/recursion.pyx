"""Recursions in time: a program stepped along many paths at once, and a first-order filter along one."""

from cpython.exc cimport PyErr_CheckSignals

from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.program cimport PER_CELL, Machine, Program, run
from tiltcore._kernels.simd cimport TC_PADDING

cdef enum:
    CELLS_BETWEEN_SIGNALS = 1 << 20


cdef struct Ring:
    double *start
    double *end


def run_steps(Program program, const double[::1] inputs, list wires, Py_ssize_t first, Py_ssize_t last):
    """Run steps `first` to `last` - 1.

    `wires` has an (array, offset) for each cell input and then each output. An array is (rows, paths), and step t
    uses its row t + offset, modulo the rows. So a short array keeps only the latest steps.
    """
    cdef int count = program.cell_inputs + program.outputs, k
    if program.node_inputs or program.row_inputs or program.sums or len(wires) != count or not program.outputs:
        raise ValueError("the wires do not match the program")
    cdef Arena arena = Arena()
    cdef Machine *machine = program.machine(arena, inputs)
    cdef Ring *rings = <Ring *> arena.take(count * sizeof(Ring))
    cdef double **rows = machine.cell_inputs
    cdef const double[:, ::1] array
    cdef Py_ssize_t paths = wires[0][0].shape[1], stop
    for k in range(count):
        array, offset = wires[k]
        if array.shape[1] != paths or paths % TC_PADDING or not array.shape[0]:
            raise ValueError("the arrays do not match each other")
        rings[k].start = <double *> &array[0, 0]
        rings[k].end = rings[k].start + array.shape[0] * paths
        rows[k] = rings[k].start + <Py_ssize_t> ((first + offset) % <object> array.shape[0]) * paths
    while first < last:
        stop = min(last, first + 1 + CELLS_BETWEEN_SIGNALS // paths)
        with nogil:
            while first < stop:
                run(machine, PER_CELL, 0, paths)
                for k in range(count):
                    rows[k] = rings[k].start if rows[k] + paths == rings[k].end else rows[k] + paths
                first += 1
        PyErr_CheckSignals()


def carry(
    const double[:, ::1] drive,
    const double[::1] persistence,
    const double[::1] initial,
    const Py_ssize_t[::1] edges,
    double[:, ::1] out,
):
    """For each row, out[t + 1] = drive[t] + persistence out[t], from `initial` at each edge but the last."""
    cdef Py_ssize_t rows = out.shape[0], k, stretch, first, last
    if drive.shape[0] != rows or persistence.shape[0] != rows or initial.shape[0] != rows:
        raise ValueError("the arrays do not match each other")
    if edges[edges.shape[0] - 1] > min(drive.shape[1], out.shape[1]):
        raise ValueError("the edges pass the end of the arrays")
    with nogil:
        for k in range(rows):
            for stretch in range(edges.shape[0] - 1):
                first, last = edges[stretch], edges[stretch + 1]
                if first < last:
                    carry_along(&drive[k, first], persistence[k], initial[k], last - first, &out[k, first])


cdef inline void carry_along(const double *drive, double rate, double value, Py_ssize_t n, double *out) noexcept nogil:
    """Four steps at a time, so that only one in four waits for the one before."""
    cdef double square = rate * rate, cube = square * rate, fourth = square * square, one, two, three, four
    cdef Py_ssize_t t = 0
    while t + 4 <= n:
        one = drive[t]
        two = drive[t + 1] + rate * one
        three = drive[t + 2] + rate * two
        four = drive[t + 3] + rate * three
        out[t], out[t + 1] = value, one + rate * value
        out[t + 2], out[t + 3] = two + square * value, three + cube * value
        value, t = four + fourth * value, t + 4
    while t < n:
        out[t], value, t = value, drive[t] + rate * value, t + 1
