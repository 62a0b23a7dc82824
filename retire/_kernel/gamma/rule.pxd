cimport cython

# A quantile as last found, and how far from there to look first.
cdef struct Quantile:
    double value
    double reach

cdef struct Spread:
    Quantile center
    Quantile deviation

# The values abs(tau - (r < 0)) * r, or if folded their distances from `center`.
cdef struct Source:
    const double* resid
    Py_ssize_t n
    double n_rows  # that they stand for
    double tau
    bint is_folded
    double center

@cython.final
cdef class GammaRule:
    cdef readonly double floor
    cdef bint raised
    cdef double tau, factor, tied_scale, n_rows, n_untied
    cdef Spread asymmetric, symmetric
    cdef Quantile upper
    cdef bint weighted, has_tie
    cdef const double[::1] weights, untied_weights
    cdef const Py_ssize_t[::1] untied
    cdef double[::1] values, widths, gathered

    cdef double quantile_of(
        self, Source source, const double* weights, double probability, Quantile* last, double scale
    ) noexcept nogil
    cdef bint search(self, Source source, double probability, Quantile* last) noexcept nogil
    cdef double mad(self, const double* resid, double tau, Spread* last) noexcept nogil
    cdef double upper_residual(self, const double* resid) noexcept nogil
    cdef double evaluate(self, const double* resid) noexcept nogil
