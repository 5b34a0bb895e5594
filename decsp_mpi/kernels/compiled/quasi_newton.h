/* The loops of the L-BFGS matrix. As in vectors.h, every instruction set rounds alike. */
#ifndef DECSP_QUASI_NEWTON_H
#define DECSP_QUASI_NEWTON_H

#include "vectors.h"

#define LEAST_SHARE 1e-12

VECTORIZED static double weighted_dot(const double *a, const double *b, const double *weights, ptrdiff_t n) {
    double lanes[LANES] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int lane = 0; lane < LANES; lane++) lanes[lane] += a[i + lane] * weights[i + lane] * b[i + lane];
    for (; i < n; i++) total += a[i] * weights[i] * b[i];
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

VECTORIZED static double square_over(const double *v, const double *weights, ptrdiff_t n) {
    double lanes[LANES] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int lane = 0; lane < LANES; lane++) lanes[lane] += v[i + lane] / weights[i + lane] * v[i + lane];
    for (; i < n; i++) total += v[i] / weights[i] * v[i];
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

/* q += a u, and then v.q, in one pass over q */
VECTORIZED static double add_then_dot(double *restrict q, double a, const double *u, const double *v, ptrdiff_t n) {
    double lanes[LANES] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int lane = 0; lane < LANES; lane++) lanes[lane] += v[i + lane] * (q[i + lane] += a * u[i + lane]);
    for (; i < n; i++) total += v[i] * (q[i] += a * u[i]);
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

VECTORIZED static void divide(double *out, const double *a, const double *b, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a[i] / b[i];
}

VECTORIZED static void scale_by(double *out, double a, const double *u, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a * u[i];
}

/* D = a D (1 - b D s^2) + y^2 */
VECTORIZED static void update_diagonal(double *restrict D, const double *s, const double *y, double a, double b,
                                       ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double share = 1 - b * (s[i] * D[i] * s[i]);
        D[i] = a * D[i] * (share > LEAST_SHARE ? share : LEAST_SHARE) + y[i] * y[i];
    }
}

/* A gradient step of the lengths T, from the point w + alpha p, where the gradient is q + alpha Bp. */
VECTORIZED static void step_ahead(double *restrict v, const double *w, const double *q, const double *p,
                                  const double *Bp, const double *T, double alpha, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) v[i] = w[i] + alpha * p[i] - T[i] * (q[i] + alpha * Bp[i]);
}

/* That point less u, the prox of v. Where the prox did nothing, no digits need cancel. */
VECTORIZED static void step_residual(double *restrict r, const double *v, const double *u, const double *w,
                                     const double *q, const double *p, const double *Bp, const double *T,
                                     double alpha, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double free = T[i] * (q[i] + alpha * Bp[i]), held = w[i] + alpha * p[i] - u[i];
        r[i] = u[i] == v[i] ? free : held;
    }
}

#endif
