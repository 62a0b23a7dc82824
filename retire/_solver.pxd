cimport cython

from retire._kernel.steps.conjugate cimport ConjugateStep
from retire._kernel.steps.iterate cimport Iterate
from retire._kernel.steps.newton cimport ActiveSetNewton
from retire._kernel.gamma.policy cimport GammaPolicy
from retire._kernel.steps.regions cimport RegionSums
from retire._kernel.gamma.rule cimport GammaRule
from retire._kernel.steps.screening cimport Screen
from retire._kernel.gamma.tail cimport Clipping

cdef struct Verdict:
    double gamma
    double kkt_residual
    Py_ssize_t n_iter
    bint converged
    bint collapsed
    bint exact
    Clipping clipping

@cython.final
cdef class Solver:
    cdef Iterate point
    cdef Screen screen
    cdef ActiveSetNewton newton
    cdef ConjugateStep conjugate
    cdef RegionSums whole
    cdef GammaRule rule
    cdef GammaPolicy policy
    cdef double tol, last_target, worst, last_start, drift, pivot, unsettled
    cdef readonly object effects
    cdef bint target_is_current, has_solved, is_conjugate, has_peeked, has_all_pulls, is_rounded
    cdef Py_ssize_t sweeps_per_newton, maxiter, polishes
    cdef readonly Py_ssize_t n_iter
    cdef readonly bint converged, collapsed, exact
    cdef readonly double kkt_residual

    cdef void move_to(self, const double* coef, double gamma) noexcept nogil
    cdef void take_over(self, Solver other) noexcept nogil
    cdef int minimize(self, double tol, double gamma_tol, Py_ssize_t maxiter) except -1 nogil
    cdef bint run(self) except -1 nogil
    cdef int settle_effects(self) except -1 nogil
    cdef void measure(self) noexcept nogil
    cdef double rounding(self) noexcept nogil
    cdef bint may_round_all(self) noexcept nogil
    cdef bint may_round_moves(self) noexcept nogil
    cdef double threshold(self) noexcept nogil
    cdef double spread(self) noexcept nogil
    cdef bint is_exact(self) noexcept nogil
    cdef bint needs_polish(self) noexcept nogil
    cdef bint is_tracking(self) noexcept nogil
    cdef bint awaits_gamma(self) noexcept nogil
    cdef int solve_packed(self) except -1
    cdef int descend(self) except -1 nogil
    cdef void extrapolate_gamma(self) noexcept nogil
    cdef double target(self) noexcept nogil
    cdef bint refine_gamma(self) noexcept nogil
    cdef bint confirm(self) noexcept nogil
    cdef void finish(self, double worst, bint converged) noexcept nogil
    cdef void report(self, Verdict* verdict) noexcept nogil
    cdef int assess_clipping(self, Clipping* found) except -1 nogil
    cdef bint may_hide_descent(self) noexcept nogil
