cimport cython

from retire._kernel.conjugate cimport ConjugateNewton
from retire._kernel.fixedpoint cimport GammaSearch
from retire._kernel.iterate cimport Iterate
from retire._kernel.newton cimport ActiveSetNewton
from retire._kernel.rule cimport GammaRule
from retire._kernel.screening cimport Screen

@cython.final
cdef class Solver:
    cdef Iterate point
    cdef Screen screen
    cdef ActiveSetNewton newton
    cdef ConjugateNewton conjugate
    cdef GammaRule rule
    cdef GammaSearch search
    cdef double resolution, tol, gamma_tol, target, worst, last_start, drift
    cdef bint target_is_current, blended, has_solved
    cdef double[:, ::1] ends  # the solutions at the two ends of gamma's bracket
    cdef Py_ssize_t sweeps_per_newton, maxiter, guesses, refinements, polishes
    cdef readonly Py_ssize_t n_iter
    cdef readonly bint converged, collapsed, exact
    cdef readonly double kkt_residual

    cdef void move_to(self, const double* coef, double gamma) noexcept nogil
    cdef void take_over(self, Solver other) noexcept nogil
    cdef int minimize(self, double tol, double gamma_tol, Py_ssize_t maxiter) except -1 nogil
    cdef bint run(self) except -1 nogil
    cdef void measure(self) noexcept nogil
    cdef double rounding(self) noexcept nogil
    cdef double threshold(self) noexcept nogil
    cdef double spread(self) noexcept nogil
    cdef bint is_exact(self) noexcept nogil
    cdef bint needs_polish(self) noexcept nogil
    cdef int descend(self) except -1 nogil
    cdef void extrapolate_gamma(self) noexcept nogil
    cdef bint gamma_is_settled(self) noexcept nogil
    cdef void guess_gamma(self) noexcept nogil
    cdef bint refine_gamma(self) noexcept nogil
    cdef void blend_ends(self) noexcept nogil
    cdef bint confirm(self) noexcept nogil
    cdef void finish(self, double worst, bint converged) noexcept nogil
