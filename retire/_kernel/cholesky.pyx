"""A Cholesky factor H = L L' that follows H through small changes, each in O(size^2)."""

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from retire._kernel cimport simd

from retire._kernel.columns import aligned_empty


cdef class Cholesky:
    """L is column-major: lower[c, r] holds L[r, c] for r >= c."""

    cdef int reserve(self, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t c
        if size <= self.capacity:
            return 0
        with gil:
            self.capacity = size + size // 2 + 16
            grown = aligned_empty(self.capacity + 1, self.capacity + 1)
            if self.size:
                grown[:self.size, :self.size] = self.lower.base[:self.size, :self.size]
            self.lower = grown
        return 0

    cdef bint extend(self, Py_ssize_t count) noexcept nogil:
        """Take in `count` new rows of H, already written below L. Return whether that worked."""
        cdef int old = self.size, new = count, stride = self.lower.shape[1], failed = 0
        cdef double one = 1, minus_one = -1
        cdef double* below = &self.lower[0, old]
        cdef double* corner = &self.lower[old, old]
        if old > 0:
            # below = below @ inv(L).T; corner -= below @ below.T
            dtrsm("R", "L", "T", "N", &new, &old, &one, &self.lower[0, 0], &stride, below, &stride)
            dsyrk("L", "N", &new, &old, &minus_one, below, &stride, &one, corner, &stride)
        dpotrf("L", &new, corner, &stride, &failed)
        if not failed:
            self.size += count
        return not failed

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete a row and column of H."""
        cdef Py_ssize_t c, tail = self.size - position - 1
        cdef double* spilled = &self.lower[self.capacity, 0]
        self.size -= 1
        if tail == 0:
            return
        memcpy(spilled + position, &self.lower[position, position + 1], tail * sizeof(double))
        for c in range(position):
            memmove(&self.lower[c, position], &self.lower[c, position + 1], tail * sizeof(double))
        for c in range(position, self.size):
            memcpy(&self.lower[c, c], &self.lower[c + 1, c + 1], (self.size - c) * sizeof(double))
            self.absorb(c, spilled)

    cdef void absorb(self, Py_ssize_t column, double* vector) noexcept nogil:
        """Do one column's share of H += outer(vector, vector); columns go in rising order."""
        cdef double* entries = &self.lower[column, column]
        cdef double pivot = entries[0], x = vector[column], inverse = 1 / sqrt(pivot * pivot + x * x)
        simd.rotate(self.size - column, entries, vector + column, pivot * inverse, x * inverse)

    cdef bint release(self, Py_ssize_t column, double* vector, double smallest) noexcept nogil:
        """The same for H -= outer(vector, vector). Fail if pivot^2 would fall to `smallest`."""
        cdef double* entries = &self.lower[column, column]
        cdef double pivot = entries[0], x = vector[column], square = (pivot - x) * (pivot + x)
        if not square > smallest:
            return False
        entries[0] = sqrt(square)
        simd.rotate_back(
            self.size - column - 1, entries + 1, vector + column + 1, entries[0] / pivot, x / pivot
        )
        return True

    cdef void solve(self, double* vector) noexcept nogil:
        """vector = inv(H) @ vector"""
        cdef int size = self.size, stride = self.lower.shape[1], step = 1
        dtrsv("L", "N", "N", &size, &self.lower[0, 0], &stride, vector, &step)
        dtrsv("L", "T", "N", &size, &self.lower[0, 0], &stride, vector, &step)
