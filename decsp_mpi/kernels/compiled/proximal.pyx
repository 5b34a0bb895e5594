# cython: initializedcheck=False
"""Proximal steps, in place. fallback/proximal.py gives the formulas."""

cimport numpy as cnp
from libc.math cimport INFINITY, sqrt

from .arrays cimport doubles
from .vectors cimport dot

import numpy as np

cnp.import_array()

cdef int NEWTON_STEPS = 100


cdef class Proximal:
    def __init__(self, size):
        self.size = size

    def apply(self, cnp.ndarray v, double s):
        self._apply(doubles(v, self.size), s)

    cdef int _apply(self, double* v, double s) except -1:
        return 0


cdef inline double clip(double value, double low, double high) noexcept:
    return low if value < low else high if value > high else value  # Unlike fmin and fmax, it keeps NaN.


cdef class Shrink(Proximal):
    cdef double l1, l2, radius
    cdef bint boxed
    cdef const double[::1] lower, upper

    def __init__(self, size, l1, l2, lower, upper, radius):
        super().__init__(size)
        self.l1, self.l2, self.radius = l1, l2, radius
        self.boxed = lower is not None
        if self.boxed:
            self.lower, self.upper = lower, upper

    cdef int _apply(self, double* v, double s) except -1:
        cdef Py_ssize_t i
        cdef double norm, factor, threshold = s * self.l1, divisor = 1 + s * self.l2
        if self.l1 or self.l2:
            for i in range(self.size):
                v[i] = (v[i] - clip(v[i], -threshold, threshold)) / divisor
        if self.boxed:
            for i in range(self.size):
                v[i] = clip(v[i], self.lower[i], self.upper[i])
        if self.radius < INFINITY:
            norm = sqrt(dot(v, v, self.size))
            if norm > self.radius:
                factor = self.radius / norm
                for i in range(self.size):
                    v[i] *= factor
        return 0


cdef class MetricShrink(Shrink):
    cdef const double[::1] squares
    cdef object onto_ball

    def __init__(self, size, l1, l2, lower, upper, radius, squares, onto_ball):
        if len(squares) != size:
            raise ValueError("the metric belongs to a vector of another size")
        super().__init__(size, l1, l2, lower, upper, radius)
        self.squares, self.onto_ball = squares, onto_ball

    cdef int _apply(self, double* v, double s) except -1:
        cdef Py_ssize_t i
        cdef cnp.npy_intp size = self.size
        cdef double step
        if self.l1 or self.l2:
            for i in range(size):
                step = s * self.squares[i]
                v[i] = (v[i] - clip(v[i], -step * self.l1, step * self.l1)) / (1 + step * self.l2)
        if self.boxed:
            for i in range(size):
                v[i] = clip(v[i], self.lower[i], self.upper[i])
        if self.radius < INFINITY and sqrt(dot(v, v, size)) > self.radius:
            if self.onto_ball is None:
                return self.shorten(v, s * self.l2)
            view = cnp.PyArray_SimpleNewFromData(1, &size, cnp.NPY_FLOAT64, v)
            view[:] = self.onto_ball(view.copy(), self.radius)
        return 0

    cdef int shorten(self, double* v, double ridge) noexcept:
        cdef Py_ssize_t i, _
        cdef double lam = 0, square, bend, norm, share, u
        for _ in range(NEWTON_STEPS if self.radius else 0):
            square = bend = 0
            for i in range(self.size):
                share = 1 / (1 + (ridge + lam) * self.squares[i])
                u = v[i] * (1 + ridge * self.squares[i]) * share
                square += u * u
                bend += u * u * self.squares[i] * share
            norm = sqrt(square)
            if not self.radius * (1 + 1e-14) < norm < INFINITY:
                break
            lam += (norm / self.radius - 1) * square / bend
        for i in range(self.size):
            v[i] *= (1 + ridge * self.squares[i]) / (1 + (ridge + lam) * self.squares[i])
        share = self.radius / max(sqrt(dot(v, v, self.size)), self.radius, 1e-300)
        for i in range(self.size):
            v[i] *= share
        return 0


cdef class UserProx(Proximal):
    cdef object prox

    def __init__(self, size, prox):
        super().__init__(size)
        self.prox = prox

    cdef int _apply(self, double* v, double s) except -1:
        cdef cnp.npy_intp size = self.size
        view = cnp.PyArray_SimpleNewFromData(1, &size, cnp.NPY_FLOAT64, v)
        if np.isfinite(view).all():
            view[:] = self.prox(view.copy(), s)
        return 0
