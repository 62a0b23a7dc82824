"""Passes over a tall matrix in either memory order, shared among the team."""

cimport cython
from scipy.linalg.cython_blas cimport dgemv

from retire._kernel.linalg cimport simd, team
from retire._kernel.loss cimport Loss, fill_score

import numpy as np

cdef Py_ssize_t BLOCK_ENTRIES = 32_768  # which stay in cache between two uses
cdef Py_ssize_t STREAMED_ENTRIES = 4096, LEAST_STREAMED = 12  # to a block; columns
cdef Py_ssize_t NARROW = 20  # columns up to which a row is too short for a vector loop


@cython.final
cdef class Pass:
    """Block by block: change = matrix @ step; values from that; sums += values @ matrix.

    Also norms = matrix**2 @ units. Each of the four is skipped if it lacks its input.
    """

    cdef const double[:, :] matrix
    cdef const double[::1] step, resid, shares, values, units
    cdef double[::1] change, scores, norms
    cdef double[:, ::1] sums
    cdef Loss loss
    cdef Py_ssize_t parts, block
    cdef bint is_streamed

    def __init__(self, matrix, step=None, values=None, units=None):
        self.matrix, self.step, self.values, self.resid = matrix, step, values, None
        if min(matrix.shape) > 1 and sizeof(double) not in matrix.strides:
            raise ValueError("matrix needs contiguous rows or columns")
        self.parts = team.parts_for(matrix.size)
        p, is_twice = matrix.shape[1], step is not None and values is not None
        self.is_streamed = is_twice and matrix.flags.c_contiguous and p > LEAST_STREAMED
        entries, unit = (STREAMED_ENTRIES, 16) if self.is_streamed else (BLOCK_ENTRIES, 64)
        self.block = max(entries // p // unit, 1) * unit
        self.sums = np.zeros((self.parts, matrix.shape[1]))
        self.units = units
        if units is not None:
            self.norms = np.zeros(len(matrix))
        if step is not None:
            self.change = np.empty(len(matrix))

    cdef run(self):
        with nogil:
            team.share_out(run_part, <void*>self, self.parts)
        return np.asarray(self.sums).sum(axis=0)

    cdef void part(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t n = self.matrix.shape[0], start = team.edge(n, part, self.parts)
        cdef Py_ssize_t stop = team.edge(n, part + 1, self.parts), size
        while start < stop:
            size = min(self.block, stop - start)
            if self.step is not None:
                self.product(start, size, False, &self.step[0], &self.change[start])
            if self.resid is not None:
                simd.add_scaled(size, &self.resid[start], -1, &self.change[start], &self.scores[start])
                fill_score(self.loss, size, &self.scores[start], &self.scores[start])
                simd.multiply(size, &self.scores[start], &self.shares[start], &self.scores[start])
            if self.values is not None:
                self.product(start, size, True, &self.values[start], &self.sums[part, 0])
            if self.units is not None:
                self.add_norms(start, start + size)
            start += size

    cdef void add_norms(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t p = self.matrix.shape[1], i, j
        cdef const double* units = &self.units[0]
        cdef const double* x
        cdef double* out = &self.norms[0]
        cdef double total
        if self.matrix.strides[0] == sizeof(double):
            for j in range(p):
                x, total = &self.matrix[0, j], units[j]
                for i in range(start, stop):
                    out[i] += total * x[i] * x[i]
            return
        for i in range(start, stop):
            x, total = &self.matrix[i, 0], 0
            if p > NARROW:
                total = simd.dot3(p, x, x, units)
            else:
                for j in range(p):
                    total += units[j] * x[j] * x[j]
            out[i] = total

    cdef void product(
        self, Py_ssize_t start, int size, bint is_sum, const double* vector, double* out
    ) noexcept nogil:
        """out = block @ vector, or if `is_sum`, out += vector @ block"""
        if self.is_streamed and size % 4 == 0:
            self.stream(start, size, is_sum, vector, out)
            return
        cdef bint by_row = self.matrix.strides[0] != sizeof(double)
        cdef int p = self.matrix.shape[1], unit = 1, rows = p if by_row else size
        cdef int columns = size if by_row else p
        cdef int gap = max(self.matrix.strides[0 if by_row else 1] // sizeof(double), rows)
        cdef double one = 1, kept = is_sum
        cdef char* way = b"T" if by_row != is_sum else b"N"
        dgemv(
            way, &rows, &columns, &one, <double*>&self.matrix[start, 0], &gap, <double*>vector,
            &unit, &kept, out, &unit,
        )

    cdef void stream(
        self, Py_ssize_t start, int size, bint is_sum, const double* vector, double* out
    ) noexcept nogil:
        """`product`, while half of the next block is fetched, so that memory is never idle."""
        cdef Py_ssize_t p = self.matrix.shape[1], i, k
        cdef const double* ahead = &self.matrix[min(start + size, self.matrix.shape[0] - size), 0]
        cdef simd.rt_in x[4]
        ahead += is_sum * size * p // 2
        for i in range(0, size, 4):
            for k in range(0, 2 * p, 8):
                simd.prefetch(ahead + i * p // 2 + k)
            for k in range(4):
                x[k] = &self.matrix[start + i + k, 0]
            if is_sum:
                simd.accumulate_4(p, x, vector + i, out)
            else:
                simd.dot_4(p, x, vector, out + i)


cdef void run_part(void* job, Py_ssize_t part) noexcept nogil:
    (<Pass>job).part(part)


def multiply(matrix, coef):
    """matrix @ coef"""
    job = Pass(matrix, coef)
    job.run()
    return np.asarray(job.change)


def try_step(matrix, step, int kind, double tau, double gamma, resid, shares, units):
    """Return matrix @ step, the weighted scores at that step's end, and those times the matrix.

    Last comes the largest of shares * (matrix**2 @ units), unless `units` is None.
    """
    scores = np.empty(len(matrix))
    job = Pass(matrix, step, scores, units)
    job.resid, job.shares, job.scores, job.loss = resid, shares, scores, Loss(kind, tau, gamma)
    sums = job.run()
    longest = None if units is None else np.multiply(job.norms, shares).max()
    return np.asarray(job.change), scores, sums, longest


def correlate(matrix, values):
    """values @ matrix"""
    return Pass(matrix, None, values).run()


def row_norms(matrix, units):
    """matrix**2 @ units"""
    if len(units) != matrix.shape[1]:
        raise ValueError("units needs one value per column")
    job = Pass(matrix, None, None, units)
    job.run()
    return np.asarray(job.norms)


def sparse_parts(const double[:, :] matrix):
    """The values, columns and row starts of its CSR form."""
    cdef Py_ssize_t n = matrix.shape[0], p = matrix.shape[1], first, i, j, count
    cdef Py_ssize_t size = max(BLOCK_ENTRIES // p, 8)
    starts, values, columns = np.zeros(n + 1, dtype=np.intp), [], []
    cdef Py_ssize_t[::1] counts = starts[1:], places = np.empty(size * p, dtype=np.intp)
    cdef double[::1] found = np.empty(size * p)
    for first in range(0, n, size):
        count = 0
        for j in range(p if matrix.strides[1] != sizeof(double) else 0):
            for i in range(first, min(first + size, n), 8):
                simd.prefetch(&matrix[i, j])
        for i in range(first, min(first + size, n)):
            counts[i] = -count
            for j in range(p):
                found[count], places[count] = matrix[i, j], j
                count += matrix[i, j] != 0
            counts[i] += count
        values.append(np.array(found[:count]))
        columns.append(np.array(places[:count]))
    return np.concatenate(values), np.concatenate(columns), starts.cumsum()
