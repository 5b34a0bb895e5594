/* Products with a dense matrix. They give the bits of `dot` and `add_multiple` row by row, but take ROWS
   rows at a time, because a short row alone spends most of its time waiting for its own additions. */
#ifndef DECSP_DENSE_ROWS_H
#define DECSP_DENSE_ROWS_H

#include "vectors.h"

#define ROWS 4

/* scores = A x */
VECTORIZED static void dense_times(double *restrict scores, const double *A, const double *x, ptrdiff_t rows,
                                   ptrdiff_t n) {
    const ptrdiff_t in_lanes = n - n % LANES;
    for (; rows >= ROWS; rows -= ROWS, A += ROWS * n, scores += ROWS) {
        double lanes[ROWS][LANES], totals[ROWS] = {0};
        for (int row = 0; row < ROWS; row++) {
            double sums[LANES] = {0};
            for (ptrdiff_t i = 0; i < in_lanes; i += LANES)
                for (int lane = 0; lane < LANES; lane++) sums[lane] += A[row * n + i + lane] * x[i + lane];
            for (int lane = 0; lane < LANES; lane++) lanes[row][lane] = sums[lane];
        }
        for (ptrdiff_t i = in_lanes; i < n; i++)
            for (int row = 0; row < ROWS; row++) totals[row] += A[row * n + i] * x[i];
        for (int lane = 0; lane < LANES; lane++)
            for (int row = 0; row < ROWS; row++) totals[row] += lanes[row][lane];
        for (int row = 0; row < ROWS; row++) scores[row] = totals[row];
    }
    for (ptrdiff_t row = 0; row < rows; row++) scores[row] = dot(A + row * n, x, n);
}

/* out += A' c */
VECTORIZED static void add_dense_rows(double *restrict out, const double *A, const double *c, ptrdiff_t rows,
                                      ptrdiff_t n) {
    for (; rows >= ROWS; rows -= ROWS, A += ROWS * n, c += ROWS) {
        for (ptrdiff_t i = 0; i < n; i++) {
            double sum = out[i];
            for (int row = 0; row < ROWS; row++) sum += c[row] * A[row * n + i];
            out[i] = sum;
        }
    }
    for (ptrdiff_t row = 0; row < rows; row++) add_multiple(out, c[row], A + row * n, n);
}

/* first += weight a, and second += weight a^2 */
VECTORIZED static void add_moments(double *restrict first, double *restrict second, double weight,
                                   const double *a, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        first[i] += weight * a[i];
        second[i] += weight * a[i] * a[i];
    }
}

#endif
