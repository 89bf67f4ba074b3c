"""Scratch memory for the length of one kernel call."""

from libc.stdlib cimport free, malloc, realloc

cdef enum:
    CACHE_LINE = 64


cdef class Arena:
    """Hands out uninitialised blocks that share no cache line, and frees them together."""

    cdef void *take(self, size_t size) except NULL:
        cdef void **grown = <void **> realloc(self.blocks, (self.count + 1) * sizeof(void *))
        if grown == NULL:
            raise MemoryError
        self.blocks = grown
        cdef void *block = malloc(size + 2 * CACHE_LINE)
        if block == NULL:
            raise MemoryError
        self.blocks[self.count] = block
        self.count += 1
        return <char *> block + CACHE_LINE - <size_t> block % CACHE_LINE

    cdef double *doubles(self, size_t count) except NULL:
        return <double *> self.take(count * sizeof(double))

    def __dealloc__(self):
        for k in range(self.count):
            free(self.blocks[k])
        free(self.blocks)
