"""A Newton step by conjugate gradients, for more active coefficients than are worth factoring.

That happens with a ridge part in the penalty and far more columns than rows. The Hessian's
eigenvalues then lie in two tight groups, where conjugate gradients converge fast.
"""

from retire._kernel cimport simd

import numpy as np

cdef int MAX_PRODUCTS = 60  # a rough step and a fresh gradient beat a longer solve
cdef int MAX_SHORTENINGS = 12  # of a step that the cut at zeros spoils
cdef double SHORTENING = 3
cdef double DAMPING = 1e-10  # as in the factored Hessian
cdef double REDUCTION = 1e-6  # of the squared residual


cdef class ConjugateNewton:
    def __init__(self, Iterate point):
        self.point = point
        self.active = np.empty(point.p, dtype=np.intp)
        self.curvature = np.empty(point.n)
        self.newton, self.remaining, self.direction, self.product = np.empty((4, point.p))

    cdef void step(self) noexcept nogil:
        """Move the non-zero coefficients. Those that would change sign stop at zero."""
        cdef Py_ssize_t a, attempt
        cdef double share = 1
        cdef double* change = &self.point.change[0]
        self.count = 0
        for a in range(self.point.n_working):
            if self.point.coef[self.point.working[a]] != 0:
                self.active[self.count] = self.point.working[a]
                self.count += 1
        self.point.columns.correlate(
            &self.active[0], self.count, &self.point.score[0], &self.point.pull[0]
        )
        self.solve()
        for attempt in range(MAX_SHORTENINGS):
            if self.project(share):
                self.point.columns.combine(&self.active[0], self.count, &self.point.move[0], change)
                self.point.advance(&self.active[0], self.count, change)
                return
            share /= SHORTENING

    cdef double multiply_hessian(self) noexcept nogil:
        """Set product = H @ direction, and return direction @ product."""
        cdef double* change = &self.point.change[0]
        cdef Py_ssize_t a, j
        cdef double total = 0
        self.point.columns.combine(&self.active[0], self.count, &self.direction[0], change)
        simd.multiply(self.point.n, change, &self.curvature[0], change)
        self.point.columns.correlate(&self.active[0], self.count, change, &self.product[0])
        for a in range(self.count):
            j = self.active[a]
            self.product[j] += (self.point.l2[j] + DAMPING) * self.direction[j]
            total += self.direction[j] * self.product[j]
        return total

    cdef void solve(self) noexcept nogil:
        """Set newton = inv(H) @ net_pull, roughly."""
        cdef Py_ssize_t a, j, iteration
        cdef double square = 0, goal, previous, length
        self.point.weighted_curvature(&self.curvature[0])
        for a in range(self.count):
            j = self.active[a]
            self.newton[j] = 0
            self.remaining[j] = self.direction[j] = self.point.net_pull(j)
            square += self.remaining[j] * self.remaining[j]
        goal = REDUCTION * square
        for iteration in range(MAX_PRODUCTS):
            if square <= goal:
                return
            length = square / self.multiply_hessian()
            previous, square = square, 0
            for a in range(self.count):
                j = self.active[a]
                self.newton[j] += length * self.direction[j]
                self.remaining[j] -= length * self.product[j]
                square += self.remaining[j] * self.remaining[j]
            for a in range(self.count):
                j = self.active[a]
                self.direction[j] = self.remaining[j] + square / previous * self.direction[j]

    cdef bint project(self, double share) noexcept nogil:
        """Set `move` to a share of the step, cut at zeros. Return whether the model falls."""
        cdef Py_ssize_t a, j
        cdef double gain = 0
        for a in range(self.count):
            j = self.active[a]
            self.point.move[j] = share * self.newton[j]
            if self.point.l1[j] > 0 and (
                (self.point.coef[j] + self.point.move[j]) * self.point.side(j) < 0
            ):
                self.point.move[j] = -self.point.coef[j]
            self.direction[j] = self.point.move[j]
            gain += self.point.move[j] * self.point.net_pull(j)
        return gain > self.multiply_hessian() / 2
