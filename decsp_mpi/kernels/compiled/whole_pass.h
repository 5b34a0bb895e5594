/* The loops of a pass over all rows. The released step rules fix the rounding of dense_rows.h and of libm's
   exp. These are free of that, and so are faster, though every instruction set still rounds them alike. */
#ifndef DECSP_WHOLE_PASS_H
#define DECSP_WHOLE_PASS_H

#include <math.h>
#include <string.h>

#include "dense_rows.h"

#define QUAD 4
typedef double quad __attribute__((vector_size(QUAD * sizeof(double)), aligned(sizeof(double)), may_alias));
#define QUAD_AT(pointer) (*(quad *)(pointer))

/* scores = A x. A row's last quad may overlap the one before, so x is 0 there. */
VECTORIZED static void quad_times(double *restrict scores, const double *A, const double *x, ptrdiff_t rows,
                                  ptrdiff_t n) {
    if (n < QUAD || rows < ROWS) return dense_times(scores, A, x, rows, n);
    const ptrdiff_t whole = (n - 1) / QUAD * QUAD, last = n - QUAD;
    quad end = QUAD_AT(x + last);
    for (ptrdiff_t i = last; i < whole; i++) end[i - last] = 0;
    for (ptrdiff_t next = 0; next < rows; next += ROWS) {
        const ptrdiff_t first = next + ROWS <= rows ? next : rows - ROWS;
        const double *a = A + first * n;
        quad sums[ROWS];
        for (int row = 0; row < ROWS; row++) sums[row] = QUAD_AT(a + row * n + last) * end;
        for (ptrdiff_t i = 0; i < whole; i += QUAD)
            for (int row = 0; row < ROWS; row++) sums[row] += QUAD_AT(a + row * n + i) * QUAD_AT(x + i);
        for (int row = 0; row < ROWS; row++)
            scores[first + row] = (sums[row][0] + sums[row][2]) + (sums[row][1] + sums[row][3]);
    }
}

/* out += A' c, a quad of columns at a time, whose sums stay in registers. */
VECTORIZED static void add_quad_columns(double *restrict out, const double *A, const double *c, ptrdiff_t rows,
                                        ptrdiff_t n) {
    if (n < QUAD || rows % ROWS || rows == ROWS) return add_dense_rows(out, A, c, rows, n);
    for (ptrdiff_t next = 0; next < n; next += QUAD) {
        const ptrdiff_t first = next + QUAD <= n ? next : n - QUAD;
        quad sums[ROWS] = {{0}};
        for (ptrdiff_t i = 0; i < rows; i += ROWS)
            for (int row = 0; row < ROWS; row++) sums[row] += c[i + row] * QUAD_AT(A + (i + row) * n + first);
        quad total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (ptrdiff_t i = next; i < first + QUAD; i++) out[i] += total[i - first];
    }
}

/* exp(t) = 2^k exp(r), where |r| <= ln(2) / 2 and 13 terms of the series leave an error below rounding.
   Beyond 708 it stays level, since 2^k must be a normal number. NaN passes through. */
static inline double series_exp(double t) {
    const double ROUNDER = 0x1.8p52, LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
    t = t > 708 ? 708 : t;
    t = t < -708 ? -708 : t;
    double shifted = t * M_LOG2E + ROUNDER, k = shifted - ROUNDER, r = t - k * LN2_HIGH - k * LN2_LOW, power;
    double square = r * r, even = 1 / 479001600., odd = 1 / 6227020800.;
    static const double FACTORIALS[] = {1, 1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800, 39916800};
#pragma GCC unroll 6
    for (int term = 10; term >= 0; term -= 2) {
        even = even * square + 1 / FACTORIALS[term];
        odd = odd * square + 1 / FACTORIALS[term + 1];
    }
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return (even + r * odd) * power;
}

/* c = k b / (1 + exp(sign(b) (c + shift))) */
VECTORIZED static void logistic_slopes(double *restrict c, const double *b, double shift, double k, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) c[i] = k * b[i] / (1 + series_exp(copysign(1, b[i]) * (c[i] + shift)));
}

#define LOSS_LANES 32
#define MOST_FACTORS 1000 /* of at most 2, so that their product is finite */

/* The sum of |b| log(1 + exp(-sign(b) (scores + shift))). Rows of weight 1 share one logarithm. */
VECTORIZED static double logistic_sum(const double *scores, const double *b, double shift, ptrdiff_t n) {
    double total = 0;
    while (n > 0) {
        double decays[LOSS_LANES], products[LOSS_LANES], sums[LOSS_LANES] = {0};
        for (int i = 0; i < LOSS_LANES; i++) products[i] = 1;
        for (int tile = 0; tile < MOST_FACTORS && n > 0; tile++) {
            const ptrdiff_t count = n < LOSS_LANES ? n : LOSS_LANES;
            for (ptrdiff_t i = 0; i < count; i++) {
                const double margin = copysign(1, b[i]) * (scores[i] + shift);
                decays[i] = series_exp(-fabs(margin));
                sums[i] += fabs(b[i]) * (fabs(margin) - margin) / 2;
            }
            int64_t weighted = 0;
            for (ptrdiff_t i = 0; i < count; i++) weighted |= fabs(b[i]) != 1;
            if (weighted)
                for (ptrdiff_t i = 0; i < count; i++) sums[i] += fabs(b[i]) * log1p(decays[i]);
            else
                for (ptrdiff_t i = 0; i < count; i++) products[i] *= 1 + decays[i];
            scores += count, b += count, n -= count;
        }
        for (int i = 0; i < LOSS_LANES; i++) total += sums[i] + log(products[i]);
    }
    return total;
}

#endif
