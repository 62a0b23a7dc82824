"""The kernel: one weighted-l1 problem, solved together with its gamma, without the GIL.

    minimise  sum(weights * L(response - coef @ columns)) + sum(l1 * abs(coef) + l2 * coef^2 / 2)

This file decides which step to take and when to stop. The steps are in `retire._kernel`.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport sqrt
from libc.string cimport memcpy

from retire._kernel.linalg cimport simd
from retire._kernel.columns.base cimport Columns
from retire._kernel.steps.conjugate cimport ConjugateStep
from retire._kernel.steps.iterate cimport Iterate
from retire._kernel.loss cimport HUBER
from retire._kernel.steps.newton cimport ActiveSetNewton
from retire._kernel.gamma.policy cimport GammaPolicy
from retire._kernel.steps.regions cimport RegionSums
from retire._kernel.gamma.rule cimport GammaRule
from retire._kernel.steps.screening cimport Screen
from retire._kernel.steps.sweep cimport sweep
from retire._kernel.gamma.tail cimport assess

import numpy as np

cdef double WORK_BETWEEN_SIGNALS = 1e7  # entries of the design visited
cdef int MAX_GUESSES = 10  # more unconverged steps than this are not settling gamma
cdef int MAX_POLISHES = 4  # steps below the rounding floor
cdef int STEPS_BETWEEN_RESETS = 50  # of the residuals, which collect each step's rounding
cdef double MAX_DRIFT = 100  # the rounding that residuals may carry, over that of fresh ones
cdef double ROW_PASSES = 20  # the work of a step besides its columns, in columns
cdef double STEADY = 0.7  # the least ratio of one gamma to the last that is worth repeating
cdef Py_ssize_t ALWAYS_FACTORED = 500  # columns; past that and 1.25 times their entries, factors lose
cdef double TALL = 10, LARGE = 100_000  # rows per column, and entries, for the whole Hessian to pay
cdef double DRIFT_SHARE = 0.01  # of the tolerance: the rounding that pulls from it may carry
cdef Py_ssize_t LANES = 8  # entries of a vector that are read in the time of one scattered entry
cdef int STEPS_BEFORE_PEEK = 12  # at the other columns: one found at the end costs all steps again
# Single precision serves from this tolerance and so many entries, for so many steps, and in range.
cdef double ROUNDED_TOL = 4e-7, UNCACHED = 200_000, MOST_ROUNDED = 500, FARTHEST = 1e15
# Past either bound, a small KKT residual no longer implies a nearly optimal fit.
cdef double WEAK_CURVATURE = 1e-7
cdef double LOOSE_SHARE = 0.01  # of a zero coefficient's l1 weight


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
    groups : (p,) array or None
        Each column's group, from 0. Its l1 weights must be all zero or all positive, and finite.
    donor : dict or None
        Shared by the solvers of one path. It lets a tall problem keep its whole Hessian.
    effects : FreeEffects or None
        Absorbed effects, which it moves between steps. `response` must then be its own.
    """

    def __init__(
        self, Columns columns, response, weights, int kind, double tau, double gamma,
        GammaRule rule, double resolution, Py_ssize_t sweeps_per_newton=0, groups=None,
        donor=None, effects=None,
    ):
        if not len(response) == len(weights) == columns.n:
            raise ValueError("response and weights need one value per row")
        self.point = Iterate(columns, response, weights, kind, tau, gamma, groups)
        self.effects = effects
        self.screen = Screen(self.point)
        max_factored = min(columns.p, max(int(1.25 * columns.entries), ALWAYS_FACTORED))
        is_tall = columns.n >= TALL * columns.p and columns.entries * columns.p >= LARGE
        if donor is not None and kind == HUBER and groups is None and is_tall:
            if columns.p <= max_factored:
                self.whole = RegionSums(self.point, donor)
        self.newton = ActiveSetNewton(self.point, max_factored if groups is None else 0, self.whole)
        if self.whole is None and (groups is not None or columns.p > ALWAYS_FACTORED):
            self.conjugate = ConjugateStep(self.point)
        self.rule, self.sweeps_per_newton = rule, sweeps_per_newton
        self.policy = GammaPolicy(
            None if rule is None else rule.floor, columns.p, resolution,
            0 if sweeps_per_newton else MAX_GUESSES,
        )
        self.pivot = 1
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

    @property
    def verdict(self):
        """The fields of a `Solution`, but for its coefficients."""
        cdef Verdict verdict = Verdict(
            gamma=0, kkt_residual=0, n_iter=0, converged=True, collapsed=False, exact=False,
            clipping=Clipping(0, 0, 0, 0, 0, 0, False),
        )
        self.report(&verdict)
        self.assess_clipping(&verdict.clipping)
        return verdict

    def violations(self):
        """The columns that are active or would enter, their net pulls in units of the score's
        root mean square, and their ridge weights."""
        cdef Py_ssize_t j
        columns = [
            j for j in range(self.point.p) if self.point.is_active(j) or self.point.violation(j) > 0
        ]
        pulls = np.array([self.point.net_pull(j) for j in columns]) / self.point.score_rms
        return np.array(columns, dtype=np.intp), pulls, np.asarray(self.point.l2)[columns]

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
        memcpy(&self.point.coef[0], coef, self.point.p * sizeof(double))
        self.point.update_groups()
        for j in range(self.point.p):
            if self.point.is_active(j):
                self.point.working[self.point.n_working] = j
                self.point.n_working += 1
        self.point.reset_resid()

    cdef void take_over(self, Solver other) noexcept nogil:
        """Start the next problem at another solver's solution."""
        if self.effects is not None:
            with gil:
                self.effects.start_from(other.effects)
        self.move_to(&other.point.coef[0], other.point.loss.gamma)
        memcpy(&self.point.pull[0], &other.point.pull[0], self.point.p * sizeof(double))
        self.collapsed, self.pivot = other.collapsed, other.pivot
        self.policy.search.usual_slope = other.policy.search.usual_slope

    cdef int minimize(self, double tol, double gamma_tol, Py_ssize_t maxiter) except -1 nogil:
        self.tol, self.maxiter = tol, maxiter
        self.n_iter = self.polishes = 0
        self.converged = self.collapsed = self.exact = self.target_is_current = False
        self.newton.last_length = 0.5  # the first step admits no newcomer
        self.policy.start(tol, gamma_tol)
        self.is_conjugate = self.has_peeked = False
        if self.conjugate is not None:
            self.conjugate.begin()
        self.point.update_groups()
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
            work += self.point.columns.entries * self.point.n_working + self.point.n * ROW_PASSES
            if self.effects is not None:
                self.settle_effects()
            self.point.columns.allow_rounding(self.is_rounded and self.may_round_all())
            self.measure()
            self.point.columns.allow_rounding(False)
            self.worst = max(self.worst, self.unsettled)
            if self.worst > self.threshold() or self.needs_polish() or self.awaits_gamma():
                if self.n_iter >= self.maxiter:
                    self.finish(max(self.worst, self.screen.scan(self.has_all_pulls)), False)
                    return True
                self.descend()
            elif self.refine_gamma():
                continue
            elif self.is_rounded:  # so that the final check is in double precision
                self.point.reset_resid()
                self.is_rounded = self.target_is_current = False
            elif self.confirm():
                return True
        return False

    cdef int settle_effects(self) except -1 nogil:
        """Solve for them at these coefficients, so that each pull is that of the profiled loss."""
        with gil:
            self.unsettled = self.effects.settle(
                np.asarray(self.point.resid[:self.point.n]), self.point.loss.gamma,
                self.policy.fit_tol(), self.rounding(),
            )
        self.target_is_current = False
        return 0

    cdef void measure(self) noexcept nogil:
        cdef Py_ssize_t a
        self.has_all_pulls = False
        if self.whole is not None:
            self.point.score_rms = sqrt(simd.huber_square(
                self.point.n, &self.point.resid[0], &self.point.weights[0], self.point.loss.tau,
                self.point.loss.gamma,
            ))
            self.has_all_pulls = self.whole.follow(DRIFT_SHARE * self.tol * self.point.score_rms)
        if not self.has_all_pulls:
            self.point.update_score()
        if self.is_conjugate and self.conjugate.steps and not self.conjugate.is_due_for_newcomers():
            self.worst = self.conjugate.measure()
            if self.worst > self.threshold() and self.n_iter < self.maxiter:
                return
        if self.is_conjugate:
            self.conjugate.is_aimed = False
            if self.conjugate.steps >= STEPS_BEFORE_PEEK and not self.has_peeked:
                self.has_peeked = True
                if self.screen.scan(self.has_all_pulls) > 0:
                    self.screen.choose()
        if not self.has_all_pulls:
            self.point.update_pulls(&self.point.working[0], self.point.n_working)
        self.worst = 0
        for a in range(self.point.n_working):
            self.worst = max(self.worst, self.point.violation(self.point.working[a]))

    cdef double rounding(self) noexcept nogil:
        """The rounding error of a fitted value."""
        cdef const double* coef = &self.point.coef[0]
        cdef double square = 0
        cdef Py_ssize_t a
        if self.point.n_working * LANES > self.point.p:
            square = simd.dot(self.point.p, coef, coef)
        else:
            for a in range(self.point.n_working):
                square += coef[self.point.working[a]] * coef[self.point.working[a]]
        return 4 * DBL_EPSILON * sqrt(square)

    cdef bint may_round_all(self) noexcept nogil:
        """Many steps on many columns may read them in single precision, if an exact check follows."""
        return (
            self.policy.fit_tol() >= ROUNDED_TOL and self.n_iter < MOST_ROUNDED
            and self.point.n_working * self.point.n >= UNCACHED
            and 1 / FARTHEST < self.point.score_rms < FARTHEST
        )

    cdef bint may_round_moves(self) noexcept nogil:
        """Whether single precision leaves every residual within the tolerance."""
        cdef double error = self.rounding() * FLT_EPSILON / (8 * DBL_EPSILON)
        return error <= self.tol * self.point.score_rms and 1 / FARTHEST < self.point.score_rms < FARTHEST

    cdef double threshold(self) noexcept nogil:
        return max(self.policy.fit_tol() * self.point.score_rms, self.rounding())

    cdef double spread(self) noexcept nogil:
        cdef const double* resid = &self.point.resid[0]
        return sqrt(simd.dot3(self.point.n, resid, resid, &self.point.weights[0]))

    cdef bint is_exact(self) noexcept nogil:
        return self.spread() <= self.policy.noise(self.rounding())

    cdef bint needs_polish(self) noexcept nogil:
        """Whether to try a step below the rounding floor: it may yet reach an exact fit."""
        if self.worst <= self.tol * self.point.score_rms or self.is_exact():
            return False
        self.polishes += 1
        return self.polishes <= MAX_POLISHES and self.n_iter < self.maxiter

    cdef bint is_tracking(self) noexcept nogil:
        """Whether the steps are many and small, so that gamma drifts along with them."""
        return self.is_conjugate and self.conjugate.preconditioner.factor.size == 0

    cdef bint awaits_gamma(self) noexcept nogil:
        return self.is_tracking() and self.policy.waits_for(
            self.point.loss.gamma, self.target(), self.rounding()
        )

    cdef int solve_packed(self) except -1:
        """Solve the working set's problem on a compact copy of its columns."""
        point = self.point
        which, coef = np.asarray(point.working[:point.n_working]), np.asarray(point.coef)
        columns, order = point.columns.packed(which, coef[which] == 0)
        cdef Solver inner = Solver(
            columns, point.response, point.weights, point.loss.kind, point.loss.tau,
            point.loss.gamma, self.rule, self.policy.resolution,
        )
        origin = np.asarray(self.conjugate.origin)
        inner.start_at(coef[order], point.loss.gamma)
        np.asarray(inner.point.pull)[:] = np.asarray(point.pull)[order]
        inner.policy.search.usual_slope = self.policy.search.usual_slope
        if inner.conjugate is not None:
            np.asarray(inner.conjugate.origin)[:] = origin[order]
        origin[:] = coef
        inner.solve(
            np.asarray(point.l1)[order], np.asarray(point.l2)[order], self.tol,
            self.policy.gamma_tol, self.maxiter - self.n_iter + 1,
        )
        coef[order], point.loss.gamma = inner.point.coef, inner.point.loss.gamma
        point.resid[:] = inner.point.resid
        self.policy.search.usual_slope = inner.policy.search.usual_slope
        self.n_iter += max(inner.n_iter - 1, 0)
        return 0

    cdef int descend(self) except -1 nogil:
        cdef Py_ssize_t a, active = 0, most = self.newton.max_size
        cdef double length = 0
        self.n_iter += 1
        self.drift = max(self.drift, self.rounding())
        self.target_is_current = False
        for a in range(self.point.n_working):
            active += self.point.coef[self.point.working[a]] != 0
            if self.point.l2[self.point.working[a]] > 0:  # each alpha then needs a new factor
                most = min(most, ALWAYS_FACTORED)
        self.is_conjugate |= self.conjugate is not None and active >= most < self.point.p
        if self.is_conjugate and self.point.columns.is_scattered:
            with gil:
                return self.solve_packed()
        if self.is_conjugate:
            self.is_rounded |= self.point.columns.allow_rounding(self.may_round_all())
            length = self.conjugate.step(self.threshold())
            self.point.columns.allow_rounding(False)
        elif self.n_iter % (self.sweeps_per_newton + 1) != 0 and self.polishes == 0:
            sweep(self.point)
        else:
            self.point.columns.allow_rounding(self.has_all_pulls and self.may_round_moves())
            length = self.newton.step(self.threshold())
            self.point.columns.allow_rounding(False)
            if length == 0:
                sweep(self.point)
        if self.is_tracking():
            if self.policy.tracks():
                self.point.loss.gamma = self.policy.track(self.point.loss.gamma, self.target())
        elif self.policy.guesses_after(length):
            self.point.loss.gamma = self.policy.guess(
                self.point.loss.gamma, self.target(), self.rounding()
            )
        # Residuals are updated, so they keep the rounding of the largest coefficients seen.
        if self.n_iter % STEPS_BETWEEN_RESETS == 0 or self.drift > MAX_DRIFT * self.rounding():
            self.point.reset_resid()
            self.drift = 0
        return 0

    cdef void extrapolate_gamma(self) noexcept nogil:
        """Along a path gamma drifts steadily, so repeat its last move where that was moderate."""
        cdef double gamma = self.point.loss.gamma
        if self.rule is not None and STEADY * self.last_start < gamma < self.last_start:
            self.point.loss.gamma = max(gamma * gamma / self.last_start, self.rule.floor)
        self.last_start = gamma if self.has_solved else 0
        self.has_solved = True

    cdef double target(self) noexcept nogil:
        """The rule's value at the current residuals."""
        if self.rule is not None and not self.target_is_current:
            self.last_target = self.rule.evaluate(&self.point.resid[0])
            self.target_is_current = True
        return self.last_target

    cdef bint refine_gamma(self) noexcept nogil:
        """At the solution for the current gamma, move gamma if it must. Return whether it did."""
        cdef double gamma = self.point.loss.gamma
        if not self.policy.refines(gamma, self.target(), self.rounding()):
            return False
        gamma = self.point.loss.gamma = self.policy.refine(gamma, self.target(), self.point.coef)
        while self.policy.blend(gamma, self.target(), self.rounding(), self.point.coef):
            self.point.reset_resid()
            self.target_is_current = False
        return True

    cdef bint confirm(self) noexcept nogil:
        """Check the columns left out. Finish if they agree, else take the objectors in."""
        cdef double outside = self.screen.scan(self.has_all_pulls)
        if outside <= self.threshold():
            self.finish(
                max(self.worst, outside),
                self.policy.is_settled(self.point.loss.gamma, self.target(), self.rounding()),
            )
            return True
        self.screen.choose()
        self.policy.restart()
        return False

    cdef void finish(self, double worst, bint converged) noexcept nogil:
        if self.is_conjugate:
            self.pivot = self.conjugate.preconditioner.smallest_pivot()
        elif self.n_iter > 0:  # else the factor may be of another point, or empty
            self.pivot = self.newton.hessian.factor.smallest_pivot()
        self.exact = converged and self.is_exact()
        self.kkt_residual = 0 if self.exact or worst == 0 else worst / self.point.score_rms
        self.collapsed = self.policy.has_collapsed(
            self.point.loss.gamma, self.rounding(), self.spread()
        )
        self.converged = converged and not self.collapsed

    cdef void report(self, Verdict* verdict) noexcept nogil:
        """Add the last problem's outcome to that of the ones before it."""
        verdict.gamma, verdict.kkt_residual = self.point.loss.gamma, self.kkt_residual
        verdict.exact = self.exact
        verdict.converged &= self.converged
        verdict.collapsed |= self.collapsed
        verdict.n_iter += self.n_iter

    cdef int assess_clipping(self, Clipping* found) except -1 nogil:
        cdef Py_ssize_t n = 0 if self.exact else self.point.n  # rounding errors are not a tail
        return assess(self.point.loss, n, &self.point.resid[0], &self.point.weights[0], found)

    cdef bint may_hide_descent(self) noexcept nogil:
        """Whether nearly collinear columns could lower the loss together, though none can alone."""
        cdef Py_ssize_t a, j
        cdef bint looks_outside = self.screen.worst > 0
        if self.exact or not self.converged:
            return False
        for a in range(self.point.p if looks_outside else self.point.n_working):
            j = a if looks_outside else self.point.working[a]
            if not self.point.is_active(j) and self.point.l2[j] < WEAK_CURVATURE:
                if self.point.violation(j) > LOOSE_SHARE * self.point.l1[j]:
                    return True
        return self.pivot < WEAK_CURVATURE
