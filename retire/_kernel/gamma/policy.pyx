"""When gamma moves toward its rule, and when it has settled or collapsed. Every solver asks here.

The policy sees no rows. A solver passes `target`, the rule's value at its current residuals, and
`rounding`, the rounding error of a fitted value.
"""

from libc.math cimport fabs

import numpy as np

cdef double GOOD_STEP = 0.5  # the share of a step after which the residuals are worth following
cdef double FIRST_PACE = 0.5, SLOWING = 0.85  # the share of its lag that a tracking gamma makes up
cdef int MAX_TRACKED = 500, MAX_WAITS = 100
cdef int EASY_REFINEMENTS = 10  # after so many, the rule probably jumps
cdef int MAX_REFINEMENTS = 300  # enough to bisect to rounding several times over
cdef double TIGHTENING = 1000, TIGHTEST = 1e-12  # of the fits' tolerance, near a jump
cdef int MAX_HALVINGS = 60  # which use up a double's digits
cdef double EXACT = 8  # times the rounding error: residuals that are zero
cdef double LOST = 1e4  # times the rounding error: a gamma that no longer means anything
cdef double CLEARLY = 10  # times such a gamma: residuals that are not zero
cdef double JUMP_WIDTH = 0.05  # of the tolerances: a bracket this narrow holds a jump


cdef class GammaPolicy:
    """One solver's progress toward a gamma that equals its rule.

    Parameters
    ----------
    floor : float or None
        The rule's floor, or None for a fixed gamma.
    p : int
        The number of coefficients.
    resolution : float
        The rounding error of the response before it was centred.
    max_guesses : int
        How often gamma may follow an unconverged fit. With 0 the start cannot affect the answer.
    """

    def __init__(self, floor, Py_ssize_t p, double resolution, Py_ssize_t max_guesses):
        self.has_rule, self.floor = floor is not None, floor or 0
        self.resolution, self.max_guesses = resolution, max_guesses
        self.search = GammaSearch(self.floor)
        self.ends = np.zeros((2, p))

    cpdef void start(self, double tol, double gamma_tol) noexcept nogil:
        """Begin a problem, with the tolerances of its fit and of its gamma."""
        self.tol, self.gamma_tol, self.blended = tol, gamma_tol, False
        self.restart()

    cdef void restart(self) noexcept nogil:
        self.guesses = self.refinements = self.tracked = self.waits = 0
        self.pace, self.lag = FIRST_PACE, 0
        self.search.restart()

    cpdef double fit_tol(self) noexcept nogil:
        """How closely to fit at the current gamma."""
        cdef double tol = self.tol / 2  # so that a check in other arithmetic still passes
        if self.refinements >= EASY_REFINEMENTS and not self.blended:
            return min(tol, max(tol / TIGHTENING, TIGHTEST))  # loose fits blur the place of a jump
        return tol

    cpdef bint is_settled(self, double gamma, double target, double rounding) noexcept nogil:
        return not self.has_rule or fabs(max(target, self.floor) - gamma) <= (
            self.gamma_tol * gamma + (rounding if target > self.floor else 0)
        )

    cpdef bint guesses_after(self, double length) noexcept nogil:
        """Take note of a step of this length, and return whether to `guess` after it."""
        self.blended = False
        return (
            self.has_rule and length > GOOD_STEP
            and self.refinements == 0 and self.guesses < self.max_guesses
        )

    cpdef double guess(self, double gamma, double target, double rounding) noexcept nogil:
        """Let gamma follow the first steps, which usually settles it along with them."""
        self.guesses += 1
        if self.is_settled(gamma, target, rounding):
            return gamma
        return self.search.rough_step(gamma, target)

    cdef bint tracks(self) noexcept nogil:
        """Take note of a step that is one of many small ones, and return whether to `track`."""
        self.blended = False
        return (
            self.has_rule and self.max_guesses > 0 and self.refinements == 0
            and self.tracked < MAX_TRACKED
        )

    cdef double track(self, double gamma, double target) noexcept nogil:
        """Drift toward the rule, since a leap would undo many such steps. Swings slow the drift."""
        if (target - gamma) * self.lag < 0:
            self.pace *= SLOWING
        self.tracked, self.lag = self.tracked + 1, target - gamma
        return max(gamma + self.pace * self.lag, self.floor)

    cdef bint waits_for(self, double gamma, double target, double rounding) noexcept nogil:
        """Whether such steps, though within tolerance, should go on until gamma has caught up.

        What they leave unsolved blurs the rule, and would mislead the secants of `refine`.
        """
        self.waits += 1
        return (
            0 < self.tracked < MAX_TRACKED and self.refinements == 0 and self.waits <= MAX_WAITS
            and not self.is_settled(gamma, target, rounding)
        )

    cpdef bint refines(self, double gamma, double target, double rounding) noexcept nogil:
        """At the solution for this gamma, whether to `refine` it."""
        return self.refinements < MAX_REFINEMENTS and not self.is_settled(gamma, target, rounding)

    cpdef double refine(self, double gamma, double target, const double[::1] coef) noexcept nogil:
        """Return the next gamma. Call `blend` afterwards, until it returns false."""
        cdef Py_ssize_t j
        cdef double proposal
        if self.refinements == 0 or self.refinements == EASY_REFINEMENTS:
            self.search.restart()
        self.refinements += 1
        for j in range(self.ends.shape[1]):
            self.ends[target < gamma, j] = coef[j]
        proposal = self.search.exact_step(gamma, target)
        self.at_jump = (
            self.search.high - self.search.low < JUMP_WIDTH * min(self.tol, self.gamma_tol) * gamma
        )
        self.low_share, self.high_share, self.halvings = 0, 1, 0
        return proposal

    cpdef bint blend(
        self, double gamma, double target, double rounding, double[::1] coef
    ) noexcept nogil:
        """Settle a gamma at which the rule jumps. Return whether `coef` has changed.

        With few rows unclipped the minimisers at one gamma can form a segment, and the solution
        leaps from end to end as gamma passes. The rule's fixed point is then on that segment.
        """
        cdef Py_ssize_t j
        if not self.at_jump:
            return False
        if self.halvings > 0:
            if self.halvings == MAX_HALVINGS or self.is_settled(gamma, target, rounding):
                self.at_jump, self.blended = False, True
                self.search.restart()
                return False
            if target > gamma:
                self.low_share = self.share
            else:
                self.high_share = self.share
        self.halvings += 1
        self.share = (self.low_share + self.high_share) / 2
        for j in range(self.ends.shape[1]):
            coef[j] = self.ends[0, j] + self.share * (self.ends[1, j] - self.ends[0, j])
        return True

    cpdef double noise(self, double rounding) noexcept nogil:
        """The root mean square residual up to which a fit is exact."""
        return EXACT * (self.resolution + rounding)

    cpdef bint has_collapsed(self, double gamma, double rounding, double spread) noexcept nogil:
        """Whether a rule's gamma is lost in rounding, while residuals of rms `spread` are not."""
        cdef double negligible = max(2 * self.floor, LOST * rounding)
        return self.has_rule and gamma <= negligible and spread > CLEARLY * negligible
