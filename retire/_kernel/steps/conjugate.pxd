cimport cython

from retire._kernel.steps.iterate cimport Iterate
from retire._kernel.steps.preconditioner cimport Preconditioner

@cython.final
cdef class ConjugateStep:
    cdef Iterate point
    cdef Preconditioner preconditioner
    cdef Py_ssize_t count, chunk, steps
    cdef Py_ssize_t[::1] moving, stopped
    cdef double[::1] net, direction, last, origin, excess, squares
    cdef double[::1] curvature, image, last_image
    cdef double mean_curvature, most_ridge
    cdef bint was_cut, is_aimed, may_turn

    cdef void begin(self) noexcept nogil
    cdef bint is_due_for_newcomers(self) noexcept nogil
    cdef double measure(self) noexcept nogil
    cdef Py_ssize_t chunk_end(self, Py_ssize_t start) noexcept nogil
    cdef double step(self, double threshold) except -1 nogil
    cdef void recall_path(self) noexcept nogil
    cdef void forget_settled(self) noexcept nogil
    cdef void choose(self, double threshold) noexcept nogil
    cdef double attempt(self, bint is_cautious) noexcept nogil
    cdef void scale(self, const Py_ssize_t* which, Py_ssize_t count) noexcept nogil
    cdef void aim(self, bint is_cautious) noexcept nogil
    cdef bint falls(self, const double* move, const double* change) noexcept nogil
    cdef (double, double) best_mix(self, bint is_cautious) noexcept nogil
    cdef double propose(self, double new, double old, bint is_cautious) noexcept nogil
