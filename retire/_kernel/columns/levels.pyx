"""Products with the dummies of absorbed factors, which are never formed.

`codes` has a row per observation and a column per factor. Levels are numbered across all factors.
"""

from libc.stdint cimport int32_t

from retire._kernel.linalg cimport simd

import numpy as np

cdef enum:
    AHEAD = 48  # rows: unsorted levels lie far apart in memory, and take that long to fetch


cdef inline void expect(
    const int32_t[:, ::1] codes, Py_ssize_t i, Py_ssize_t k, const double* by_level
) noexcept nogil:
    simd.prefetch(by_level + codes[min(i + AHEAD, codes.shape[0] - 1), k])


def add_effects(const int32_t[:, ::1] codes, const double[::1] effects, double[::1] out):
    """out += effects[codes].sum(axis=1)"""
    cdef Py_ssize_t i, k
    cdef double total
    with nogil:
        for i in range(codes.shape[0]):
            total = out[i]
            for k in range(codes.shape[1]):
                expect(codes, i, k, &effects[0])
                total += effects[codes[i, k]]
            out[i] = total


def add_sums(const int32_t[:, ::1] codes, const double[::1] values, double[::1] out):
    """Add each row's value to each of its levels."""
    cdef Py_ssize_t i, k
    cdef double value
    with nogil:
        for i in range(codes.shape[0]):
            value = values[i]
            for k in range(codes.shape[1]):
                expect(codes, i, k, &out[0])
                out[codes[i, k]] += value


def balanced_product(
    const int32_t[:, ::1] codes, Py_ssize_t main, Py_ssize_t first, const double[::1] inverse,
    const double[::1] weights, double[::1] effects, double[::1] fitted, double[::1] sums,
):
    """Multiply by the weighted Gram matrix, with one factor's effects solved for.

    That factor is column `main`. Its levels start at `first`, and `inverse` is one over their
    weights. Its `effects` are set so that each of its levels has a weighted mean fit of zero.
    `fitted` comes in as the regressors' part, and goes out as the whole fit times `weights`.
    The other factors' `sums` of that are added to.
    """
    cdef Py_ssize_t n = codes.shape[0], count = codes.shape[1], i, k
    cdef double value
    with nogil:
        for i in range(inverse.shape[0]):
            effects[first + i] = 0
        for i in range(n):
            value = fitted[i]
            for k in range(count):
                expect(codes, i, k, &effects[0])
                if k != main:
                    value += effects[codes[i, k]]
            fitted[i] = value
            effects[codes[i, main]] -= weights[i] * value
        for i in range(inverse.shape[0]):
            effects[first + i] *= inverse[i]
        for i in range(n):
            expect(codes, i, main, &effects[0])
            value = fitted[i] = weights[i] * (fitted[i] + effects[codes[i, main]])
            for k in range(count):
                if k != main:
                    sums[codes[i, k]] += value


def singletons(const int32_t[:, ::1] codes, Py_ssize_t n_levels):
    """Mark the rows that are alone in a level, or become so as others go. It takes linear time."""
    found = np.zeros(codes.shape[0], dtype=np.uint8)
    cdef unsigned char[::1] is_dropped = found
    # Each level's count, and the XOR of its rows' numbers, which names its last row.
    cdef Py_ssize_t[:, ::1] tally = np.zeros((n_levels, 2), dtype=np.intp)
    cdef Py_ssize_t[::1] waiting = np.empty(n_levels, dtype=np.intp)
    cdef Py_ssize_t i, k, level, n_waiting = 0
    with nogil:
        for i in range(codes.shape[0]):
            for k in range(codes.shape[1]):
                tally[codes[i, k], 0] += 1
                tally[codes[i, k], 1] ^= i
        for level in range(n_levels):
            if tally[level, 0] == 1:
                waiting[n_waiting] = level
                n_waiting += 1
        while n_waiting:
            n_waiting -= 1
            if tally[waiting[n_waiting], 0] == 0:
                continue
            i = tally[waiting[n_waiting], 1]
            is_dropped[i] = True
            for k in range(codes.shape[1]):
                level = codes[i, k]
                tally[level, 0] -= 1
                tally[level, 1] ^= i
                if tally[level, 0] == 1:
                    waiting[n_waiting] = level
                    n_waiting += 1
    return found.view(bool)
