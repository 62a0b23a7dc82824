"""Standardised columns that stay sparse: each is its scaled non-zeros, less an offset."""

cimport cython
from libc.stdint cimport int32_t
from libc.string cimport memset

from retire._kernel.linalg cimport simd, team
from retire._kernel.columns.base cimport Columns
from retire._kernel.columns.compressed cimport LINES_AHEAD, expect

import numpy as np

from retire._kernel.columns import compressed
from retire._kernel.columns.base import aligned_empty
from retire._kernel.columns.dense import DenseColumns

# A column that is non-zero in more of the rows, by count or by weight, is stored whole. So an
# offset never exceeds 1, and costs no digits.
cdef double MOSTLY = 0.5
cdef Py_ssize_t FEW_COLUMNS = 10_000  # whose coefficients and pulls stay in cache
cdef double ENTRY_COST = 3  # in those of a dense column

cdef struct Scan:
    Py_ssize_t count, parts
    const Py_ssize_t* bounds
    const int32_t* indices
    const double* values
    const double* vector
    double* out


cdef void scan_part(void* context, Py_ssize_t part) noexcept nogil:
    cdef Scan scan = (<Scan*>context)[0]
    cdef Py_ssize_t a, start
    for a in range(scan.count * part // scan.parts, scan.count * (part + 1) // scan.parts):
        start = scan.bounds[a]
        expect(scan.indices, scan.values, scan.bounds[min(a + LINES_AHEAD, scan.count)])
        scan.out[a] = sparse_dot(
            scan.bounds[a + 1] - start, scan.values + start, scan.indices + start, scan.vector
        )


@cython.final
cdef class SparseColumns(Columns):
    """Those of exog[rows], for a CSR array without duplicates. The arguments are `DenseColumns`'.

    The sparse ones are held by column and by row. `slot` is a whole one's place in `whole`, or -1.
    Columns lie in order of length, so that the processor can foresee where each one ends. `rank`
    is their place in that order.
    """

    cdef const Py_ssize_t[::1] bounds, rank, starts, ends, row_starts, slot
    cdef const int32_t* indices
    cdef const double* _data
    cdef const int32_t[::1] row_indices
    cdef const double[::1] row_data, offsets
    cdef const double[:, ::1] whole
    cdef int32_t[::1] place  # among the columns asked for, or -1
    cdef Py_ssize_t[::1] entry_columns
    cdef double[::1] weighted, sums, entry_values, scanned
    cdef object by_column

    def __init__(self, exog, rows, weights, Py_ssize_t constant):
        given, chosen = exog.shape[1], slice(None) if rows is None else rows
        limits = exog.indptr.astype(np.intp)
        bounds, indices, values = compressed.transposed(
            limits[:-1][chosen], limits[1:][chosen], exog.indices, exog.data, max(given, constant + 1)
        )
        share, center, square = compressed.moments(bounds, indices, values, weights)
        n, counts = len(weights), np.diff(bounds)
        is_whole = (counts > MOSTLY * n) | (share > MOSTLY)
        is_whole[given:] = True
        center *= constant >= 0
        scale = np.sqrt((square - center**2).clip(0))

        self.slot = np.where(is_whole, np.cumsum(is_whole) - 1, -1)
        self.whole, constant_value = np.empty((0, 1)), 1.0
        if is_whole.any():
            block = np.zeros((is_whole[:given].sum(), n))
            for column, j in zip(block, np.flatnonzero(is_whole)):
                column[indices[bounds[j]:bounds[j + 1]]] = values[bounds[j]:bounds[j + 1]]
            dense = DenseColumns(block.T, None, weights, -1 if constant < 0 else self.slot[constant])
            center[is_whole], scale[is_whole] = dense.center, dense.scale
            self.whole, constant_value = dense.padded, dense.constant_value
        Columns.__init__(self, n, center, scale, constant, constant_value)

        units = np.divide(1, scale, out=np.zeros(self.p), where=(scale > 0) & ~is_whole)
        counts[units == 0] = 0
        order = np.argsort(counts.clip(max=2**16 - 1).astype(np.uint16), kind="stable")
        starts, rank = bounds[order], np.empty_like(order)
        rank[order], self.offsets = np.arange(self.p), center * units
        self.store(
            rank, compressed.gathered(starts, starts + counts[order], indices, values, units[order])
        )
        self.is_scattered = self.p > FEW_COLUMNS

    cdef store(self, rank, lines):
        bounds, indices, values = lines
        self.rank, self.bounds, self.starts, self.ends = rank, bounds, bounds[rank], bounds[rank + 1]
        self.by_column, self.place, self.scanned = (indices, values), None, np.empty(self.p)
        self.indices = <const int32_t*><size_t>indices.ctypes.data
        self._data = <const double*><size_t>values.ctypes.data
        self.entries = (len(values) + self.n * (np.asarray(self.slot) >= 0).sum()) / <double>self.p

    cdef object packed(self, which, is_idle):
        cdef SparseColumns copy = SparseColumns.__new__(SparseColumns)
        order = which[np.argsort(np.asarray(self.rank)[which] + self.p * is_idle)]
        Columns.__init__(copy, self.n, self.center[order], self.scale[order], -1, 1)
        copy.slot, copy.offsets = np.asarray(self.slot)[order], np.asarray(self.offsets)[order]
        copy.whole, copy.workspace = self.whole, self.workspace
        lines = np.asarray(self.starts)[order], np.asarray(self.ends)[order], *self.by_column
        copy.store(np.arange(copy.p), compressed.gathered(*lines, np.ones(copy.p)))
        return copy, order

    cdef int reserve_rows(self) except -1 nogil:
        if self.place is None:
            with gil:
                self.row_starts, self.row_indices, self.row_data = compressed.transposed(
                    self.starts, self.ends, *self.by_column, self.n
                )
                self.weighted, self.sums = aligned_empty(1, self.n)[0], np.empty(self.p)
                self.entry_columns = np.argsort(np.asarray(self.slot) < 0, kind="stable")
                self.entry_values = np.empty(self.p)
                self.place = np.full(self.p, -1, dtype=np.int32)
        return 0

    cdef inline void fetch_ahead(
        self, const Py_ssize_t* which, Py_ssize_t a, Py_ssize_t count
    ) noexcept nogil:
        expect(self.indices, self._data, self.starts[which[min(a + LINES_AHEAD, count - 1)]])

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        cdef double total = simd.total(self.n, vector)
        cdef Py_ssize_t a, j, start
        cdef bint reads_all = self.is_scattered and 2 * count > self.p  # as they lie, which is faster
        cdef Scan scan
        if reads_all:
            scan = Scan(
                self.p, team.parts_for(ENTRY_COST * self.entries * self.p), &self.bounds[0],
                self.indices, self._data, vector, &self.scanned[0],
            )
            team.share_out(scan_part, &scan, scan.parts)
        for a in range(count):
            j = which[a]
            if self.slot[j] >= 0:
                out[j] = simd.dot(self.n, &self.whole[self.slot[j], 0], vector)
            elif reads_all:
                out[j] = -self.offsets[j] * total + self.scanned[self.rank[j]]
            else:
                start = self.starts[j]
                self.fetch_ahead(which, a, count)
                out[j] = -self.offsets[j] * total + sparse_dot(
                    self.ends[j] - start, self._data + start, self.indices + start, vector
                )

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        cdef const double* data = self._data
        cdef const int32_t* indices = self.indices
        cdef double height = 0, factor
        cdef Py_ssize_t a, j, i
        for a in range(count):
            height -= coef[which[a]] * self.offsets[which[a]]
        for i in range(self.n):
            out[i] = height
        for a in range(count):
            j, factor = which[a], coef[which[a]]
            self.fetch_ahead(which, a, count)
            if factor == 0:
                continue
            if self.slot[j] >= 0:
                simd.add_scaled(self.n, out, factor, &self.whole[self.slot[j], 0], out)
            for i in range(self.starts[j], self.ends[j]):
                out[indices[i]] += factor * data[i]

    cdef void estimate_squares(self, const double* weights, double* out) noexcept nogil:
        cdef double total = simd.total(self.n, weights), offset
        cdef Py_ssize_t j, i
        for j in range(self.p):
            offset = self.offsets[j]
            out[j] = total if self.slot[j] >= 0 else total * offset * offset
            for i in range(self.starts[j], self.ends[j]):
                out[j] += weights[self.indices[i]] * self._data[i] * (self._data[i] - 2 * offset)

    cdef void mark(self, const Py_ssize_t* which, Py_ssize_t count, bint is_on) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(count):
            self.place[which[a]] = <int32_t>a if is_on else -1

    cdef void read_rows(
        self, const Py_ssize_t* which, Py_ssize_t count, const Py_ssize_t* rows,
        const double* factors, double[:, ::1] out, Py_ssize_t n_rows,
    ) noexcept nogil:
        cdef Py_ssize_t a, b, j, at
        self.mark(which, count, True)
        for b in range(n_rows):
            for a in range(count):
                j = which[a]
                out[b, a] = factors[b] * (
                    -self.offsets[j] if self.slot[j] < 0 else self.whole[self.slot[j], rows[b]]
                )
            for at in range(self.row_starts[rows[b]], self.row_starts[rows[b] + 1]):
                a = self.place[self.row_indices[at]]
                if a >= 0:
                    out[b, a] += factors[b] * self.row_data[at]
        self.mark(which, count, False)

    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil:
        cdef double total = simd.total(self.n, weights), own, other
        cdef Py_ssize_t a, b
        self.correlate(which, last, weights, &self.sums[0])
        self.mark(which, last, True)
        for a in range(first, last):
            if self.slot[which[a]] < 0:
                self.add_overlaps(which[a], weights, &lower[a, 0])
                own = self.offsets[which[a]]
                for b in range(a + 1):
                    if self.slot[which[b]] < 0:
                        other = self.offsets[which[b]]
                        lower[a, b] -= own * (self.sums[which[b]] + other * total)
                        lower[a, b] -= other * self.sums[which[a]]
        self.mark(which, last, False)
        for a in range(last):
            if self.slot[which[a]] >= 0:
                self.add_whole(which, a, 0 if a >= first else first, last, weights, lower)

    cdef void add_overlaps(self, Py_ssize_t j, const double* weights, double* out) noexcept nogil:
        """The products of j's non-zeros with those of the marked columns up to it."""
        cdef Py_ssize_t entry, i, at, b, own = self.place[j]
        cdef double value
        for entry in range(self.starts[j], self.ends[j]):
            i = self.indices[min(entry + 1, self.ends[j] - 1)]
            for at in range(self.row_starts[i], self.row_starts[i + 1], 16):
                simd.prefetch(&self.row_indices[at])
            i = self.indices[entry]
            value = weights[i] * self._data[entry]
            for at in range(self.row_starts[i], self.row_starts[i + 1]):
                b = self.place[self.row_indices[at]]
                if 0 <= b <= own:
                    out[b] += value * self.row_data[at]

    cdef void add_whole(
        self, const Py_ssize_t* which, Py_ssize_t a, Py_ssize_t first, Py_ssize_t last,
        const double* weights, double[:, ::1] lower,
    ) noexcept nogil:
        """The products of the whole column at `a` with those from `first`, each pair once."""
        cdef Py_ssize_t b
        simd.multiply(self.n, &self.whole[self.slot[which[a]], 0], weights, &self.weighted[0])
        self.correlate(which + first, last - first, &self.weighted[0], &self.sums[0])
        for b in range(first, last):
            if b >= a:
                lower[b, a] += self.sums[which[b]]
            elif self.slot[which[b]] < 0:
                lower[a, b] += self.sums[which[b]]

    cdef void add_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, double sign, const double* weights,
        const double* terms, double[:, ::1] lower, double[:, ::1] sums,
    ) noexcept nogil:
        cdef double total = 0, first = 0, second = 0, value
        cdef double* means = &self.sums[0]
        cdef Py_ssize_t a, b, i, j, size
        memset(means, 0, self.p * sizeof(double))
        for i in range(count):
            size = self.read_entries(rows[i])
            for a in range(size):
                j, value = self.entry_columns[a], self.entry_values[a]
                sums[0, j] += terms[2 * i] * value
                sums[1, j] += terms[2 * i + 1] * value
                value *= sign * weights[i]
                means[j] += value
                for b in range(a + 1):
                    lower[max(j, self.entry_columns[b]), min(j, self.entry_columns[b])] += (
                        value * self.entry_values[b]
                    )
            total, first, second = total + sign * weights[i], first + terms[2 * i], second + terms[2 * i + 1]
        simd.add_scaled(self.p, &sums[0, 0], -first, &self.offsets[0], &sums[0, 0])
        simd.add_scaled(self.p, &sums[1, 0], -second, &self.offsets[0], &sums[1, 0])
        for a in range(self.p):
            value = total * self.offsets[a] - means[a]
            simd.add_scaled(a + 1, &lower[a, 0], value, &self.offsets[0], &lower[a, 0])
            simd.add_scaled(a + 1, &lower[a, 0], -self.offsets[a], means, &lower[a, 0])

    cdef Py_ssize_t read_entries(self, Py_ssize_t row) noexcept nogil:
        """Put a row's stored values after the whole columns' in the `entry` arrays. Count them."""
        cdef Py_ssize_t at, size = self.whole.shape[0]
        for at in range(size):
            self.entry_values[at] = self.whole[at, row]
        for at in range(self.row_starts[row], self.row_starts[row + 1]):
            self.entry_columns[size], self.entry_values[size] = self.row_indices[at], self.row_data[at]
            size += 1
        return size

    cdef double row_cost(self) noexcept nogil:
        cdef double per_row = self.entries * self.p / self.n
        return 200 + per_row * (20 + 2 * per_row) + self.p * self.p / 1000.0

    cdef double cross_cost(self, double k) noexcept nogil:
        cdef double per_row = self.entries * self.p / self.n
        return self.entries * (30 + 4 * per_row) + 10 * k + 10 * self.n / k


cdef inline double sparse_dot(
    Py_ssize_t count, const double* data, const int32_t* indices, const double* vector
) noexcept nogil:
    cdef double even = 0, odd = 0  # two sums, so that neither waits for the other
    cdef Py_ssize_t i
    for i in range(0, count - 1, 2):
        even += data[i] * vector[indices[i]]
        odd += data[i + 1] * vector[indices[i + 1]]
    if count % 2:
        even += data[count - 1] * vector[indices[count - 1]]
    return even + odd
