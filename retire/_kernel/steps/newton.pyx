"""A semismooth Newton step on all active coordinates at once.

Coordinate sweeps need hundreds of passes where the active columns are many or correlated. This step
minimises the objective's quadratic model over the active and the entering coefficients, holding
their signs, as Lawson and Hanson's non-negative least squares does. For the Huber loss the model is
exact once the signs of coefficients and residuals are right, so a few steps end at the solution.
"""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from retire._kernel.gamma.quantile cimport select_quantile

import numpy as np

cdef Py_ssize_t MIN_ENTRANTS = 12  # per step; past that, half as many as are active
cdef int MAX_PLANS = 12  # in one step
cdef double POOR_STEP = 0.1  # a line search that kept less shows a poor quadratic model
cdef double JUST_UNDER = 1 - 1e-12  # so that ties with a quantile pass it


cdef class ActiveSetNewton:
    """Steps for at most `max_size` coefficients."""

    def __init__(self, Iterate point, Py_ssize_t max_size, RegionSums whole):
        self.point, self.max_size, self.last_length = point, max_size, 1
        self.hessian = ActiveHessian(point, max_size, whole)
        self.remaining, self.direction, self.start, self.start_pull = np.empty((4, point.p))
        self.moving = np.empty(point.p, dtype=np.intp)

    cdef double step(self, double threshold) except -1 nogil:
        """Take a step and return its length. Violations up to `threshold` count as none."""
        cdef bint is_known = self.hessian.whole is not None and self.hessian.whole.is_current
        cdef Py_ssize_t count
        if is_known and self.last_length >= POOR_STEP:
            count = self.plan_to_the_end(threshold)
        else:
            count = self.plan(threshold)
        if count == 0:
            return 0
        self.point.columns.combine(
            &self.moving[0], count, &self.point.move[0], &self.point.change[0]
        )
        self.last_length = self.point.advance(&self.moving[0], count, &self.point.change[0])
        return self.last_length

    cdef Py_ssize_t plan(self, double threshold) except -1 nogil:
        """Set `move` on the `moving` columns, and count them."""
        cdef Py_ssize_t count
        self.choose_members(self.entry_bar(threshold))
        count = self.hessian.count
        if count > 0:
            self.hessian.refresh()
            memcpy(&self.moving[0], &self.hessian.members[0], count * sizeof(Py_ssize_t))
            self.minimize_model()
        return count

    cdef Py_ssize_t plan_to_the_end(self, double threshold) except -1 nogil:
        """The same, but on to the model's minimum, since the whole Hessian gives its pulls."""
        cdef Py_ssize_t a, j, count = 0, size = self.point.p * sizeof(double)
        cdef double* coef = &self.point.coef[0]
        cdef double* pull = &self.point.pull[0]
        cdef double* move = &self.point.move[0]
        cdef double worst = INFINITY
        cdef int plans = 0
        memcpy(&self.start[0], coef, size)
        memcpy(&self.start_pull[0], pull, size)
        self.last_length = 1
        while worst > threshold / 2 and plans < MAX_PLANS:
            memset(move, 0, size)
            self.plan(threshold / 2)
            self.hessian.whole.subtract(move, pull)
            plans, worst = plans + 1, 0
            for a in range(self.point.n_working):
                j = self.point.working[a]
                coef[j] += move[j]
                if coef[j] == 0 and pull[j] * self.start[j] < 0 and self.point.l1[j] > 0:
                    pull[j] = 0  # one step cannot take it through zero
                worst = max(worst, self.point.violation(j))
        for a in range(self.point.n_working):
            j = self.point.working[a]
            move[j], self.moving[count] = coef[j] - self.start[j], j
            count += move[j] != 0
        memcpy(coef, &self.start[0], size)
        memcpy(pull, &self.start_pull[0], size)
        return count

    cdef double entry_bar(self, double threshold) noexcept nogil:
        """The violation that a zero coefficient needs in order to enter."""
        cdef Py_ssize_t a, j, active = 0, waiting = 0, room
        cdef double violation, worst_active = 0
        for a in range(self.point.n_working):
            j = self.point.working[a]
            violation = self.point.violation(j)
            if self.point.coef[j] != 0:
                active += 1
                worst_active = max(worst_active, violation)
            elif violation > threshold:
                self.direction[waiting] = violation
                waiting += 1
        # After a cut step the active set is settled first: newcomers would make it zigzag.
        if self.last_length < 1 and worst_active > threshold:
            return INFINITY
        room = max(active // 2, MIN_ENTRANTS)
        if waiting <= room:
            return threshold
        return JUST_UNDER * select_quantile(
            &self.direction[0], NULL, waiting, 1 - (room - 1.0) / (waiting - 1)
        )

    cdef void choose_members(self, double bar) noexcept nogil:
        cdef Py_ssize_t a, j
        for a in range(self.hessian.count - 1, -1, -1):
            if self.point.coef[self.hessian.members[a]] == 0:
                self.hessian.drop(a)
        for a in range(self.point.n_working):
            j = self.point.working[a]
            if self.point.coef[j] != 0 and not self.hessian.is_member[j]:
                self.hessian.add(j)
        for a in range(self.point.n_working):
            j = self.point.working[a]
            if self.point.coef[j] == 0 and self.point.violation(j) > bar:
                if self.hessian.count < self.max_size:
                    self.hessian.add(j)

    cdef void minimize_model(self) noexcept nogil:
        """Set `move`: go toward the model's minimum, dropping each coefficient that hits zero."""
        cdef Py_ssize_t a, j, blocker
        cdef double share
        for a in range(self.hessian.count):
            j = self.hessian.members[a]
            self.point.move[j], self.remaining[j] = 0, self.point.net_pull(j)
        while self.hessian.count > 0:
            for a in range(self.hessian.count):
                self.direction[a] = self.remaining[self.hessian.members[a]]
            self.hessian.factor.solve(&self.direction[0])
            share, blocker = self.first_zero()
            for a in range(self.hessian.count):
                j = self.hessian.members[a]
                self.point.move[j] += share * self.direction[a]
                self.remaining[j] *= 1 - share
            if blocker < 0:
                return
            self.point.move[blocker] = -self.point.coef[blocker]
            if share > 0 and self.last_length < POOR_STEP:
                return  # the model is poor here, and the line search would undo further drops
            self.drop_blocked()

    cdef (double, Py_ssize_t) first_zero(self) noexcept nogil:
        """The share of `direction` at which a penalised coefficient reaches zero, and which."""
        cdef Py_ssize_t a, j, blocker = -1
        cdef double share = 1, side, reach
        for a in range(self.hessian.count):
            j = self.hessian.members[a]
            side = self.point.side(j)
            if self.point.l1[j] > 0 and self.direction[a] * side < 0:
                reach = max(-(self.point.coef[j] + self.point.move[j]) / self.direction[a], 0.0)
                if reach < share:
                    share, blocker = reach, j
        return share, blocker

    cdef void drop_blocked(self) noexcept nogil:
        """Drop the members that stand at zero and are pushed across it."""
        cdef Py_ssize_t a, j
        cdef double side
        for a in range(self.hessian.count - 1, -1, -1):
            j = self.hessian.members[a]
            side = self.point.side(j)
            if self.point.l1[j] > 0 and self.direction[a] * side < 0:
                if (self.point.coef[j] + self.point.move[j]) * side <= 0:
                    self.point.move[j] = -self.point.coef[j]
                    self.hessian.drop(a)
