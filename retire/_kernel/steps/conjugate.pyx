"""A step of conjugate gradients, for groups, and for more active columns than are worth factoring.

It minimises the objective's quadratic model over the plane of the scaled gradient and the last step.
On a quadratic that is the method of conjugate gradients. Here it need not start again each time a
coefficient enters or leaves, a residual changes sign, or gamma moves.
"""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from retire._kernel.linalg cimport simd

import numpy as np

from retire._kernel.columns.base import aligned_empty

cdef int MAX_SHORTENINGS = 6  # of a step that the stop at zeros spoils
cdef double SHORTENING = 3, SHORT_STEP = 0.3
cdef double DAMPING = 1e-10  # as in the factored Hessian
cdef double PARALLEL = 1e-10  # the squared sine below which two directions are one
cdef int STEPS_PER_ADMISSION = 4  # since looking for newcomers costs as much as a step
cdef double CACHED_ENTRIES = 32_000  # that stay in the second-level cache
cdef double MIN_CHUNK = 1  # in entries per row, to outweigh a chunk's own passes over the rows
cdef double LEAST_SQUARE = 0.25  # of the mean curvature: a column's own may not last
cdef int TURNING_TRIALS = 2
cdef double TURNED = 0  # as the share at the first zero: the step must prove itself
cdef double JUST_PAST = 1 + 1e-12


