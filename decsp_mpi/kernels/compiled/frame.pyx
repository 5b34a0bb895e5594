# cython: initializedcheck=False
"""Running the round in other coordinates. fallback/frame.py gives the formulas."""

cimport cython
cimport numpy as cnp
from libc.string cimport memcmp, memcpy, memset

from .arrays cimport doubles
from .oracles cimport Oracle
from .proximal cimport Proximal
from .vectors cimport add_multiple, dot, place, product

import numpy as np

cnp.import_array()


@cython.final
cdef class Chart(Proximal):
    cdef double[::1] z
    cdef double[:, ::1] work
    cdef const double[::1] origin, scale, gains, inverse_gains
    cdef const double[:, ::1] basis, inverse
    cdef bint dense, diagonal
    cdef Proximal prox

    def __init__(self, origin, z):
        if (size := len(z)) != len(origin):
            raise ValueError("the origin belongs to a vector of another size")
        super().__init__(size)
        self.origin, self.z = origin, z
        self.work = np.zeros((3, size + 1))
        self.set_metric(np.ones(size), np.zeros((0, size)), np.zeros(0), np.zeros((0, size)), Proximal(size))

    def set_metric(self, scale, basis, gains, inverse, Proximal prox not None):
        rows = self.size if len(inverse) else len(gains)
        shapes = scale.shape, basis.shape, inverse.shape, prox.size
        if shapes != ((self.size,), (rows, self.size), (rows if len(inverse) else 0, self.size), self.size):
            raise ValueError("the metric belongs to a vector of another size")
        self.scale, self.basis, self.gains, self.inverse, self.prox = scale, basis, gains, inverse, prox
        self.inverse_gains = -gains / (1 + gains)
        self.dense, self.diagonal = len(inverse) > 0, rows == 0

    def pull(self, cnp.ndarray G, cnp.ndarray out):
        self._pull(doubles(G, self.size), doubles(out, self.size))

    cdef const double* mixed(self, const double* v, bint inverted, double* out) noexcept:
        """K v or its inverse's, in `out` unless K is the identity."""
        cdef Py_ssize_t i, n = self.size
        if self.diagonal:
            return v
        if self.dense:
            for i in range(n):
                out[i] = dot(&self.inverse[i, 0] if inverted else &self.basis[i, 0], v, n)
            return out
        memcpy(out, v, n * sizeof(double))
        for i in range(self.gains.shape[0]):
            add_multiple(
                out, (self.inverse_gains[i] if inverted else self.gains[i]) * dot(&self.basis[i, 0], v, n),
                &self.basis[i, 0], n,
            )
        return out

    cdef int _apply(self, double* v, double s) except -1:
        cdef Py_ssize_t i, n = self.size
        cdef double* z
        cdef double* free = &self.work[0, 0]
        if n == 0:
            return 0
        z = &self.z[0]
        place(free, &self.origin[0], &self.scale[0], self.mixed(v, False, &self.work[1, 0]), n)
        memcpy(z, free, n * sizeof(double))
        self.prox._apply(z, s)
        if memcmp(z, free, n * sizeof(double)):
            for i in range(n):
                free[i] = (z[i] - free[i]) / self.scale[i]
            add_multiple(v, 1, self.mixed(free, True, &self.work[1, 0]), n)
        return 0

    cdef void _pull(self, const double* G, double* out) noexcept:
        cdef Py_ssize_t i, n = self.size
        cdef double* scaled = out if self.diagonal else &self.work[2, 0]
        if n == 0:
            return
        product(scaled, &self.scale[0], G, n)
        if not self.dense:
            self.mixed(scaled, False, out)
            return
        memset(out, 0, n * sizeof(double))
        for i in range(n):
            add_multiple(out, scaled[i], &self.basis[i, 0], n)


@cython.final
cdef class Framed(Oracle):
    cdef Oracle oracle
    cdef double[::1] point
    cdef Chart x, y

    def __init__(self, Oracle oracle not None, point, Chart x not None, Chart y not None):
        if len(point) != oracle.size or x.size + y.size > oracle.size:
            raise ValueError("the oracle belongs to a problem of another size")
        super().__init__(x.size + y.size)
        self.oracle, self.point, self.x, self.y = oracle, point, x, y

    cdef double* _draw(self, const double* u) except NULL:
        cdef const double* G = self.oracle._draw(&self.point[0])
        cdef double* out = <double*>cnp.PyArray_DATA(self.G)
        self.x._pull(G, out)
        self.y._pull(G + self.x.size, out + self.x.size)
        return out
