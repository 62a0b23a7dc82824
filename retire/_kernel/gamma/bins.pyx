"""Counts, extremes and weighted moments of the values between given edges."""

from libc.math cimport fabs
from libc.string cimport memset

import numpy as np

N_FIELDS = 7

cdef enum:
    CELLS = 2048  # of an even grid that narrows the search for a bin
    GLANCED = 64  # values that place the grid

cdef struct Grid:
    double low
    double density
    int[CELLS + 1] first  # the last edge before each cell


cdef inline Py_ssize_t cell_of(const Grid* grid, double value) noexcept nogil:
    return <Py_ssize_t>min(max((value - grid.low) * grid.density, 0.0), CELLS - 1.0)


cdef void place(Grid* grid, const double[::1] edges, const double[::1] values) noexcept nogil:
    cdef Py_ssize_t i, n = values.shape[0]
    cdef double low = values[0], high = low
    for i in range(GLANCED):
        low, high = min(low, values[i * n // GLANCED]), max(high, values[i * n // GLANCED])
    grid.low, grid.density = low - (high - low) / 4, CELLS / max(1.5 * (high - low), 1e-150)
    memset(grid.first, 0, sizeof(grid.first))
    for i in range(1, edges.shape[0]):
        grid.first[cell_of(grid, edges[i]) + 1] += 1
    for i in range(CELLS):
        grid.first[i + 1] += grid.first[i]


cdef inline void add(
    const Grid* grid, const double* edges, double value, double weight, double* table
) noexcept nogil:
    cdef Py_ssize_t cell = cell_of(grid, value), k = grid.first[cell], half
    cdef Py_ssize_t size = grid.first[cell + 1] - k + 1
    while True:  # bisection, whose first round is always taken so that few branches are missed
        half = size // 2
        k += half * (edges[k + half] <= value)
        size -= half
        if size == 1:
            break
    cdef double* row = table + 7 * k
    cdef double u = value - edges[k]
    row[0] += 1
    row[1], row[2] = min(row[1], value), max(row[2], value)
    row[3] += weight
    row[4] += weight * u
    row[5] += weight * u * u
    row[6] += weight * weight


cdef void sink(double[:, ::1] heap, Py_ssize_t at, double value, double weight) noexcept nogil:
    """Put this entry at `at` or below, so that the value of least size stays on top."""
    cdef Py_ssize_t child = 2 * at + 1, size = heap.shape[1]
    while child < size:
        child += child + 1 < size and fabs(heap[0, child + 1]) < fabs(heap[0, child])
        if fabs(heap[0, child]) >= fabs(value):
            break
        heap[0, at], heap[1, at] = heap[0, child], heap[1, child]
        at, child = child, 2 * child + 1
    heap[0, at], heap[1, at] = value, weight


def empty_bins(Py_ssize_t count):
    table = np.zeros((count, N_FIELDS))
    table[:, 1:3] = np.inf, -np.inf
    return table


def add_to_bins(
    const double[::1] edges, const double[::1] values, const double[::1] weights,
    double[:, ::1] table, Py_ssize_t n_kept,
):
    """Bin all but the `n_kept` values of the largest size, which it returns with their weights.

    Row k of `table` is for edges[k] <= value < edges[k + 1], and the first also for any below. It
    has the count, the least and the greatest, and then the sums of w, w u, w u^2 and w^2, where
    u = value - edges[k].
    """
    cdef Py_ssize_t i, n = values.shape[0]
    cdef double value, weight
    cdef Grid grid
    if weights.shape[0] != n or (table.shape[0], table.shape[1]) != (edges.shape[0], N_FIELDS):
        raise ValueError("weights needs one value per value, and table a row per edge")
    kept = np.array([values[:n_kept], weights[:n_kept]]).reshape(2, -1)
    if n <= n_kept:
        return kept
    cdef double[:, ::1] heap = kept
    with nogil:
        place(&grid, edges, values)
        for i in range(n_kept // 2 - 1, -1, -1):
            sink(heap, i, heap[0, i], heap[1, i])
        for i in range(n_kept, n):
            value, weight = values[i], weights[i]
            if n_kept and fabs(value) > fabs(heap[0, 0]):
                value, weight = heap[0, 0], heap[1, 0]
                sink(heap, 0, values[i], weights[i])
            add(&grid, &edges[0], value, weight, &table[0, 0])
    return kept
