cimport cython

from retire._kernel.gamma.fixedpoint cimport GammaSearch

@cython.final
cdef class GammaPolicy:
    cdef GammaSearch search
    cdef bint has_rule, at_jump, blended
    cdef double floor, resolution, tol, gamma_tol, share, low_share, high_share, pace, lag
    cdef Py_ssize_t max_guesses, guesses, refinements, halvings, tracked, waits
    cdef double[:, ::1] ends  # the solutions at the two ends of gamma's bracket

    cpdef void start(self, double tol, double gamma_tol) noexcept nogil
    cdef void restart(self) noexcept nogil
    cpdef double fit_tol(self) noexcept nogil
    cpdef bint is_settled(self, double gamma, double target, double rounding) noexcept nogil
    cpdef bint guesses_after(self, double length) noexcept nogil
    cpdef double guess(self, double gamma, double target, double rounding) noexcept nogil
    cdef bint tracks(self) noexcept nogil
    cdef bint waits_for(self, double gamma, double target, double rounding) noexcept nogil
    cdef double track(self, double gamma, double target) noexcept nogil
    cpdef bint refines(self, double gamma, double target, double rounding) noexcept nogil
    cpdef double refine(self, double gamma, double target, const double[::1] coef) noexcept nogil
    cpdef bint blend(
        self, double gamma, double target, double rounding, double[::1] coef) noexcept nogil
    cpdef double noise(self, double rounding) noexcept nogil
    cpdef bint has_collapsed(self, double gamma, double rounding, double spread) noexcept nogil