cdef class ConjugateStep:
    """`direction` and `last` change the fitted values by `image` and `last_image`."""

    def __init__(self, Iterate point):
        self.point, self.preconditioner = point, Preconditioner(point)
        self.moving, self.stopped = np.empty((2, point.p), dtype=np.intp)
        self.net, self.direction, self.last, self.origin = np.zeros((4, point.p))
        self.excess, self.squares = np.zeros((2, point.p))
        self.curvature, self.image, self.last_image = aligned_empty(3, point.n)
        self.chunk = int(CACHED_ENTRIES / point.columns.entries)
        is_jumbled = point.groups is not None and (np.diff(point.groups.labels) < 0).any()
        if is_jumbled or self.chunk * point.columns.entries < MIN_CHUNK * point.n or not self.chunk:
            self.chunk = point.p

    cdef void begin(self) noexcept nogil:
        self.steps, self.was_cut, self.is_aimed = 0, False, False
        self.preconditioner.begin()

    cdef bint is_due_for_newcomers(self) noexcept nogil:
        return self.steps % STEPS_PER_ADMISSION == 0 or self.preconditioner.factor.size > 0

    cdef double measure(self) noexcept nogil:
        """Return the largest violation among the last step's columns, and `aim` the next with them.

        Doing both a chunk at a time reads each column from memory once, not twice.
        """
        cdef Py_ssize_t start = 0, end, a
        cdef double worst = 0
        cdef double* part = &self.point.change[0]
        memset(&self.image[0], 0, self.point.n * sizeof(double))
        while start < self.count:
            end = self.chunk_end(start)
            self.point.update_pulls(&self.moving[start], end - start)
            for a in range(start, end):
                worst = max(worst, self.point.violation(self.moving[a]))
            self.scale(&self.moving[start], end - start)
            self.point.columns.combine(&self.moving[start], end - start, &self.direction[0], part)
            simd.add_scaled(self.point.n, &self.image[0], 1, part, &self.image[0])
            start = end
        self.is_aimed = True
        return worst

    cdef Py_ssize_t chunk_end(self, Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t end = min(start + self.chunk, self.count)
        while self.point.groups is not None and end < self.count and (
            self.point.groups.of(self.moving[end]) == self.point.groups.of(self.moving[end - 1])
        ):
            end += 1
        return end

    cdef double step(self, double threshold) except -1 nogil:
        """Take a step and return its length. Violations up to `threshold` count as none."""
        cdef double length
        cdef Py_ssize_t a
        self.point.weighted_curvature(&self.curvature[0])
        self.mean_curvature = simd.total(self.point.n, &self.curvature[0]) + DAMPING
        if self.steps == 0:
            self.recall_path()
            self.point.columns.estimate_squares(&self.curvature[0], &self.squares[0])
        self.steps += 1
        self.forget_settled()
        if not self.is_aimed:
            self.choose(threshold)
            self.preconditioner.update(&self.moving[0], self.count, &self.curvature[0])
        else:
            self.preconditioner.charge(self.count)
        length = self.attempt(False)
        self.preconditioner.learn(self.was_cut or length < SHORT_STEP, self.mean_curvature)
        if length == 0:
            length = self.attempt(True)
        for a in range(self.count):
            self.last[self.moving[a]] = self.point.move[self.moving[a]]
        memcpy(&self.last_image[0], &self.point.change[0], self.point.n * sizeof(double))
        return length

    cdef void recall_path(self) noexcept nogil:
        """Take the move since the last problem began for the last step: a path tends to go on so."""
        cdef Py_ssize_t j
        self.count, self.most_ridge = 0, 0
        for j in range(self.point.p):
            self.last[j], self.most_ridge = 0, max(self.most_ridge, self.point.l2[j])
            if self.point.has_room(j):
                self.last[j], self.moving[self.count] = self.point.coef[j] - self.origin[j], j
                self.count += 1
            self.origin[j] = self.point.coef[j]
        self.point.columns.combine(&self.moving[0], self.count, &self.last[0], &self.last_image[0])

    cdef void forget_settled(self) noexcept nogil:
        """Take out of the last step the coefficients that cannot follow it."""
        cdef Py_ssize_t a, count = 0
        cdef bint has_moved = False
        cdef double* part = &self.point.change[0]
        for a in range(self.count):
            if not self.point.has_room(self.moving[a]):
                self.stopped[count] = self.moving[a]
                has_moved |= self.last[self.moving[a]] != 0
                count += 1
        if has_moved:
            self.point.columns.combine(&self.stopped[0], count, &self.last[0], part)
            simd.add_scaled(self.point.n, &self.last_image[0], -1, part, &self.last_image[0])
            for a in range(count):
                self.last[self.stopped[a]] = 0

    cdef void choose(self, double threshold) noexcept nogil:
        cdef Py_ssize_t a, j
        cdef double bar = threshold
        # After a cut step newcomers would make the active set zigzag, so they must outdo it.
        for a in range(self.point.n_working if self.was_cut else 0):
            if self.point.is_active(self.point.working[a]):
                bar = max(bar, self.point.violation(self.point.working[a]))
        self.count = 0
        for a in range(self.point.n_working):
            j = self.point.working[a]
            if self.point.is_active(j) or self.point.violation(j) > bar:
                self.moving[self.count] = j
                self.count += 1

    cdef double attempt(self, bint is_cautious) noexcept nogil:
        """A cautious step follows each coefficient's or group's own pull, so it cannot fail."""
        cdef double new, old, first_zero, share = 1
        cdef double* move = &self.point.move[0]
        cdef double* change = &self.point.change[0]
        cdef int trial
        if not self.is_aimed:
            self.aim(is_cautious)
        elif self.point.groups is not None:
            self.point.groups.focus(&self.moving[0], self.count)
        self.is_aimed = False
        new, old = self.best_mix(is_cautious)
        for trial in range(MAX_SHORTENINGS + 1):
            self.may_turn = trial < TURNING_TRIALS and not (is_cautious or self.preconditioner.factor.size)
            first_zero = share * self.propose(share * new, share * old, is_cautious)
            if first_zero * JUST_PAST ** 2 >= share:
                break
            if self.falls(move, change):
                break
            share = max(share / SHORTENING if trial < MAX_SHORTENINGS - 1 else 0, first_zero * JUST_PAST)
        self.was_cut = trial > 0
        return self.point.advance(&self.moving[0], self.count, change)

    cdef bint falls(self, const double* move, const double* change) noexcept nogil:
        """Whether the loss's quadratic model and the penalty itself fall along the whole move."""
        cdef double rise = simd.dot3(self.point.n, change, change, &self.curvature[0]) / 2
        cdef Py_ssize_t a, j
        for a in range(self.count):
            j = self.moving[a]
            rise += move[j] * ((self.point.l2[j] + DAMPING) * move[j] / 2 - self.net[j])
        return rise < 0 if self.point.groups is None else rise + self.point.groups.bend(move) < 0

    cdef void scale(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil:
        """Set `net`, and `direction` to each column's or group's own Newton step."""
        cdef Py_ssize_t a, j
        cdef double least = LEAST_SQUARE * self.mean_curvature
        for a in range(count):
            j = which[a]
            self.net[j] = 0
            if self.point.is_active(j) or self.point.violation(j) > 0:
                self.net[j] = self.point.net_pull(j)
            self.direction[j] = self.net[j] / (max(self.squares[j], least) + self.point.l2[j])
        if self.point.groups is not None:
            self.point.groups.focus(which, count)
            self.point.groups.divide(&self.net[0], self.mean_curvature, &self.direction[0])

    cdef void aim(self, bint is_cautious) noexcept nogil:
        """Set `direction` and its `image`."""
        cdef double* direction = &self.direction[0]
        cdef Py_ssize_t a, j
        self.scale(&self.moving[0], self.count)
        if self.preconditioner.factor.size and not is_cautious:
            self.preconditioner.apply(&self.moving[0], self.count, &self.net[0], direction)
            if self.point.groups is not None:
                self.point.groups.keep_to_rays(direction)
            for a in range(self.count if self.point.groups is None else 0):
                j = self.moving[a]
                if not self.point.has_room(j) and direction[j] * self.net[j] < 0:
                    direction[j] = 0
        self.point.columns.combine(&self.moving[0], self.count, direction, &self.image[0])

    cdef (double, double) best_mix(self, bint is_cautious) noexcept nogil:
        """The multiples of `direction` and of `last` at the model's minimum."""
        cdef const double* new = &self.direction[0]
        cdef const double* old = &self.last[0]
        cdef const double* new_image = &self.image[0]
        cdef const double* old_image = &self.last_image[0]
        cdef double first = simd.dot3(self.point.n, new_image, new_image, &self.curvature[0])
        cdef double cross = simd.dot3(self.point.n, new_image, old_image, &self.curvature[0])
        cdef double second = simd.dot3(self.point.n, old_image, old_image, &self.curvature[0])
        cdef double new_gain = 0, old_gain = 0, ridge, area, lead
        cdef Py_ssize_t a, j
        for a in range(self.count):
            j = self.moving[a]
            ridge = self.point.l2[j] + self.preconditioner.damping
            new_gain, old_gain = new_gain + self.net[j] * new[j], old_gain + self.net[j] * old[j]
            first += ridge * new[j] * new[j]
            cross += ridge * new[j] * old[j]
            second += ridge * old[j] * old[j]
        if self.point.groups is not None:
            first += self.point.groups.curvature(new, new)
            cross += self.point.groups.curvature(new, old)
            second += self.point.groups.curvature(old, old)
        area, lead = first * second - cross * cross, new_gain * second - old_gain * cross
        if not (new_gain > 0 and first > 0):
            return 0, 0
        if is_cautious or not (area > PARALLEL * first * second > 0 and lead > 0):
            return new_gain / first, 0
        return lead / area, (old_gain * first - new_gain * cross) / area

    cdef double propose(self, double new, double old, bint is_cautious) noexcept nogil:
        """Set `move` and `change` to this mix, stopped at zeros. Return the share at the first."""
        cdef double* move = &self.point.move[0]
        cdef double* change = &self.point.change[0]
        cdef double* spare = &self.point.scratch[0]
        cdef double share = INFINITY, coef
        cdef Py_ssize_t a, j, count = 0, n = self.point.n
        for a in range(self.count):
            j, coef = self.moving[a], self.point.coef[self.moving[a]]
            move[j] = self.excess[j] = new * self.direction[j] + old * self.last[j]
            if self.point.groups is None and coef * (coef + move[j]) < 0 and self.point.l1[j] > 0:
                share, move[j] = min(share, -coef / move[j]), -coef
        if self.point.groups is not None:
            if self.may_turn and self.point.groups.turn_small(
                move, &self.last[0], old, new / (self.mean_curvature + self.most_ridge)
            ):
                share = TURNED
            else:
                share = self.point.groups.stop_at_zeros(move, &self.net[0], is_cautious)
        simd.mix(n, new, &self.image[0], old, &self.last_image[0], change)
        if share < INFINITY:
            for a in range(self.count):
                j = self.moving[a]
                if move[j] != self.excess[j] or self.point.groups is not None:  # whole groups
                    self.stopped[count], self.excess[j] = j, self.excess[j] - move[j]
                    count += 1
            self.point.columns.combine(&self.stopped[0], count, &self.excess[0], spare)
            simd.add_scaled(n, change, -1, spare, change)
        return share
