"""Every column's pull without a pass over the rows, for the Huber loss and far more rows than columns.

A row's score is linear in the coefficients and in gamma while it stays in its region: above or
below the fit, clipped or not. So the pulls follow from the whole Hessian, and only the few rows
that change region need to be read.
"""

from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsymv

from retire._kernel.linalg cimport simd

import numpy as np

cdef enum:
    BELOW = 1  # the bits of a region
    CLIPPED = 2
    UNREAD = 4
    BATCH = 512  # rows

cdef enum:  # the rows of `sums`
    PULL
    TILT  # the pull's derivative in gamma

cdef double ENTRY_CYCLES = 3  # of a pass over the columns
cdef double SCANS_PER_STEP = 0.2  # of the columns outside the working set
cdef double ALLOWANCE = 2  # passes that following may cost at any step, since it also saves steps
cdef double ROUNDING = 1e-13  # of a move: the error that it leaves in the pulls


cdef class RegionSums:
    """`hessian` (its lower triangle) is for `regions`, which may lag behind the residuals.

    If `is_current`, so are `sums`, at `coef` and `gamma`. The solvers of one path share `donor`, a
    dict through which the first to form the Hessian lends it to the others.
    """

    def __init__(self, Iterate point, donor):
        self.point, self.donor, self.hessian = point, donor, None
        self.regions, self.found = np.full((2, (point.n + 7) // 8 * 8), UNREAD, dtype=np.uint8)
        self.coef, self.difference = np.zeros((2, point.p))
        self.sums = np.zeros((2, point.p))

    cdef bint follow(self, double accuracy) except -1 nogil:
        """Set all the point's pulls, to this accuracy, unless passes over the rows are cheaper.

        The Hessian is brought up to date once those passes have cost as much as that would.
        """
        cdef Py_ssize_t j, p = self.point.p
        cdef double one_pass = ENTRY_CYCLES * self.point.columns.entries * p
        cdef double gamma = self.point.loss.gamma, rise = 0 if gamma == self.gamma else gamma - self.gamma
        cdef double* pull = &self.sums[PULL, 0]
        if self.hessian is None:
            with gil:
                self.prepare()
        simd.huber_regions(self.point.n, &self.point.resid[0], gamma, &self.found[0])
        if self.count_changes() * self.point.columns.row_cost() > self.rent + ALLOWANCE * one_pass:
            self.rent += one_pass * (SCANS_PER_STEP + (1 - SCANS_PER_STEP) * self.point.n_working / p)
            self.is_current = False
            return False
        for j in range(p):
            self.difference[j], self.coef[j] = self.point.coef[j] - self.coef[j], self.point.coef[j]
            self.drift += ROUNDING * fabs(self.difference[j])
        self.drift, self.gamma, self.rent = self.drift + ROUNDING * fabs(rise), gamma, 0
        self.subtract(&self.difference[0], pull)
        simd.add_scaled(p, pull, rise, &self.sums[TILT, 0], pull)
        if self.hessian is None:
            with gil:
                self.hessian = np.zeros((p, p))
        self.point.columns.reserve_rows()
        self.move_rows(1)
        self.move_rows(-1)
        if not (self.is_current and self.drift <= accuracy):
            self.point.update_score()
            self.point.columns.correlate(&self.point.every[0], p, &self.point.score[0], pull)
            with gil:
                if not self.donor:
                    self.donor.update(
                        regions=np.array(self.regions),
                        hessian=np.array(self.hessian),
                        sums=np.array(self.sums),
                    )
            self.is_current, self.drift = True, 0
        memcpy(&self.point.pull[0], pull, p * sizeof(double))
        return True

    cdef int prepare(self) except -1:
        if self.donor:
            self.regions, self.hessian = self.donor["regions"].copy(), self.donor["hessian"].copy()
            np.asarray(self.sums)[:] = self.donor["sums"]
        return 0

    cdef Py_ssize_t count_changes(self) noexcept nogil:
        cdef const unsigned char* old = &self.regions[0]
        cdef const unsigned char* new = &self.found[0]
        cdef Py_ssize_t i, count = 0
        for i in range(self.point.n):
            count += old[i] != new[i]
        return count

    cdef void move_rows(self, double sign) noexcept nogil:
        """Move the rows whose curvature changes with this sign to their new regions."""
        cdef Py_ssize_t rows[BATCH]
        cdef double changes[BATCH]
        cdef double terms[2 * BATCH]
        cdef double tau = self.point.loss.tau, weight, bend, tilt
        cdef double[5] curvatures = [tau, 1 - tau, 0, 0, 0]
        cdef double[5] tilts = [0, 0, tau, tau - 1, 0]
        cdef uint64_t old, new
        cdef Py_ssize_t word, i, count = 0, n_words = self.regions.shape[0] // 8
        for word in range(n_words):
            memcpy(&old, &self.regions[8 * word], 8)
            memcpy(&new, &self.found[8 * word], 8)
            for i in range(8 * word, 8 * word + 8 * (old != new)):
                bend = curvatures[self.found[i]] - curvatures[self.regions[i]]
                tilt = tilts[self.found[i]] - tilts[self.regions[i]]
                if sign * bend >= 0:
                    self.regions[i] = self.found[i]
                    if bend != 0 or tilt != 0:
                        weight, rows[count] = self.point.weights[i], i
                        changes[count], terms[2 * count + TILT] = weight * fabs(bend), weight * tilt
                        terms[2 * count + PULL] = weight * (
                            bend * self.point.resid[i] + (tilt * self.gamma if tilt else 0)
                        )
                        count += 1
            if count > BATCH - 8 or (count and word == n_words - 1):
                self.point.columns.add_rows(rows, count, sign, changes, terms, self.hessian, self.sums)
                self.version, count = self.version + 1, 0

    cdef void subtract(self, const double* move, double* pull) noexcept nogil:
        """pull -= hessian @ move"""
        cdef int p = self.point.p, unit = 1
        cdef double one = 1, minus_one = -1
        if self.hessian is not None:
            dsymv("U", &p, &minus_one, &self.hessian[0, 0], &p, <double*>move, &unit, &one, pull, &unit)
