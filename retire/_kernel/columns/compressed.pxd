from libc.stdint cimport int32_t

from retire._kernel.linalg cimport simd

cdef enum:
    LINES_AHEAD = 8  # which lie far apart in memory, and take that long to fetch


cdef inline void expect(const int32_t* indices, const double* values, Py_ssize_t start) noexcept nogil:
    """Fetch a line's beginning. The processor fetches the rest unasked."""
    cdef Py_ssize_t at
    for at in range(0, 24, 8):
        simd.prefetch(values + start + at)
        simd.prefetch(indices + start + at)
