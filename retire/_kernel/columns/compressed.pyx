"""Rearranges a sparse matrix, whose line j has `indices` and `values` from starts[j] to ends[j].

SciPy's conversions wait on memory for each entry. These know where they will go next, and fetch it.
"""

from libc.stdint cimport int32_t, int64_t

from retire._kernel.linalg cimport simd

import numpy as np

ctypedef fused Index:
    int32_t
    int64_t

cdef enum:
    ENTRIES_AHEAD = 12


def transposed(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] ends, const Index[::1] indices,
    const double[::1] values, Py_ssize_t width,
):
    """Return the bounds, indices and values of the `width` crossing lines."""
    cdef Py_ssize_t j, at, to, last = indices.shape[0] - 1
    bounds = np.zeros(width + 2, dtype=np.intp)
    cdef Py_ssize_t[::1] filled = bounds[1:]
    with nogil:
        for j in range(starts.shape[0]):
            for at in range(starts[j], ends[j]):
                filled[indices[at] + 1] += 1
    np.cumsum(bounds, out=bounds)
    result = bounds[:-1], np.empty(bounds[width + 1], dtype=np.int32), np.empty(bounds[width + 1])
    cdef int32_t[::1] new_indices = result[1]
    cdef double[::1] new_values = result[2]
    with nogil:
        for j in range(starts.shape[0]):
            for at in range(starts[j], ends[j]):
                simd.prefetch(&filled[indices[min(at + 2 * ENTRIES_AHEAD, last)]])
                to = filled[indices[min(at + ENTRIES_AHEAD, last)]]
                simd.prefetch(&new_indices[0] + to)
                simd.prefetch(&new_values[0] + to)
                to = filled[indices[at]]
                new_indices[to], new_values[to], filled[indices[at]] = <int32_t>j, values[at], to + 1
    return result


def gathered(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] ends, const int32_t[::1] indices,
    const double[::1] values, const double[::1] factors,
):
    """Return the bounds, indices and values of these lines, end to end, each times its factor."""
    bounds = np.r_[0, np.cumsum(np.subtract(ends, starts))].astype(np.intp)
    cdef Py_ssize_t j, at, to = 0, count = starts.shape[0]
    result = bounds, np.empty(bounds[count], dtype=np.int32), np.empty(bounds[count])
    cdef int32_t[::1] new_indices = result[1]
    cdef double[::1] new_values = result[2]
    with nogil:
        for j in range(count if new_values.shape[0] else 0):
            expect(&indices[0], &values[0], starts[min(j + LINES_AHEAD, count - 1)])
            for at in range(starts[j], ends[j]):
                new_indices[to], new_values[to] = indices[at], values[at] * factors[j]
                to += 1
    return result


def moments(
    const Py_ssize_t[::1] bounds, const int32_t[::1] indices, const double[::1] values,
    const double[::1] weights,
):
    """Each line's sums of weights, weights * values and weights * values**2."""
    result = np.empty((3, bounds.shape[0] - 1))
    cdef double[:, ::1] sums = result
    cdef double share, first, second, term
    cdef Py_ssize_t j, at
    with nogil:
        for j in range(sums.shape[1]):
            share = first = second = 0
            for at in range(bounds[j], bounds[j + 1]):
                term = weights[indices[at]] * values[at]
                share, first, second = share + weights[indices[at]], first + term, second + term * values[at]
            sums[0, j], sums[1, j], sums[2, j] = share, first, second
    return result
