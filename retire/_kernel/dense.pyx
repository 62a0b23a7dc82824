"""Standardised columns in one dense copy, each contiguous and aligned."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from retire._kernel cimport simd
from retire._kernel.columns cimport Columns

import numpy as np

from retire._kernel.columns import aligned_empty

cdef enum:
    TILE = 16  # columns transposed together
    GATHER_ROWS = 32  # rows of a tile that stay in cache while it is transposed
    PANEL_ROWS = 1024  # a panel of weighted columns fits the second-level cache
    PANEL_COLUMNS = 48

# A spread this far below the rounding left of the mean is itself rounding.
cdef double NOISE_SHARE = 1e-3


@cython.final
cdef class DenseColumns(Columns):
    """Those of exog[rows], under `weights` that sum to 1.

    `array` is Z itself, and `padded` the same with each row's spare end. A `constant` just past
    exog's last column adds a column of ones there.
    """

    cdef readonly object array, padded
    cdef double[:, ::1] _data, _panel

    def __init__(
        self,
        const double[:, :] exog,
        const Py_ssize_t[::1] rows,
        const double[::1] weights,
        Py_ssize_t constant,
    ):
        cdef Py_ssize_t j, first = 0, last, p = max(exog.shape[1], constant + 1)
        cdef double value = 1
        if 0 <= constant < exog.shape[1]:
            value = exog[0 if rows is None else rows[0], constant]
        Columns.__init__(self, weights.shape[0], np.zeros(p), np.zeros(p), constant, value)
        self._panel = None
        self.padded = aligned_empty(self.p, self.n)
        self._data, self.array = self.padded, self.padded[:, :self.n]
        cdef const Py_ssize_t* chosen = NULL
        if rows is not None:
            chosen = &rows[0]
        self.array[exog.shape[1]:] = 1
        with nogil:
            while first < self.p:
                last = min(first + TILE, self.p)
                self.gather(exog, chosen, first, min(last, exog.shape[1]))
                for j in range(first, last):
                    self.centers[j], self.scales[j] = self.normalize(
                        j, &weights[0], 0 <= constant != j
                    )
                first = last

    cdef void gather(
        self, const double[:, :] exog, const Py_ssize_t* rows, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil:
        cdef Py_ssize_t i, j, start = 0, stop
        # Blocks of rows keep what is read in cache, in either memory order.
        cdef Py_ssize_t block = self.n if exog.strides[0] == sizeof(double) else GATHER_ROWS
        while start < self.n:
            stop = min(start + block, self.n)
            for j in range(first, last):
                if rows == NULL:
                    for i in range(start, stop):
                        self._data[j, i] = exog[i, j]
                else:
                    for i in range(start, stop):
                        self._data[j, i] = exog[rows[i], j]
            start = stop

    cdef (double, double) normalize(
        self, Py_ssize_t j, const double* weights, bint centred
    ) noexcept nogil:
        cdef double* x = &self._data[j, 0]
        cdef double center = 0, rest = 0, scale
        if centred:
            center = simd.dot(self.n, x, weights)
            simd.shift_scale(self.n, x, center, 1)
            rest = simd.dot(self.n, x, weights)  # what rounding left of the mean
        scale = sqrt(max(simd.dot3(self.n, x, x, weights) - rest * rest, 0.0))
        if scale <= 4 * DBL_EPSILON * fabs(center) or scale <= NOISE_SHARE * fabs(rest):
            scale = 0
        simd.shift_scale(self.n, x, rest, 1 / scale if scale > 0 else 0)
        return center + rest, scale

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        cdef simd.rt_in x[4]
        cdef double sums[4]
        cdef Py_ssize_t a, b
        for a in range(0, count, 4):
            for b in range(4):
                x[b] = &self._data[which[min(a + b, count - 1)], 0]
            simd.dot_4(self.n, x, vector, sums)
            for b in range(min(4, count - a)):
                out[which[a + b]] = sums[b]

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        cdef simd.rt_in x[4]
        cdef double factors[4]
        cdef Py_ssize_t a, b, filled = 0
        memset(out, 0, self.n * sizeof(double))
        # Backwards, so that the columns that `correlate` read last are still in cache.
        for a in range(count - 1, -1, -1):
            if coef[which[a]] != 0:
                x[filled], factors[filled] = &self._data[which[a], 0], coef[which[a]]
                filled += 1
            if filled == 4:
                simd.accumulate_4(self.n, x, factors, out)
                filled = 0
        for b in range(filled):
            simd.add_scaled(self.n, out, factors[b], x[b], out)

    cdef int reserve_rows(self) except -1 nogil:
        if self._panel is None:
            with gil:
                self._panel = aligned_empty(PANEL_COLUMNS, min(self.n, PANEL_ROWS))
        return 0

    cdef void read_rows(
        self, const Py_ssize_t* which, Py_ssize_t count, const Py_ssize_t* rows,
        const double* factors, double[:, ::1] out, Py_ssize_t n_rows,
    ) noexcept nogil:
        cdef Py_ssize_t a, b
        cdef const double* x
        for a in range(count):
            x = &self._data[which[a], 0]
            for b in range(n_rows):
                out[b, a] = factors[b] * x[rows[b]]

    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil:
        """The columns lie scattered in the design, and BLAS would need them copied together."""
        cdef Py_ssize_t start = 0, top
        while start < self.n:
            top = first
            while top < last:
                self.add_panel(which, top, min(top + PANEL_COLUMNS, last), start, weights, lower)
                top += PANEL_COLUMNS
            start += PANEL_ROWS

    cdef void add_panel(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, Py_ssize_t start,
        const double* weights, double[:, ::1] lower,
    ) noexcept nogil:
        """The same for one panel of the data's rows, from `start`."""
        cdef Py_ssize_t rows = min(self.n - start, PANEL_ROWS), a, b, i, k
        cdef simd.rt_in weighted[3]
        cdef simd.rt_in plain[4]
        cdef double sums[12]
        for a in range(first, last):
            simd.multiply(
                rows, &self._data[which[a], start], weights + start, &self._panel[a - first, 0]
            )
        for b in range(0, last, 4):
            for k in range(4):
                plain[k] = &self._data[which[min(b + k, last - 1)], start]
            for a in range(max(first, b), last, 3):
                for i in range(3):
                    weighted[i] = &self._panel[min(a + i, last - 1) - first, 0]
                simd.dot_3x4(rows, weighted, plain, sums)
                for i in range(min(3, last - a)):
                    for k in range(min(4, a + i - b + 1)):
                        lower[a + i, b + k] += sums[4 * i + k]
