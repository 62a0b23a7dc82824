cdef class Columns:
    cdef readonly Py_ssize_t n, p
    cdef readonly object center, scale
    cdef readonly double entries
    cdef bint is_scattered
    cdef object workspace  # shared by the solvers on these columns, which must take turns
    cdef double[::1] centers, scales
    cdef readonly Py_ssize_t constant
    cdef readonly double constant_value

    cdef void reserve_workspace(self)
    cdef int reserve_rows(self) except -1 nogil
    cdef int allow_rounding(self, bint is_allowed) except -1 nogil
    cdef object packed(self, which, is_idle)
    cdef void restore_units(self, double* coef, double offset) noexcept nogil
    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil
    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil
    cdef void estimate_squares(self, const double* weights, double* out) noexcept nogil
    cdef void read_rows(
        self, const Py_ssize_t* which, Py_ssize_t count, const Py_ssize_t* rows,
        const double* factors, double[:, ::1] out, Py_ssize_t n_rows,
    ) noexcept nogil
    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil
    cdef double cross_cost(self, double k) noexcept nogil
    cdef void add_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, double sign, const double* weights,
        const double* terms, double[:, ::1] lower, double[:, ::1] sums,
    ) noexcept nogil
    cdef double row_cost(self) noexcept nogil
