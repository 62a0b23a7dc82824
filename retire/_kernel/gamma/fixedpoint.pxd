cimport cython

@cython.final
cdef class GammaSearch:
    cdef double floor, low, high, last_gamma, last_gap, reach, usual_slope
    cdef int slow_steps

    cdef void restart(self) noexcept nogil
    cdef double secant_slope(self, double gamma, double gap) noexcept nogil
    cdef double rough_step(self, double gamma, double target) noexcept nogil
    cdef double exact_step(self, double gamma, double target) noexcept nogil
