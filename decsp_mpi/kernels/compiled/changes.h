/* The loops of changes.pyx. They go by tiles, so that the sums find their terms in the nearest cache. */
#ifndef DECSP_CHANGES_H
#define DECSP_CHANGES_H

#include <string.h>

#include "vectors.h"

#define TILE 512

VECTORIZED static double take_change(double *restrict out, const double *value, const double *held,
                                     const double *scale, double *size, ptrdiff_t n) {
    double whole[TILE], change = *size = 0;
    for (ptrdiff_t start = 0; start < n; start += TILE) {
        ptrdiff_t count = n - start < TILE ? n - start : TILE;
        for (ptrdiff_t i = start; i < start + count; i++) {
            double inverse = 1 / scale[i];
            whole[i - start] = value[i] * inverse;
            out[i] = (value[i] - held[i]) * inverse;
        }
        *size += dot(whole, whole, count);
        change += dot(out + start, out + start, count);
    }
    return change;
}

VECTORIZED static double add_change(double *restrict held, const double *scale, const double *q,
                                    const double *change, ptrdiff_t n) {
    double errors[TILE], error = 0;
    for (ptrdiff_t start = 0; start < n; start += TILE) {
        ptrdiff_t count = n - start < TILE ? n - start : TILE;
        for (ptrdiff_t i = start; i < start + count; i++) {
            held[i] += scale[i] * q[i];
            errors[i - start] = change[i] - q[i];
        }
        error += dot(errors, errors, count);
    }
    return error;
}

VECTORIZED static uint64_t squared_bits(const double *values, ptrdiff_t n) {
    uint64_t total = 0, bits;
    for (ptrdiff_t i = 0; i < n; i++) {
        memcpy(&bits, values + i, sizeof bits);
        total += bits * bits;
    }
    return total;
}

#endif
