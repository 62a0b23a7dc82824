"""Weighted cross-products of a matrix in any memory order, with no copy of it."""

cimport cython
from libc.float cimport DBL_MIN
from libc.stdint cimport int32_t, int64_t
from scipy.linalg.cython_blas cimport dsyrk

from retire._kernel.linalg cimport simd, team

import numpy as np

from retire._kernel.columns.base import aligned_empty

cdef enum:
    PANEL_ROWS = 256
    ROWS_PER_SUM = 5
    AHEAD = 6  # rows
    CHUNK = 64  # rows that are skipped together
    NARROW = 20  # columns up to which BLAS spends longer packing than multiplying


cdef void add_narrow(
    double[:, ::1] panel, Py_ssize_t rows, double sign, double[:, ::1] gram
) noexcept nogil:
    cdef Py_ssize_t p = gram.shape[0], a, b, i, k
    cdef simd.rt_in left[3]
    cdef simd.rt_in right[4]
    cdef double sums[12]
    for b in range(0, p, 4):
        for k in range(4):
            right[k] = &panel[min(b + k, p - 1), 0]
        for a in range(b, p, 3):
            for i in range(3):
                left[i] = &panel[min(a + i, p - 1), 0]
            simd.dot_3x4(rows, left, right, sums)
            for i in range(min(3, p - a)):
                for k in range(min(4, a + i - b + 1)):
                    gram[a + i, b + k] += sign * sums[4 * i + k]


cdef void add_rows(
    const double[:, :] matrix, const double* weights, const Py_ssize_t* rows, int count,
    double sign, double[:, ::1] panel, double[:, ::1] gram,
) noexcept nogil:
    """Add these rows, whose weights have one sign, to the lower triangle of `gram`."""
    cdef int p = matrix.shape[1], stride = panel.shape[1]
    cdef double roots[PANEL_ROWS]
    cdef double one = 1
    cdef Py_ssize_t i, j, gap = matrix.strides[0]
    cdef const char* column
    cdef double* out
    cdef bint is_plain = rows[count - 1] - rows[0] == count - 1 and p > NARROW
    cdef int row_gap = gap // <Py_ssize_t>sizeof(double)
    for i in range(count):
        roots[i] = sign * weights[rows[i]]
        is_plain &= roots[i] == roots[0]
    if is_plain and matrix.strides[1] == sizeof(double) and row_gap >= p:  # no copy is needed
        sign *= roots[0]
        dsyrk("U", "N", &p, &count, &sign, <double*>&matrix[rows[0], 0], &row_gap, &one, &gram[0, 0], &p)
        return
    simd.take_roots(count, roots)
    if p > NARROW and matrix.strides[1] == sizeof(double):  # BLAS takes the rows as they lie
        for i in range(count):
            for j in range(0, p, 8):
                simd.prefetch(&matrix[rows[min(i + AHEAD, count - 1)], j])
            simd.mix(p, roots[i], &matrix[rows[i], 0], 0, &matrix[rows[i], 0], &panel[0, 0] + i * p)
        dsyrk("U", "N", &p, &count, &sign, &panel[0, 0], &p, &one, &gram[0, 0], &p)
        return
    for j in range(p):
        if gap == sizeof(double) and rows[count - 1] - rows[0] == count - 1:
            simd.multiply(count, roots, &matrix[rows[0], j], &panel[j, 0])
        else:
            column, out = <const char*>&matrix[0, j], &panel[j, 0]
            for i in range(count):
                out[i] = roots[i] * (<const double*>(column + rows[i] * gap))[0]
    if p <= NARROW:
        add_narrow(panel, count, sign, gram)
    else:
        # gram += sign * panel @ panel.T
        dsyrk("U", "T", &p, &count, &sign, &panel[0, 0], &stride, &one, &gram[0, 0], &p)


