cimport cython

from retire._kernel.linalg.cholesky cimport Cholesky
from retire._kernel.steps.iterate cimport Iterate

@cython.final
cdef class Preconditioner:
    cdef Iterate point
    cdef Cholesky factor
    cdef Py_ssize_t[::1] place
    cdef double[::1] ordered
    cdef double rent, damping, factored_damping

    cdef void begin(self) noexcept nogil
    cdef void learn(self, bint was_poor, double mean_curvature) noexcept nogil
    cdef double smallest_pivot(self) noexcept nogil
    cdef double step_cost(self, double k) noexcept nogil
    cdef void charge(self, double k) noexcept nogil
    cdef int update(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* curvature) except -1 nogil
    cdef int rebuild(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* curvature) except -1 nogil
    cdef void apply(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* net, double* out
    ) noexcept nogil
