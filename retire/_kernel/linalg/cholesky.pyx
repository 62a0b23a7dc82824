"""A Cholesky factor H = L L' that follows H through small changes, each in O(size^2)."""

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf

from retire._kernel.linalg cimport simd

from retire._kernel.columns.base import aligned_empty


cdef class Cholesky:
    """L is column-major: lower[c, r] holds L[r, c] for r >= c. The rest is scratch space."""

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
        """Take in `count` columns of H, written above the diagonal. Return whether that worked."""
        cdef int old = self.size, new = count, stride = self.lower.shape[1], failed = 0
        cdef double one = 1, minus_one = -1
        cdef double* above = &self.lower[old, 0]
        cdef double* corner = &self.lower[old, old]
        cdef Py_ssize_t r, c
        self.forward(above, count, stride)
        for c in range(old + count):
            for r in range(max(c + 1, old), old + count):
                self.lower[c, r] = self.lower[r, c]
        if old > 0:
            # corner -= above.T @ above
            dsyrk("L", "T", &new, &old, &minus_one, above, &stride, &one, corner, &stride)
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
        cdef double pivot = entries[0], x = vector[column]
        cdef double inverse = 1 / sqrt(pivot * pivot + x * x)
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

    cdef bint reflect(
        self, Py_ssize_t column, double* vectors, Py_ssize_t stride, double sign, double smallest
    ) noexcept nogil:
        """Either of those for four vectors that lie `stride` apart, by one Householder reflection."""
        cdef double* entries = &self.lower[column, column]
        cdef double* tails[4]
        cdef double gains[4]
        cdef double losses[4]
        cdef double pivot = entries[0], square = 0, inverse, share, x
        cdef Py_ssize_t b
        for b in range(4):
            tails[b] = vectors + b * stride + column + 1
            square += tails[b][-1] * tails[b][-1]
        square = pivot * pivot + sign * square
        if sign < 0 and not square > smallest:
            return False
        entries[0] = sqrt(square)
        inverse, share = 1 / entries[0], 1 / (pivot + entries[0])
        for b in range(4):
            x = tails[b][-1]
            gains[b], losses[b] = sign * x * inverse, x * share
        simd.reflect_4(self.size - column - 1, entries + 1, tails, pivot * inverse, gains, losses)
        return True

    cdef void forward(self, double* vectors, Py_ssize_t count, Py_ssize_t stride) noexcept nogil:
        """vector = inv(L) @ vector, for `count` vectors that lie `stride` apart.

        BLAS would first copy L, which costs more than the few vectors do.
        """
        cdef simd.rt_in tails[4]
        cdef double factors[4]
        cdef Py_ssize_t first, last, k, c, r
        cdef double* x
        for first in range(0, self.size, 4):
            last = min(first + 4, self.size)
            for k in range(count):
                x = vectors + k * stride
                for c in range(first, last):
                    x[c] /= self.lower[c, c]
                    factors[c - first], tails[c - first] = -x[c], &self.lower[c, last]
                    for r in range(c + 1, last):
                        x[r] -= x[c] * self.lower[c, r]
                if last < self.size:
                    simd.accumulate_4(self.size - last, tails, factors, x + last)

    cdef void backward(self, double* x) noexcept nogil:
        """x = inv(L).T @ x"""
        cdef simd.rt_in tails[4]
        cdef double sums[4]
        cdef Py_ssize_t first, last, c, r
        for first in range((self.size - 1) // 4 * 4, -1, -4):
            last = min(first + 4, self.size)
            for c in range(4):
                tails[c] = &self.lower[min(first + c, last - 1), last]
            simd.dot_4(self.size - last, tails, x + last, sums)
            for c in range(last - 1, first - 1, -1):
                for r in range(c + 1, last):
                    sums[c - first] += self.lower[c, r] * x[r]
                x[c] = (x[c] - sums[c - first]) / self.lower[c, c]

    cdef void solve(self, double* vector) noexcept nogil:
        """vector = inv(H) @ vector"""
        self.forward(vector, 1, 0)
        self.backward(vector)

    cdef double smallest_pivot(self) noexcept nogil:
        """The least curvature that a column has beyond those before it, up to 1."""
        cdef double smallest = 1
        cdef Py_ssize_t a
        for a in range(self.size):
            smallest = min(smallest, self.lower[a, a])
        return smallest * smallest
