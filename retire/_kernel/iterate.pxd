from retire._kernel.columns cimport Columns
from retire._kernel.loss cimport Loss

cdef class Iterate:
    cdef Columns columns
    cdef Py_ssize_t n, p
    cdef Loss loss
    cdef const double[::1] response, weights, l1, l2
    cdef double[::1] coef, resid, score, pull
    cdef double score_rms
    cdef Py_ssize_t[::1] working
    cdef Py_ssize_t n_working
    cdef double[::1] move, change, scratch

    cdef void reset_resid(self) noexcept nogil
    cdef void update_score(self) noexcept nogil
    cdef void weighted_curvature(self, double* out) noexcept nogil
    cdef double side(self, Py_ssize_t j) noexcept nogil
    cdef double net_pull(self, Py_ssize_t j) noexcept nogil
    cdef double violation(self, Py_ssize_t j) noexcept nogil
    cdef double advance(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* change) noexcept nogil
