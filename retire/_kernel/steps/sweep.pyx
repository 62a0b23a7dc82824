"""Semismooth Newton coordinate descent (SNCD), the algorithm of the retire paper.

With g = mean(L' x) and h = mean(L'' x^2), the semismooth Newton step on a coordinate's optimality
conditions is b += (g - l1 sign(b) - l2 b) / (h + l2), or b = 0 where that would cross zero. The
curvature h can vanish and the step can overshoot, so h has a floor and a line search follows.
"""

from retire._kernel.linalg cimport simd

cdef double MIN_CURVATURE = 1e-10  # for a column whose rows are all clipped


cdef void update_coordinate(Iterate point, Py_ssize_t j) noexcept nogil:
    cdef double* change = &point.change[0]
    cdef double curvature, step
    point.columns.correlate(&j, 1, &point.score[0], &point.pull[0])
    if point.violation(j) <= 0:
        return
    point.move[j] = 1
    point.columns.combine(&j, 1, &point.move[0], change)
    point.weighted_curvature(&point.scratch[0])
    curvature = max(simd.dot3(point.n, change, change, &point.scratch[0]), MIN_CURVATURE)
    step = point.net_pull(j) / (curvature + point.l2[j])
    if point.l1[j] > 0 and (point.coef[j] + step) * point.side(j) < 0:
        step = -point.coef[j]
    point.move[j] = step
    simd.shift_scale(point.n, change, 0, step)
    point.advance(&j, 1, change)
    point.update_score()


cdef void sweep(Iterate point) noexcept nogil:
    """Update each coordinate of the working set once."""
    cdef Py_ssize_t a
    point.update_score()
    for a in range(point.n_working):
        update_coordinate(point, point.working[a])
