cimport cython

from retire._kernel.iterate cimport Iterate

@cython.final
cdef class ConjugateNewton:
    cdef Iterate point
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] active
    cdef double[::1] curvature, newton, remaining, direction, product

    cdef void step(self) noexcept nogil
    cdef double multiply_hessian(self) noexcept nogil
    cdef void solve(self) noexcept nogil
    cdef bint project(self, double share) noexcept nogil
