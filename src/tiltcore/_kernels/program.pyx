"""Compiled equations, and the registers that run them."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

from tiltcore._kernels.simd cimport TC_BLOCK, TC_PADDING, routines

cdef enum:
    SPAN = 64 * TC_BLOCK
    SPANS_BETWEEN_SIGNALS = 64


cdef class Program:
    """Instructions in five stages, with the count of each kind of register.

    Scalars are laid out as inputs, row inputs, sums, then the rest; `scalars` holds their first values.
    Vectors are laid out as node inputs, cell inputs, outputs, hoisted arrays, then one-block temporaries.
    """

    def __init__(
        self, code, starts, scalars, *, scalar_inputs, row_inputs, sums, node_inputs, cell_inputs, outputs, hoisted,
        temporaries,
    ):
        self.code, self.starts, self.scalars = code, starts, scalars
        self.scalar_inputs, self.row_inputs, self.sums = scalar_inputs, row_inputs, sums
        self.node_inputs, self.cell_inputs, self.outputs = node_inputs, cell_inputs, outputs
        self.hoisted, self.temporaries = hoisted, temporaries

    cdef Machine *machine(self, Arena arena, const double[::1] inputs) except NULL:
        """Registers for one thread, with the first stage run. The caller points them at its arrays."""
        if inputs.shape[0] != self.scalar_inputs:
            raise ValueError("the scalar inputs do not match the program")
        cdef Machine *m = <Machine *> arena.take(sizeof(Machine))
        cdef int arrays = self.node_inputs + self.cell_inputs + self.outputs + self.hoisted, k
        cdef double *blocks = arena.doubles(self.temporaries * TC_BLOCK)
        m.simd, m.code, m.starts = routines(), <const tc_instruction *> &self.code[0, 0], self.starts
        m.registers.scalars = arena.doubles(self.scalars.shape[0])
        m.registers.vectors = <double **> arena.take((arrays + self.temporaries) * sizeof(double *))
        m.registers.arrays = arrays
        for k in range(self.scalars.shape[0]):
            m.registers.scalars[k] = inputs[k] if k < self.scalar_inputs else self.scalars[k]
        for k in range(self.temporaries):
            m.registers.vectors[arrays + k] = blocks + k * TC_BLOCK
        m.row_inputs = m.registers.scalars + self.scalar_inputs
        m.sums = m.row_inputs + self.row_inputs
        m.cell_inputs = m.registers.vectors + self.node_inputs
        m.outputs = m.cell_inputs + self.cell_inputs
        run(m, ONCE, 0, 0)
        return m

    cdef Machine **machines(
        self, Arena arena, int count, const double[::1] inputs, const double[:, ::1] nodes
    ) except NULL:
        """Registers for several threads, which share the terms that depend on the nodes but not the row."""
        if nodes.shape[0] != self.node_inputs or nodes.shape[1] % TC_PADDING:
            raise ValueError("the nodes do not match the program")
        cdef Machine **made = <Machine **> arena.take(count * sizeof(Machine *))
        cdef Py_ssize_t n = nodes.shape[1], t, k
        cdef double *hoisted = arena.doubles(self.hoisted * n)
        for t in range(count):
            made[t] = self.machine(arena, inputs)
            for k in range(self.node_inputs):
                made[t].registers.vectors[k] = <double *> &nodes[k, 0]
            for k in range(self.hoisted):
                made[t].outputs[self.outputs + k] = hoisted + k * n
        run(made[0], PER_NODE, 0, n)
        return made

    def evaluate(self, const double[::1] inputs, const double[:, ::1] columns, double[:, ::1] out, int threads):
        """Run a program of scalar and cell inputs along `columns`, whose length is padded."""
        cdef Py_ssize_t n = out.shape[1], first = 0, last, span
        if (
            self.node_inputs or self.row_inputs or self.sums or n % TC_PADDING
            or columns.shape[0] != self.cell_inputs or columns.shape[1] != n or out.shape[0] != self.outputs
        ):
            raise ValueError("the arrays do not match the program")
        cdef Py_ssize_t spans = (n + SPAN - 1) // SPAN
        cdef Arena arena = Arena()
        cdef int t, k
        threads = max(1, min(threads, spans))
        cdef Machine **workers = <Machine **> arena.take(threads * sizeof(Machine *))
        for t in range(threads):
            workers[t] = self.machine(arena, inputs)
            for k in range(self.cell_inputs):
                workers[t].cell_inputs[k] = <double *> &columns[k, 0]
            for k in range(self.outputs):
                workers[t].outputs[k] = &out[k, 0]
        if spans == 1:
            with nogil:
                run(workers[0], PER_CELL, 0, n)
            return
        while first < spans:
            last = min(spans, first + threads * SPANS_BETWEEN_SIGNALS)
            for span in prange(first, last, nogil=True, num_threads=threads, schedule="static"):
                run(workers[threadid()], PER_CELL, span * SPAN, min(n, (span + 1) * SPAN))
            PyErr_CheckSignals()
            first = last
