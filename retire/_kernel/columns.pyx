"""The kernel's one copy of the design: standardised columns, each contiguous and aligned."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from retire._kernel cimport simd

import numpy as np

cdef enum:
    LINE = 8  # doubles in a cache line
    TILE = 16  # columns transposed together


def aligned_empty(Py_ssize_t count, Py_ssize_t length):
    """Return a (count, >= length) array whose rows start on cache lines."""
    cdef Py_ssize_t stride = (length + LINE - 1) // LINE * LINE
    if stride % 256 == 0:  # such rows would all compete for the same cache sets
        stride += LINE
    buffer = np.empty(count * stride + LINE)
    cdef double[::1] view = buffer
    cdef Py_ssize_t skip = (LINE - (<size_t>&view[0] // sizeof(double)) % LINE) % LINE
    return buffer[skip:skip + count * stride].reshape(count, stride)


cdef class Columns:
    """The columns of exog[rows], as (x - center) / scale.

    They have unit mean square under `weights`, which sum to 1. They are centred if `constant` names
    a column (else it is -1); that column becomes 1 or -1. Any other without variation becomes
    zeros, with scale 0. `array` is the (p, n) view of the result. A `constant` just past exog's
    last column adds a column of ones there.
    """

    def __init__(
        self,
        const double[:, :] exog,
        const Py_ssize_t[::1] rows,
        const double[::1] weights,
        Py_ssize_t constant,
    ):
        cdef Py_ssize_t j, first = 0, last
        self.n, self.p = weights.shape[0], max(exog.shape[1], constant + 1)
        storage = aligned_empty(self.p, self.n)
        self.data, self.array = storage, storage[:, :self.n]
        self.center, self.scale = np.zeros(self.p), np.zeros(self.p)
        self.centers, self.scales, self.constant = self.center, self.scale, constant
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
        self.constant_value = 1
        if 0 <= constant < exog.shape[1]:
            self.constant_value = exog[0 if rows is None else rows[0], constant]

    def original_units(self, coef, double offset=0):
        """Turn each row of (m, p) coefficients of these columns into those of exog.

        The constant also raises each fit by `offset`.
        """
        params = np.array(coef, dtype=float, order="C").reshape(-1, self.p)
        cdef double[:, ::1] view = params
        cdef Py_ssize_t k
        for k in range(view.shape[0]):
            self.restore_units(&view[k, 0], offset)
        return params

    cdef void restore_units(self, double* coef, double offset) noexcept nogil:
        """The same in place for one row."""
        cdef Py_ssize_t j
        for j in range(self.p):
            if coef[j] != 0 and self.scales[j] > 0:
                coef[j] /= self.scales[j]
                offset -= coef[j] * self.centers[j]
        if self.constant >= 0:
            coef[self.constant] += offset / self.constant_value

    cdef void gather(
        self, const double[:, :] exog, const Py_ssize_t* rows, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil:
        cdef Py_ssize_t i, j, start = 0, stop
        # Blocks of rows keep what is read in cache, in either memory order.
        cdef Py_ssize_t block = self.n if exog.strides[0] == sizeof(double) else 32
        while start < self.n:
            stop = min(start + block, self.n)
            for j in range(first, last):
                if rows == NULL:
                    for i in range(start, stop):
                        self.data[j, i] = exog[i, j]
                else:
                    for i in range(start, stop):
                        self.data[j, i] = exog[rows[i], j]
            start = stop

    cdef (double, double) normalize(
        self, Py_ssize_t j, const double* weights, bint centred
    ) noexcept nogil:
        cdef double* x = &self.data[j, 0]
        cdef double center = 0, rest = 0, scale
        if centred:
            center = simd.dot(self.n, x, weights)
            simd.shift_scale(self.n, x, center, 1)
            rest = simd.dot(self.n, x, weights)  # what rounding left of the mean
        scale = sqrt(max(simd.dot3(self.n, x, x, weights) - rest * rest, 0.0))
        if scale <= 4 * DBL_EPSILON * fabs(center) or scale <= 1e-3 * fabs(rest):
            scale = 0
        simd.shift_scale(self.n, x, rest, 1 / scale if scale > 0 else 0)
        return center + rest, scale

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        """out[which] = array[which] @ vector"""
        cdef simd.rt_in x[4]
        cdef double sums[4]
        cdef Py_ssize_t a, b
        for a in range(0, count, 4):
            for b in range(4):
                x[b] = &self.data[which[min(a + b, count - 1)], 0]
            simd.dot_4(self.n, x, vector, sums)
            for b in range(min(4, count - a)):
                out[which[a + b]] = sums[b]

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        """out = coef[which] @ array[which], skipping zeros"""
        cdef simd.rt_in x[4]
        cdef double factors[4]
        cdef Py_ssize_t a, b, filled = 0
        memset(out, 0, self.n * sizeof(double))
        # Backwards, so that the columns that `correlate` read last are still in cache.
        for a in range(count - 1, -1, -1):
            if coef[which[a]] != 0:
                x[filled], factors[filled] = &self.data[which[a], 0], coef[which[a]]
                filled += 1
            if filled == 4:
                simd.accumulate_4(self.n, x, factors, out)
                filled = 0
        for b in range(filled):
            simd.add_scaled(self.n, out, factors[b], x[b], out)
