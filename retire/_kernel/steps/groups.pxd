cimport cython

from retire._kernel.steps.linesearch cimport Line

cdef struct Group:
    bint is_active
    bint is_free  # of any l1 weight
    double size  # the norm of l1 * coef: its penalty
    double ratio  # at zero, the norm of pull / l1, which must not exceed 1
    double pull  # the norm of its pull
    double violation
    double stiffness  # 1 / size, or 0 if it is free or moves along its ray alone
    double first, second, third  # sums in passing

@cython.final
cdef class Groups:
    cdef const Py_ssize_t[::1] labels
    cdef Group* state
    cdef object memory
    cdef const double[::1] l1, l2, coef, pull
    cdef double[::1] slope, norms
    cdef const Py_ssize_t* which
    cdef Py_ssize_t count

    cdef inline Group* of(self, Py_ssize_t j) noexcept nogil:
        return self.state + self.labels[j]

    cdef inline bint is_on_ray(self, Py_ssize_t j) noexcept nogil:
        return self.state[self.labels[j]].stiffness == 0 and self.l1[j] > 0

    cdef inline double ray(self, Py_ssize_t j) noexcept nogil:
        """The direction in which the penalty grows linearly, at a rate of 1."""
        return self.slope[j] / self.l1[j] / self.l1[j]

    cdef void focus(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil
    cdef void measure(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil
    cdef void divide(self, const double* net, double curvature, double* out) noexcept nogil
    cdef void keep_to_rays(self, double* direction) noexcept nogil
    cdef double curvature(self, const double* u, const double* v) noexcept nogil
    cdef double bend(self, const double* move) noexcept nogil
    cdef void add_hessian(self, double[:, ::1] lower) noexcept nogil
    cdef bint turn_small(
        self, double* move, const double* last, double share, double reach) noexcept nogil
    cdef double stop_at_zeros(
        self, double* move, const double* net, bint is_cautious) noexcept nogil
    cdef void describe(self, const double* move, Line* line) noexcept nogil
