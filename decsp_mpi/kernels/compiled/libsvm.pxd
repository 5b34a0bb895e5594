cdef const char* read_number(const char* start, char mark, double* number) except NULL
cdef Py_ssize_t occurrences(const char* text, Py_ssize_t size, char wanted) noexcept
