"""Weighted quantiles in linear time.

Lay the sorted values along [0, n], each as wide as its weight (weights average 1). The quantile at
probability q is their mean over the window [h, h + 1], with h = (n - 1) q. With equal weights this is
NumPy's default interpolation. It is continuous in the values, so the gamma rules have fixed points.
"""

from libc.math cimport INFINITY, nextafter

import numpy as np

cdef enum:
    # A pivot comes from a sample, which pays off more for longer arrays.
    MAX_SAMPLE = 63
    LONG = 4000
    MEDIUM = 100
    SHORT = 8

cdef double INSET = 0.08  # of the sample: a pivot at its very edge would split off little


cdef double choose_pivot(const double* values, Py_ssize_t n, double share) noexcept nogil:
    """Return a sampled value just on the inner side of the quantile at `share`."""
    cdef double sample[MAX_SAMPLE]
    cdef Py_ssize_t size = MAX_SAMPLE if n > LONG else 9 if n > MEDIUM else 3 if n > SHORT else 1
    cdef Py_ssize_t i, j, gap = n // size
    cdef double value
    for i in range(size):
        value = values[i * gap + gap // 2]
        j = i
        while j > 0 and sample[j - 1] > value:
            sample[j] = sample[j - 1]
            j -= 1
        sample[j] = value
    share = INSET + (1 - 2 * INSET) * min(max(share, 0.0), 1.0)
    return sample[<Py_ssize_t>(share * size)]


cdef Py_ssize_t partition(
    double* values, double* weights, Py_ssize_t n, double pivot
) noexcept nogil:
    """Move the values below `pivot` to the front and count them, with no branch to mispredict."""
    cdef Py_ssize_t i, count = 0
    cdef double value
    for i in range(n):
        value = values[i]
        values[i] = values[count]
        values[count] = value
        if weights != NULL:
            weights[i], weights[count] = weights[count], weights[i]
        count += value < pivot
    return count


cdef inline double width(const double* weights, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    if weights == NULL:
        return n
    for i in range(n):
        total += weights[i]
    return total


cdef double window_sum(
    double* values, double* weights, Py_ssize_t n, double total, double start, double stop
) noexcept nogil:
    """Integrate the sorted values, of width `total`, over [start, stop]."""
    cdef double result = 0, pivot, front
    cdef Py_ssize_t count
    cdef bint all_equal
    while n > 0 and start < stop:
        pivot = choose_pivot(values, n, start / total if total > 0 else 0.5)
        count = partition(values, weights, n, pivot)
        all_equal = count == 0
        if all_equal:  # the pivot is the minimum: split off its ties
            count = max(partition(values, weights, n, nextafter(pivot, INFINITY)), 1)
        front = width(weights, count)
        if all_equal:
            result += pivot * max(min(stop, front) - start, 0.0)
        elif stop <= front:
            n, total = count, front
            continue
        elif start < front:
            result += window_sum(values, weights, count, front, start, front)
        values += count
        if weights != NULL:
            weights += count
        n, total = n - count, total - front
        start, stop = max(start - front, 0.0), stop - front
    return result


cdef double select_quantile(
    double* values, double* weights, Py_ssize_t n, double probability
) noexcept nogil:
    """Return the quantile, reordering both arrays. `weights` average 1, or are NULL."""
    return select_among(values, weights, n, n, probability)


cdef double select_ranked(double* values, Py_ssize_t n, double start) noexcept nogil:
    """The same with equal weights, at a fractional rank from 0."""
    return window_sum(values, NULL, n, n, start, start + 1)


cdef double select_among(
    double* values, double* weights, Py_ssize_t n, double n_rows, double probability
) noexcept nogil:
    """`select_quantile` for values that stand for `n_rows` rows, which the weights sum to."""
    cdef double start = (n_rows - 1) * probability
    return window_sum(values, weights, n, n_rows, start, start + 1)


def quantile(values, double probability, weights=None, n_rows=None):
    """Return the weighted quantile of a non-empty array, whose values may stand for more rows."""
    cdef double[::1] ordered = np.array(values, dtype=float)
    cdef double[::1] widths
    if weights is None:
        return select_quantile(&ordered[0], NULL, ordered.shape[0], probability)
    n_rows = n_rows or len(weights)
    widths = weights / (weights.sum() / n_rows)
    return select_among(&ordered[0], &widths[0], ordered.shape[0], n_rows, probability)
