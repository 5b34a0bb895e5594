# cython: initializedcheck=False
"""Batch operators. fallback/operators.py gives the formulas."""

cimport cython
cimport numpy as cnp
from libc.math cimport NAN, copysign, exp, fabs, isfinite
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport doubles
from .vectors cimport add_multiple, add_multiples, dot

import numpy as np

from decsp_mpi.kernels.gram import dense_gram
from decsp_mpi.kernels.tensors import as_array

cnp.import_array()

cdef extern from "dense_rows.h":
    enum: ROWS
    void dense_times(double* scores, const double* A, const double* x, Py_ssize_t rows, Py_ssize_t n)
    void add_moments(double* first, double* second, double weight, const double* a, Py_ssize_t n)
    void add_dense_rows(double* out, const double* A, const double* c, Py_ssize_t rows, Py_ssize_t n)

cdef extern from "sparse_rows.h":
    void sparse_times(double*, const double*, const int32_t*, const int64_t*, const double* x, Py_ssize_t rows)
    void add_sparse_rows(double*, const double*, const int32_t*, const int64_t*, const double* c, Py_ssize_t rows)

cdef extern from "whole_pass.h":
    void quad_times(double* scores, const double* A, const double* x, Py_ssize_t rows, Py_ssize_t n)
    void add_quad_columns(double* out, const double* A, const double* c, Py_ssize_t rows, Py_ssize_t n)
    void logistic_slopes(double* c, const double* b, double shift, double k, Py_ssize_t n)
    double logistic_sum(const double* scores, const double* b, double shift, Py_ssize_t n)

# A gradient takes its rows in tiles: first all their scores, then their slopes, then their sum.
# No step of a tile waits for another row, and its rows stay in the cache.
cdef enum:
    TILE_ROWS = 32
    TILE_ENTRIES = 16384


@cython.final
cdef class Batches:
    cdef readonly Py_ssize_t width
    cdef readonly object sizes
    cdef bint dense
    cdef Py_ssize_t tile
    cdef const double[::1] values
    cdef const int32_t[::1] indices
    cdef const int64_t[::1] indptr, starts

    def __init__(self, values, indices, indptr, width, starts):
        self.values, self.width, self.starts = values.reshape(-1), width, starts
        self.sizes = starts[1:] - starts[: len(starts) - 1]
        self.dense = indices is None
        if not self.dense:
            self.indices, self.indptr = indices, indptr
        cdef Py_ssize_t row_length = len(self.values) // max(self.starts[len(starts) - 1], 1)
        self.tile = TILE_ROWS if row_length * TILE_ROWS <= TILE_ENTRIES else ROWS

    def times(self, cnp.ndarray x):
        cdef const double* entries = doubles(x, self.width)
        cdef double[::1] scores = np.empty(self.starts[self.starts.shape[0] - 1])
        self.rows_times(0, scores.shape[0], entries, &scores[0])
        return np.asarray(scores)

    def moments(self, cnp.ndarray weights):
        cdef Py_ssize_t row, entry, rows = self.starts[self.starts.shape[0] - 1]
        cdef const double* weight = doubles(weights, rows)
        cdef double[:, ::1] sums = np.zeros((2, self.width))
        cdef double term
        for row in range(rows):
            if self.dense:
                add_moments(&sums[0, 0], &sums[1, 0], weight[row], &self.values[row * self.width], self.width)
                continue
            for entry in range(self.indptr[row], self.indptr[row + 1]):
                term = weight[row] * self.values[entry]
                sums[0, self.indices[entry]] += term
                sums[1, self.indices[entry]] += term * self.values[entry]
        return np.asarray(sums)

    def gram(self, cnp.ndarray weights):
        cdef Py_ssize_t row, entry, other, first, rows = self.starts[self.starts.shape[0] - 1]
        cdef const double* weight = doubles(weights, rows)
        if self.dense:
            return dense_gram(np.asarray(self.values).reshape(rows, self.width), weights)
        cdef double[:, ::1] lower = np.zeros((self.width, self.width))
        cdef const double* values = &self.values[0]
        cdef const int32_t* indices = &self.indices[0]
        cdef double* target
        cdef double term
        for row in range(rows):
            first = self.indptr[row]
            for entry in range(first, self.indptr[row + 1]):
                term, target = weight[row] * values[entry], &lower[indices[entry], 0]
                for other in range(first, entry + 1):
                    target[indices[other]] += term * values[other]
        half = np.asarray(lower)
        return half + np.tril(half, -1).T

    cdef void rows_times(self, Py_ssize_t first, Py_ssize_t count, const double* x, double* scores) noexcept:
        if self.dense:
            dense_times(scores, &self.values[first * self.width], x, count, self.width)
        else:
            sparse_times(scores, &self.values[0], &self.indices[0], &self.indptr[first], x, count)

    cdef void add_rows(self, Py_ssize_t first, Py_ssize_t count, const double* weights, double* out) noexcept:
        if self.dense:
            add_dense_rows(out, &self.values[first * self.width], weights, count, self.width)
        else:
            add_sparse_rows(out, &self.values[0], &self.indices[0], &self.indptr[first], weights, count)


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


