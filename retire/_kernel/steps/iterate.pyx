"""A point on the way to the minimum of

    sum(weights * L(response - coef @ columns)) + sum(l1 * abs(coef) + l2 * coef^2 / 2).

With `groups`, each one's norm(l1 * coef) takes the place of its sum(l1 * abs(coef)).
"""

from libc.math cimport copysign, sqrt

from retire._kernel.linalg cimport simd
from retire._kernel.steps.linesearch cimport MAX_LENGTH, Line, search_line
from retire._kernel.loss cimport fill_curvature, fill_score

import numpy as np

from retire._kernel.columns.base import aligned_empty


cdef class Iterate:
    """The state that the steps share.

    score : (n,)  weights * L'(resid)
    pull : (p,)  columns @ score, minus the loss's gradient; current on the working set
    working : (n_working,)  the columns in play, which include every non-zero coefficient
    move : (p,)  a proposed change of coef, and `change` (n,) that of the fitted values
    """

    def __init__(
        self, Columns columns, response, weights, int kind, double tau, double gamma, groups
    ):
        self.columns, self.n, self.p = columns, columns.n, columns.p
        self.response, self.weights = response, weights
        self.loss = Loss(kind, tau, gamma)
        columns.reserve_workspace()
        self.score, self.change, self.scratch = columns.workspace
        self.resid = aligned_empty(1, self.n)[0]
        self.l1, self.l2, self.coef, self.pull, self.move = np.zeros((5, self.p))
        self.working, self.every = np.tile(np.arange(self.p, dtype=np.intp), (2, 1))
        if groups is not None:
            self.groups = Groups(groups, self.l1, self.l2, self.coef, self.pull)

    cdef void reset_resid(self) noexcept nogil:
        """Recompute the residuals, which otherwise collect the rounding of every step."""
        self.columns.combine(&self.working[0], self.n_working, &self.coef[0], &self.change[0])
        simd.add_scaled(self.n, &self.response[0], -1, &self.change[0], &self.resid[0])

    cdef void update_score(self) noexcept nogil:
        cdef double* bare = &self.scratch[0]
        fill_score(self.loss, self.n, &self.resid[0], bare)
        simd.multiply(self.n, bare, &self.weights[0], &self.score[0])
        self.score_rms = sqrt(simd.dot(self.n, bare, &self.score[0]))

    cdef void update_pulls(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil:
        self.columns.correlate(which, count, &self.score[0], &self.pull[0])
        if self.groups is not None:
            self.groups.measure(which, count)

    cdef void update_groups(self) noexcept nogil:
        """After a change of the weights or of the coefficients, other than by a step."""
        if self.groups is not None:
            self.groups.measure(&self.every[0], self.p)

    cdef void weighted_curvature(self, double* out) noexcept nogil:
        fill_curvature(self.loss, self.n, &self.resid[0], out)
        simd.multiply(self.n, out, &self.weights[0], out)

    cdef double advance(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* change
    ) noexcept nogil:
        """Go along `move`, which must cross no penalised zero. Return the share of it taken."""
        cdef Line line = Line(
            self.loss, self.n, &self.resid[0], change, &self.weights[0], 0, 0, MAX_LENGTH,
            &self.scratch[0], 0, NULL,
        )
        cdef Py_ssize_t a, j
        cdef double length, move, coef, linear = 0, quadratic = 0
        for a in range(count):
            j = which[a]
            move, coef = self.move[j], self.coef[j]
            linear, quadratic = linear + move * self.l2[j] * coef, quadratic + self.l2[j] * move * move
            if self.groups is None and move != 0:
                linear += move * copysign(self.l1[j], coef if coef != 0 else move)
                if coef * (coef + line.limit * move) < 0 and self.l1[j] > 0:
                    line.limit = -coef / move
        line.linear, line.quadratic = linear, quadratic
        if self.groups is not None:
            self.groups.focus(which, count)
            self.groups.describe(&self.move[0], &line)
        length = search_line(&line)
        for a in range(count):
            j = which[a]
            if length == line.limit and length == -self.coef[j] / self.move[j]:
                self.coef[j] = 0
            else:
                self.coef[j] += length * self.move[j]
        simd.add_scaled(self.n, &self.resid[0], -length, change, &self.resid[0])
        return length
