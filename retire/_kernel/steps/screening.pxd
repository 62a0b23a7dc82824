cimport cython

from retire._kernel.steps.iterate cimport Iterate

@cython.final
cdef class Screen:
    cdef Iterate point
    cdef Py_ssize_t n_outside
    cdef Py_ssize_t[::1] outside
    cdef double[::1] margins
    cdef double worst  # of the last scan

    cdef void choose(self) noexcept nogil
    cdef double scan(self, bint has_pulls) noexcept nogil
