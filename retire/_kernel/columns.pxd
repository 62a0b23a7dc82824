cimport cython

@cython.final
cdef class Columns:
    cdef readonly Py_ssize_t n, p
    cdef readonly object array, center, scale
    cdef object workspace  # shared by the solvers on these columns, which must take turns
    cdef double[:, ::1] data
    cdef double[::1] centers, scales
    cdef Py_ssize_t constant
    cdef double constant_value

    cdef void gather(
        self, const double[:, :] exog, const Py_ssize_t* rows, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil
    cdef (double, double) normalize(
        self, Py_ssize_t j, const double* weights, bint centred) noexcept nogil
    cdef void restore_units(self, double* coef, double offset) noexcept nogil
    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil
    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil
