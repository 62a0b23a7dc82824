cimport cython
from libc.math cimport copysign, fabs

from retire._kernel.columns cimport Columns
from retire._kernel.loss cimport Loss

@cython.final
cdef class Iterate:
    cdef Columns columns
    cdef Py_ssize_t n, p
    cdef Loss loss
    cdef const double[::1] response, weights
    cdef double[::1] l1, l2
    cdef double[::1] coef, resid, score, pull
    cdef double score_rms
    cdef Py_ssize_t[::1] working
    cdef Py_ssize_t n_working
    cdef double[::1] move, change, scratch

    cdef void reset_resid(self) noexcept nogil
    cdef void update_score(self) noexcept nogil
    cdef void weighted_curvature(self, double* out) noexcept nogil
    cdef double advance(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* change) noexcept nogil

    cdef inline double side(self, Py_ssize_t j) noexcept nogil:
        """The sign that coefficient j has, or would take on leaving zero."""
        return copysign(1, self.coef[j] if self.coef[j] != 0 else self.pull[j])

    cdef inline double net_pull(self, Py_ssize_t j) noexcept nogil:
        """Minus the objective's derivative in coefficient j, on that side of zero."""
        return self.pull[j] - self.l2[j] * self.coef[j] - self.l1[j] * self.side(j)

    cdef inline double violation(self, Py_ssize_t j) noexcept nogil:
        """The distance from column j's optimality condition; negative if it holds with room."""
        if self.coef[j] == 0:
            return fabs(self.pull[j]) - self.l1[j]
        return fabs(self.net_pull(j))
