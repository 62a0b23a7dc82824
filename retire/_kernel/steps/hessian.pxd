cimport cython

from retire._kernel.linalg.cholesky cimport Cholesky
from retire._kernel.steps.iterate cimport Iterate
from retire._kernel.steps.regions cimport RegionSums

@cython.final
cdef class ActiveHessian:
    cdef Iterate point
    cdef Cholesky factor
    cdef RegionSums whole
    cdef Py_ssize_t version
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] members, changed
    cdef unsigned char[::1] is_member
    cdef double damping
    cdef double[::1] curvature, ridge
    cdef double[:, ::1] block

    cdef void add(self, Py_ssize_t j) noexcept nogil
    cdef void drop(self, Py_ssize_t position) noexcept nogil
    cdef int refresh(self) except -1 nogil
    cdef bint has_same_ridge(self) noexcept nogil
    cdef bint follow_rows(self, const double* wanted) noexcept nogil
    cdef bint update_rows(
        self, Py_ssize_t n_changed, const double* wanted, double direction
    ) noexcept nogil
    cdef bint apply_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, const double* wanted, double direction
    ) noexcept nogil
    cdef void write_new_columns(self) noexcept nogil
