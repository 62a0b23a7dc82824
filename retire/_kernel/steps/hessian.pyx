"""The factored Hessian on the active columns, kept current at little cost.

    H = Z diag(curvature) Z' + diag(l2 + damping),  Z the members' columns

Between two steps few columns come or go, and few rows change curvature (Huber's takes only three
values), so the factor is updated for those alone. The damping keeps H positive definite when
columns are dependent or most rows are clipped. It slows no convergence worth the name, and cannot
bias a solution, because gradients are exact.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from retire._kernel.loss cimport HUBER

import numpy as np

from retire._kernel.columns.base import aligned_empty

cdef enum:
    FROM_ROWS = -1
    BATCH = 16  # rows that share one pass over the factor

cdef double DAMPING = 1e-10  # above the rounding of a Hessian whose diagonal is about 1
cdef double DAMPING_GROWTH = 100  # after a failed factorisation
cdef Py_ssize_t MOST_CHANGED = 2000  # rows, and an eighth of all: past that, updates never pay
cdef double SMOOTH_SLACK = 0.05  # smooth losses move every row's curvature: ignore small moves


cdef inline double update_cost(double k) noexcept nogil:
    """Measured cycles per column, to fold one row into a factor of k columns."""
    return 45 + k / 7


cdef class ActiveHessian:
    """`members[:count]` are H's columns; those past `factor.size` await `refresh`.

    While the `whole` Hessian is current, H is copied from that, as of its `version`.
    """

    def __init__(self, Iterate point, Py_ssize_t max_size, RegionSums whole):
        self.whole, self.version = whole, FROM_ROWS
        self.point, self.factor, self.damping = point, Cholesky(), DAMPING
        self.members = np.empty(point.p, dtype=np.intp)
        self.is_member = np.zeros(point.p, dtype=np.uint8)
        self.curvature, self.ridge = np.zeros(point.n), np.zeros(point.p)
        self.changed = np.empty(min(point.n, MOST_CHANGED + point.n // 8), dtype=np.intp)
        # Rows a multiple of 4 KiB apart, or nearly so, make the processor's loads wait for stores.
        self.block = aligned_empty(BATCH, (max_size + 375) // 512 * 512 + 136)

    cdef void add(self, Py_ssize_t j) noexcept nogil:
        self.members[self.count], self.is_member[j] = j, True
        self.count += 1

    cdef void drop(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t a
        if position < self.factor.size:
            self.factor.remove(position)
        self.is_member[self.members[position]] = False
        self.count -= 1
        for a in range(position, self.count):
            self.members[a] = self.members[a + 1]

    cdef int refresh(self) except -1 nogil:
        """Bring the factor up to date with the members and the residuals."""
        cdef double* wanted = &self.point.scratch[0]
        cdef Py_ssize_t version = FROM_ROWS
        if self.whole is not None and self.whole.is_current:
            version = self.whole.version
        self.factor.reserve(self.count)
        self.point.columns.reserve_rows()
        if version != self.version or not self.has_same_ridge():
            self.factor.size, self.version = 0, version
        if version == FROM_ROWS:
            self.point.weighted_curvature(wanted)
            if self.factor.size and not self.follow_rows(wanted):
                self.factor.size = 0
        while self.factor.size < self.count:
            if self.factor.size == 0 and version == FROM_ROWS:
                memcpy(&self.curvature[0], wanted, self.point.n * sizeof(double))
            self.write_new_columns()
            if self.factor.extend(self.count - self.factor.size):
                break
            if self.factor.size == 0:
                self.damping *= DAMPING_GROWTH
                if self.damping > 1:
                    with gil:
                        raise FloatingPointError("The Hessian is not finite: rescale the data.")
            self.factor.size = 0
        return 0

    cdef bint has_same_ridge(self) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(self.factor.size):
            if self.ridge[self.members[a]] != self.point.l2[self.members[a]]:
                return False
        return True

    cdef bint follow_rows(self, const double* wanted) noexcept nogil:
        """Update the factor for changed rows. Return false where starting afresh is better."""
        cdef double slack = 0 if self.point.loss.kind == HUBER else SMOOTH_SLACK
        cdef double k = self.factor.size
        cdef const double* held = &self.curvature[0]
        cdef Py_ssize_t* changed = &self.changed[0]
        cdef Py_ssize_t i, count = 0, room = self.changed.shape[0]
        for i in range(self.point.n):
            if wanted[i] != held[i] and fabs(wanted[i] - held[i]) > slack * max(wanted[i], held[i]):
                if count == room:
                    return False
                changed[count] = i
                count += 1
        if count * update_cost(k) > self.point.columns.cross_cost(k) + k * k / 50:  # and the factor
            return False
        # Additions come first, so that H stays positive definite throughout.
        return self.update_rows(count, wanted, 1) and self.update_rows(count, wanted, -1)

    cdef bint update_rows(
        self, Py_ssize_t n_changed, const double* wanted, double direction
    ) noexcept nogil:
        cdef Py_ssize_t rows[BATCH]
        cdef Py_ssize_t a, i, count = 0
        for a in range(n_changed):
            i = self.changed[a]
            if direction * (wanted[i] - self.curvature[i]) > 0:
                rows[count] = i
                count += 1
                if count == BATCH:
                    if not self.apply_rows(rows, count, wanted, direction):
                        return False
                    count = 0
        return count == 0 or self.apply_rows(rows, count, wanted, direction)

    cdef bint apply_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, const double* wanted, double direction
    ) noexcept nogil:
        cdef double roots[BATCH]
        cdef Py_ssize_t a, b, grouped, stride = self.block.shape[1]
        for b in range(count):
            roots[b] = sqrt(fabs(wanted[rows[b]] - self.curvature[rows[b]]))
            self.curvature[rows[b]] = wanted[rows[b]]
        self.point.columns.read_rows(
            &self.members[0], self.factor.size, rows, roots, self.block, count
        )
        grouped = (count + 2) // 4 * 4  # a last pair or triple is made up with zeros
        for b in range(count, grouped):
            memset(&self.block[b, 0], 0, self.factor.size * sizeof(double))
        for a in range(self.factor.size):
            for b in range(0, grouped, 4):
                if not self.factor.reflect(a, &self.block[b, 0], stride, direction, self.damping / 2):
                    return False
            for b in range(grouped, count):
                if direction > 0:
                    self.factor.absorb(a, &self.block[b, 0])
                elif not self.factor.release(a, &self.block[b, 0], self.damping / 2):
                    return False
        return True

    cdef void write_new_columns(self) noexcept nogil:
        """Write H's columns for the waiting members, down to the diagonal."""
        cdef Py_ssize_t a, b, j, k
        for a in range(self.factor.size, self.count):
            j = self.members[a]
            memset(&self.factor.lower[a, 0], 0, a * sizeof(double))
            self.ridge[j] = self.point.l2[j]
            self.factor.lower[a, a] = self.ridge[j] + self.damping
            for b in range(0 if self.version == FROM_ROWS else a + 1):
                k = self.members[b]
                self.factor.lower[a, b] += self.whole.hessian[max(j, k), min(j, k)]
        if self.version == FROM_ROWS:
            self.point.columns.add_cross_products(
                &self.members[0], self.factor.size, self.count, &self.curvature[0], self.factor.lower
            )
