"""The "mad" and "resistant" rules: gamma as a function of the residuals."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from retire._kernel cimport simd
from retire._kernel.quantile cimport select_quantile, select_within

import numpy as np

cdef double NORMAL_MAD = 0.67449  # the standard normal's median absolute deviation
cdef double UPPER_LEVEL = 0.99  # so that about 1% of the rows are clipped
cdef double NEAR = 0.1  # of the scale: the window in which a quantile is sought first


cdef class GammaRule:
    """One sample's rule. It owns scratch space, so a thread needs its own.

    Parameters
    ----------
    raised : bool
        True for "resistant", false for "mad".
    factor : float
        sqrt(n / log(n p)).
    floor : float
        The gamma below which the rule has collapsed.
    weights : (n,) array or None
        Positive sampling weights.
    untied, tie_distance : (m,) arrays or None
        Where one response value is a tie, the other rows and their distances from it.
    """

    def __init__(
        self, bint raised, double tau, double factor, double floor, Py_ssize_t n,
        weights, untied, tie_distance,
    ):
        self.raised, self.tau, self.factor, self.floor = raised, tau, factor, floor
        self.values = np.empty(n)
        self.weighted = weights is not None
        self.has_tie = untied is not None
        if self.weighted:
            self.weights = weights / weights.mean()
            self.widths = np.empty(n)
        if self.has_tie:
            self.untied = untied
            if self.weighted:
                self.untied_weights = weights[untied] / weights[untied].mean()
            np.asarray(self.values)[:len(untied)] = tie_distance
            self.tied_scale = self.quantile_of(
                &self.untied_weights[0] if self.weighted else NULL, len(untied), 0.5, 0, 0
            ) / NORMAL_MAD

    def __call__(self, const double[::1] resid):
        cdef double gamma
        if resid.shape[0] != self.values.shape[0]:
            raise ValueError("resid must have one value per row of the rule's sample")
        with nogil:
            gamma = self.evaluate(&resid[0])
        return gamma

    cdef double quantile_of(
        self, const double* weights, Py_ssize_t n, double level, double last, double scale
    ) noexcept nogil:
        """A quantile of `values`, which has probably moved from `last` by little of `scale`."""
        cdef double* values = &self.values[0]
        if weights == NULL:
            return select_within(values, n, level, last - NEAR * scale, last + NEAR * scale)
        memcpy(&self.widths[0], weights, n * sizeof(double))
        return select_quantile(values, &self.widths[0], n, level)

    cdef double mad(self, const double* resid, double tau, Spread* last) noexcept nogil:
        """mad(|tau - 1(r < 0)| r)."""
        cdef const double* weights = &self.weights[0] if self.weighted else NULL
        cdef double* values = &self.values[0]
        cdef Py_ssize_t n = self.values.shape[0]
        simd.huber_score(n, resid, tau, INFINITY, values)
        last.center = self.quantile_of(weights, n, 0.5, last.center, last.deviation)
        simd.huber_score(n, resid, tau, INFINITY, values)
        simd.distance(n, values, last.center, values)
        last.deviation = self.quantile_of(weights, n, 0.5, last.deviation, last.deviation)
        return last.deviation / NORMAL_MAD

    cdef double upper_residual(self, const double* resid) noexcept nogil:
        cdef Py_ssize_t i, n = self.untied.shape[0] if self.has_tie else self.values.shape[0]
        cdef const double* weights = NULL
        if self.weighted:
            weights = &self.untied_weights[0] if self.has_tie else &self.weights[0]
        if self.has_tie:
            for i in range(n):
                self.values[i] = fabs(resid[self.untied[i]])
        else:
            simd.distance(n, resid, 0, &self.values[0])
        self.upper = self.quantile_of(weights, n, UPPER_LEVEL, self.upper, 2 * self.upper)
        return self.upper

    cdef double evaluate(self, const double* resid) noexcept nogil:
        cdef double papers = self.factor * self.mad(resid, self.tau, &self.asymmetric), upper, scale
        if not self.raised:
            return papers
        upper = self.upper_residual(resid)
        if upper <= papers:
            return papers
        if self.has_tie:
            scale = self.tied_scale
        elif self.tau == 0.5:
            scale = 2 * papers / self.factor
        else:
            scale = 2 * self.mad(resid, 0.5, &self.symmetric)
        return max(papers, min(upper, self.factor * scale))
