"""The kernel: one weighted-l1 problem, solved together with its gamma, without the GIL.

    minimise  sum(weights * L(response - coef @ columns)) + sum(l1 * abs(coef) + l2 * coef^2 / 2)

This file decides which step to take and when to stop. The steps are in `retire._kernel`.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from retire._kernel cimport simd
from retire._kernel.columns cimport Columns
from retire._kernel.conjugate cimport ConjugateNewton
from retire._kernel.fixedpoint cimport GammaSearch
from retire._kernel.iterate cimport Iterate
from retire._kernel.newton cimport ActiveSetNewton
from retire._kernel.rule cimport GammaRule
from retire._kernel.screening cimport Screen
from retire._kernel.sweep cimport sweep

import numpy as np

cdef double WORK_BETWEEN_SIGNALS = 1e7  # entries of the design visited
cdef int MAX_GUESSES = 10
cdef int EASY_REFINEMENTS = 10
cdef int MAX_REFINEMENTS = 300
cdef int MAX_POLISHES = 4
cdef int STEPS_BETWEEN_RESETS = 50


cdef class Solver:
    """A solver that starts each problem from its solution of the one before.

    Parameters
    ----------
    response, weights : (n,) arrays
        The weights sum to 1.
    gamma : float
        Fixed, or the start for `rule`.
    rule : GammaRule or None
    resolution : float
        The rounding error of the response before it was centred.
    sweeps_per_newton : int
        SNCD sweeps between two Newton steps. With 0, sweeps are only the fallback.
    """

    def __init__(
        self, Columns columns, response, weights, int kind, double tau, double gamma,
        GammaRule rule, double resolution, Py_ssize_t sweeps_per_newton=0,
    ):
        if not len(response) == len(weights) == columns.n:
            raise ValueError("response and weights need one value per row")
        self.point = Iterate(columns, response, weights, kind, tau, gamma)
        self.screen = Screen(self.point)
        self.newton = ActiveSetNewton(self.point, min(columns.p, max(5 * columns.n // 4, 500)))
        if self.newton.max_size < columns.p:
            self.conjugate = ConjugateNewton(self.point)
        self.rule, self.resolution, self.sweeps_per_newton = rule, resolution, sweeps_per_newton
        self.search = GammaSearch(0 if rule is None else rule.floor)
        self.ends = np.empty((2, columns.p))
        self.point.reset_resid()

    @property
    def gamma(self):
        return self.point.loss.gamma

    @property
    def coef(self):
        return np.array(self.point.coef)

    @property
    def pull(self):
        """mean(L'(resid) x) for each column with a finite l1 weight."""
        return np.array(self.point.pull)

    @property
    def resid(self):
        return np.array(self.point.resid[:self.point.n])

    def start_at(self, const double[::1] coef, double gamma):
        """Start the next problem here."""
        if coef.shape[0] != self.point.p:
            raise ValueError("coef needs one value per column")
        with nogil:
            self.move_to(&coef[0], gamma)

    def solve(
        self, const double[::1] l1, const double[::1] l2, double tol, double gamma_tol,
        Py_ssize_t maxiter,
    ):
        """Solve for these (p,) weights. An infinite l1 weight keeps a zero coefficient at zero."""
        if not l1.shape[0] == l2.shape[0] == self.point.p:
            raise ValueError("l1 and l2 need one value per column")
        self.point.l1[:] = l1
        self.point.l2[:] = l2
        with nogil:
            self.minimize(tol, gamma_tol, maxiter)

    cdef void move_to(self, const double* coef, double gamma) noexcept nogil:
        cdef Py_ssize_t j
        self.point.loss.gamma, self.last_start, self.has_solved = gamma, 0, False
        self.point.n_working = 0
        for j in range(self.point.p):
            self.point.coef[j] = coef[j]
            if coef[j] != 0:
                self.point.working[self.point.n_working] = j
                self.point.n_working += 1
        self.point.reset_resid()

    cdef void take_over(self, Solver other) noexcept nogil:
        """Start the next problem at another solver's solution."""
        self.move_to(&other.point.coef[0], other.point.loss.gamma)
        memcpy(&self.point.pull[0], &other.point.pull[0], self.point.p * sizeof(double))
        self.collapsed, self.search.usual_slope = other.collapsed, other.search.usual_slope

    cdef int minimize(self, double tol, double gamma_tol, Py_ssize_t maxiter) except -1 nogil:
        self.tol, self.gamma_tol, self.maxiter = tol, gamma_tol, maxiter
        self.n_iter = self.guesses = self.refinements = self.polishes = 0
        self.converged = self.collapsed = self.exact = False
        self.target_is_current = self.blended = False
        self.newton.last_length = 0.5  # the first step admits no newcomer
        self.search.restart()
        self.screen.choose()
        self.extrapolate_gamma()
        while not self.run():
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef bint run(self) except -1 nogil:
        """Iterate for a short while, and return whether the end is reached."""
        cdef double work = 0
        while work < WORK_BETWEEN_SIGNALS:
            work += self.point.n * (self.point.n_working + 20.0)
            self.measure()
            if self.worst > self.threshold() or self.needs_polish():
                if self.n_iter >= self.maxiter:
                    self.finish(max(self.worst, self.screen.scan()), False)
                    return True
                self.descend()
            elif not self.refine_gamma() and self.confirm():
                return True
        return False

    cdef void measure(self) noexcept nogil:
        cdef Py_ssize_t a
        self.point.update_score()
        self.point.columns.correlate(
            &self.point.working[0], self.point.n_working, &self.point.score[0], &self.point.pull[0]
        )
        self.worst = 0
        for a in range(self.point.n_working):
            self.worst = max(self.worst, self.point.violation(self.point.working[a]))

    cdef double rounding(self) noexcept nogil:
        """The rounding error of a fitted value."""
        cdef const double* coef = &self.point.coef[0]
        return 4 * DBL_EPSILON * sqrt(simd.dot(self.point.p, coef, coef))

    cdef double threshold(self) noexcept nogil:
        # Short of the tolerance, so that a check in other arithmetic still passes.
        cdef double tol = self.tol / 2
        if self.refinements >= EASY_REFINEMENTS and not self.blended:
            tol = min(tol, max(tol / 1000, 1e-12))  # loose fits blur the place of a jump
        return max(tol * self.point.score_rms, self.rounding())

    cdef double spread(self) noexcept nogil:
        cdef const double* resid = &self.point.resid[0]
        return sqrt(simd.dot3(self.point.n, resid, resid, &self.point.weights[0]))

    cdef bint is_exact(self) noexcept nogil:
        return self.spread() <= 8 * (self.resolution + self.rounding())

    cdef bint needs_polish(self) noexcept nogil:
        """Whether to try a step below the rounding floor: it may yet reach an exact fit."""
        if self.worst <= self.tol * self.point.score_rms or self.is_exact():
            return False
        self.polishes += 1
        return self.polishes <= MAX_POLISHES and self.n_iter < self.maxiter

    cdef int descend(self) except -1 nogil:
        cdef Py_ssize_t a, active = 0
        cdef double length
        self.n_iter += 1
        self.drift = max(self.drift, self.rounding())
        self.target_is_current = self.blended = False
        for a in range(self.point.n_working):
            active += self.point.coef[self.point.working[a]] != 0
        if self.conjugate is not None and active >= self.newton.max_size:
            sweep(self.point)
            self.conjugate.step()
        elif self.n_iter % (self.sweeps_per_newton + 1) != 0 and self.polishes == 0:
            sweep(self.point)
        else:
            length = self.newton.step(self.threshold())
            if length == 0:
                sweep(self.point)
            elif length > 0.5 and self.sweeps_per_newton == 0:
                self.guess_gamma()
        # Residuals are updated, so they keep the rounding of the largest coefficients seen.
        if self.n_iter % STEPS_BETWEEN_RESETS == 0 or self.drift > 100 * self.rounding():
            self.point.reset_resid()
            self.drift = 0
        return 0

    cdef void extrapolate_gamma(self) noexcept nogil:
        """Along a path gamma drifts steadily, so repeat its last move where that was moderate."""
        cdef double gamma = self.point.loss.gamma
        if self.rule is not None and 0.7 * self.last_start < gamma < self.last_start:
            self.point.loss.gamma = max(gamma * gamma / self.last_start, self.rule.floor)
        self.last_start = gamma if self.has_solved else 0
        self.has_solved = True

    cdef bint gamma_is_settled(self) noexcept nogil:
        cdef double gamma = self.point.loss.gamma
        if not self.target_is_current:
            self.target = self.rule.evaluate(&self.point.resid[0])
            self.target_is_current = True
        return fabs(max(self.target, self.rule.floor) - gamma) <= (
            self.gamma_tol * gamma + (self.rounding() if self.target > self.rule.floor else 0)
        )

    cdef void guess_gamma(self) noexcept nogil:
        """Let gamma follow the first steps, which usually settles it along with them."""
        if self.rule is None or self.refinements > 0 or self.guesses >= MAX_GUESSES:
            return
        self.guesses += 1
        if not self.gamma_is_settled():
            self.point.loss.gamma = self.search.rough_step(self.point.loss.gamma, self.target)

    cdef bint refine_gamma(self) noexcept nogil:
        """At the solution for the current gamma, move gamma if it must. Return whether it did."""
        if self.rule is None or self.refinements >= MAX_REFINEMENTS or self.gamma_is_settled():
            return False
        if self.refinements == 0 or self.refinements == EASY_REFINEMENTS:
            self.search.restart()
        self.refinements += 1
        cdef double gamma = self.point.loss.gamma
        cdef double* end = &self.ends[self.target < gamma, 0]
        memcpy(end, &self.point.coef[0], self.point.p * sizeof(double))
        self.point.loss.gamma = self.search.exact_step(gamma, self.target)
        if self.search.high - self.search.low < min(self.tol, self.gamma_tol) / 20 * gamma:
            self.blend_ends()
        return True

    cdef void blend_ends(self) noexcept nogil:
        """Settle a gamma at which the rule jumps.

        With few rows unclipped the minimisers at one gamma can form a segment, and the solution
        leaps from end to end as gamma passes. The rule's fixed point is then on that segment.
        """
        cdef double low = 0, high = 1, share
        cdef Py_ssize_t j, halving
        for halving in range(60):
            share = (low + high) / 2
            for j in range(self.point.p):
                self.point.coef[j] = self.ends[0, j] + share * (self.ends[1, j] - self.ends[0, j])
            self.point.reset_resid()
            self.target_is_current = False
            if self.gamma_is_settled():
                break
            if self.target > self.point.loss.gamma:
                low = share
            else:
                high = share
        self.blended = True
        self.search.restart()

    cdef bint confirm(self) noexcept nogil:
        """Check the columns left out. Finish if they agree, else take the objectors in."""
        cdef double outside = self.screen.scan()
        if outside <= self.threshold():
            self.finish(max(self.worst, outside), self.rule is None or self.gamma_is_settled())
            return True
        self.screen.choose()
        self.search.restart()
        self.guesses = self.refinements = 0
        return False

    cdef void finish(self, double worst, bint converged) noexcept nogil:
        self.exact = converged and self.is_exact()
        self.kkt_residual = 0 if self.exact or worst == 0 else worst / self.point.score_rms
        self.collapsed = self.rule is not None and self.rule.collapses(
            self.point.loss.gamma, self.rounding(), self.spread()
        )
        self.converged = converged and not self.collapsed
