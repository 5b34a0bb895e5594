from libc.stdint cimport int64_t


cdef class Operator:
    cdef readonly Py_ssize_t size, batches
    cdef public int64_t samples
    cdef public object failed_at
    cdef const int64_t[::1] _batch_sizes

    cdef int _add(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1
    cdef int _mean(self, const double* z, double* out) except -1
    cdef int _accumulate(self, Py_ssize_t batch, const double* z, double weight, double* out) except -1
