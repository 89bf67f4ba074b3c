/* Dot products and linear combinations of a few long rows. */
#ifndef TC_LINEAR_H
#define TC_LINEAR_H

#include "lanes.h"

INLINE double dot(ptrdiff_t n, const double *a, const double *b) {
    vec sum[4] = {0};
    ptrdiff_t j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES)
        UNROLL for (int k = 0; k < 4; k++) sum[k] += load(a + j + k * LANES) * load(b + j + k * LANES);
    for (; j + LANES <= n; j += LANES) sum[0] += load(a + j) * load(b + j);
    if (j < n) sum[1] += load_first(a + j, n - j) * load_first(b + j, n - j);
    return lane_sum((sum[0] + sum[1]) + (sum[2] + sum[3]));
}

static void dots(ptrdiff_t n, const double *a, const double *rows, ptrdiff_t stride, int count, double *out) {
    for (int k = 0; k < count; k++) out[k] = dot(n, a, rows + k * stride);
}

INLINE void combine_lanes(ptrdiff_t j, int lanes, const double *base, double constant, const double *coefficients,
                          const double *rows, ptrdiff_t stride, int count, double *out) {
    vec sum = base ? load_first(base + j, lanes) + constant : splat(constant);
    for (int k = 0; k < count; k++) sum += coefficients[k] * load_first(rows + k * stride + j, lanes);
    store_first(out + j, sum, lanes);
}

static void combine(ptrdiff_t n, const double *base, double constant, const double *coefficients, const double *rows,
                    ptrdiff_t stride, int count, double *out) {
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) combine_lanes(j, LANES, base, constant, coefficients, rows, stride, count, out);
    if (j < n) combine_lanes(j, n - j, base, constant, coefficients, rows, stride, count, out);
}

#endif
