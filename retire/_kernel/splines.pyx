"""The few non-zero B-splines at each of many values, and the columns that they make."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


def spline_rows(const double[::1] values, const double[::1] knots, int degree, Py_ssize_t k):
    """Their positions, modulo `k`, and their heights. Beyond the knots each goes on linearly."""
    cdef Py_ssize_t n = values.shape[0], count = knots.shape[0] - 2 * degree - 1
    cdef Py_ssize_t i, j, r, span, size, half
    if not (1 <= degree <= 3 and count >= 1):
        raise ValueError("degree must be 1 to 3, with enough knots")
    places, found = np.empty((n, degree + 1), np.int32), np.empty((n, degree + 1))
    cdef int32_t[:, ::1] positions = places
    cdef double[:, ::1] heights = found
    cdef double[:, :, ::1] inverse = np.empty((count, 3, 3))
    cdef double low = knots[degree], high = knots[degree + count], x, carried, share
    cdef double* out
    for span in range(count):
        for j in range(degree):
            for r in range(j + 1):
                inverse[span, j, r] = 1 / (knots[span + degree + r + 1] - knots[span + degree + r - j])
    with nogil:
        for i in range(n):
            x, span, size = min(max(values[i], low), high), 0, count
            while size > 1:
                half = size // 2
                span += half * (knots[degree + span + half] <= x)
                size -= half
            # De Boor's recurrence. Moving x in its last stage alone follows the tangent.
            out = &heights[i, 0]
            out[0] = 1
            for j in range(degree):
                carried = 0
                for r in range(j + 1):
                    share = out[r] * inverse[span, j, r]
                    if j == degree - 1:
                        x += (r == 0) * degree * (values[i] - x)
                    out[r] = carried + (knots[span + degree + r + 1] - x) * share
                    carried = (x - knots[span + degree + r - j]) * share
                out[j + 1] = carried
            for j in range(degree + 1):
                positions[i, j] = <int32_t>(span + j - k * (span + j >= k))
    return places, found


def mixed_rows(
    const int32_t[:, ::1] positions, const double[:, ::1] heights, const int32_t[::1] starts,
    const int32_t[::1] places, const double[::1] factors, Py_ssize_t width,
):
    """Such rows times a CSR array, which is given and returned in parts. Indices come sorted."""
    cdef Py_ssize_t n = heights.shape[0], i, a, b, at, first, end = 0
    cdef Py_ssize_t most = min(np.sort(np.diff(starts))[-heights.shape[1]:].sum(), width)
    parts = np.empty(n * most), np.empty(n * most, np.int32), np.zeros(n + 1, np.int64)
    cdef double[::1] values = parts[0], sums = np.zeros(width)
    cdef int32_t[::1] columns = parts[1]
    cdef int64_t[::1] ends = parts[2], seen = np.full(width, -1, np.int64)
    cdef int32_t column
    with nogil:
        for i in range(n):
            first = end
            for a in range(heights.shape[1]):
                for b in range(starts[positions[i, a]], starts[positions[i, a] + 1]):
                    column = places[b]
                    if seen[column] != i:
                        seen[column], sums[column], at = i, 0, end
                        while at > first and columns[at - 1] > column:
                            columns[at] = columns[at - 1]
                            at -= 1
                        columns[at], end = column, end + 1
                    sums[column] += heights[i, a] * factors[b]
            for at in range(first, end):
                values[at] = sums[columns[at]]
            ends[i + 1] = end
    return parts[0][:end], parts[1][:end], parts[2].astype(np.int32 if end < 2**31 else np.int64)
