from retire._kernel.loss cimport Loss

cdef enum:
    MAX_LENGTH = 1000000000

# phi(t) = sum(weights * L(resid - t * change)) + linear * t + quadratic * t^2 / 2
#        + sum(sqrt(a + 2 b t + c t^2) for a, b, c in norms)
cdef struct Line:
    Loss loss
    Py_ssize_t n
    const double* resid
    const double* change
    const double* weights
    double linear
    double quadratic
    double limit  # the largest t allowed, at least 1
    double* scratch  # n values
    Py_ssize_t n_norms
    const double* norms

cdef double search_line(Line* line) noexcept nogil
