# cython: initializedcheck=False
"""Unbiased estimates of a node's operator. fallback/oracles.py gives the formulas."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memcpy, memmove, memset
from numpy.random cimport bitgen_t

from .arrays cimport doubles
from .operators cimport Operator

import numpy as np

cnp.import_array()


cdef class Oracle:
    def __init__(self, size):
        self.size, self.G = size, np.zeros(size)

    def draw(self, cnp.ndarray z):
        self._draw(doubles(z, self.size))
        return self.G

    cdef double* _draw(self, const double* z) except NULL:
        raise NotImplementedError


cdef class Whole(Oracle):
    cdef Operator operator

    def __init__(self, Operator operator not None):
        super().__init__(operator.size)
        self.operator = operator

    cdef double* _draw(self, const double* z) except NULL:
        self.operator._mean(z, <double*>cnp.PyArray_DATA(self.G))
        return <double*>cnp.PyArray_DATA(self.G)


cdef class Sampled(Oracle):
    def __init__(self, Operator operator not None, chances, rng):
        if len(chances) != operator.batches:
            raise ValueError("one probability is needed for each batch")
        super().__init__(operator.size)
        self.operator, self.rng = operator, rng
        self.bits = <bitgen_t*>PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")
        self.thresholds = np.cumsum(chances)
        self.weights = 1 / (operator.batches * chances)

    cdef Py_ssize_t pick(self) noexcept:
        cdef double u = self.bits.next_double(self.bits.state)
        cdef Py_ssize_t middle, low = 0, high = self.operator.batches - 1
        while low < high:
            middle = (low + high) // 2
            if self.thresholds[middle] <= u:
                low = middle + 1
            else:
                high = middle
        return low

    cdef double* _draw(self, const double* z) except NULL:
        cdef Py_ssize_t batch = self.pick()
        cdef double* G = <double*>cnp.PyArray_DATA(self.G)
        memset(G, 0, self.operator.size * sizeof(double))
        self.operator._add(batch, z, self.weights[batch], G)
        return G


cdef class VarianceReduced(Sampled):
    cdef readonly cnp.ndarray w, Fw
    cdef double p

    def __init__(self, operator, chances, rng, p):
        super().__init__(operator, chances, rng)
        self.w, self.Fw, self.p = np.zeros(operator.size), np.zeros(operator.size), p

    def refer_to(self, cnp.ndarray z):
        self._refer_to(doubles(z, self.operator.size))

    cdef int _refer_to(self, const double* z) except -1:
        memmove(cnp.PyArray_DATA(self.w), z, self.operator.size * sizeof(double))
        return self.operator._mean(z, <double*>cnp.PyArray_DATA(self.Fw))

    cdef double* _draw(self, const double* z) except NULL:
        cdef Py_ssize_t batch = self.pick()
        cdef double* G = <double*>cnp.PyArray_DATA(self.G)
        memcpy(G, cnp.PyArray_DATA(self.Fw), self.operator.size * sizeof(double))
        self.operator._add(batch, z, self.weights[batch], G)
        self.operator._add(batch, <double*>cnp.PyArray_DATA(self.w), -self.weights[batch], G)
        if self.bits.next_double(self.bits.state) < self.p:
            self._refer_to(z)
        return G
