cimport cython

@cython.final
cdef class Columns:
    cdef readonly Py_ssize_t n, p
    cdef readonly object array, center, scale
    cdef object workspace  # shared by the solvers on these columns, which must take turns
    cdef double[:, ::1] _data, _panel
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
    cdef void reserve_workspace(self)
    cdef double dot(self, Py_ssize_t j, const double* vector) noexcept nogil
    cdef double weighted_square(self, Py_ssize_t j, const double* weights) noexcept nogil
    cdef void write(self, Py_ssize_t j, double factor, double* out) noexcept nogil
    cdef void read_rows(
        self, const Py_ssize_t* which, Py_ssize_t count, const Py_ssize_t* rows,
        const double* factors, double[:, ::1] out, Py_ssize_t n_rows,
    ) noexcept nogil
    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil
    cdef void add_panel(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, Py_ssize_t start,
        const double* weights, double[:, ::1] lower,
    ) noexcept nogil
