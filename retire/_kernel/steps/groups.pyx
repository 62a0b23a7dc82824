"""The penalty sum(norm(l1 * coef)) over groups of columns. For single columns it is the l1 norm.

Away from zero a group's penalty is smooth: linear along the ray through its coefficients, and
curved across it, the more so the smaller they are. So a group that is entering or tiny moves along
its ray alone, as a single coefficient does on its side of zero.
"""

from libc.math cimport INFINITY, sqrt

import numpy as np

cdef double SMALL = 0.3  # of a group's size: a move up to this keeps its curvature
# Curvatures, against the loss's of about 1: that of a tiny group, and one that holds to a ray.
cdef double STIFFEST = 1e12, HOLDING = 1e6


cdef class Groups:
    """`labels` numbers each column's group from 0, and the other arrays are an `Iterate`'s.

    `slope` is the penalty's gradient, or at zero the one with which the group would leave it.
    Methods act on the columns last passed to `focus`, which must be whole groups.
    """

    def __init__(self, labels, l1, l2, coef, pull):
        self.labels, self.l1, self.l2, self.coef, self.pull = labels, l1, l2, coef, pull
        count = labels.max() + 1
        self.memory = np.zeros(count * sizeof(Group) // sizeof(double) + 1)
        cdef double[::1] view = self.memory
        self.state = <Group*>&view[0]
        self.slope, self.norms = np.zeros(len(labels)), np.empty(3 * count)

    cdef void focus(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil:
        """It also clears their sums."""
        cdef Py_ssize_t a
        cdef Group* group
        self.which, self.count = which, count
        for a in range(count):
            group = self.of(which[a])
            group.first = group.second = group.third = 0

    cdef void measure(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil:
        """Bring these columns' groups up to date with the coefficients and their pulls."""
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double net
        for a in range(count):
            self.of(which[a])[0] = Group(False, self.l1[which[a]] == 0, 0, 0, 0, 0, 0, 0, 0, 0)
        for a in range(count):
            j, group = which[a], self.of(which[a])
            group.third += self.pull[j] * self.pull[j]
            if self.coef[j] != 0:
                group.is_active = True
                group.first += (self.l1[j] * self.coef[j]) ** 2
            if not group.is_free:
                group.second += (self.pull[j] / self.l1[j]) ** 2
                group.stiffness = min(group.stiffness or INFINITY, self.l1[j])
        for a in range(count):
            j, group = which[a], self.of(which[a])
            if group.third >= 0:  # the first of its columns
                group.size, group.ratio = sqrt(group.first), sqrt(group.second)
                group.pull, group.first, group.third = sqrt(group.third), 0, -1
                if group.stiffness * group.stiffness < STIFFEST * group.size:
                    group.stiffness = 1 / group.size
                else:
                    group.stiffness = 0
            if group.size > 0:
                self.slope[j] = self.l1[j] * (self.l1[j] * self.coef[j] / group.size)
            else:
                self.slope[j] = self.pull[j] / group.ratio if group.ratio > 0 else 0
            net = self.pull[j] - self.l2[j] * self.coef[j] - self.slope[j]
            group.first += net * net
        for a in range(count):
            group = self.of(which[a])
            if group.is_active or group.is_free:
                group.violation = sqrt(group.first)
            else:
                group.violation = group.pull * (1 - 1 / group.ratio) if group.ratio else -INFINITY

    cdef void divide(self, const double* net, double curvature, double* out) noexcept nogil:
        """Each group's own Newton step, if the loss had this curvature in every direction."""
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double flat, diagonal
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            flat = curvature + self.l2[j]
            diagonal = flat + group.stiffness * self.l1[j] * self.l1[j]
            out[j] = net[j] / diagonal
            if self.is_on_ray(j):
                group.first += self.ray(j) * net[j]
                group.second += flat * self.ray(j) * self.ray(j)
            elif not group.is_free:  # Sherman and Morrison's formula, with nothing cancelling
                group.first += self.slope[j] * out[j]
                group.second += self.slope[j] * self.ray(j) * group.size * flat / diagonal
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            if self.is_on_ray(j):
                out[j] = self.ray(j) * group.first / group.second if group.first else 0
            elif not group.is_free:
                diagonal = curvature + self.l2[j] + group.stiffness * self.l1[j] * self.l1[j]
                out[j] += self.slope[j] / diagonal * group.first / group.second

    cdef void keep_to_rays(self, double* direction) noexcept nogil:
        """A group at zero can only leave it forwards."""
        cdef Py_ssize_t a, j
        cdef Group* group
        self.focus(self.which, self.count)
        for a in range(self.count):
            j = self.which[a]
            if self.is_on_ray(j):
                self.of(j).first += self.ray(j) * direction[j]
                self.of(j).second += self.ray(j) * self.ray(j)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            if self.is_on_ray(j):
                direction[j] = 0
                if group.is_active or group.first > 0:
                    direction[j] = self.ray(j) * group.first / group.second

    cdef double curvature(self, const double* u, const double* v) noexcept nogil:
        """u @ (the penalty's Hessian) @ v"""
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double total = 0
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            group.first += self.slope[j] * u[j]
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            total += group.stiffness * v[j] * (
                self.l1[j] * self.l1[j] * u[j] - self.slope[j] * group.first
            )
        return total

    cdef double bend(self, const double* move) noexcept nogil:
        """By how much the penalty at coef + move exceeds its tangent."""
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double total = 0, along, across, norm
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            group.first += self.slope[j] * move[j]
            group.second += (self.l1[j] * move[j]) ** 2
        for a in range(self.count):
            group = self.of(self.which[a])
            if group.second > 0:
                along = group.size + group.first
                across = max(group.second - group.first * group.first, 0.0)
                norm = sqrt(along * along + across)
                total += across / (norm + along) if along > 0 else norm - along
                group.second = 0  # so that it counts once
        return total

    cdef void add_hessian(self, double[:, ::1] lower) noexcept nogil:
        """Add it up to the diagonal, with a curvature that holds a group to its ray if need be."""
        cdef Py_ssize_t a, b, j, k
        cdef Group* group
        self.focus(self.which, self.count)
        for a in range(self.count):
            j = self.which[a]
            if self.is_on_ray(j):
                self.of(j).first += self.ray(j) * self.ray(j)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            lower[a, a] += HOLDING if group.first else group.stiffness * self.l1[j] * self.l1[j]
            for b in range(a + 1):
                k = self.which[b]
                if self.labels[k] == self.labels[j] and group.first:
                    lower[a, b] -= HOLDING * self.ray(j) * self.ray(k) / group.first
                elif self.labels[k] == self.labels[j]:
                    lower[a, b] -= group.stiffness * self.slope[j] * self.slope[k]

    cdef bint turn_small(
        self, double* move, const double* last, double share, double reach
    ) noexcept nogil:
        """Where `move` is large beside its group, the penalty is far from its quadratic model.

        Such a group takes a proximal step instead, of length `reach` from coef + share * last.
        Return whether any did.
        """
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef bint has_turned = False
        cdef double target
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            group.first += (self.l1[j] * move[j]) ** 2
            group.second = min(group.second or INFINITY, self.l1[j] * self.l1[j])
        for a in range(2 * self.count):
            j = self.which[a % self.count]
            group = self.of(j)
            if group.first > (SMALL * group.size) ** 2:
                # In units of the penalty, in which the group's shrinkage has a closed form.
                target = self.l1[j] * (self.coef[j] + share * last[j]) + reach * group.second * (
                    self.pull[j] - self.l2[j] * self.coef[j]
                ) / self.l1[j]
                if a < self.count:
                    group.third += target * target
                else:
                    target *= max(1 - reach * group.second / sqrt(group.third), 0.0)
                    move[j], has_turned = target / self.l1[j] - self.coef[j], True
        return has_turned

    cdef double stop_at_zeros(
        self, double* move, const double* net, bint is_cautious
    ) noexcept nogil:
        """Send to zero each group that `move` takes past it, or if cautious is also pulled there.

        Return the share of `move` at which the first would pass.
        """
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double share = INFINITY
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            group.first += self.slope[j] * move[j]
            group.second += net[j] * self.coef[j]
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            if group.first < 0 and group.size + group.first <= 0:
                if group.second < 0 or not is_cautious:
                    share, move[j] = min(share, -group.size / group.first), -self.coef[j]
        return share

    cdef void describe(self, const double* move, Line* line) noexcept nogil:
        """Add the penalty along `move` to a line."""
        cdef Py_ssize_t a, j
        cdef Group* group
        cdef double* terms
        self.focus(self.which, self.count)
        for a in range(self.count):
            j, group = self.which[a], self.of(self.which[a])
            group.first += self.l1[j] * self.l1[j] * self.coef[j] * move[j]
            group.second += (self.l1[j] * move[j]) ** 2
            group.third += self.coef[j] != -move[j]
        line.norms = &self.norms[0]
        for a in range(self.count):
            group = self.of(self.which[a])
            if group.second == 0:
                continue
            if group.size == 0:
                line.linear += sqrt(group.second)
            elif group.third == 0:  # straight to zero
                line.linear, line.limit = line.linear - group.size, 1
            else:
                terms = &self.norms[3 * line.n_norms]
                terms[0], terms[1], terms[2] = group.size * group.size, group.first, group.second
                line.n_norms += 1
                if group.first < 0:
                    line.limit = min(line.limit, max(-terms[0] / terms[1], 1.0))
            group.second = 0  # so that it counts once
