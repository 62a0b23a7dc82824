"""The "mad" and "resistant" rules: gamma as a function of the residuals."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from retire._kernel.linalg cimport simd
from retire._kernel.gamma.quantile cimport select_among, select_ranked

import numpy as np

cdef double NORMAL_MAD = 0.67449  # the standard normal's median absolute deviation
cdef double UPPER_LEVEL = 0.99  # so that about 1% of the rows are clipped
cdef double NEAR = 0.1  # of the scale: the widest window in which a quantile is sought first
cdef double NARROWING = 0.7, MARGIN = 3  # of a window that held; over the quantile's last move
cdef double FEWEST = 60  # rows to a scale's width of them, within the narrowest window

cdef enum:
    BLOCK = 512  # rows, which stay in the first-level cache


cdef inline void fill(Source source, Py_ssize_t start, Py_ssize_t size, double* out) noexcept nogil:
    simd.huber_score(size, source.resid + start, source.tau, INFINITY, out)
    if source.is_folded:
        simd.distance(size, out, source.center, out)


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
    untied : (m,) array or None
        Where one response value is a tie, the other rows.
    tie_distance : float
        Their median distance from it.
    counts : pair or None
        If the weighted values stand for more rows: the number of those, and of the untied ones.
    """

    def __init__(
        self, bint raised, double tau, double factor, double floor, Py_ssize_t n,
        weights, untied, double tie_distance, counts=None,
    ):
        self.raised, self.tau, self.factor, self.floor = raised, tau, factor, floor
        self.values = np.empty(n)
        self.weighted = weights is not None
        self.has_tie = untied is not None
        self.n_rows, self.n_untied = counts or (n, len(untied) if self.has_tie else 0)
        if self.weighted:
            self.weights = weights / (weights.sum() / self.n_rows)
            self.widths = np.empty(n)
        if self.has_tie:
            self.untied = untied
            if self.weighted:
                self.untied_weights = weights[untied] / (weights[untied].sum() / self.n_untied)
            self.gathered = np.empty(len(untied))
            self.tied_scale = tie_distance / NORMAL_MAD

    @property
    def knots(self):
        """The residuals at which the last call found its quantiles, or 0 for those it skipped."""
        signs = np.array([-1, 0, 1])
        sided = self.asymmetric.center.value + signs * self.asymmetric.deviation.value
        halves = self.symmetric.center.value + signs * self.symmetric.deviation.value
        upper = self.upper.value * signs[::2]
        return np.r_[sided / np.abs(self.tau - (sided < 0)), 2 * halves, 2 * upper]

    def __call__(self, const double[::1] resid):
        cdef double gamma
        if resid.shape[0] != self.values.shape[0]:
            raise ValueError("resid must have one value per row of the rule's sample")
        with nogil:
            gamma = self.evaluate(&resid[0])
        return gamma

    cdef double quantile_of(
        self, Source source, const double* weights, double probability, Quantile* last, double scale
    ) noexcept nogil:
        """A quantile that has probably moved from the `last` by little of `scale`."""
        cdef double before = last.value
        if weights != NULL or not self.search(source, probability, last):
            last.reach = NEAR * scale if 2 * last.reach < NEAR * scale else 0
            if weights != NULL or not self.search(source, probability, last):
                fill(source, 0, source.n, &self.values[0])
                if weights != NULL:
                    memcpy(&self.widths[0], weights, source.n * sizeof(double))
                last.value = select_among(
                    &self.values[0], NULL if weights == NULL else &self.widths[0], source.n,
                    source.n_rows, probability,
                )
        last.reach = min(
            max(NARROWING * last.reach, MARGIN * fabs(last.value - before), FEWEST * scale / source.n),
            NEAR * scale,
        )
        return last.value

    cdef bint search(self, Source source, double probability, Quantile* last) noexcept nogil:
        """Look within reach of the last value, with equal weights. Return whether it was there."""
        cdef double block[BLOCK]
        cdef unsigned char marks[BLOCK + 64]
        cdef double* kept = &self.values[0]
        cdef double rank = (source.n - 1) * probability, below = 0
        cdef double low = last.value - last.reach, high = last.value + last.reach
        cdef Py_ssize_t start = 0, size, i, count = 0
        cdef Py_ssize_t places[BLOCK]
        while start < source.n and last.reach > 0:
            size = min(BLOCK, source.n - start)
            fill(source, start, size, block)
            start += size
            below += simd.count_below(size, block, low)
            simd.mark_within(size, block, low, high, marks)
            for i in range(simd.list_marked(size, marks, places)):
                kept[count] = block[places[i]]
                count += 1
        if not below <= rank <= below + count - 1:
            return False
        last.value = select_ranked(kept, count, rank - below)
        return True

    cdef double mad(self, const double* resid, double tau, Spread* last) noexcept nogil:
        """mad(|tau - 1(r < 0)| r)."""
        cdef const double* weights = &self.weights[0] if self.weighted else NULL
        cdef Source source = Source(resid, self.values.shape[0], self.n_rows, tau, False, 0)
        cdef double scale = last.deviation.value
        source.center = self.quantile_of(source, weights, 0.5, &last.center, scale)
        source.is_folded = True
        return self.quantile_of(source, weights, 0.5, &last.deviation, scale) / NORMAL_MAD

    cdef double upper_residual(self, const double* resid) noexcept nogil:
        cdef Source halves = Source(resid, self.values.shape[0], self.n_rows, 0.5, True, 0)
        cdef const double* weights = NULL
        cdef Py_ssize_t i
        if self.weighted:
            weights = &self.untied_weights[0] if self.has_tie else &self.weights[0]
        if self.has_tie:
            halves.resid, halves.n = &self.gathered[0], self.untied.shape[0]
            halves.n_rows = self.n_untied
            for i in range(halves.n):
                self.gathered[i] = resid[self.untied[i]]
        # The tail is sparse, so its windows are wide.
        return 2 * self.quantile_of(halves, weights, UPPER_LEVEL, &self.upper, 4 * self.upper.value)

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
