from tiltcore._kernels.arena cimport Arena
from tiltcore._kernels.simd cimport tc_instruction, tc_registers, tc_routines


cdef enum Stage:
    ONCE  # scalars that depend on parameters alone
    PER_NODE  # vectors that are the same for every row
    PER_ROW  # scalars that depend on the row
    PER_CELL  # vectors that depend on the row and the node
    AFTER_SUMS  # scalars that depend on sums over the nodes


cdef struct Machine:
    const tc_routines *simd
    const tc_instruction *code
    int starts[6]
    tc_registers registers
    double *row_inputs
    double **cell_inputs
    double **outputs
    const double *sums


cdef class Program:
    cdef const int[:, ::1] code
    cdef int starts[6]
    cdef const double[::1] scalars
    cdef readonly int scalar_inputs, row_inputs, sums, node_inputs, cell_inputs, outputs, hoisted, temporaries
    cdef Machine *machine(self, Arena arena, const double[::1] inputs) except NULL
    cdef Machine **machines(
        self, Arena arena, int count, const double[::1] inputs, const double[:, ::1] nodes
    ) except NULL


cdef inline void run(Machine *m, int stage, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef const tc_instruction *code = m.code + m.starts[stage]
    cdef int count = m.starts[stage + 1] - m.starts[stage]
    if stage == PER_NODE or stage == PER_CELL:
        m.simd.run_vector(code, count, &m.registers, start, stop)
    else:
        m.simd.run_scalar(code, count, m.registers.scalars)
