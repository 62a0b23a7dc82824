cimport cython

from retire._kernel.steps.hessian cimport ActiveHessian
from retire._kernel.steps.iterate cimport Iterate
from retire._kernel.steps.regions cimport RegionSums

@cython.final
cdef class ActiveSetNewton:
    cdef Iterate point
    cdef ActiveHessian hessian
    cdef Py_ssize_t max_size
    cdef double last_length
    cdef double[::1] remaining, direction, start, start_pull
    cdef Py_ssize_t[::1] moving

    cdef double step(self, double threshold) except -1 nogil
    cdef Py_ssize_t plan(self, double threshold) except -1 nogil
    cdef Py_ssize_t plan_to_the_end(self, double threshold) except -1 nogil
    cdef double entry_bar(self, double threshold) noexcept nogil
    cdef void choose_members(self, double bar) noexcept nogil
    cdef void minimize_model(self) noexcept nogil
    cdef (double, Py_ssize_t) first_zero(self) noexcept nogil
    cdef void drop_blocked(self) noexcept nogil