cdef class UserGradient(Operator):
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
        cdef bint finite = self.add_part(grad_x, weight, out, self.dim_x)
        finite &= self.add_part(grad_y, -weight, out + self.dim_x, self.dim_y)
        if not finite and self.failed_at is None:
            self.failed_at = copied(z, self.size)
        return 0

    cdef int add_part(self, part, double weight, double* out, Py_ssize_t size) except -1:
        if not cnp.PyArray_Check(part):
            part = as_array(part)
        cdef cnp.ndarray array = cnp.PyArray_FROM_OTF(part, cnp.NPY_FLOAT64, cnp.NPY_ARRAY_IN_ARRAY)
        if cnp.PyArray_SIZE(array) != size:
            raise ValueError("the gradient's shape has changed since its first call")
        cdef const double* values = <const double*>cnp.PyArray_DATA(array)
        add_multiple(out, weight, values, size)
        return all_finite(values, size)


cdef class Logistic(Operator):
    cdef Batches data
    cdef const double[::1] labels
    cdef double k, lam, beta

    def __init__(self, Batches data not None, labels, k, lam, beta):
        super().__init__(2 * data.width, data.sizes)
        self.data, self.labels, self.k, self.lam, self.beta = data, labels, k, lam, beta

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t i, count, d = self.data.width
        cdef Py_ssize_t first = self.data.starts[batch], stop = self.data.starts[batch + 1]
        cdef const double* y = z + d
        cdef const double* b
        cdef double c[TILE_ROWS]
        cdef double C = 0, shift = dot(z, y, d), k = -weight * self.k
        while first < stop:
            count, b = min(self.data.tile, stop - first), &self.labels[first]
            self.data.rows_times(first, count, z, c)
            for i in range(count):
                c[i] = exp(copysign(1, b[i]) * (c[i] + shift))
            for i in range(count):
                c[i] = k * b[i] / (1 + c[i])
                C += c[i]
            self.data.add_rows(first, count, c, out)
            first += count
        add_multiples(out, C, y, weight * self.lam, z, d)
        add_multiples(out + d, -C, z, weight * self.beta, y, d)
        return 0


cdef class WholeLogistic(Logistic):
    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Batches data = self.data
        cdef Py_ssize_t count, d = data.width, first = data.starts[batch], stop = data.starts[batch + 1]
        cdef const double* y = z + d
        cdef double c[TILE_ROWS]
        cdef double totals[TILE_ROWS]
        cdef double C = 0, shift = dot(z, y, d)
        memset(totals, 0, sizeof(totals))
        while first < stop:
            count = min(data.tile, stop - first)
            if data.dense:
                quad_times(c, &data.values[first * d], z, count, d)
            else:
                data.rows_times(first, count, z, c)
            logistic_slopes(c, &self.labels[first], shift, -weight * self.k, count)
            add_multiple(totals, 1, c, count)
            if data.dense:
                add_quad_columns(out, &data.values[first * d], c, count, d)
            else:
                data.add_rows(first, count, c, out)
            first += count
        for count in range(TILE_ROWS):
            C += totals[count]
        add_multiples(out, C, y, weight * self.lam, z, d)
        add_multiples(out + d, -C, z, weight * self.beta, y, d)
        return 0


def logistic_loss(cnp.ndarray scores, cnp.ndarray labels, double shift):
    cdef Py_ssize_t rows = len(labels)
    return logistic_sum(doubles(scores, rows), doubles(labels, rows), shift, rows)


cdef class Auc(Operator):
    cdef Batches data
    cdef const double[::1] labels
    cdef double k, lam, q

    def __init__(self, Batches data not None, labels, k, lam, q):
        super().__init__(data.width + 3, data.sizes)
        self.data, self.labels, self.k, self.lam, self.q = data, labels, k, lam, q

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t i, count, target, d = self.data.width
        cdef Py_ssize_t first = self.data.starts[batch], stop = self.data.starts[batch + 1]
        cdef double scores[TILE_ROWS]
        cdef double slopes[TILE_ROWS]
        cdef double b, c, gap, k, q = self.q, y = z[d + 2]
        while first < stop:
            count = min(self.data.tile, stop - first)
            self.data.rows_times(first, count, z, scores)
            for i in range(count):
                b, k = copysign(1, self.labels[first + i]), weight * self.k * fabs(self.labels[first + i])
                c = 2 * k * (1 - q if b > 0 else q)
                target = d if b > 0 else d + 1
                gap = c * (scores[i] - z[target])
                slopes[i] = gap - c * b * (1 + y)
                out[target] -= gap
                out[d + 2] += c * b * scores[i] + 2 * q * (1 - q) * k * y
            self.data.add_rows(first, count, slopes, out)
            first += count
        add_multiple(out, weight * self.lam, z, d)
        return 0


cdef class Affine(Operator):
    cdef Batches matrices
    cdef const double[:, ::1] offsets
    cdef double[::1] image

    def __init__(self, Batches matrices not None, offsets):
        super().__init__(matrices.width, np.ones(len(offsets), np.int64))
        self.matrices, self.offsets, self.image = matrices, offsets, np.empty(matrices.width)

    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1:
        cdef Py_ssize_t i, first = self.matrices.starts[batch]
        self.matrices.rows_times(first, self.size, z, &self.image[0])
        for i in range(self.size):
            out[i] += weight * (self.image[i] + self.offsets[batch, i])
        return 0
