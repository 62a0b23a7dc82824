"""A factor of the Hessian for conjugate steps, made once their cost has added up to its own.

Small problems so get a Newton step each time, large and easy ones never pay for a factor, and large
and hard ones wait only a few times as long as they had to. It may be stale, which affects only speed.
"""

from libc.string cimport memset

import numpy as np

cdef double DAMPING = 1e-10, DAMPING_GROWTH = 100  # as in the active set's Hessian
cdef double FIRST_DAMPING = 1e-5, STIFFENING = 20, EASING = 4
cdef double ROW_CYCLES = 40  # of a step, for each row
cdef double ENTRY_CYCLES = 4  # and for each entry of its columns
cdef double CHEAP = 2e6  # cycles: a factor that costs less is always worth having
cdef double PATIENCE = 2  # since by then the steps have done part of the work
cdef double USES = 20  # the solves that a factor must expect to serve
cdef Py_ssize_t LARGEST = 8000  # columns, which take half a gigabyte


cdef class Preconditioner:
    """`place` is each column's position in the factor, or -1."""

    def __init__(self, Iterate point):
        self.point, self.factor = point, Cholesky()
        self.place = np.full(point.p, -1, dtype=np.intp)
        self.ordered = np.empty(min(point.p, LARGEST))

    cdef void begin(self) noexcept nogil:
        """Start a problem. The last one's factor stays if it costs much less than a step."""
        cdef double k = self.factor.size
        self.damping = DAMPING
        if USES * k * k > self.step_cost(k):
            self.factor.size = 0
        if self.factor.size == 0:
            self.rent = 0

    cdef void learn(self, bint was_poor, double mean_curvature) noexcept nogil:
        """Damp more after a poor step (Levenberg and Marquardt), up to the loss's own curvature."""
        if was_poor and self.factor.size:
            self.damping = max(min(self.damping * STIFFENING, mean_curvature), FIRST_DAMPING * mean_curvature, DAMPING)
        else:
            self.damping = max(self.damping / EASING, DAMPING)

    cdef double smallest_pivot(self) noexcept nogil:
        return self.factor.smallest_pivot() - self.factored_damping

    cdef double step_cost(self, double k) noexcept nogil:
        return ROW_CYCLES * self.point.n + ENTRY_CYCLES * k * self.point.columns.entries

    cdef void charge(self, double k) noexcept nogil:
        """Take note of a step on k columns."""
        self.rent += self.step_cost(k) + 2.0 * self.factor.size * self.factor.size

    cdef int update(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* curvature
    ) except -1 nogil:
        """The same, and factor these columns' Hessian if it is time to."""
        cdef double k = count
        cdef double price = k * (self.point.columns.cross_cost(k) + k * k / 25 + 2 * USES * k)
        self.charge(k)
        if count <= LARGEST and price <= self.rent / PATIENCE + CHEAP:
            self.rent = 0
            self.rebuild(which, count, curvature)
        return 0

    cdef int rebuild(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* curvature
    ) except -1 nogil:
        cdef double damping = self.damping
        cdef Py_ssize_t a
        self.factor.size = 0
        self.factor.reserve(count)
        self.point.columns.reserve_rows()
        for a in range(self.point.p):
            self.place[a] = -1
        while self.factor.size == 0 and damping <= 1:
            for a in range(count):
                memset(&self.factor.lower[a, 0], 0, (a + 1) * sizeof(double))
            self.point.columns.add_cross_products(which, 0, count, curvature, self.factor.lower)
            for a in range(count):
                self.place[which[a]] = a
                self.factor.lower[a, a] += self.point.l2[which[a]] + damping
            if self.point.groups is not None:
                self.point.groups.focus(which, count)
                self.point.groups.add_hessian(self.factor.lower)
            self.factor.extend(count)
            self.factored_damping, damping = damping, damping * DAMPING_GROWTH
        return 0

    cdef void apply(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* net, double* out
    ) noexcept nogil:
        """out = inv(H) @ net, for those of these columns that the factor has."""
        cdef Py_ssize_t a
        if self.factor.size == 0:
            return
        memset(&self.ordered[0], 0, self.factor.size * sizeof(double))
        for a in range(count):
            if self.place[which[a]] >= 0:
                self.ordered[self.place[which[a]]] = net[which[a]]
        self.factor.solve(&self.ordered[0])
        for a in range(count):
            if self.place[which[a]] >= 0:
                out[which[a]] = self.ordered[self.place[which[a]]]
