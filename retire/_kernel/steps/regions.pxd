cimport cython

from retire._kernel.steps.iterate cimport Iterate

@cython.final
cdef class RegionSums:
    cdef object donor
    cdef Iterate point
    cdef unsigned char[::1] regions, found
    cdef double[:, ::1] hessian, sums
    cdef double[::1] coef, difference
    cdef double gamma, drift, rent
    cdef Py_ssize_t version
    cdef bint is_current

    cdef bint follow(self, double accuracy) except -1 nogil
    cdef Py_ssize_t count_changes(self) noexcept nogil
    cdef int prepare(self) except -1
    cdef void move_rows(self, double sign) noexcept nogil
    cdef void subtract(self, const double* move, double* pull) noexcept nogil
