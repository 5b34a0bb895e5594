cdef class Proximal:
    cdef readonly Py_ssize_t size

    cdef int _apply(self, double* v, double s) except -1
