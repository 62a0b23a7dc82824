"""The safeguard of every Newton step: a line search that always lowers the objective.

It looks at slopes only. Differences of loss values drown in rounding long before the optimum, the
more so beside a gross outlier.
"""

from libc.math cimport INFINITY, fabs, sqrt

from retire._kernel.linalg cimport simd
from retire._kernel.loss cimport HUBER, fill_curvature, fill_score

import numpy as np

cdef int MAX_TRIALS = 100  # bisection alone needs about 60
cdef double STRIDE = 16  # between trial lengths, while the minimum's order of magnitude is unknown
cdef double PROGRESS = 0.75  # of the last slope: after less of a fall, bisect
cdef double STILL_STEEP = 0.9  # of the first slope, at the full step's end: go further
cdef double FLAT = 1e-6  # share of the first slope that counts as zero


cdef (double, double) norms_at(Line* line, double t) noexcept nogil:
    """Their slope and curvature."""
    cdef double slope = 0, curvature = 0, rise, square, inverse
    cdef const double* terms
    cdef Py_ssize_t k
    for k in range(line.n_norms):
        terms = line.norms + 3 * k
        rise = terms[1] + terms[2] * t
        square = terms[0] + (terms[1] + rise) * t
        if square > 0:
            inverse = 1 / sqrt(square)
            slope += rise * inverse
            curvature += max(terms[2] - rise * rise / square, 0.0) * inverse
    return slope, curvature


cdef double slope_at(Line* line, double t) noexcept nogil:
    cdef double penalty = line.linear + line.quadratic * t + norms_at(line, t)[0]
    if line.loss.kind == HUBER:
        return penalty - simd.huber_pull(
            line.n, line.resid, line.change, line.weights, t, line.loss.tau, line.loss.gamma
        )
    simd.add_scaled(line.n, line.resid, -t, line.change, line.scratch)
    fill_score(line.loss, line.n, line.scratch, line.scratch)
    return penalty - simd.dot3(line.n, line.scratch, line.weights, line.change)


cdef double curvature_at(Line* line, double t) noexcept nogil:
    cdef double penalty = line.quadratic + norms_at(line, t)[1]
    simd.add_scaled(line.n, line.resid, -t, line.change, line.scratch)
    fill_curvature(line.loss, line.n, line.scratch, line.scratch)
    simd.multiply(line.n, line.scratch, line.change, line.scratch)
    return penalty + simd.dot3(line.n, line.scratch, line.weights, line.change)


cdef inline double middle(double low, double high) noexcept nogil:
    # Geometric while the ends are far apart: without curvature a step is too long by many orders.
    if low == 0:
        return high / STRIDE
    return sqrt(low * high) if high > 4 * low else (low + high) / 2


cdef double find_minimum(Line* line, double low, double high, double first) noexcept nogil:
    """Solve phi' = 0 by Newton's method inside a shrinking bracket. `first` is phi'(0)."""
    cdef double t = (low + high) / 2, slope = slope_at(line, t), previous = INFINITY
    cdef double curvature, proposal
    cdef int trial
    for trial in range(MAX_TRIALS):
        if fabs(slope) <= -FLAT * first:
            return t
        if slope < 0:
            low = t
        else:
            high = t
        if high - low <= 1e-15 * high:
            break
        proposal = -1
        if fabs(slope) < PROGRESS * previous:
            curvature = curvature_at(line, t)
            if curvature > 0:
                proposal = t - slope / curvature
        t = proposal if low < proposal < high else middle(low, high)
        previous = fabs(slope)
        slope = slope_at(line, t)
    return low


cdef double extend(Line* line, double first) noexcept nogil:
    """Go on beyond the full step, where only the Hessian's damping held it back."""
    cdef double t = 1, further
    while t < line.limit:
        further = min(STRIDE * t, line.limit)
        if not slope_at(line, further) < 0:
            return find_minimum(line, t, further, first)
        t = further
    return t


cdef double search_line(Line* line) noexcept nogil:
    """Return 1 if the full step does well, else phi's minimiser (0 if the line leads uphill)."""
    cdef double first = slope_at(line, 0), at_end
    if not first < 0:
        return 0
    at_end = slope_at(line, 1)
    if at_end < STILL_STEEP * first:
        return extend(line, first)
    # phi is convex, so phi(1) - phi(0) <= (phi'(1/2) + phi'(1)) / 2.
    if at_end <= 0 or slope_at(line, 0.5) + 2 * at_end < 0:
        return 1
    return find_minimum(line, 0, 1, first)


def step_length(
    int kind,
    double tau,
    double gamma,
    const double[::1] resid,
    const double[::1] change,
    const double[::1] weights,
    double linear=0,
    double quadratic=0,
):
    """Return how far to go along a step that adds `change` to the fitted values.

    At length t, a penalty adds `linear + quadratic * t` to the objective's slope.
    """
    cdef double[::1] scratch = np.empty(resid.shape[0])
    cdef Line line = Line(
        Loss(kind, tau, gamma), resid.shape[0], &resid[0], &change[0], &weights[0], linear,
        quadratic, MAX_LENGTH, &scratch[0], 0, NULL,
    )
    cdef double length
    with nogil:
        length = search_line(&line)
    return length
