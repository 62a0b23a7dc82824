"""Which columns the steps work on, and the check of all the others."""

from libc.math cimport INFINITY

from retire._kernel.gamma.quantile cimport select_quantile

import numpy as np

# A zero coefficient is a candidate once its pull is this share of its l1 weight. On a 50-point
# grid this is the sequential strong rule of Tibshirani et al. (2012).
cdef double NEAR = 0.9
cdef Py_ssize_t MIN_CANDIDATES = 100  # fewer would cost more in full scans than they save
cdef double JUST_UNDER = 1 - 1e-12  # so that ties with a quantile pass it


cdef inline double margin(Iterate point, Py_ssize_t j) noexcept nogil:
    return point.excess(j, NEAR)


cdef class Screen:
    def __init__(self, Iterate point):
        self.point = point
        self.outside = np.empty(point.p, dtype=np.intp)
        self.margins = np.empty(point.p)

    cdef void choose(self) noexcept nogil:
        """Work on the non-zero coefficients and the best candidates, judged by the last scan."""
        cdef Py_ssize_t j, active = 0, candidates = 0, room
        cdef double bar = 0
        for j in range(self.point.p):
            if self.point.is_active(j):
                active += 1
            elif margin(self.point, j) >= 0:
                self.margins[candidates] = margin(self.point, j)
                candidates += 1
        room = max(active, MIN_CANDIDATES)
        if candidates > room:
            bar = JUST_UNDER * select_quantile(
                &self.margins[0], NULL, candidates, 1 - room / <double>candidates
            )
        self.point.n_working = self.n_outside = 0
        for j in range(self.point.p):
            if self.point.is_active(j) or margin(self.point, j) >= bar:
                self.point.working[self.point.n_working] = j
                self.point.n_working += 1
            elif self.point.l1[j] < INFINITY:
                self.outside[self.n_outside] = j
                self.n_outside += 1

    cdef double scan(self, bint has_pulls) noexcept nogil:
        """Return the largest violation outside the working set."""
        cdef Py_ssize_t a
        cdef double worst = 0
        if not has_pulls:
            self.point.update_pulls(&self.outside[0], self.n_outside)
        for a in range(self.n_outside):
            worst = max(worst, self.point.violation(self.outside[a]))
        self.worst = worst
        return worst
