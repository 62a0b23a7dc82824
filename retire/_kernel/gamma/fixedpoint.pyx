"""The search for a gamma that equals its rule at its own residuals.

Setting gamma to the rule's value again and again can cycle, so this finds the root of
gap(gamma) = rule(residuals at gamma) - gamma by secant steps inside a bracket.
"""

from libc.math cimport INFINITY, fabs, sqrt

cdef double MAX_RATIO = 30  # between one gamma and the next, so that each fit starts close
cdef double MAX_ROUGH_RATIO = 4  # the same for a guess, which may be far off
cdef double CLOSED = 1e-13  # of gamma: a bracket this narrow is lost in rounding
# The gap's slope is near -1 where the rule barely depends on gamma. A secant through unconverged
# fits that falls outside these bounds is noise.
cdef double STEEPEST = -8, FLATTEST = -0.4


cdef class GammaSearch:
    def __init__(self, double floor):
        self.floor = floor
        self.usual_slope = -1  # outlives a restart: neighbouring problems are alike
        self.restart()

    def refine(self, double gamma, double target):
        return self.exact_step(gamma, target)

    cdef void restart(self) noexcept nogil:
        """Forget what was learnt, because the problem has changed."""
        self.low, self.high = 0, INFINITY
        self.last_gamma, self.last_gap = 0, INFINITY
        self.reach, self.slow_steps = 1, 0

    cdef double secant_slope(self, double gamma, double gap) noexcept nogil:
        """Remember this point, and return the gap's slope from the last (-1 without one)."""
        cdef double slope = -1
        if self.last_gamma > 0 and gamma != self.last_gamma:
            slope = (gap - self.last_gap) / (gamma - self.last_gamma)
        self.last_gamma, self.last_gap = gamma, gap
        return slope

    cdef double rough_step(self, double gamma, double target) noexcept nogil:
        """Return a next gamma from unconverged residuals, which cannot bracket the root."""
        cdef bint is_first = self.last_gamma == 0
        cdef double slope = self.secant_slope(gamma, target - gamma)
        if not is_first and STEEPEST < slope < FLATTEST:
            self.usual_slope = slope
        return max(gamma - (target - gamma) / self.usual_slope, gamma / MAX_ROUGH_RATIO, self.floor)

    cdef double exact_step(self, double gamma, double target) noexcept nogil:
        """Return the next gamma, given the rule's value at the exact fit for `gamma`."""
        cdef double gap = target - gamma, slope, proposal
        self.slow_steps = self.slow_steps + 1 if fabs(gap) > fabs(self.last_gap) / 2 else 0
        slope = self.secant_slope(gamma, gap)
        if gap > 0:
            self.low = gamma
        else:
            self.high = gamma
        if self.high - self.low < CLOSED * gamma:
            # An end of the bracket was misjudged within the fit's tolerance.
            self.restart()
            return max(gamma + gap / 2, self.floor)

        if slope < 0:
            proposal = gamma - gap / slope
        else:
            self.reach *= 2
            proposal = gamma + self.reach * gap
        if self.low > 0 and self.high < INFINITY:
            if self.slow_steps >= 2 or not self.low < proposal < self.high:
                self.slow_steps = 0
                return sqrt(self.low) * sqrt(self.high)
            return proposal
        # A long secant step could leap over the nearest root, so it stays near the plain one.
        proposal = min(max(proposal, min(gamma, target) / 2), 2 * max(gamma, target))
        return max(proposal, gamma / MAX_RATIO, self.floor)
