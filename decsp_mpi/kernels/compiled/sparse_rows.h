/* Products with rows in CSR form, two entries at a time. Row i has the entries from starts[i] to starts[i + 1]. */
#ifndef DECSP_SPARSE_ROWS_H
#define DECSP_SPARSE_ROWS_H

#include <stddef.h>
#include <stdint.h>

typedef double duo __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double)), may_alias));

/* scores = A x. The even and the odd entries have a sum each, so that one addition need not wait for the last. */
static void sparse_times(double *restrict scores, const double *values, const int32_t *columns,
                         const int64_t *starts, const double *x, ptrdiff_t rows) {
    for (ptrdiff_t i = 0; i < rows; i++) {
        int64_t at = starts[i], stop = starts[i + 1];
        duo sums = {0, 0};
        for (; at + 1 < stop; at += 2) sums += *(const duo *)(values + at) * (duo){x[columns[at]], x[columns[at + 1]]};
        scores[i] = (at < stop ? sums[0] + values[at] * x[columns[at]] : sums[0]) + sums[1];
    }
}

/* out += A' c */
static void add_sparse_rows(double *restrict out, const double *values, const int32_t *columns,
                            const int64_t *starts, const double *c, ptrdiff_t rows) {
    for (ptrdiff_t i = 0; i < rows; i++) {
        int64_t at = starts[i], stop = starts[i + 1];
        for (; at + 1 < stop; at += 2) {
            duo terms = c[i] * *(const duo *)(values + at);
            out[columns[at]] += terms[0];
            out[columns[at + 1]] += terms[1];
        }
        if (at < stop) out[columns[at]] += c[i] * values[at];
    }
}

#endif
