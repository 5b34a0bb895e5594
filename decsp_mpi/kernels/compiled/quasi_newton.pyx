# cython: initializedcheck=False
"""The L-BFGS matrix, and its model's least point with a prox. fallback/quasi_newton.py gives the formulas."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from .arrays cimport doubles
from .proximal cimport Proximal
from .vectors cimport add_multiple, add_multiples, dot, product, subtract

import numpy as np

cnp.import_array()

cdef extern from "quasi_newton.h":
    const double LEAST_SHARE
    double weighted_dot(const double* a, const double* b, const double* weights, Py_ssize_t n)
    double square_over(const double* v, const double* weights, Py_ssize_t n)
    double add_then_dot(double* q, double a, const double* u, const double* v, Py_ssize_t n)
    void divide(double* out, const double* a, const double* b, Py_ssize_t n)
    void scale_by(double* out, double a, const double* u, Py_ssize_t n)
    void update_diagonal(double* D, const double* s, const double* y, double a, double b, Py_ssize_t n)
    void step_ahead(
        double* v, const double* w, const double* q, const double* p, const double* Bp, const double* T,
        double alpha, Py_ssize_t n,
    )
    void step_residual(
        double* r, const double* v, const double* u, const double* w, const double* q, const double* p,
        const double* Bp, const double* T, double alpha, Py_ssize_t n,
    )

cdef double STEP_MARGIN = 0.9, EXACT = 1e-3, EASED = 0.1, MOST_EXPANSION = 100
cdef int MOST_TRIALS = 30


def inner(cnp.ndarray a not None, cnp.ndarray b):
    cdef Py_ssize_t n = cnp.PyArray_SIZE(a)
    return dot(doubles(a, n), doubles(b, n), n)


def squared_norm(cnp.ndarray v not None, cnp.ndarray weights):
    cdef Py_ssize_t n = cnp.PyArray_SIZE(v)
    return weighted_dot(doubles(v, n), doubles(v, n), doubles(weights, n), n)


cdef cnp.ndarray vector(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)


@cython.final
cdef class Lbfgs:
    cdef readonly cnp.ndarray S, Y, diagonal
    cdef public Py_ssize_t count, learnt
    cdef Py_ssize_t size, memory
    cdef double* D
    cdef double[::1] weights, scratch
    cdef double[:, ::1] Z

    def __init__(self, size, memory):
        self.size, self.memory, self.Z = size, memory, None
        self.S, self.Y, self.diagonal = np.zeros((memory, size)), np.zeros((memory, size)), np.ones(size)
        self.D, self.weights, self.scratch = doubles(self.diagonal, size), np.empty(memory), np.empty(size)

    cdef inline double* pair(self, cnp.ndarray rows, Py_ssize_t k) noexcept:
        return <double*>cnp.PyArray_DATA(rows) + (self.learnt - self.count + k) % self.memory * self.size

    def learn(self, cnp.ndarray s, cnp.ndarray y, cnp.ndarray predicted, double noise, double least):
        cdef Py_ssize_t n = self.size
        cdef const double* move = doubles(s, n)
        cdef const double* change = doubles(y, n)
        cdef const double* image = doubles(predicted, n)
        cdef double* surprise = &self.scratch[0]
        cdef double expected = dot(move, image, n), curvature = dot(move, change, n)
        subtract(surprise, change, image, n)
        if not square_over(surprise, self.D, n) > noise:
            return
        if curvature < least * expected:
            scale_by(surprise, (1 - least) * expected / (expected - curvature), surprise, n)
            add_multiple(surprise, 1, image, n)
            change, curvature = surprise, dot(move, surprise, n)
        if not 0 < curvature < INFINITY:
            return
        self.learnt, self.count = self.learnt + 1, min(self.count + 1, self.memory)
        cdef double* new_s = self.pair(self.S, self.count - 1)
        cdef double* new_y = self.pair(self.Y, self.count - 1)
        scale_by(new_s, 1 / sqrt(curvature), move, n)
        scale_by(new_y, 1 / sqrt(curvature), change, n)
        cdef double size = square_over(new_y, self.D, n), bend = weighted_dot(new_s, new_s, self.D, n)
        if 0 < size * bend < INFINITY:
            update_diagonal(self.D, new_s, new_y, size, 1 / bend, n)

    def solve(self, cnp.ndarray g):
        cdef Py_ssize_t k, n = self.size
        cdef cnp.ndarray result = vector(n)
        cdef double* q = doubles(result, n)
        memcpy(q, doubles(g, n), n * sizeof(double))
        cdef Py_ssize_t last = self.count - 1
        cdef double along = dot(self.pair(self.S, last), q, n) if self.count else 0
        for k in reversed(range(self.count)):
            self.weights[k] = along
            along = add_then_dot(q, -along, self.pair(self.Y, k), self.pair(self.S, max(k - 1, 0)), n)
        divide(q, q, self.D, n)
        along = dot(self.pair(self.Y, 0), q, n) if self.count else 0
        for k in range(self.count):
            along = add_then_dot(
                q, self.weights[k] - along, self.pair(self.S, k), self.pair(self.Y, min(k + 1, last)), n
            )
        return result

    cdef void times(self, Py_ssize_t count, const double* v, double* out) noexcept:
        cdef Py_ssize_t k, n = self.size
        cdef double* y
        product(out, self.D, v, n)
        for k in range(count):
            y = self.pair(self.Y, k)
            add_multiples(out, dot(y, v, n), y, -dot(&self.Z[k, 0], v, n), &self.Z[k, 0], n)

    cdef int unroll(self) except -1:
        cdef Py_ssize_t k, n = self.size
        cdef double pivot
        cdef double* s
        if self.Z is None:
            self.Z = np.zeros((self.memory, n))
        for k in range(self.count):
            s = self.pair(self.S, k)
            self.times(k, s, &self.scratch[0])
            pivot = dot(s, &self.scratch[0], n)
            if pivot > LEAST_SHARE * weighted_dot(s, s, self.D, n):
                scale_by(&self.Z[k, 0], 1 / sqrt(pivot), &self.scratch[0], n)
            else:
                memcpy(&self.Z[k, 0], self.pair(self.Y, k), n * sizeof(double))
        return 0

    def minimize(
        self, cnp.ndarray x, cnp.ndarray g, Proximal prox not None, cnp.ndarray steps, double tolerance, int most
    ):
        cdef Py_ssize_t k, n = self.size
        cdef double bound = 1, first = 0, last = 0, progress, beta
        if prox.size != n:
            raise ValueError("the prox belongs to a vector of another size")
        self.unroll()
        for k in range(self.count):
            bound += weighted_dot(self.pair(self.Y, k), self.pair(self.Y, k), doubles(steps, n), n)
        cdef _Envelope at = _Envelope(x, g, prox, steps, STEP_MARGIN / bound)
        cdef double* gradient = &self.scratch[0]
        for k in range(most):
            self.times(self.count, at.r, at.Br)
            divide(gradient, at.r, at.T, n)
            add_multiple(gradient, -1, at.Br, n)
            progress = dot(gradient, at.r, n)
            first = first or progress
            if not tolerance * tolerance * first < progress < INFINITY:
                break
            beta = max((progress - dot(gradient, at.last_r, n)) / last, 0) if last else 0
            last = progress
            if not at.advance(beta if progress > beta * dot(gradient, at.p, n) else 0):
                break
        cdef cnp.ndarray point = vector(n), image = vector(n)
        memcpy(doubles(point, n), at.u, n * sizeof(double))
        subtract(gradient, at.u, doubles(x, n), n)
        self.times(self.count, gradient, doubles(image, n))
        return point, image


@cython.final
cdef class _Envelope:
    cdef Py_ssize_t n
    cdef Proximal prox
    cdef double t, alpha
    cdef double[:, ::1] rows
    cdef (double*) w, q, T, p, Bp, free, u, r, Br, last_r, across

    def __init__(self, x, g, Proximal prox, steps, double t):
        self.n, self.prox, self.t, self.alpha = prox.size, prox, t, 1
        rows = np.zeros((11, self.n))
        rows[0], rows[1], rows[2] = x, g, t * steps
        self.rows = rows
        self.w, self.q, self.T, self.p, self.Bp = self.row(0), self.row(1), self.row(2), self.row(3), self.row(4)
        self.free, self.u, self.r, self.Br = self.row(5), self.row(6), self.row(7), self.row(8)
        self.last_r, self.across = self.row(9), self.row(10)
        self.look(0)

    cdef inline double* row(self, Py_ssize_t index) noexcept:
        return &self.rows[index, 0]

    cdef int advance(self, double beta) except -1:
        cdef Py_ssize_t trial, n = self.n
        scale_by(self.p, beta, self.p, n)
        scale_by(self.Bp, beta, self.Bp, n)
        add_multiple(self.p, -1, self.r, n)
        add_multiple(self.Bp, -1, self.Br, n)
        memcpy(self.last_r, self.r, n * sizeof(double))
        divide(self.across, self.p, self.T, n)
        add_multiple(self.across, -1, self.Bp, n)
        cdef double first = dot(self.across, self.r, n), at_low = first, at_high = 0, slope
        cdef double alpha = self.alpha, low = 0, high = INFINITY
        for trial in range(MOST_TRIALS):
            self.look(alpha)
            slope = dot(self.across, self.r, n)
            if fabs(slope) <= -first * (EASED if trial else EXACT):
                add_multiple(self.w, alpha, self.p, n)
                add_multiple(self.q, alpha, self.Bp, n)
                self.alpha = alpha
                return True
            if slope < 0:
                low, at_low, at_high = alpha, slope, at_high / 2
            else:
                at_low, high, at_high = at_low / (2 if high < INFINITY else 1), alpha, slope
            if high < INFINITY:
                alpha = low + (high - low) * at_low / (at_low - at_high)
            else:
                alpha /= max(1 - slope / first, 1 / MOST_EXPANSION)
        self.look(low)
        return False

    cdef int look(self, double alpha) except -1:
        step_ahead(self.free, self.w, self.q, self.p, self.Bp, self.T, alpha, self.n)
        memcpy(self.u, self.free, self.n * sizeof(double))
        self.prox._apply(self.u, self.t)
        step_residual(self.r, self.free, self.u, self.w, self.q, self.p, self.Bp, self.T, alpha, self.n)
        return 0
