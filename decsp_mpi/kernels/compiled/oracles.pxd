cimport numpy as cnp
from numpy.random cimport bitgen_t

from .operators cimport Operator


cdef class Oracle:
    cdef readonly cnp.ndarray G
    cdef Py_ssize_t size

    cdef double* _draw(self, const double* z) except NULL


cdef class Sampled(Oracle):
    cdef Operator operator
    cdef object rng
    cdef bitgen_t* bits
    cdef const double[::1] thresholds, weights

    cdef Py_ssize_t pick(self) noexcept
