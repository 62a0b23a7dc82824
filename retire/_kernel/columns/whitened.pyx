"""Columns with each group made orthonormal on the fly, so that sparse ones stay sparse."""

cimport cython

from retire._kernel.columns.base cimport Columns

import numpy as np


@cython.final
cdef class WhitenedColumns(Columns):
    """The `inner` columns of each block, times T = diag(units) (I + U' V).

    A block is (columns, units, U, V). One row of U and V is enough for a factor's dummies, however
    many. Every list of columns passed in must hold whole blocks.
    """

    cdef Columns inner
    cdef const Py_ssize_t[::1] block_at  # for a block's first column, else -1
    cdef const Py_ssize_t[::1] members, starts, first_entry
    cdef const double[::1] units, left, right
    cdef double[::1] mixed, own, result

    def __init__(self, Columns inner, blocks):
        Columns.__init__(
            self, inner.n, inner.center, inner.scale, inner.constant, inner.constant_value
        )
        self.inner, self.entries = inner, inner.entries
        members, units, left, right = zip(*blocks)
        self.members, self.units = map(np.concatenate, (members, units))
        self.left, self.right = [np.concatenate([own.ravel() for own in side]) for side in (left, right)]
        self.starts, self.first_entry = [
            np.cumsum([0] + [each.size for each in parts], dtype=np.intp) for parts in (members, left)
        ]
        block_at = np.full(self.p, -1, dtype=np.intp)
        block_at[[each[0] for each in members]] = np.arange(len(members))
        self.block_at = block_at
        self.mixed, self.own, self.result = np.zeros((3, self.p))

    cdef void reserve_workspace(self):
        self.inner.reserve_workspace()
        self.workspace = self.inner.workspace

    cdef int reserve_rows(self) except -1 nogil:
        return self.inner.reserve_rows()

    cdef int allow_rounding(self, bint is_allowed) except -1 nogil:
        return self.inner.allow_rounding(is_allowed)

    cdef void transform(self, Py_ssize_t block, double* values, bint is_transposed) noexcept nogil:
        """Multiply the block's entries of a (p,) vector by T or T'."""
        cdef Py_ssize_t start = self.starts[block], size = self.starts[block + 1] - start, a, r
        cdef const Py_ssize_t* members = &self.members[start]
        cdef Py_ssize_t first = self.first_entry[block]
        cdef const double* read = &self.left[first] if is_transposed else &self.right[first]
        cdef const double* written = &self.right[first] if is_transposed else &self.left[first]
        cdef double along
        for a in range(size):
            self.own[a] = values[members[a]] * (self.units[start + a] if is_transposed else 1)
            self.result[a] = self.own[a]
        for r in range((self.first_entry[block + 1] - first) // size):
            along = 0
            for a in range(size):
                along += read[r * size + a] * self.own[a]
            for a in range(size):
                self.result[a] += along * written[r * size + a]
        for a in range(size):
            values[members[a]] = self.result[a] * (1 if is_transposed else self.units[start + a])

    cdef void transform_all(
        self, const Py_ssize_t* which, Py_ssize_t count, double* values, bint is_transposed
    ) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(count):
            if self.block_at[which[a]] >= 0:
                self.transform(self.block_at[which[a]], values, is_transposed)

    cdef void restore_units(self, double* coef, double offset) noexcept nogil:
        cdef Py_ssize_t block
        for block in range(self.starts.shape[0] - 1):
            self.transform(block, coef, False)
        self.inner.restore_units(coef, offset)

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        self.inner.correlate(which, count, vector, out)
        self.transform_all(which, count, out, True)

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(count):
            self.mixed[which[a]] = coef[which[a]]
        self.transform_all(which, count, &self.mixed[0], False)
        self.inner.combine(which, count, &self.mixed[0], out)

    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil:
        """Only from the first row, and into zeros. It overwrites the upper triangle."""
        cdef Py_ssize_t a, b, side
        self.inner.add_cross_products(which, 0, last, weights, lower)
        for a in range(last):
            for b in range(a):
                lower[b, a] = lower[a, b]
        for side in range(2):
            for a in range(last):
                for b in range(last):
                    self.mixed[which[b]] = lower[a, b]
                self.transform_all(which, last, &self.mixed[0], True)
                for b in range(last):
                    lower[a, b] = self.mixed[which[b]]
            for a in range(last):
                for b in range(a):
                    lower[b, a], lower[a, b] = lower[a, b], lower[b, a]

    cdef double cross_cost(self, double k) noexcept nogil:
        return self.inner.cross_cost(k) + 20 * k
