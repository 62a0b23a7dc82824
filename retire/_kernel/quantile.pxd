cdef double select_quantile(
    double* values, double* weights, Py_ssize_t n, double level) noexcept nogil
cdef double select_within(
    double* values, Py_ssize_t n, double level, double low, double high) noexcept nogil
