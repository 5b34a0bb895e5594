# Raw pointers from NumPy arrays. A typed memoryview costs more per call than a whole small kernel.

cimport numpy as cnp


cdef inline void* _checked(cnp.ndarray array, int kind, Py_ssize_t size) except NULL:
    if array is None or cnp.PyArray_TYPE(array) != kind or not cnp.PyArray_ISCARRAY_RO(array):
        raise TypeError("a kernel needs a contiguous array of its own element type")
    if (cnp.PyArray_DIM(array, 0) if cnp.PyArray_NDIM(array) == 1 else cnp.PyArray_SIZE(array)) != size:
        raise ValueError(f"a kernel needs {size} entries, not {cnp.PyArray_SIZE(array)}")
    return cnp.PyArray_DATA(array)


cdef inline double* doubles(cnp.ndarray array, Py_ssize_t size) except NULL:
    return <double*>_checked(array, cnp.NPY_FLOAT64, size)


cdef inline unsigned char* octets(cnp.ndarray array, Py_ssize_t size) except NULL:
    return <unsigned char*>_checked(array, cnp.NPY_UINT8, size)
