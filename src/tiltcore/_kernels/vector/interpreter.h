/* Runs compiled equations, an instruction at a time over blocks that stay in the first-level cache. */
#ifndef TC_INTERPRETER_H
#define TC_INTERPRETER_H

#include "elementary.h"
#include "linear.h"
#include "routines.h"

/* Comparisons would otherwise turn an undefined value into a number. */
INLINE vec unless_nan(vec a, vec b, vec result) { return choose((a != a) | (b != b), a + b, result); }

INLINE vec apply(int operation, vec a, vec b, vec c) {
    switch (operation) {
    case TC_ADD: return a + b;
    case TC_SUBTRACT: return a - b;
    case TC_MULTIPLY: return a * b;
    case TC_DIVIDE: return a / b;
    case TC_MULTIPLY_ADD: return a * b + c;
    case TC_EXP: return vexp(a);
    case TC_LOG: return vlog(a);
    case TC_LOG_OR_ZERO: return vlog(choose(a == 0.0, splat(1.0), a));
    case TC_SQRT: return vsqrt(a);
    case TC_POWER: return vpow(a, b);
    case TC_ABS: return vabs(a);
    case TC_MIN: return unless_nan(a, b, at_most(a, b));
    case TC_MAX: return unless_nan(a, b, at_least(a, b));
    case TC_NORMCDF: return vnormcdf(a);
    case TC_LESS: return unless_nan(a, b, choose(a < b, splat(1.0), splat(0.0)));
    case TC_LESS_EQUAL: return unless_nan(a, b, choose(a <= b, splat(1.0), splat(0.0)));
    default: return a;
    }
}

static void run_scalar(const tc_instruction *code, int count, double *scalars) {
    for (const tc_instruction *step = code; step < code + count; step++) {
        const double a = scalars[~step->a], b = scalars[~step->b], c = scalars[~step->c];
        double *result = scalars + ~step->result;
        /* Most steps are these, and need not wait for a vector. */
        if (step->operation == TC_MULTIPLY) *result = a * b;
        else if (step->operation == TC_MULTIPLY_ADD) *result = a * b + c;
        else if (step->operation == TC_ADD) *result = a + b;
        else *result = apply(step->operation, splat(a), splat(b), splat(c))[0];
    }
}

typedef struct { const double *elements; vec everywhere; } operand;

INLINE double *locate(const tc_registers *registers, int index, ptrdiff_t start) {
    return registers->vectors[index] + (index < registers->arrays ? start : 0);
}

INLINE operand fetch(const tc_registers *registers, int index, int is_vector, ptrdiff_t start) {
    if (!is_vector) return (operand){NULL, splat(registers->scalars[~index])};
    return (operand){locate(registers, index, start), splat(0.0)};
}

/* The compiler moves this test out of the loop. */
INLINE vec element(operand x, int j) { return x.elements ? load(x.elements + j) : x.everywhere; }

/* Plain arithmetic costs less than a loop's own steps. So it is unrolled, with the kind of each operand fixed. */
INLINE void map_unrolled(const int operation, const int kinds, const tc_instruction *step,
                         const tc_registers *registers, ptrdiff_t start, int n) {
    const operand a = fetch(registers, step->a, kinds & 1, start), b = fetch(registers, step->b, kinds & 2, start),
                  c = fetch(registers, step->c, kinds & 4, start);
    double *result = locate(registers, step->result, start);
#define AT(x, bit, j) (kinds & bit ? load(x.elements + (j)) : x.everywhere)
#define APPLY(j) apply(operation, AT(a, 1, j), AT(b, 2, j), AT(c, 4, j))
    int j = 0;
    for (; j + 8 * LANES <= n; j += 8 * LANES) {
        vec values[8];
        UNROLL for (int k = 0; k < 8; k++) values[k] = APPLY(j + k * LANES);
        UNROLL for (int k = 0; k < 8; k++) store(result + j + k * LANES, values[k]);
    }
    for (; j < n; j += LANES) store(result + j, APPLY(j));
#undef APPLY
#undef AT
}

static __attribute__((noinline)) void map_any(const tc_instruction *step, const tc_registers *registers,
                                              ptrdiff_t start, int n) {
    if (step->operation == TC_DOT) {
        double *sum = registers->scalars + ~step->result;
        *sum = (start ? *sum : 0.0) + dot(n, locate(registers, step->a, start), locate(registers, step->b, start));
        return;
    }
    const operand a = fetch(registers, step->a, step->a >= 0, start),
                  b = fetch(registers, step->b, step->b >= 0, start),
                  c = fetch(registers, step->c, step->c >= 0, start);
    double *result = locate(registers, step->result, start);
    switch (step->operation) {
#define MAP(name)                                                                             \
    case TC_##name:                                                                           \
        for (int j = 0; j < n; j += LANES)                                                    \
            store(result + j, apply(TC_##name, element(a, j), element(b, j), element(c, j))); \
        break;
        TC_OPERATIONS(MAP)
#undef MAP
    }
}

INLINE void run_block(const tc_instruction *code, int count, const tc_registers *shared, ptrdiff_t start, int n) {
    /* A copy, which the stores below cannot alias. */
    const tc_registers registers = *shared;
    for (const tc_instruction *step = code; step < code + count; step++) {
        switch (8 * step->operation + (step->a >= 0) + 2 * (step->b >= 0) + 4 * (step->c >= 0)) {
#define KIND(name, kinds) case 8 * TC_##name + kinds: map_unrolled(TC_##name, kinds, step, &registers, start, n); break;
#define BINARY(name) KIND(name, 1) KIND(name, 2) KIND(name, 3)
            BINARY(ADD) BINARY(SUBTRACT) BINARY(MULTIPLY) BINARY(DIVIDE) BINARY(MULTIPLY_ADD)
            KIND(MULTIPLY_ADD, 5) KIND(MULTIPLY_ADD, 6) KIND(MULTIPLY_ADD, 7)
#undef BINARY
#undef KIND
        default: map_any(step, shared, start, n);
        }
    }
}

static void run_vector(const tc_instruction *code, int count, const tc_registers *registers, ptrdiff_t start,
                       ptrdiff_t stop) {
    /* Simulations run one short block at each step. With no offset to add, operands are found sooner. */
    if (start == 0 && stop <= TC_BLOCK) {
        if (stop) run_block(code, count, registers, 0, stop);
        return;
    }
    for (; start < stop; start += TC_BLOCK)
        run_block(code, count, registers, start, stop - start < TC_BLOCK ? stop - start : TC_BLOCK);
}

#endif
