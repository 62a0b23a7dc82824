cimport cython
from libc.math cimport copysign, fabs

from retire._kernel.columns.base cimport Columns
from retire._kernel.steps.groups cimport Groups
from retire._kernel.loss cimport Loss

@cython.final
cdef class Iterate:
    cdef Columns columns
    cdef Groups groups
    cdef Py_ssize_t n, p
    cdef Loss loss
    cdef const double[::1] response, weights
    cdef double[::1] l1, l2
    cdef double[::1] coef, resid, score, pull
    cdef double score_rms
    cdef Py_ssize_t[::1] working, every
    cdef Py_ssize_t n_working
    cdef double[::1] move, change, scratch

    cdef void reset_resid(self) noexcept nogil
    cdef void update_score(self) noexcept nogil
    cdef void update_pulls(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil
    cdef void update_groups(self) noexcept nogil
    cdef void weighted_curvature(self, double* out) noexcept nogil
    cdef double advance(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* change) noexcept nogil

    cdef inline double side(self, Py_ssize_t j) noexcept nogil:
        """The sign that coefficient j has, or would take on leaving zero."""
        return copysign(1, self.coef[j] if self.coef[j] != 0 else self.pull[j])

    cdef inline bint is_active(self, Py_ssize_t j) noexcept nogil:
        return self.coef[j] != 0 if self.groups is None else self.groups.of(j).is_active

    cdef inline bint has_room(self, Py_ssize_t j) noexcept nogil:
        """Whether coefficient j is active, and the objective smooth all around it."""
        return self.is_active(j) and (self.groups is None or not self.groups.is_on_ray(j))

    cdef inline double slope(self, Py_ssize_t j) noexcept nogil:
        """The derivative of the l1 part, on that side of zero."""
        return self.l1[j] * self.side(j) if self.groups is None else self.groups.slope[j]

    cdef inline double net_pull(self, Py_ssize_t j) noexcept nogil:
        """Minus the objective's derivative in coefficient j."""
        return self.pull[j] - self.l2[j] * self.coef[j] - self.slope(j)

    cdef inline double excess(self, Py_ssize_t j, double share) noexcept nogil:
        """By how much the pull on a zero coefficient or group exceeds this share of its bound."""
        if self.groups is None:
            return fabs(self.pull[j]) - share * self.l1[j]
        return self.groups.of(j).pull - share * (self.groups.of(j).pull - self.violation(j))

    cdef inline double violation(self, Py_ssize_t j) noexcept nogil:
        """The distance from column j's optimality condition; negative if it holds with room."""
        if self.groups is not None:
            return self.groups.of(j).violation
        if self.coef[j] == 0:
            return fabs(self.pull[j]) - self.l1[j]
        return fabs(self.net_pull(j))
