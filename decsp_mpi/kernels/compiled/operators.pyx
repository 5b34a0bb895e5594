# cython: initializedcheck=False
"""Batch operators. fallback/operators.py gives the formulas."""

cimport cython
cimport numpy as cnp
from libc.math cimport NAN, exp, isfinite
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport doubles
from .vectors cimport add_multiple, add_multiples, dot

import numpy as np

cnp.import_array()


@cython.final
cdef class Batches:
    cdef readonly Py_ssize_t width
    cdef readonly object sizes
    cdef bint dense
    cdef const double[::1] values
    cdef const int32_t[::1] indices
    cdef const int64_t[::1] indptr, starts

    def __init__(self, values, indices, indptr, width, starts):
        self.values, self.width, self.starts = values.reshape(-1), width, starts
        self.sizes = np.diff(starts)
        self.dense = indices is None
        if not self.dense:
            self.indices, self.indptr = indices, indptr

    cdef inline double row_times(self, Py_ssize_t row, const double* x) noexcept:
        if self.dense:
            return dot(&self.values[row * self.width], x, self.width)
        cdef const double* values = &self.values[0]
        cdef const int32_t* indices = &self.indices[0]
        cdef int64_t entry = self.indptr[row], stop = self.indptr[row + 1]
        cdef double even = 0, odd = 0  # Two sums, so that one addition need not wait for the last.
        while entry + 1 < stop:
            even += values[entry] * x[indices[entry]]
            odd += values[entry + 1] * x[indices[entry + 1]]
            entry += 2
        if entry < stop:
            even += values[entry] * x[indices[entry]]
        return even + odd

    cdef inline void add_row(self, Py_ssize_t row, double weight, double* out) noexcept:
        if self.dense:
            add_multiple(out, weight, &self.values[row * self.width], self.width)
            return
        cdef const double* values = &self.values[0]
        cdef const int32_t* indices = &self.indices[0]
        cdef int64_t entry
        for entry in range(self.indptr[row], self.indptr[row + 1]):
            out[indices[entry]] += weight * values[entry]


cdef class Operator:
    def __init__(self, size, batch_sizes):
        self.size, self.batches = size, len(batch_sizes)
        self._batch_sizes = np.array(batch_sizes, np.int64)

    def add(self, Py_ssize_t batch, cnp.ndarray z, double weight, cnp.ndarray out):
        if not 0 <= batch < self.batches:
            raise IndexError(f"there is no batch {batch}")
        self._add(batch, doubles(z, self.size), weight, doubles(out, self.size))

    def mean(self, cnp.ndarray z, cnp.ndarray out):
        self._mean(doubles(z, self.size), doubles(out, self.size))

    cdef int _add(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        self.samples += self._batch_sizes[batch]
        return self._accumulate(batch, z, weight, out)

    cdef int _mean(self, const double* z, double* out) except -1:
        cdef Py_ssize_t batch
        memset(out, 0, self.size * sizeof(double))
        for batch in range(self.batches):
            self._add(batch, z, 1.0 / self.batches, out)
        return 0

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        raise NotImplementedError


cdef bint all_finite(const double* values, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i
    if isfinite(dot(values, values, size)):
        return True
    for i in range(size):
        if not isfinite(values[i]):
            return False
    return True


cdef cnp.ndarray copied(const double* values, cnp.npy_intp size):
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)
    memcpy(cnp.PyArray_DATA(array), values, size * sizeof(double))
    return array


cdef class Callback(Operator):
    cdef object gradient
    cdef Py_ssize_t dim_x, dim_y

    def __init__(self, gradient, dim_x, dim_y, batch_sizes):
        super().__init__(dim_x + dim_y, batch_sizes)
        self.gradient, self.dim_x, self.dim_y = gradient, dim_x, dim_y

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t i
        if not all_finite(z, self.size):
            for i in range(self.size):
                out[i] = NAN
            return 0
        grad_x, grad_y = self.gradient(copied(z, self.dim_x), copied(z + self.dim_x, self.dim_y), batch)
        self.add_part(grad_x, weight, out, self.dim_x)
        return self.add_part(grad_y, -weight, out + self.dim_x, self.dim_y)

    cdef int add_part(self, part, double weight, double* out, Py_ssize_t size) except -1:
        cdef cnp.ndarray array = cnp.PyArray_FROM_OTF(part, cnp.NPY_FLOAT64, cnp.NPY_ARRAY_IN_ARRAY)
        if cnp.PyArray_SIZE(array) != size:
            raise ValueError("the gradient's shape has changed since its first call")
        cdef const double* values = <const double*>cnp.PyArray_DATA(array)
        self.failed |= not all_finite(values, size)
        add_multiple(out, weight, values, size)
        return 0


cdef class Logistic(Operator):
    cdef Batches data
    cdef const double[::1] labels
    cdef double k, lam, beta

    def __init__(self, Batches data not None, labels, k, lam, beta):
        super().__init__(2 * data.width, data.sizes)
        self.data, self.labels, self.k, self.lam, self.beta = data, labels, k, lam, beta

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t row, d = self.data.width
        cdef const double* y = z + d
        cdef double b, c, C = 0, shift = dot(z, y, d)
        for row in range(self.data.starts[batch], self.data.starts[batch + 1]):
            b = self.labels[row]
            c = -weight * self.k * b / (1 + exp(b * (self.data.row_times(row, z) + shift)))
            self.data.add_row(row, c, out)
            C += c
        add_multiples(out, C, y, weight * self.lam, z, d)
        add_multiples(out + d, -C, z, weight * self.beta, y, d)
        return 0


cdef class Auc(Operator):
    cdef Batches data
    cdef const double[::1] labels
    cdef double k, lam, q

    def __init__(self, Batches data not None, labels, k, lam, q):
        super().__init__(data.width + 3, data.sizes)
        self.data, self.labels, self.k, self.lam, self.q = data, labels, k, lam, q

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t row, target, d = self.data.width
        cdef double b, c, score, gap, q = self.q, k = weight * self.k, y = z[d + 2]
        for row in range(self.data.starts[batch], self.data.starts[batch + 1]):
            b = self.labels[row]
            c = 2 * k * (1 - q if b > 0 else q)
            target = d if b > 0 else d + 1
            score = self.data.row_times(row, z)
            gap = c * (score - z[target])
            self.data.add_row(row, gap - c * b * (1 + y), out)
            out[target] -= gap
            out[d + 2] += c * b * score + 2 * q * (1 - q) * k * y
        add_multiple(out, weight * self.lam, z, d)
        return 0


cdef class Affine(Operator):
    cdef Batches matrices
    cdef const double[:, ::1] offsets

    def __init__(self, Batches matrices not None, offsets):
        super().__init__(matrices.width, np.ones(len(offsets), np.int64))
        self.matrices, self.offsets = matrices, offsets

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t i, first = self.matrices.starts[batch]
        for i in range(self.size):
            out[i] += weight * (self.matrices.row_times(first + i, z) + self.offsets[batch, i])
        return 0
