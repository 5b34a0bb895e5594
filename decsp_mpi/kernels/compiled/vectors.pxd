cdef extern from "vectors.h" nogil:
    double dot(const double* a, const double* b, Py_ssize_t n)
    void add_multiple(double* out, double a, const double* u, Py_ssize_t n)
    void add_multiples(double* out, double a, const double* u, double b, const double* v, Py_ssize_t n)
    void forward(double* z, double s, const double* G, const double* D, Py_ssize_t n)
    void extrapolate(double* out, const double* G, double* last, Py_ssize_t n)
    void subtract(double* out, const double* a, const double* b, Py_ssize_t n)
    void product(double* out, const double* a, const double* b, Py_ssize_t n)
    void place(double* out, const double* origin, const double* scale, const double* u, Py_ssize_t n)
    void consensus_update(
        double* z, double* D, double* H, double* E, const double* q, const double* u,
        double alpha, double pull, double dual_step, Py_ssize_t n,
    )
