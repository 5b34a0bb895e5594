/* The dense loops of a round. Sums run in LANES fixed lanes, so every instruction set rounds alike. */
#ifndef DECSP_VECTORS_H
#define DECSP_VECTORS_H

#include <stddef.h>

#include "dispatch.h"

#define LANES 16

VECTORIZED static double dot(const double *a, const double *b, ptrdiff_t n) {
    double lanes[LANES] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int lane = 0; lane < LANES; lane++) lanes[lane] += a[i + lane] * b[i + lane];
    for (; i < n; i++) total += a[i] * b[i];
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

/* out += a u */
VECTORIZED static void add_multiple(double *restrict out, double a, const double *u, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] += a * u[i];
}

/* out += a u + b v */
VECTORIZED static void add_multiples(double *restrict out, double a, const double *u, double b,
                                     const double *v, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] += a * u[i] + b * v[i];
}

/* z -= s (G + D) */
VECTORIZED static void forward(double *restrict z, double s, const double *G, const double *D, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) z[i] -= s * (G[i] + D[i]);
}

/* out = 2 G - last, then last = G */
VECTORIZED static void extrapolate(double *restrict out, const double *restrict G, double *restrict last,
                                   ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i] = 2 * G[i] - last[i];
        last[i] = G[i];
    }
}

VECTORIZED static void subtract(double *restrict out, const double *a, const double *b, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a[i] - b[i];
}

VECTORIZED static void product(double *restrict out, const double *a, const double *b, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a[i] * b[i];
}

/* out = origin + scale u */
VECTORIZED static void place(double *restrict out, const double *origin, const double *scale, const double *u,
                             ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = origin[i] + scale[i] * u[i];
}

/* The second half of a round, before the prox. z holds nu on entry. */
VECTORIZED static void consensus_update(double *restrict z, double *restrict D, double *restrict H,
                                        double *restrict E, const double *q, const double *u, double alpha,
                                        double pull, double dual_step, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double e = E[i] + u[i];
        H[i] += alpha * q[i];
        E[i] += alpha * u[i];
        D[i] += dual_step * e;
        z[i] -= pull * e;
    }
}

#endif
