"""Standardised columns in one dense copy, each contiguous and aligned."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from retire._kernel.linalg cimport simd, team
from retire._kernel.columns.base cimport Columns

import numpy as np

from retire._kernel.columns.base import aligned_empty

cdef enum:
    TILE = 16  # columns transposed together
    GATHER_ROWS = 32  # rows of a tile that stay in cache while it is transposed
    PANEL_ROWS = 1024  # a panel of weighted columns fits the second-level cache
    PANEL_COLUMNS = 48
    ROW_BATCH = 128

# A copy in single precision is made for so many entries, once so many steps could have used it.
cdef Py_ssize_t LARGE = 500_000, LARGEST = 50_000_000, PATIENCE = 40

cdef double FAR = 100  # standard deviations between a column and zero

# A spread this far below the rounding left of the mean is itself rounding.
cdef double NOISE_SHARE = 1e-3


# One operation, as its parts see it.
cdef struct Job:
    void* columns
    const Py_ssize_t* which
    Py_ssize_t count
    const double* given
    double* out
    Py_ssize_t parts


cdef void fill_part(void* context, Py_ssize_t part) noexcept nogil:
    (<DenseColumns>(<Job*>context).columns).fill(<Job*>context, part)


cdef void correlate_part(void* context, Py_ssize_t part) noexcept nogil:
    (<DenseColumns>(<Job*>context).columns).correlate_some(<Job*>context, part)


cdef void combine_part(void* context, Py_ssize_t part) noexcept nogil:
    (<DenseColumns>(<Job*>context).columns).combine_some(<Job*>context, part)


@cython.final
cdef class DenseColumns(Columns):
    """Those of exog[rows], under `weights` that sum to 1.

    `array` is Z itself, and `padded` the same with each row's spare end. A `constant` just past
    exog's last column adds a column of ones there.
    """

    cdef readonly object array, padded
    cdef double[:, ::1] _data, _panel, _rows
    cdef const double[:, :] source
    cdef const Py_ssize_t[::1] source_rows
    cdef float[:, ::1] _single
    cdef bint is_rounding
    cdef Py_ssize_t requests

    def __init__(
        self,
        const double[:, :] exog,
        const Py_ssize_t[::1] rows,
        const double[::1] weights,
        Py_ssize_t constant,
    ):
        cdef Py_ssize_t p = max(exog.shape[1], constant + 1)
        cdef double value = 1
        if 0 <= constant < exog.shape[1]:
            value = exog[0 if rows is None else rows[0], constant]
        Columns.__init__(self, weights.shape[0], np.zeros(p), np.zeros(p), constant, value)
        self._panel = None
        self._single = None
        self.padded = aligned_empty(self.p, self.n)
        self._data, self.array = self.padded, self.padded[:, :self.n]
        self.array[exog.shape[1]:] = 1
        cdef Job job = Job(<void*>self, NULL, 0, &weights[0], NULL, team.threads_for(self.n * p))
        if rows is not None:
            job.which = &rows[0]
        self.source = exog
        with nogil:
            team.share_out(fill_part, &job, job.parts)
        self.source_rows = rows
        if exog.strides[1] != sizeof(double) or p > exog.shape[1]:
            self.source = None

    cdef void fill(self, Job* job, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t j, last, first = self.p * part // job.parts
        cdef Py_ssize_t end = self.p * (part + 1) // job.parts
        while first < end:
            last = min(first + TILE, end)
            self.gather(self.source, job.which, first, min(last, self.source.shape[1]))
            for j in range(first, last):
                self.centers[j], self.scales[j] = self.normalize(j, job.given, 0 <= self.constant != j)
            first = last

    cdef void gather(
        self, const double[:, :] exog, const Py_ssize_t* rows, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil:
        cdef Py_ssize_t i, j, start = 0, stop, gap = exog.strides[0]
        cdef const char* column
        cdef double* out
        # Blocks of rows keep what is read in cache, in either memory order.
        cdef Py_ssize_t block = self.n if gap == sizeof(double) else GATHER_ROWS
        while start < self.n and first < last:
            stop = min(start + block, self.n)
            for i in range(stop, min(stop + block, self.n)):
                for j in range(first, last + 7, 8):
                    simd.prefetch(&exog[i if rows == NULL else rows[i], min(j, last - 1)])
            for j in range(first, last):
                column, out = <const char*>&exog[0, j], &self._data[j, 0]
                if rows == NULL:
                    for i in range(start, stop):
                        out[i] = (<const double*>(column + i * gap))[0]
                else:
                    for i in range(start, stop):
                        out[i] = (<const double*>(column + rows[i] * gap))[0]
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

    cdef int allow_rounding(self, bint is_allowed) except -1 nogil:
        self.requests += is_allowed
        if is_allowed and self.requests == PATIENCE and LARGE <= self.n * self.p <= LARGEST:
            with gil:
                self._single = self.padded.astype(np.float32)
        self.is_rounding = is_allowed and self._single is not None
        return self.is_rounding

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        cdef Job job = Job(<void*>self, which, count, vector, out, team.threads_for(self.n * count))
        team.share_out(correlate_part, &job, job.parts)

    cdef void correlate_some(self, Job* job, Py_ssize_t part) noexcept nogil:
        """A share of the columns."""
        cdef simd.rt_in x[4]
        cdef simd.rt_single rounded[4]
        cdef double sums[4]
        cdef Py_ssize_t a, b, last = job.count * (part + 1) // job.parts
        for a in range(job.count * part // job.parts, last, 4):
            if self.is_rounding:
                for b in range(4):
                    rounded[b] = &self._single[job.which[min(a + b, last - 1)], 0]
                simd.dot_4_single(self.n, rounded, job.given, sums)
            else:
                for b in range(4):
                    x[b] = &self._data[job.which[min(a + b, last - 1)], 0]
                simd.dot_4(self.n, x, job.given, sums)
            for b in range(min(4, last - a)):
                job.out[job.which[a + b]] = sums[b]

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        cdef Job job = Job(<void*>self, which, count, coef, out, team.threads_for(self.n * count))
        team.share_out(combine_part, &job, job.parts)

    cdef void combine_some(self, Job* job, Py_ssize_t part) noexcept nogil:
        """A share of the rows."""
        cdef simd.rt_in x[4]
        cdef simd.rt_single rounded[4]
        cdef double factors[4]
        cdef Py_ssize_t a, b, j, filled = 0, start = team.edge(self.n, part, job.parts)
        cdef Py_ssize_t size = team.edge(self.n, part + 1, job.parts) - start
        cdef double* out = job.out + start
        memset(out, 0, size * sizeof(double))
        # Backwards, so that the columns that `correlate` read last are still in cache.
        for a in range(job.count - 1, -1, -1):
            j = job.which[a]
            if job.given[j] != 0:
                x[filled], factors[filled] = &self._data[j, start], job.given[j]
                if self.is_rounding:
                    rounded[filled] = &self._single[j, start]
                filled += 1
            if filled == 4:
                if self.is_rounding:
                    simd.accumulate_4_single(size, rounded, factors, out)
                else:
                    simd.accumulate_4(size, x, factors, out)
                filled = 0
        for b in range(filled):
            simd.add_scaled(size, out, factors[b], x[b], out)

    cdef int reserve_rows(self) except -1 nogil:
        if self._panel is None:
            with gil:
                self._rows = aligned_empty(min(self.p, self.n), ROW_BATCH)  # used only if p < n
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

    cdef void add_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, double sign, const double* weights,
        const double* terms, double[:, ::1] lower, double[:, ::1] sums,
    ) noexcept nogil:
        cdef int p = self.p, size, stride = self._rows.shape[1]
        cdef Py_ssize_t batch, first, a, b
        cdef double roots[ROW_BATCH]
        cdef double pulls[ROW_BATCH]
        cdef double tilts[ROW_BATCH]
        cdef const double* x
        cdef const double* ahead
        cdef double* out
        cdef double one = 1
        if self.source is not None and self.is_near_zero():
            self.add_source_rows(rows, count, sign, weights, terms, lower, sums)
            return
        for batch in range((count + ROW_BATCH - 1) // ROW_BATCH):
            first = batch * ROW_BATCH
            size = min(count - first, ROW_BATCH)
            for b in range(size):
                roots[b] = sqrt(weights[first + b])
                pulls[b], tilts[b] = terms[2 * (first + b)], terms[2 * (first + b) + 1]
            for a in range(p):
                x, ahead = &self._data[a, 0], &self._data[min(a + 1, p - 1), 0]
                out = &self._rows[a, 0]
                for b in range(size):
                    simd.prefetch(ahead + rows[first + b])
                    out[b] = x[rows[first + b]]
                sums[0, a] += simd.dot(size, out, pulls)
                sums[1, a] += simd.dot(size, out, tilts)
                simd.multiply(size, out, roots, out)
            dsyrk("U", "T", &p, &size, &sign, &self._rows[0, 0], &stride, &one, &lower[0, 0], &p)

    cdef bint is_near_zero(self) noexcept nogil:
        """Whether centring the source's values again loses no digits that matter."""
        cdef Py_ssize_t j
        for j in range(self.p):
            if fabs(self.centers[j]) > FAR * self.scales[j] > 0:
                return False
        return True

    cdef void add_source_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, double sign, const double* weights,
        const double* terms, double[:, ::1] lower, double[:, ::1] sums,
    ) noexcept nogil:
        """`add_rows` from the source, where a row is contiguous and takes an eighth of the reads."""
        cdef int p = self.p, size = 0
        cdef Py_ssize_t b, j
        cdef const double* x
        cdef const double* ahead
        cdef double* out
        cdef double* units = &self._rows[0, 0]
        cdef double* batch = units + p
        cdef double one = 1
        for j in range(p):
            units[j] = 1 / self.scales[j] if self.scales[j] > 0 else 0
        for b in range(count):
            x, out = self.source_row(rows[b]), batch + size * p
            ahead = self.source_row(rows[min(b + 2, count - 1)])
            for j in range(0, p, 8):
                simd.prefetch(ahead + j)
            simd.add_scaled(p, x, -1, &self.centers[0], out)
            simd.multiply(p, out, units, out)
            for j in range(2):
                simd.add_scaled(p, &sums[j, 0], terms[2 * b + j], out, &sums[j, 0])
            simd.shift_scale(p, out, 0, sqrt(weights[b]))
            size += 1
            if size == ROW_BATCH - 1 or b == count - 1:
                dsyrk("U", "N", &p, &size, &sign, batch, &p, &one, &lower[0, 0], &p)
                size = 0

    cdef inline const double* source_row(self, Py_ssize_t i) noexcept nogil:
        return &self.source[i if self.source_rows is None else self.source_rows[i], 0]