cdef void add_side(
    const double[:, :] matrix, const double* weights, Py_ssize_t first, Py_ssize_t n, double sign,
    double[:, ::1] panel, double[:, ::1] gram,
) noexcept nogil:
    """Add every row from `first` to `n` whose weight has this sign."""
    cdef Py_ssize_t rows[PANEL_ROWS]
    cdef Py_ssize_t chunk, start, size, i, count = 0
    for chunk in range((n - first + CHUNK - 1) // CHUNK):
        start = first + chunk * CHUNK
        size = min(n - start, CHUNK)
        if simd.count_below(size, weights + start, sign * DBL_MIN) != (size if sign > 0 else 0):
            for i in range(start, start + size):
                rows[count] = i
                count += sign * weights[i] > 0
        if count > PANEL_ROWS - CHUNK or (count and start + size == n):
            add_rows(matrix, weights, rows, count, sign, panel, gram)
            count = 0


cdef void mirror(double[:, ::1] gram) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(gram.shape[0]):
        for j in range(i):
            gram[j, i] = gram[i, j]


@cython.final
cdef class GramJob:
    cdef const double[:, :] matrix
    cdef const double[::1] weights
    cdef double[:, :, ::1] grams
    cdef double[:, ::1] panels

    cdef void part(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t n = self.matrix.shape[0], parts = self.grams.shape[0]
        cdef Py_ssize_t start = team.edge(n, part, parts), stop = team.edge(n, part + 1, parts)
        cdef const double* weights = &self.weights[0]
        cdef Py_ssize_t top = part * self.matrix.shape[1]
        add_side(self.matrix, weights, start, stop, 1, self.panels[top:], self.grams[part])
        add_side(self.matrix, weights, start, stop, -1, self.panels[top:], self.grams[part])


cdef void gram_part(void* job, Py_ssize_t part) noexcept nogil:
    (<GramJob>job).part(part)


def weighted_gram(const double[:, :] matrix, const double[::1] weights):
    """Return matrix.T @ diag(weights) @ matrix. Rows of weight zero cost next to nothing."""
    cdef Py_ssize_t n = matrix.shape[0], p = matrix.shape[1]
    if weights.shape[0] != n:
        raise ValueError("weights needs one value per row")
    if n == 0 or p == 0:
        return np.zeros((p, p))
    # Each part has its own sum and panel, which must stay small beside its rows.
    cdef Py_ssize_t parts = team.parts_for(n * p)
    while parts > 1 and n < ROWS_PER_SUM * parts * (p + PANEL_ROWS):
        parts //= 2
    grams = np.zeros((parts, p, p))
    cdef GramJob job = GramJob()
    job.matrix, job.weights, job.grams = matrix, weights, grams
    job.panels = aligned_empty(parts * p, PANEL_ROWS)
    with nogil:
        team.share_out(gram_part, <void*>job, parts)
    for part in range(1, parts):
        grams[0] += grams[part]
    mirror(job.grams[0])
    return grams[0].copy() if parts > 1 else grams[0]


ctypedef fused Index:
    int32_t
    int64_t


def sparse_gram(
    const Index[::1] starts, const Index[::1] columns, const double[::1] values,
    const double[::1] weights, Py_ssize_t p,
):
    """`weighted_gram` for the parts of a CSR array with sorted indices."""
    cdef Py_ssize_t i, a, b
    cdef double factor
    if weights.shape[0] != starts.shape[0] - 1:
        raise ValueError("weights needs one value per row")
    result = np.zeros((p, p))
    cdef double[:, ::1] gram = result
    with nogil:
        for i in range(weights.shape[0]):
            if weights[i] != 0:
                for a in range(starts[i], starts[i + 1]):
                    factor = weights[i] * values[a]
                    for b in range(starts[i], a + 1):
                        gram[columns[a], columns[b]] += factor * values[b]
        mirror(gram)
    return result


def sparse_quadratic(
    const Index[::1] starts, const Index[::1] columns, const double[::1] values,
    const double[:, ::1] matrix,
):
    """z @ matrix @ z for each row z of a CSR array, and a symmetric matrix."""
    cdef Py_ssize_t i, a, b
    cdef double inner
    result = np.zeros(starts.shape[0] - 1)
    cdef double[::1] out = result
    with nogil:
        for i in range(out.shape[0]):
            for a in range(starts[i], starts[i + 1]):
                inner = 0
                for b in range(starts[i], a):
                    inner += matrix[columns[a], columns[b]] * values[b]
                out[i] += values[a] * (2 * inner + matrix[columns[a], columns[a]] * values[a])
    return result
