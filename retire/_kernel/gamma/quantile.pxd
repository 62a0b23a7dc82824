cdef double select_quantile(
    double* values, double* weights, Py_ssize_t n, double probability) noexcept nogil
cdef double select_ranked(double* values, Py_ssize_t n, double start) noexcept nogil
cdef double select_among(
    double* values, double* weights, Py_ssize_t n, double n_rows, double probability) noexcept nogil
