cimport cython

cdef struct Spread:
    double center
    double deviation

@cython.final
cdef class GammaRule:
    cdef readonly double floor
    cdef bint raised
    cdef double tau, factor, tied_scale
    cdef Spread asymmetric, symmetric  # as last evaluated, like `upper`
    cdef double upper
    cdef bint weighted, has_tie
    cdef const double[::1] weights, untied_weights
    cdef const Py_ssize_t[::1] untied
    cdef double[::1] values, widths

    cdef double quantile_of(
        self, const double* weights, Py_ssize_t n, double level, double last, double scale
    ) noexcept nogil
    cdef double mad(self, const double* resid, double tau, Spread* last) noexcept nogil
    cdef double upper_residual(self, const double* resid) noexcept nogil
    cdef double evaluate(self, const double* resid) noexcept nogil
